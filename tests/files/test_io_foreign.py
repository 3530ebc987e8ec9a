"""A format that is not read is refused by its name, with what to save instead."""

import gzip
import json
import pickle
import tarfile

import h5py
import pytest
import scipy.io
import scipy.sparse as sp
from test_io_misreads import octave
from test_io_samples import W, load, text, written

pytestmark = pytest.mark.newest

WORKSPACE = octave("matrix", "# rows: 2", "# columns: 2", " 2 1", " 1 2", "", "") + text(
    "# name: q", "# type: matrix", "# rows: 2", "# columns: 1", " -5", " -6"
)
NL = "g3 1 1 0\t# problem lcp\n 2 2 0 0 0\t# vars, constraints, objectives, ranges, eqns\n"


def octave_hdf5(stream):
    with h5py.File(stream, "w") as file:
        file.update({"M/type": b"matrix", "M/value": W})
        file["M"].attrs["OCTAVE_NEW_FORMAT"] = 1


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("M.mtx"))


FILES = {
    "Octave's text.*save -v7": WORKSPACE,
    "second variable .* Octave": gzip.compress(WORKSPACE.encode()),
    "Octave's -hdf5.*save -v7": written(octave_hdf5),
    "Octave's -binary.*save -v7": b"Octave-1-L\0\1\0\0\0M",
    r"AMPL \.nl.*CBF": NL,
    r"AMPL \.nl.*numpy.savez": b"b" + NL[1:].encode() + b"b\2\0\0\0\0",
    "AMPL model": "# an LCP\nparam n := 2;\nvar x {1..n} >= 0;\n",
    "GAMS model": "Variables x;\nModel m / f.x /;\nSolve m using MCP;\n",
    "pickle.*numpy.savez": pickle.dumps({"M": W}),
    "R or Julia": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "NetCDF": b"CDF\1" + bytes(28),
    "Excel.*CSV": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "JSON": json.dumps({"M": W.tolist()}, indent=1),
    "XML": '<?xml version="1.0"?>\n<osil>\n1 2\n</osil>',
    "tar.*unpack": written(tar),
}


@pytest.mark.parametrize("options", [{}, {"q": "1 2", "nonneg": 2}], ids=["alone", "with q"])
@pytest.mark.parametrize("message", FILES)
def test_foreign_format(message, options):
    with pytest.raises(ValueError, match=f"problem: .*{message}"):
        load(FILES[message], **options)


def test_harwell_boeing(tmp_path):
    scipy.io.hb_write(tmp_path / "M", sp.csc_array(W))
    with pytest.raises(ValueError, match=r"Harwell-Boeing.*Matrix Market"):
        load((tmp_path / "M").read_bytes())
