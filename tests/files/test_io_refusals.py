"""A bad file is refused with a message that names the cause and the place."""

import contextlib
import gzip
import pickle
import random
import re
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from test_io_cones import CONES, SDPA
from test_io_misreads import RELAY, SECTIONS
from test_io_models import LP, MPS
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

from sppa_jax.io import _errors, _source

pytestmark = pytest.mark.newest

MARKET = "%%MatrixMarket matrix coordinate real general\n"


def npz(**changes):
    arrays = {"M": W, "q": Q, "soc": [4]} | changes
    return written(np.savez, **{name: value for name, value in arrays.items() if value is not None})


def local(**changes):
    members = fclib_local() | {f"fclib_local/{k.replace('_', '/')}": v for k, v in changes.items()}
    return hdf5({name: value for name, value in members.items() if value is not None})


def program(**changes):
    return written(scipy.io.savemat, QP | changes)


def huge_npy(stream):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(stream, header)


def huge_dataset(stream):
    with h5py.File(stream, "w") as file:
        file.create_dataset("fclib_local/spacedim", shape=(10**11,), dtype="i4", chunks=(10,))


def sparse_npz(indices, indptr):
    return written(
        np.savez, format=b"csc", shape=(2, 2), data=[1.0], indices=indices, indptr=indptr
    )


def spreadsheet(stream):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")


