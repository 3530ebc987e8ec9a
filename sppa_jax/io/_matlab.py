"""MATLAB's .mat files: the tagged elements of versions 5 to 7, and version 7.3, which is HDF5.

`scipy.io.loadmat` ends the process with a segmentation fault on a file with one wrong byte in a
tag, so the two kinds of variable that a problem needs, numeric and sparse, are read here.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _hdf5
from ._errors import MAX_BYTES, FileError, attempt, check_bytes, decoding
from ._matrices import as_dense, as_vector

_HEADER_BYTES = 128
_COMPRESSED = 15
_DTYPES: dict[int, str] = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
_SPARSE_CLASS, _NUMERIC_CLASSES, _OPAQUE_CLASS = 5, range(6, 16), 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
# A title, or the word for version 5 or 7.3 in either byte order.
SIGNATURE = re.compile(rb"(?s)MATLAB.{0,18}MAT-file|.{124}(\0[\1\2]IM|[\1\2]\0MI)")
_BOTH_WAYS = "`{}` could be a batch along its first axis or its last. Save it with one more member"


def read(content: bytes, wanted: re.Pattern[str]) -> dict[str, Any]:
    """The variables by name, with None for those not `wanted`."""
    if not _hdf5.recognises(content):
        with decoding("the MAT-file"):
            return dict(_tagged_variables(content, wanted))
    with _hdf5.opened(content) as file:
        return {key: wanted.fullmatch(key) and attempt(_from_hdf5, file, key) for key in file}


def oriented(found: dict[str, Any], size: int | None) -> dict[str, Any]:
    """A row as a vector, and pages and columns as batches. `size` is n, if M is elsewhere."""
    M, q = (getattr(found.get(name), "shape", ()) for name in "Mq")
    n = size or next(iter(M[1:]), None)
    for name in found.keys() - {"P", "A"}:
        shape, member = getattr(found[name], "shape", None), (n, n) if name == "M" else (n,)
        if not shape or (name != "M" and shape not in (q, (1, n))):  # bounds follow q
            continue
        if name != "M" and shape == (1, n):
            found[name] = attempt(as_vector, found[name], name)
        elif shape == (*member, n):
            found[name] = FileError(_BOTH_WAYS.format(name))
        elif shape[:-1] == member and shape[-1] != 1:
            found[name] = np.moveaxis(as_dense(found[name], name), -1, 0)
    return found


def _tagged_variables(content: bytes, wanted: re.Pattern[str]) -> Iterator[tuple[str, Any]]:
    if not (order := {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])):
        raise ValueError("the header gives no byte order")
    for tag, body in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if tag == _COMPRESSED:
            [(tag, body)] = _elements(_inflate(body), order)
        yield _variable(list(_elements(body, order)), order, wanted)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each element."""
    while data:
        tag, length = struct.unpack_from(order + "II", data)
        if tag >> 16:  # up to four bytes share one word with their tag and their length
            yield tag & 0xFFFF, data[4:8][: tag >> 16]
            data = data[8:]
            continue
        if length > len(data) - 8:
            raise ValueError(f"an element needs {length:,} bytes, and {len(data) - 8:,} are left")
        yield tag, data[8 : 8 + length]
        data = data[8 + length + (0 if tag == _COMPRESSED else -length % 8) :]


def _inflate(data: memoryview) -> memoryview:
    inflater = zlib.decompressobj()
    inflated = inflater.decompress(data, MAX_BYTES + 1)
    check_bytes(len(inflated), "a variable")
    if not inflater.eof:
        raise ValueError("a compressed variable ends early")
    return memoryview(inflated)


def _variable(
    parts: list[tuple[int, memoryview]], order: str, wanted: re.Pattern[str]
) -> tuple[str, Any]:
    """The parts are the flags, the shape, the name and then the data."""

    def numbers(index: int) -> np.ndarray:
        tag, data = parts[index]
        return np.frombuffer(data, order + _DTYPES[tag]).astype(_DTYPES[tag])

    flags = int(numbers(0)[0])
    array_class = flags & 0xFF
    name = bytes(parts[1 if array_class == _OPAQUE_CLASS else 2][1]).decode("latin-1")
    if not wanted.fullmatch(name):
        return name, None
    if flags & _COMPLEX_FLAG or array_class not in (_SPARSE_CLASS, *_NUMERIC_CLASSES):
        return name, FileError(f"`{name}` must hold real numbers")
    shape = tuple(numbers(1).tolist())
    if array_class != _SPARSE_CLASS:
        return name, numbers(3).reshape(shape, order="F")
    if flags & _LOGICAL_FLAG and len(parts[5][1]) <= len(numbers(3)):
        parts[5] = 2, parts[5][1]  # MATLAB tags these entries as doubles, but gives each a byte
    return name, _sparse(numbers(5), numbers(3), numbers(4), shape)


def _from_hdf5(file: Any, name: str) -> Any:
    attributes = _hdf5.member(file, name).attrs
    declared = np.asarray(attributes.get("MATLAB_class", "double")).astype(str).item()
    if not re.fullmatch(r"double|single|logical|u?int\d+", declared):
        raise FileError(f"`{name}` must hold real numbers, but has the class {declared}")
    if "MATLAB_empty" in attributes:
        return np.zeros(0)
    if "MATLAB_sparse" not in attributes:
        return _hdf5.array(file, name).T  # MATLAB stores column by column
    group = file[name]
    pointers = _hdf5.array(group, "jc")
    # A matrix of zeros has neither of these.
    values, rows = (_hdf5.array(group, key) if key in group else [] for key in ("data", "ir"))
    return _sparse(values, rows, pointers, (int(attributes["MATLAB_sparse"]), len(pointers) - 1))


def _sparse(values: Any, rows: Any, pointers: np.ndarray, shape: tuple[int, ...]) -> sp.csc_array:
    count = int(pointers[-1])  # what follows is spare room
    return sp.csc_array((values[:count], rows[:count], pointers), shape=shape)
