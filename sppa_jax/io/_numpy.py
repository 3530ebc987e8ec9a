"""NumPy's .npz and .npy files, and SciPy's sparse .npz. Nothing is unpickled."""

import io
import math
import re
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ._errors import FileError, attempt, check_bytes, decoding

SIGNATURE = re.compile(rb"PK\x03\x04|PK\x05\x06|\x93NUMPY")


def read(content: bytes, wanted: re.Pattern[str], lone_name: str) -> dict[str, Any]:
    """The arrays by name, with None for those not `wanted`. A nameless one gets `lone_name`."""
    if not content.startswith(b"PK"):
        return {lone_name: _read_array(io.BytesIO(content), len(content), "the array")}
    with decoding("the .npz archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if archive.infolist() and not members:
            raise FileError(
                "this zip archive is no .npz; unpack it, or export a spreadsheet as CSV"
            )

        def array(name: str) -> np.ndarray:
            member = members[name]
            if member.compress_type != zipfile.ZIP_STORED:
                check_bytes(member.file_size, f"`{name}`")
            with archive.open(member) as stream:
                return _read_array(stream, member.file_size, f"`{name}`")

        if members.keys() & {*"MPqmpQ"} or not members.keys() >= {"format", "shape", "data"}:
            return {name: wanted.fullmatch(name) and attempt(array, name) for name in members}
        for name in members:
            array(name)  # for its checks, which SciPy lacks
        return {lone_name: sp.load_npz(io.BytesIO(content))}


def _read_array(stream: IO[bytes], length: int, what: str) -> np.ndarray:
    npy = np.lib.format
    with decoding(what):
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        if dtype.hasobject:
            remedy = "save plain arrays, and a sparse matrix alone with `scipy.sparse.save_npz`"
            raise FileError(f"{what} holds pickled Python objects, which are not loaded; {remedy}")
        # NumPy would allocate the declared shape before it noticed.
        if math.prod(shape) * dtype.itemsize > length - stream.tell():
            raise FileError(f"{what} is cut short: {length:,} bytes cannot hold the shape {shape}")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
