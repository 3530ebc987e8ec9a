"""Guarded access to HDF5 files, which FCLIB and MATLAB 7.3 both use."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from posixpath import join
from typing import Any

import numpy as np

from ._errors import MAX_BYTES, FileError, decoding


def recognises(content: bytes) -> bool:
    # A user block of 512 bytes, or that times a power of two, may come first.
    offsets = [0, *(2**power for power in range(9, len(content).bit_length()))]
    return any(content.startswith(b"\x89HDF", offset) for offset in offsets)


@contextmanager
def opened(content: bytes) -> Iterator[Any]:
    try:
        import h5py
    except ImportError as error:
        raise ImportError("HDF5 files need h5py: pip install 'sppa-jax[hdf5]'") from error
    with decoding("the HDF5 file"), h5py.File(io.BytesIO(content), "r") as file:
        yield file


def member(group: Any, name: str) -> Any:
    if name not in group:
        raise FileError(f"`{join(group.name, name)}` is missing")
    return group[name]


def array(group: Any, name: str) -> np.ndarray:
    dataset, path = member(group, name), join(group.name, name)
    if not hasattr(dataset, "dtype") or dataset.dtype.kind not in "biuf":
        raise FileError(f"`{path}` must be an array of real numbers")
    if dataset.external or dataset.is_virtual:
        raise FileError(f"`{path}` keeps its data in another file, which is never opened")
    # A dataset may declare any shape and store nothing.
    if dataset.nbytes > max(MAX_BYTES, dataset.id.get_storage_size()):
        raise FileError(f"`{path}` declares the shape {dataset.shape}, far beyond its data")
    return np.asarray(dataset[()])
