"""Checked float64 arrays and sparse matrices, from whatever a file held."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ._errors import FileError, check_size, decoding

Dense: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = Dense | sp.csr_array
LARGEST_EXACT_INTEGER = 2**53  # in float64
_INFINITY = 9e19  # it is written as 1e20, give or take the rounding of a later conversion


def as_real(value: Any, name: str) -> Matrix:
    """Convert to float64: files hold integers too, even unsigned ones that negation would wrap."""
    if isinstance(value, FileError):  # a variable that could not be read, and is needed now
        raise value
    if value.dtype.kind not in "biuf":
        raise FileError(f"`{name}` must hold real numbers, but has the type {value.dtype}")
    if not sp.issparse(value):
        # A signalling NaN or an oversized long double becomes a value that `check_finite` names.
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(value, dtype=np.float64)
    check_size(max(value.shape), f"`{name}`")
    with decoding(f"the sparse matrix `{name}`"):
        if hasattr(value, "indptr"):
            # SciPy's kernels trust the indices, and write out of bounds when they are wrong.
            # Its check passes over the pointers of a matrix whose last pointer is not positive.
            value.check_format(full_check=True)
            if np.any(value.indptr[1:] < value.indptr[:-1]):
                raise ValueError("its pointers fall")
        return sp.csr_array(value, dtype=np.float64)


def as_dense(value: Any, name: str) -> Dense:
    value = as_real(value, name)
    if isinstance(value, np.ndarray):
        return value
    check_size(int(np.prod(shape_of(value))), f"`{name}`")
    return value.toarray()


def as_vector(value: Any, name: str) -> Dense:
    """Accept a row or a column, since MATLAB and tables have no other vectors."""
    value = as_dense(value, name)
    if value.size and value.size != max(value.shape, default=1):
        raise FileError(f"`{name}` must be a vector, but has the shape {value.shape}")
    return value.ravel()


def as_counts(value: Any, name: str) -> NDArray[np.int64]:
    """Sizes or indices. MATLAB stores them as floats."""
    value = as_vector(value, name)
    valid = (value >= 0) & (value < LARGEST_EXACT_INTEGER) & (value == np.floor(value))
    if not valid.all():
        raise FileError(f"`{name}` must hold whole numbers of 0 or more, not {value[~valid][0]:g}")
    return value.astype(np.int64)


def as_count(value: Any, name: str) -> int:
    check_shape(counts := as_counts(value, name), (1,), name)
    return int(counts[0])


def with_infinity(bound: Dense) -> Dense:
    return np.where(np.abs(bound) >= _INFINITY, np.copysign(np.inf, bound), bound)


def shape_of(matrix: Any) -> tuple[int, ...]:
    """The shape, which SciPy's annotations allow to be None."""
    return matrix.shape


def square_size(M: Any) -> int:
    if M.ndim not in (2, 3) or M.shape[-1] != M.shape[-2]:
        raise FileError(f"`M` has the shape {M.shape}, but (n, n) or (batch, n, n) is needed")
    return M.shape[-1]


def check_shape(value: Any, shape: tuple[int, ...], name: str) -> None:
    if value.shape != shape:
        raise FileError(f"`{name}` has the shape {value.shape}, but {shape} is needed")


def check_finite(value: Matrix, name: str) -> None:
    if np.isfinite(value if isinstance(value, np.ndarray) else value.data).all():
        return
    entries = sp.coo_array(value)
    first = np.argmin(np.isfinite(entries.data))
    index = ", ".join(str(axis[first]) for axis in entries.coords)
    raise FileError(f"`{name}[{index}]` is {entries.data[first]}; every entry must be finite")


def run_indices(lengths: NDArray[np.integer]) -> NDArray[np.intp]:
    """For consecutive runs of these lengths, the run that each element belongs to."""
    return np.repeat(np.arange(len(lengths)), lengths)


def mirrored(matrix: Matrix) -> Matrix:
    """Complete a symmetric matrix, if only one of its triangles is stored."""
    entries = sp.coo_array(matrix)
    above, below = sp.triu(entries, 1), sp.tril(entries, -1)
    if above.count_nonzero() and below.count_nonzero():
        return matrix
    missing = sp.csr_array((above + below).T)
    return matrix + (missing.toarray() if isinstance(matrix, np.ndarray) else missing)
