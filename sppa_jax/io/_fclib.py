"""FCLIB's HDF5 files of frictional contact, in local or global form."""

import re
from functools import partial
from posixpath import join
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _hdf5
from ._errors import FileError, check_size
from ._matrices import Dense, as_count, as_counts, as_vector, mirrored, run_indices
from ._problems import Contact, GlobalContact

_COMPRESSED_COLUMNS, _COMPRESSED_ROWS = -1, -2
_GROUPS = {"contact": "fclib_local", "global-contact": "fclib_global"}
_UNSUPPORTED = {"rolling friction": r".*(rolling|/mu_?r)", "equality constraints": r"\w+/[VRG]"}


def read(content: bytes, kind: str | None) -> Contact | GlobalContact:
    with _hdf5.opened(content) as file:
        for feature, pattern in _UNSUPPORTED.items():
            if path := file.visit(partial(re.fullmatch, f"(?i)fclib_{pattern}")):
                raise FileError(f"{feature} (`/{path[0]}`) cannot be read")
        kinds = [candidate for candidate, group in _GROUPS.items() if group in file]
        if not kinds:
            groups = "neither `/fclib_local` nor `/fclib_global`"
            raise FileError(f"this HDF5 file has {groups}; save arrays as .npz or with `save -v7`")
        if kind not in kinds and len(kinds) > 1:
            raise FileError(f"the file holds both forms; pass --kind {' or --kind '.join(kinds)}")
        kind = kind if kind in kinds else kinds[0]
        group = file[_GROUPS[kind]]
        dim, mu = _count(group, "spacedim"), _vector(group, "vectors/mu")
        if kind == "contact":
            return Contact(_matrix(group, "W"), _vector(group, "vectors/q"), mu, dim)
        f, w = _vector(group, "vectors/f"), _vector(group, "vectors/w")
        M, H = _matrix(group, "M"), _matrix(group, "H")
        return GlobalContact(mirrored(M), H, f, w, mu, dim)


def _count(group: Any, name: str) -> int:
    return as_count(_hdf5.array(group, name), join(group.name, name))


def _vector(group: Any, name: str, length: int | None = None) -> Dense:
    """A vector, or its first `length` entries: the rest is spare room that may hold anything."""
    path = join(group.name, name)
    values = as_vector(_hdf5.array(group, name), path)
    if length is not None and len(values) < length:
        raise FileError(f"`{path}` has {len(values):,} entries, but {length:,} are needed")
    return values[:length]


def _indices(group: Any, name: str, length: int, bound: float = np.inf) -> np.ndarray:
    path = join(group.name, name)
    indices = as_counts(_vector(group, name, length), path)
    if np.any(indices >= bound):
        raise FileError(f"`{path}` holds the index {indices.max()}, but the size is {bound}")
    return indices


def _matrix(parent: Any, name: str) -> sp.csr_array:
    group = _hdf5.member(parent, name)
    rows, columns = _count(group, "m"), _count(group, "n")
    check_size(max(rows, columns), f"`{group.name}`")
    storage = _vector(group, "nz", 1)[0]
    if storage == _COMPRESSED_ROWS:
        i, j = _compressed(group, rows, columns)
    elif storage == _COMPRESSED_COLUMNS:
        j, i = _compressed(group, columns, rows)
    else:
        # `fclib.h` says that p holds the rows, but CSparse and the public files have the columns.
        count = _count(group, "nz")
        i, j = _indices(group, "i", count, rows), _indices(group, "p", count, columns)
    return sp.csr_array((_vector(group, "x", len(i)), (i, j)), (rows, columns))


def _compressed(group: Any, lines: int, line_length: int) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's line (a row or a column) and its place in that line."""
    pointers = _indices(group, "p", lines + 1)
    if pointers[0] != 0 or np.any(np.diff(pointers) < 0):
        raise FileError(f"the pointers `{group.name}/p` must rise from 0")
    places = _indices(group, "i", int(pointers[-1]), line_length)
    return run_indices(np.diff(pointers)), places