WHOLE_FILES = {
    "the file is empty": b"",
    "no line of numbers": "Dear reader,\n",
    "neither text": bytes(range(256)),
    "Git LFS pointer": "version https://git-lfs.github.com/spec/v1\n",
    "gzip data is damaged or cut short": gzip.compress(CBF.encode())[:-9],
    # Siconos
    "line 7: expected a finite number for the matrix M, found '3.O'": siconos("lcp").replace(
        "3.0", "3.O", 1
    ),
    "line 10: expected a finite number for q, found 'nan'": siconos("lcp").replace("-1.5", "nan"),
    r"line 5: the file ends before the end of the matrix M \(1 of 1,000,000,000,000": text(
        10**6, 0, 10**6, 10**6, "1000000 1000000 1.5"
    ),
    "line 4: the matrix M is 10,000,000,000 by": text(10**10, 2, 10**10, 10**10, 1),
    "line 9: expected an integer from 0 to 3 for a column": siconos("lcp", "triplets").replace(
        "0 1 :", "0 4 :"
    ),
    "expected the column's last location": siconos("lcp", "columns").replace("0 to 1", "0 to 2"),
    "expected the next block's number": siconos("lcp", "block").replace("\n0\n", "\n5\n"),
    "expected 4 for the cone boundaries": siconos("soclcp").replace("0 3 4", "0 2 3"),
    "0 or more for tau": siconos("soclcp").replace("0.7", "-0.7"),
    "blocks hold 1 complementary pairs": siconos("mlcp").replace("\n0 1\n", "\n1 0\n"),
    "looks like a table of M: pass --q": "1 0 1\n1 1 1\n5 3 2\n",
    "for another kind pass --kind": "2.5 7\n1\n",
    # CBF
    r"line 48: integer variables \(INT\)": CBF + "\nINT\n1\n0\n",
    "expected one of F, L=.* found 'ONENORM'": CBF.replace("QR", "ONENORM"),
    "cones of VAR cover 9 entries, not 10": CBF.replace("9 5", "10 5"),
    "0 to 10000000 for the size of VAR": CBF.replace("9 5", "9000000000 5"),
    "2 or more in a rotated cone": CBF.replace("L+ 1", "QR 1"),
    "expected the keyword of a section, found '5'": CBF.replace("ACOORD\n7", "ACOORD\n6"),
    "ends before the end of BCOORD": CBF.replace("BCOORD\n4", "BCOORD\n4000000000000"),
    "0 to 8 for a column in ACOORD": CBF.replace("1 8 1.0", "1 9 1.0"),
    "section OBJSENSE is missing": CBF.replace("OBJSENSE\nMAX", ""),
    "expected MIN or MAX": CBF.replace("MAX", "UP"),
    "OBJBCOORD appears twice": CBF + "OBJBCOORD\n1\n",
    "VAR must come before": "VER\n3\nOBJACOORD\n1\n0 1.5\n",
    # NumPy and MATLAB
    r"`q` is missing \(there is `M`, `soc`\).*--q": npz(q=None),
    "`soc` is missing.*--soc": npz(soc=None),
    "`M` is missing": npz(M=None, A=W),
    r"`M` has the shape \(3, 4\)": npz(M=W[:3]),
    r"`q` has the shape \(3,\), but `M` of shape \(4, 4\)": npz(q=Q[:3]),
    "batch of 2, but `q` is a batch of 3": npz(M=[W, W], q=[Q, Q, Q]),
    "4 variables, but the cone covers 5": npz(free=1),
    "size of 1 or more": npz(soc=[4, 0]),
    "`soc` must hold whole numbers of 0 or more, not 1.5": npz(soc=[1.5, 2.5]),
    "`M` must hold real numbers.*complex": npz(M=W + 1j),
    r"`M\[1, 0\]` is inf": npz(M=np.where(W == -2, np.inf, W)),
    "`M` holds pickled Python objects": npz(M=sp.csr_array(W)),
    "archive is damaged or cut short": npz()[:-30],
    r"cannot hold the shape \(1000000, 1000000\)": written(huge_npy),
    "sparse matrix `M` is damaged": sparse_npz([99], [0, 1, 1]),
    "its pointers fall": sparse_npz([0], [0, 10**6, 0]),
    "export a spreadsheet as CSV": written(spreadsheet),
    "MAT-file is damaged or cut short": program()[:-30],
    r"`u` has the shape \(3,\), but \(4,\)": program(u=[1, 2, 3]),
    r"`l\[1\]` is nan": program(l=[1, np.nan, 0, 0]),
    "`P` must hold real numbers": program(P="text"),
    # FCLIB
    "HDF5 file is damaged or cut short": local()[:2000],
    "neither `/fclib_local` nor": hdf5({"other": [1]}),
    "rolling friction": hdf5({"fclib_global_rolling/spacedim": [5]}),
    "equality constraints .`/fclib_global/G`": hdf5(fclib_global() | {"fclib_global/G/m": [1]}),
    "`/fclib_local/vectors/mu` is missing": local(vectors_mu=None),
    "`/fclib_local/W/i` has 7 entries, but 2,000,000,000": local(W_p=[0, 1, 2, 3, 2 * 10**9]),
    "`/fclib_local/W/i` holds the index 4": local(W_i=[0, 1, 2, 0, 1, 2, 4]),
    "pointers `/fclib_local/W/p` must rise": local(W_p=[0, 5, 3, 6, 7]),
    "the limit is 10,000,000": local(W_n=[2 * 10**9]),
    "dimension 2 or 3, not 4": local(spacedim=[4]),
    "far beyond its data": written(huge_dataset),
}

MATRICES = {
    "line 2 has 1 entries, but line 1 has 2": "1 2\n3\n",
    "line 3, column 2: expected a finite number, found an empty cell": "M\n1,2,3\n4,,6\n7,8,9\n",
    "line 2, column 2: .* found '4%'": "1,2\n3,4%\n",
    "line 1, column 1: .* found '#N/A'": "#N/A,2\n3,4\n",
    "line 1, column 1: .* found '1.5kg'": "1.5kg,2,3\n4,5,6\n7,8,9\n",
    "line 2, column 2: .* found '1.#INF'": "1 2\n3 1.#INF\n",
    "line 1: the comma in '1,250' may mark decimals or thousands": "1,250;2\n3;4\n",
    "declares 'matrix coordinate complex general'": MARKET.replace("real", "complex") + "1 1 0\n",
    "line 3: the file ends before": MARKET + "4 4 1000000000000\n1 1 1.0\n",
    "line 4: the file has more entries": MARKET + "4 4 1\n1 1 1.0\n2 2 1.0\n",
    "from 1 to 4 for a row": MARKET + "4 4 1\n0 1 1.0\n",
    "0 to 10000000 for the number of rows": MARKET + "99999999999 4 0\n",
    "one triangle only": MARKET.replace("general", "symmetric") + "4 4 2\n1 2 1.0\n2 1 1.0\n",
}


