"""Choosing how to hold the Jacobian. docs/large.md gives the rules in a table."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Bool

from .._lanes import Limit, cached_lanes, lapack_lanes, per_platform
from .._lanes.capacity import host_memory
from .._lanes.staging import Lanes
from .._maps import Map, Matrix
from .._util.arrays import Vector
from .base import Jacobian, System
from .dense import Dense
from .gmres import VECTORS
from .krylov import MatrixFree, Stored
from .sparse.jacobian import Sparse, suits_host

Method = Literal["auto", "dense", "sparse", "krylov"]
_Stored = Matrix | jax.ShapeDtypeStruct | None

_SMALL = 200  # a dense system of this size fits any memory
_MODERATE = 4000  # up to this size a dense factorisation is chosen over Krylov's method
_NEARLY_FULL = 0.25  # a sparse matrix with this share of its entries is held dense
_DENSE_COPIES = 3  # the Jacobian, the system and its factors


def check_method(method: str) -> None:
    if method not in get_args(Method):
        raise ValueError(f"`linear` must be one of {get_args(Method)}, but got {method!r}.")


def linearise(F: Map, x: Vector, method: Method) -> Jacobian:
    """F′(x), held as `method` asks."""
    method, structure = choose(F, x, method), F._structure
    if method == "krylov" and structure.stored is None:
        return MatrixFree(F, x)
    if method == "dense" and structure.reduced is not None:
        return structure.reduced()
    matrix = F._jacobian(x)
    if not F.affine:
        matrix = _finite(matrix)
    if not isinstance(matrix, BCOO):
        held = Dense(matrix, structure.psd)
    elif method == "dense":
        held = Dense(matrix.todense(), structure.psd)
    elif method == "auto":
        held = _HostOnCPU(matrix, structure.adaptive, structure.psd)
    else:
        held = Sparse(matrix, structure.adaptive)
    return Stored(held) if method == "krylov" else held


def for_products(F: Map, x: Vector, method: Method) -> Jacobian:
    """F′(x) for a caller that will not factorise it, so that a sparse matrix may stay sparse."""
    return linearise(F, x, "sparse" if isinstance(F._structure.stored, BCOO) else method)


class _HostOnCPU(Sparse):
    """A sparse Jacobian that only a CPU factorises on the host, as a GPU would wait for it."""

    psd: bool = eqx.field(static=True, default=False)

    def factorise(self, system: System) -> Callable[[Vector], Vector]:
        return lambda rhs: self._by_platform(lambda J, own, b: J.solve(*own, b), (system,), rhs)

    def is_convex(self, system: System, duals: int) -> Bool[Array, ""]:
        return self._by_platform(lambda J, own, _: J.is_convex(*own, duals), (system,), np.True_)

    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        def solve(jacobian: Jacobian, own: tuple[System, Array], rhs: Vector) -> Vector:
            return jacobian.least_squares(own[0], rhs, own[1], transpose)

        return self._by_platform(solve, (system, cutoff), rhs)

    def _by_platform(self, solve: Callable[..., Array], own: Any, rhs: ArrayLike) -> Array:
        structured = suits_host(own[0])

        def pick(lanes: Lanes) -> Callable[[Any, Vector], Vector]:
            host = lanes.cpu and structured
            return lambda member, rhs: solve(member[0]._held(host), member[1], rhs)

        return per_platform(pick, rhs := jnp.asarray(rhs), (self, own), rhs)

    def _held(self, host: bool) -> Jacobian:
        sparse = Sparse(self.matrix, self.adaptive)
        if host:
            return sparse
        small = self.matrix.shape[0] <= _MODERATE
        return Dense(self.matrix.todense(), self.psd) if small else Stored(sparse)


def batch_limit(F: Map, x: Vector, method: Method) -> Limit:
    """The most problems that should take their steps together."""
    method, stored, n = choose(F, x, method), F._structure.stored, x.size
    if method in ("auto", "sparse"):
        # The host takes one lane at a time. Lanes in step would evict each other's factors.
        return Limit(1, 1) if method == "sparse" else Limit(cpu=1)
    if method == "dense" and (reduced := F._structure.reduced) is not None:
        return eqx.filter_eval_shape(reduced).batch_limit()
    if method == "dense":
        # An LU factorisation makes smaller chunks of its own.
        psd = F._structure.psd
        return Limit(lapack_lanes(n, cholesky=True) if psd else cached_lanes(n * n * x.itemsize))
    entries = 0 if stored is None else stored.nse if isinstance(stored, BCOO) else stored.size
    return Limit(cached_lanes(max(entries, VECTORS * n) * x.dtype.itemsize))


def choose(F: Map, x: Vector, method: Method) -> Method:
    stored = F._structure.stored
    if method == "auto":
        method = _automatic(stored, x, F._structure.largest_dense)
    if method == "sparse" and not isinstance(stored, BCOO):
        kind = "has no stored matrix" if stored is None else "holds a dense matrix"
        raise ValueError(
            f'linear="sparse" needs the pattern of a sparse matrix, but F {kind}. Pass a SciPy or '
            'JAX sparse matrix, as in Affine(M, q), or use linear="dense" or linear="krylov".'
        )
    if method == "dense" and not _fits(x, stored):
        fix = 'Use ShiftedSPPA(linear="krylov"), which needs only products with the Jacobian'
        if isinstance(stored, BCOO):
            fix += ', or linear="sparse"'
        elif stored is not None:
            fix += ", or pass the matrix in SciPy or JAX sparse form"
        needed = _dense_bytes(x, stored)
        raise ValueError(
            f"A dense Newton system with {x.size} unknowns needs {needed / 1e9:.3g} GB "
            f"of memory, but no device here has over {_memory() / 1e9:.3g} GB. {fix}."
        )
    return method


def _automatic(stored: _Stored, x: Vector, largest_dense: int) -> Method:
    """The method, or "auto" still if it depends on the platform."""
    if stored is None:
        return "dense" if x.size <= _MODERATE and _fits(x) else "krylov"
    if not isinstance(stored, BCOO) or x.size <= largest_dense:
        return "dense"
    return "dense" if stored.nse >= _NEARLY_FULL * x.size**2 and _fits(x) else "auto"


def _finite(matrix: Matrix) -> Matrix:
    """An infinite slope, as of √x at 0, would turn the whole step into NaN, so it counts as 0."""
    if isinstance(matrix, BCOO):
        data = jnp.nan_to_num(matrix.data, posinf=0, neginf=0)
        return BCOO((data, matrix.indices), shape=matrix.shape)
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _fits(x: Vector, stored: _Stored = None) -> bool:
    return x.size <= _SMALL or _dense_bytes(x, stored) <= _memory()


def _dense_bytes(x: Vector, stored: _Stored) -> int:
    """A map that holds its matrix in parts states the shape that its system takes."""
    entries = stored.size if isinstance(stored, jax.ShapeDtypeStruct) else x.size**2
    return _DENSE_COPIES * entries * x.dtype.itemsize


def _memory() -> float:
    """The bytes of the largest memory at hand, whichever device the program is for."""
    devices = [(d.memory_stats() or {}).get("bytes_limit", 0) for d in jax.local_devices()]
    return max(host_memory(), *devices)
