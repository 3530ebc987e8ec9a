"""The Newton system as a dense matrix: Cholesky where it is promised, LU, and SVD when singular."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, solve_triangular
from jaxtyping import Array, Float

from .._arrays import Vector, all_finite, dot, epsilon, largest_magnitude
from .._lanes.capacity import factorisation_bytes
from .._lanes.chunks import chunked, unrolled, when
from .base import Jacobian, System
from .definite import Cholesky, Definite

_SVD_COST = 20  # in LU factorisations


class Dense(Jacobian):
    matrix: Float[Array, "n n"]
    psd: bool = eqx.field(static=True, default=False)

    def mv(self, v: Vector) -> Vector:
        return dot(self.matrix, v)

    def rmv(self, v: Vector) -> Vector:
        return dot(v, self.matrix)

    def diagonal(self) -> Vector:
        return jnp.abs(jnp.diagonal(self.matrix))

    def largest_terms(self, v: Vector) -> Vector:
        return largest_magnitude(self.matrix * v[None, :], axis=1)

    def factorise(self, system: System) -> Callable[[Vector], Vector]:
        if not self._by_cholesky(system):
            return _LU(self._assemble(system)).solve
        cholesky = Cholesky(self._scaled(system), system)
        return lambda rhs: self._unless_broken(cholesky.solve(rhs), system, rhs)

    def solve(self, system: System, rhs: Vector) -> Vector:
        if not self._by_cholesky(system):
            return unrolled(_by_lu, factorisation_bytes(len(rhs)))((self, system), rhs)
        quick = Definite(self._scaled(system), system).solve_once(rhs)
        return self._unless_broken(quick, system, rhs)

    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        def pivoted() -> Vector:
            matrix = self._assemble(system)
            matrix = matrix.T if transpose else matrix
            # Not `_by_lu`: the columns of a Jacobian must share the factorisation.
            lu = _LU(matrix)
            solution, pivot = lu.solve(rhs), jnp.min(jnp.abs(jnp.diagonal(lu.factors)))
            # A pivot can overstate the smallest singular value, so err towards the SVD.
            return when(~(pivot > cutoff**0.75), lambda: _by_svd(matrix, rhs, cutoff), solution)

        if not self.psd:
            return pivoted()
        cholesky = Cholesky(self._scaled(system), system)
        solve = cholesky.solve_transposed if transpose else cholesky.solve

        def defect(v: Vector) -> Vector:
            return rhs - (system.rmv(self.rmv, v) if transpose else system.mv(self.mv, v))

        # One refinement removes the factor's error of √eps. If that error is much larger, the
        # matrix is ill-conditioned or was not symmetric after all.
        first = solve(rhs)
        correction = solve(defect(first))
        allowed = 30 * epsilon(rhs) ** 0.5
        settled = jnp.sum(jnp.abs(correction)) <= allowed * jnp.sum(jnp.abs(first))
        return when(~(settled & (cholesky.least_pivot() > allowed)), pivoted, first + correction)

    def _unless_broken(self, quick: Vector, system: System, rhs: Vector) -> Vector:
        """A solution found without pivoting, or the one by LU where that will not do."""
        redo = (system.careful | ~all_finite(quick)) & jnp.any(rhs != 0)
        return when(redo, lambda: _by_lu((self, system), rhs), quick)

    def _by_cholesky(self, system: System) -> bool:
        return self.psd and system.commuting and system.careful is not True

    def _scaled(self, system: System) -> Float[Array, "n n"]:
        return system.unit[:, None] * self.matrix * system.unit[None, :]

    def _assemble(self, system: System) -> Float[Array, "n n"]:
        A, n = system.A, len(self.matrix)
        # XLA would fuse `dense` into the transposition for LAPACK, where narrow blocks are slow.
        diagonal = A.matmul(jnp.eye(n, dtype=self.matrix.dtype)) if A.blocks.narrow else A.dense()
        return diagonal + system.B.matmul(self._scaled(system))


def _lu(matrix: Float[Array, "n m"]) -> tuple[Array, Array]:
    return chunked(lambda a, _: lu_factor(a), factorisation_bytes(len(matrix)))(matrix, None)


class _LU:
    def __init__(self, matrix: Float[Array, "n n"]) -> None:
        self.factors, pivots = _lu(matrix)

        def swap(rows: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            i, j = pair
            return jnp.where(rows == i, j, jnp.where(rows == j, i, rows)), None

        # `lu_solve` swaps two entries at a time, which on a CPU costs as much as small factors do.
        rows = jnp.arange(len(matrix), dtype=pivots.dtype)
        self.rows, _ = lax.scan(swap, rows, (rows, pivots), reverse=True, unroll=8)

    def solve(self, rhs: Vector) -> Vector:
        permuted = rhs.at[self.rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
        lower = solve_triangular(self.factors, permuted, lower=True, unit_diagonal=True)
        return solve_triangular(self.factors, lower)


def _by_lu(parts: tuple[Dense, System], rhs: Vector) -> Vector:
    """The solution by LU.

    As an extra column, the right-hand side is permuted and eliminated by LAPACK itself, which
    halves the time of a small solve.
    """
    jacobian, system = parts
    lu = _lu(jnp.concatenate([jacobian._assemble(system), rhs[:, None]], axis=1))[0]
    solution = lax.linalg.triangular_solve(lu[:, :-1], lu[:, -1:], left_side=True, lower=False)
    return solution[:, 0]


def _by_svd(matrix: Float[Array, "n n"], rhs: Vector, cutoff: Array) -> Vector:
    # LAPACK's SVD may not return on NaN, which a failed lane can hold.
    svd = chunked(lambda a, _: jnp.linalg.svd(a), _SVD_COST * factorisation_bytes(len(matrix)))
    left, values, right = svd(jnp.where(all_finite(matrix), matrix, 0), None)
    inverse = jnp.where(values > cutoff * jnp.maximum(values[0], 1), 1 / values, 0)
    return dot(inverse * dot(rhs, left), right)