@pytest.mark.parametrize("message", WHOLE_FILES)
def test_bad_problem(message):
    with pytest.raises(ValueError, match=f"problem: .*{message}"):
        load(WHOLE_FILES[message])


@pytest.mark.parametrize("message", MATRICES)
def test_bad_matrix(message):
    with pytest.raises(ValueError, match=f"problem: .*{message}"):
        load(MATRICES[message], line(Q), soc=[4])


def test_negative_friction():
    problem = load(siconos("contact").replace("0.7", "-0.7"))
    with pytest.raises(ValueError, match=r"`friction` must be zero or positive, but holds -0\.7"):
        problem.solve()


def test_bad_vector_names_its_own_file():
    with pytest.raises(ValueError, match=r"vector: `q` must be a vector.*\(4, 2\)"):
        load(written(np.save, W), "0,1\n1,2\n2,3\n3,4\n", soc=[4])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (siconos("lcp"), {"soc": [4]}, "--soc does not apply"),
        (siconos("lcp"), {"q": line(Q), "nonneg": 4}, "line 5 has 2 entries"),
        ("0,1\n2,0\n0,2\n", {"q": "1\n1\n", "soc": [2]}, "numbers of its columns"),
        ("2,0\n0,2\n", {"q": "0\n1\n1\n", "soc": [2]}, "numbers of its columns"),
        (npz(lb=Q), {}, "`lb` looks like a bound"),
        (CBF, {"kind": "lcp"}, "of the kind conic, not lcp"),
        (CBF, {"kind": "socp"}, "must be one of lcp"),
        (siconos("lcp"), {"kind": "contact"}, "line 1: .* for the dimension"),
    ],
    ids=[
        "cone",
        "q",
        "header of M",
        "header of q",
        "bounds",
        "other kind",
        "unknown kind",
        "wrong kind",
    ],
)
def test_options_that_do_not_fit(content, options, message):
    with pytest.raises(ValueError, match=message):
        load(content, **options)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("kind", ["contact", "global-contact", "lcp", "mlcp", "soclcp"])
def test_every_truncation_is_refused(kind, storage):
    lines = siconos(kind, storage).splitlines()
    for kept in range(2, len(lines)):
        with pytest.raises(ValueError, match=rf"line {kept}: the file ends"):
            load(text(*lines[:kept]))


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    trap = np.array([Trap()], dtype=object)
    for content in (npz(M=trap), written(np.save, trap), pickle.dumps(trap)):
        with pytest.raises(ValueError):
            load(content)
    assert not (tmp_path / "sprung").exists()


def test_limit_on_unpacking(monkeypatch):
    for module in (_errors, _source):
        monkeypatch.setattr(module, "MAX_BYTES", 100)
    for content in (gzip.compress(CBF.encode()), written(np.savez_compressed, M=W, q=Q, soc=4)):
        with pytest.raises(ValueError, match="unpacks to more than the limit"):
            load(content)


def test_missing_extra_is_named(monkeypatch):
    content = local()
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"sppa-jax\[hdf5\]"):
        load(content)


KINDS = ["contact", "global-contact", "lcp", "mlcp", "soclcp"]
TWO_FILES = {"q": line(Q), "soc": [4]}
TEXTS = {
    "siconos": ([siconos(kind, storage).encode() for kind in KINDS for storage in STORAGES], {}),
    "siconos, the rest": ([RELAY.encode(), SECTIONS.encode()], {}),
    "cbf": ([CBF.encode(), CONES.encode()], {}),
    "sdpa": ([SDPA.encode()], {}),
    "mps": ([MPS.encode()], {}),
    "lp": ([LP.encode()], {}),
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
    """Whatever is done to a file, it gives a problem or a message of our own, and no warning."""
    samples, options = (TEXTS | BINARIES)[name]
    damages = [with_other_bytes] + (3 * [with_other_words] if name in TEXTS else [])
    rng = random.Random(0)
    for _ in range(300 if name in TEXTS else 100):
        with contextlib.suppress(_errors.FileError):
            load(rng.choice(damages)(rng.choice(samples), rng), **options)
