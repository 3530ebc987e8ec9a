"""Choosing how to hold the Jacobian. docs/large.md gives the rules in a table."""

import contextlib
import math
import os
from pathlib import Path
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO

from .._arrays import Vector
from .._lanes.capacity import factorisation_bytes, vector_bytes
from .._maps import Map, Matrix
from .._saddle import Saddle, SparseSaddle
from .base import Jacobian
from .dense import Dense
from .gmres import VECTORS
from .krylov import MatrixFree, Stored
from .reduced import Reduced
from .sparse.jacobian import Sparse

Method = Literal["auto", "dense", "sparse", "krylov"]

# Up to these sizes a dense factorisation is chosen over the host's, and over Krylov's method.
_SMALL, _MODERATE = 200, 4000
_NEARLY_FULL = 0.25
_DENSE_COPIES = 3  # the Jacobian, the system and its factors


def check_method(method: str) -> None:
    if method not in get_args(Method):
        raise ValueError(f"`linear` must be one of {get_args(Method)}, but got {method!r}.")


def linearise(F: Map, x: Vector, method: Method) -> Jacobian:
    """F′(x), held as `method` asks."""
    method = _choose(F, x, method)
    if method == "krylov" and F._explicit is None:
        return MatrixFree(F, x)
    if method == "dense" and isinstance(F, Saddle):
        return Reduced(F)
    matrix = F._jacobian(x)
    if not F.affine:
        matrix = _finite(matrix)
    if isinstance(matrix, BCOO):
        sparse = Sparse(matrix, adaptive=isinstance(F, SparseSaddle))
        held = Dense(matrix.todense(), F._psd) if method == "dense" else sparse
    else:
        held = Dense(matrix, F._psd)
    return Stored(held) if method == "krylov" else held


def lane_bytes(F: Map, x: Vector, method: Method) -> int:
    """The size of one problem's largest array, which sets how many are solved together."""
    method, stored = _choose(F, x, method), F._explicit
    if method == "sparse":
        # The host takes one lane at a time. Lanes in step would evict each other's factors.
        return 2**40
    if method == "dense" and isinstance(F, Saddle):
        held = (max(F.A.shape) + 1) * (F.A.shape[1] + 1) * x.dtype.itemsize // 2
        return max(held, vector_bytes(x.size), factorisation_bytes(F.A.shape[1], cholesky=True))
    if method == "dense":
        # An LU factorisation makes smaller chunks of its own.
        return factorisation_bytes(x.size, cholesky=True) if F._psd else x.size**2 * x.itemsize
    entries = 0 if stored is None else stored.nse if isinstance(stored, BCOO) else stored.size
    return max(entries, VECTORS * x.size) * x.dtype.itemsize


def _choose(F: Map, x: Vector, method: Method) -> Method:
    stored = F._explicit
    if method == "auto":
        method = _automatic(stored, x)
    if method == "sparse" and not isinstance(stored, BCOO):
        kind = "has no stored matrix" if stored is None else "holds a dense matrix"
        raise ValueError(
            f'linear="sparse" needs the pattern of a sparse matrix, but F {kind}. Pass a SciPy or '
            'JAX sparse matrix, as in Affine(M, q), or use linear="dense" or linear="krylov".'
        )
    if method == "dense" and not _fits(x):
        fix = 'Use ShiftedSPPA(linear="krylov"), which needs only products with the Jacobian'
        if isinstance(stored, BCOO):
            fix += ', or linear="sparse"'
        elif stored is not None:
            fix += ", or pass the matrix in SciPy or JAX sparse form"
        raise ValueError(
            f"A dense Newton system with {x.size} unknowns needs {_dense_bytes(x) / 1e9:.3g} GB "
            f"of memory, but the device has {_memory() / 1e9:.3g} GB. {fix}."
        )
    return method


def _automatic(stored: Matrix | None, x: Vector) -> Method:
    if stored is None:
        return "dense" if x.size <= _MODERATE and _fits(x) else "krylov"
    if not isinstance(stored, BCOO):
        return "dense"
    on_cpu = jax.default_backend() == "cpu"
    small = x.size <= (_SMALL if on_cpu else _MODERATE)
    if (small or stored.nse >= _NEARLY_FULL * x.size**2) and _fits(x):
        return "dense"
    return "sparse" if on_cpu else "krylov"


def _finite(matrix: Matrix) -> Matrix:
    """An infinite slope, as of √x at 0, would turn the whole step into NaN, so it counts as 0."""
    if isinstance(matrix, BCOO):
        return BCOO(
            (jnp.nan_to_num(matrix.data, posinf=0, neginf=0), matrix.indices), shape=matrix.shape
        )
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _fits(x: Vector) -> bool:
    return x.size <= _SMALL or _dense_bytes(x) <= _memory()


def _dense_bytes(x: Vector) -> int:
    return _DENSE_COPIES * x.size**2 * x.dtype.itemsize


def _memory() -> float:
    """The bytes of the default device, or infinity if they are not known."""
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))  # a container's share
    return min(limits)
