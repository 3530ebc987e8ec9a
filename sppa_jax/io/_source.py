"""The bytes of a file, unpacked if it is compressed, unless they begin as a foreign format does."""

import bz2
import gzip
import io
import lzma
import re
from pathlib import Path

from ._errors import MAX_BYTES, FileError, check_bytes, decoding

_COMPRESSIONS = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bzip2": (b"BZh", bz2.open),
    "xz": (b"\xfd7zXZ", lzma.open),
}
_HEAD_BYTES = 2**14
_V7, _ARRAYS = "use `save -v7`", "save M, q and the cone with `numpy.savez` or `save -v7`"
_MODEL = f"write a cone program as CBF or MPS, or {_ARRAYS}"
_MPS = "save it as MPS, or in the LP format of CPLEX"
# The type, the shape, a flag for complex numbers, and the length of the name that follows.
_VERSION_4 = rb"(?s)(.\0\0\0.{8}[\0\1]\0{3}.\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}.)\w"
_LP_SOLVE = rb"(?i)(.*\n)*(min|max)(imi[sz]e)?:[^;:]*;[^;]*[<>=][^;]*;"
_FOREIGN = {
    "a Git LFS pointer": (rb"version https://git-lfs", "fetch the data with `git lfs pull`"),
    "a MAT-file of version 4": (_VERSION_4, _V7),
    "Octave's -binary format": (rb"Octave-1-[LB]", _V7),
    "Octave's -hdf5 format": (rb"(?s)\x89HDF.*(OCTAVE_NEW_FORMAT|Created by Octave)", _V7),
    "an AMPL .nl file": (rb"[gb]\d+( +\d+){2}.*\n( +\d+){3}", _MODEL),
    "an AMPL model or its data": (rb"(.*\n)*(param|var) \w+.*(:=|[{>].*;)", _MODEL),
    "a GAMS model or its data": (rb"(?si).{0,24}GAMSGDX|.*\bsolve \w+ using \w+ ?;", _MODEL),
    "the LP format of lp_solve": (_LP_SOLVE, _MPS),
    "a Harwell-Boeing matrix": (rb"(?i)(.*\n){2}[rcpi][suhzr][ae]( +\d+){3}", "use Matrix Market"),
    "a Python pickle": (rb"\x80[\2-\5]", _ARRAYS),
    "a data file of R or Julia": (rb"RD[ABX]\d\n|X\n\0\0\0|HDF5-based Julia|Julia data f", _ARRAYS),
    "Parquet, Arrow or NetCDF": (rb"PAR1\x15|ARROW1\0|CDF[\1\2\5]", _ARRAYS),
    "an Excel .xls file": (rb"\xd0\xcf\x11\xe0", "export it as CSV"),
    "JSON, XML or HTML": (rb'(?i)\s*((\[\s*)?\{\s*"|<(\?xml|!doctype|html))', _ARRAYS),
    "a tar, 7z or Zstandard archive": (rb"(?s).{257}ustar|7z\xbc\xaf|\(\xb5/\xfd", "unpack it"),
}


def read_bytes(path: Path) -> bytes:
    content = path.read_bytes()
    for name, (magic, unpack) in _COMPRESSIONS.items():
        if content.startswith(magic):
            with decoding(f"the {name} data"), unpack(io.BytesIO(content)) as stream:
                content = stream.read(MAX_BYTES + 1)
            check_bytes(len(content), f"the {name} data")
    if not content:
        raise FileError("the file is empty")
    for name, (signature, remedy) in _FOREIGN.items():
        if re.match(signature, content[:_HEAD_BYTES]):
            raise FileError(f"this is {name}, which is not read; {remedy}")
    return content
