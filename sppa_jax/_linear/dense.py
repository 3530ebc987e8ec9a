"""The Newton system as a dense matrix: Cholesky where it is promised, LU, and SVD when singular."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._arrays import Scalar, Vector, all_finite, dot, epsilon, largest_magnitude
from .._lanes import rarely
from . import factors
from .base import Jacobian, System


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

    def magnitudes(self, v: Vector, transpose: bool = False) -> Vector:
        entries = jnp.abs(self.matrix)
        return dot(jnp.abs(v), entries) if transpose else dot(entries, jnp.abs(v))

    def shifted(self, system: System, shift: Vector) -> tuple[Jacobian, System]:
        return Dense(self.matrix + jnp.diag(shift / system.unit / system.unit), self.psd), system

    def factorise(self, system: System) -> Callable[[Vector], Vector]:
        if not self._by_cholesky(system):
            return factors.LU(self._assemble(system)).solve
        cholesky = _Cholesky(self._scaled(system), system)
        return lambda rhs: self._unless_broken(cholesky.solve(rhs), system, rhs)

    def solve(self, system: System, rhs: Vector) -> Vector:
        if not self._by_cholesky(system):
            return self._by_lu(system, rhs)
        quick = _Definite(self._scaled(system), system).solve_once(rhs)
        return self._unless_broken(quick, system, rhs)

    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        def pivoted(rhs: Vector) -> Vector:
            rows, columns = self._equilibrate(system)
            matrix = rows[:, None] * self._assemble(system) * columns[None, :]
            matrix, rows, columns = (
                (matrix.T, columns, rows) if transpose else (matrix, rows, columns)
            )
            rhs *= rows
            # Not `_by_lu`: the columns of a Jacobian must share the factorisation.
            lu = factors.LU(matrix)
            solution, pivot = lu.solve(rhs), jnp.min(jnp.abs(jnp.diagonal(lu.factors)))
            # A pivot can overstate the smallest singular value, so err towards the SVD.
            return columns * rarely(
                ~(pivot > cutoff**0.75),
                lambda rhs: factors.least_norm(matrix, rhs, cutoff),
                solution,
                rhs,
                limit=factors.svd_limit(len(rhs)),
            )

        if not self.psd:
            return pivoted(rhs)
        cholesky = _Cholesky(self._scaled(system), system)
        solve = cholesky.solve_transposed if transpose else cholesky.solve

        def defect(v: Vector) -> Vector:
            return rhs - (system.rmv(self.rmv, v) if transpose else system.mv(self.mv, v))

        # One refinement removes the factor's error of √eps. If that error is much larger, the
        # matrix is ill-conditioned or was not symmetric after all.
        first = solve(rhs)
        correction = solve(defect(first))
        allowed = 30 * epsilon(rhs) ** 0.5
        settled = jnp.sum(jnp.abs(correction)) <= allowed * jnp.sum(jnp.abs(first))
        reliable = settled & (cholesky.least_pivot() > allowed)
        return rarely(~reliable, pivoted, first + correction, rhs, limit=factors.lu_limit(len(rhs)))

    def _unless_broken(self, quick: Vector, system: System, rhs: Vector) -> Vector:
        """A solution found without pivoting, or the one by LU where that will not do."""
        redo = (system.careful | ~all_finite(quick)) & jnp.any(rhs != 0)
        limit = factors.lu_limit(len(rhs))
        return rarely(redo, lambda: self._by_lu(system, rhs), quick, limit=limit)

    def _by_lu(self, system: System, rhs: Vector) -> Vector:
        return factors.solve_once(lambda parts: Dense._assemble(*parts), (self, system), rhs)

    def _equilibrate(self, system: System) -> tuple[Vector, Vector]:
        """Factors for the rows and columns, since one scale for a cone cannot suit all its rows.

        They go by the magnitudes of the terms, so that what has cancelled stays small.
        """
        scaled = jnp.abs(self._scaled(system))
        terms = jnp.abs(system.A.dense()) + dot(jnp.abs(system.B.dense()), scaled)

        def reciprocal(v: Vector) -> Vector:
            return jnp.where(v > 0, 1 / v, 1)

        sizes = jnp.ones_like(system.unit) if system.sizes is None else system.sizes
        sizes = jnp.where(sizes > 0, sizes, jnp.min(sizes, where=sizes > 0, initial=jnp.max(sizes)))
        rows = reciprocal(
            largest_magnitude(terms * jnp.where(sizes > 0, sizes, 1)[None, :], axis=1)
        )
        return rows, reciprocal(largest_magnitude(rows[:, None] * terms, axis=0))

    def _by_cholesky(self, system: System) -> bool:
        return self.psd and system.commuting and system.careful is not True

    def _scaled(self, system: System) -> Float[Array, "n n"]:
        return system.unit[:, None] * self.matrix * system.unit[None, :]

    def _assemble(self, system: System) -> Float[Array, "n n"]:
        A, n = system.A, len(self.matrix)
        # XLA would fuse `dense` into the transposition for LAPACK, where narrow blocks are slow.
        diagonal = A.matmul(jnp.eye(n, dtype=self.matrix.dtype)) if A.blocks.narrow else A.dense()
        return diagonal + system.B.matmul(self._scaled(system))


class _Definite:
    """A + BJ = B(J + B⁻¹A) for symmetric J, where only J's diagonal blocks change.

    Rounding in a block of B⁻¹A swamps J unless the block's eigenvalues are within 1/√eps of each
    other, so B is raised to that ratio. A result is right to about √eps, and is NaN if the matrix
    is not positive definite.
    """

    def __init__(self, scaled: Float[Array, "n n"], system: System) -> None:
        eps = epsilon(scaled)
        floor = system.B.constant(jnp.maximum(system.B.largest() * eps**0.5, eps**2))
        self.inverse = system.B.map(lambda b, floor: 1 / jnp.maximum(b, floor), floor)
        self.matrix = scaled + system.A.map(jnp.multiply, self.inverse).dense()

    def solve_once(self, rhs: Vector) -> Vector:
        """The solution, for a caller that has no use for the factor."""
        return factors.solve_definite(self.matrix, self.inverse.mv(rhs))


class _Cholesky(_Definite):
    def __init__(self, scaled: Float[Array, "n n"], system: System) -> None:
        super().__init__(scaled, system)
        self.factor = factors.cholesky(self.matrix)

    def solve(self, rhs: Vector) -> Vector:
        return cho_solve((self.factor, True), self.inverse.mv(rhs))

    def solve_transposed(self, rhs: Vector) -> Vector:
        return self.inverse.mv(cho_solve((self.factor, True), rhs))

    def least_pivot(self) -> Scalar:
        return jnp.min(jnp.diagonal(self.factor)) ** 2
