"""Whatever is done to a file, `load` gives a problem or a message of its own, and no warning."""

import contextlib
import random
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from test_io_misreads import RELAY, SECTIONS
from test_io_samples import (
    CBF,
    QP,
    STORAGES,
    Q,
    W,
    fclib_global,
    fclib_local,
    hdf5,
    line,
    load,
    siconos,
    text,
    written,
)

from sppa_jax.io._errors import FileError

KINDS = ["contact", "global-contact", "lcp", "mlcp", "soclcp"]
TWO_FILES = {"q": line(Q), "soc": [4]}
TEXTS = {
    "siconos": ([siconos(kind, storage).encode() for kind in KINDS for storage in STORAGES], {}),
    "siconos, the rest": ([RELAY.encode(), SECTIONS.encode()], {}),
    "cbf": ([CBF.encode()], {}),
    "matrix market": (
        [written(scipy.io.mmwrite, M) for A in (W, W + W.T) for M in (A, sp.coo_array(A))],
        TWO_FILES,
    ),
    "display": ([f"M =\n1.0e+03 *\n{W}".encode()], TWO_FILES),
    "table": ([text("M", *map(line, W)).replace(" ", s).encode() for s in " ,;\t"], TWO_FILES),
}
BINARIES = {
    "numpy": ([written(save, M=W, q=Q, soc=4) for save in (np.savez, np.savez_compressed)], {}),
    "one matrix": ([written(np.save, W), written(sp.save_npz, sp.csr_array(W), False)], TWO_FILES),
    "matlab": ([written(scipy.io.savemat, QP, do_compression=c) for c in (False, True)], {}),
    "fclib": ([hdf5(fclib_local()), hdf5(fclib_global())], {}),
}
WORDS = b'0 1 2 3 4 -1 0.5 1e308 -1e308 1e999 nan 99999999999 1,5 1D2 col nnz Q QR CON , ; " #'


def with_other_words(content, rng):
    parts = re.split(rb"([\s,;]+)", content)
    for _ in range(rng.randint(1, 3)):
        parts[rng.randrange(len(parts))] = rng.choice([*WORDS.split(), *parts, b"", b"\n"])
    return b"".join(parts)


def with_other_bytes(content, rng):
    damaged = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        damaged[rng.randrange(len(damaged))] = rng.choice([0, 1, 255, rng.randrange(256)])
    return bytes(damaged[: rng.randrange(len(damaged))] if rng.random() < 0.1 else damaged)


@pytest.mark.parametrize("name", TEXTS | BINARIES)
def test_damaged_files(name):
    samples, options = (TEXTS | BINARIES)[name]
    damages = [with_other_bytes] + (3 * [with_other_words] if name in TEXTS else [])
    rng = random.Random(0)
    for _ in range(300 if name in TEXTS else 100):
        with contextlib.suppress(FileError):
            load(rng.choice(damages)(rng.choice(samples), rng), **options)
