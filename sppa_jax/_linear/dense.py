"""The Newton system as a dense matrix: Cholesky where it is promised, LU, and SVD when singular."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._kernels.base import SolveBy, SolveSystem, Square
from .._lanes import per_platform, rarely
from .._lanes.staging import Lanes
from .._util.arrays import Scalar, Vector, all_finite, dot, epsilon, largest_magnitude
from . import factors
from .base import REGULAR_POWER, Jacobian, System

_Solve = Callable[[Any, Vector], Vector]

# One refinement removes the error of √eps that `_Cholesky` leaves. If that error is so many times
# larger, the matrix is ill-conditioned or was not symmetric after all.
_CHOLESKY_ERROR = 30


class Dense(Jacobian):
    matrix: Square
    psd: bool = eqx.field(static=True, default=False)

    def mv(self, v: Vector) -> Vector:
        return dot(self.matrix, v)

    def rmv(self, v: Vector) -> Vector:
        return dot(v, self.matrix)

    def diagonal(self) -> Vector:
        return jnp.abs(jnp.diagonal(self.matrix))

    def largest_terms(self, v: Vector) -> Vector:
        return _largest_terms(self.matrix, v)

    def magnitudes(self, v: Vector, transpose: bool = False) -> Vector:
        entries = jnp.abs(self.matrix)
        return dot(jnp.abs(v), entries) if transpose else dot(entries, jnp.abs(v))

    def shifted(self, system: System, shift: Vector) -> tuple[Jacobian, System]:
        return Dense(self.matrix + jnp.diag(shift / system.unit / system.unit), self.psd), system

    def factorise(self, system: System) -> Callable[[Vector], Vector]:
        if not self._by_cholesky(system):
            return factors.Factors(self._assemble(system)).solve
        cholesky = _Cholesky(self._scaled(system), system)
        return lambda rhs: self._unless_broken(cholesky.solve(rhs), system, rhs)

    def solve(self, system: System, rhs: Vector) -> Vector:
        method = SolveBy.DEFINITE if self._by_cholesky(system) else SolveBy.PIVOTED

        def compiled(kernel: SolveSystem, member: tuple[Dense, System], rhs: Vector) -> Vector:
            return Dense._by_kernel(*member, kernel, rhs)[0]

        def plain(member: tuple[Dense, System], rhs: Vector) -> Vector:
            return Dense._solve(*member, rhs)

        return self._either(compiled, plain, method, system, rhs)

    def is_convex(self, system: System, duals: int) -> Bool[Array, ""]:
        root = system.B.root()
        G = root.matmul(root.matmul(self._scaled(system)).T).T
        C, H = G[:duals, duals:], (system.A.dense() + (G + G.T) / 2)[duals:, duals:]
        penalised = H + dot(C.T, C) / epsilon(C) ** 0.5
        return jnp.all(factors.Factors(penalised, definite=True).pivots > 0)

    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        method = SolveBy.EQUILIBRATED_TRANSPOSED if transpose else SolveBy.EQUILIBRATED

        def compiled(
            kernel: SolveSystem, member: tuple[Dense, System, Array], rhs: Vector
        ) -> Vector:
            solution, pivot = Dense._by_kernel(*member[:2], kernel, rhs)
            return Dense._unless_singular(*member, transpose, solution, pivot, rhs)

        def plain(member: tuple[Dense, System, Array], rhs: Vector) -> Vector:
            return Dense._least_squares(*member, transpose, rhs)

        return self._either(compiled, plain, method, system, rhs, cutoff)

    def _either(
        self,
        compiled: Callable[..., Vector],
        plain: _Solve,
        method: SolveBy,
        system: System,
        rhs: Vector,
        *more: Array,
    ) -> Vector:
        def choose(lanes: Lanes) -> _Solve:
            if system.A.framed:
                return plain
            kernel = lanes.kernels.system(system.A.blocks.sizes, rhs.dtype, method)
            return functools.partial(compiled, kernel) if kernel else plain

        return per_platform(choose, rhs, (self, system, *more), rhs)

    def _by_kernel(self, system: System, kernel: SolveSystem, rhs: Vector) -> tuple[Vector, Scalar]:
        careful = jnp.full(1, system.careful, rhs.dtype)
        parts = system.A.packed(), system.B.packed(), system.unit, system.typical_sizes(), careful
        return kernel(self.matrix, jnp.concatenate(parts), rhs)

    def _solve(self, system: System, rhs: Vector) -> Vector:
        if not self._by_cholesky(system):
            return self._by_lu(system, rhs)
        quick = _Definite(self._scaled(system), system).solve_once(rhs)
        return self._unless_broken(quick, system, rhs)

    def _least_squares(self, system: System, cutoff: Array, transpose: bool, rhs: Vector) -> Vector:
        def pivoted(rhs: Vector) -> Vector:
            rows, matrix, columns = self._equilibrated(system, transpose)
            # Not `_by_lu`: the columns of a Jacobian must share the factorisation.
            lu = factors.Factors(matrix)
            solution, pivot = columns * lu.solve(rows * rhs), jnp.min(lu.pivots)
            return self._unless_singular(system, cutoff, transpose, solution, pivot, rhs)

        if not self.psd:
            return pivoted(rhs)
        cholesky = _Cholesky(self._scaled(system), system)
        solve = cholesky.solve_transposed if transpose else cholesky.solve

        def defect(v: Vector) -> Vector:
            return rhs - (system.rmv(self.rmv, v) if transpose else system.mv(self.mv, v))

        first = solve(rhs)
        correction = solve(defect(first))
        allowed = _CHOLESKY_ERROR * epsilon(rhs) ** 0.5
        settled = jnp.sum(jnp.abs(correction)) <= allowed * jnp.sum(jnp.abs(first))
        reliable = settled & (jnp.min(cholesky.factor.pivots) > allowed)
        return rarely(~reliable, pivoted, first + correction, rhs, limit=factors.lu_limit(len(rhs)))

    def _unless_singular(
        self,
        system: System,
        cutoff: Array,
        transpose: bool,
        solution: Vector,
        pivot: Scalar,
        rhs: Vector,
    ) -> Vector:
        """The `solution` by LU, or the one by the SVD if the least `pivot` is small."""

        def by_svd(rhs: Vector) -> Vector:
            rows, matrix, columns = self._equilibrated(system, transpose)
            return columns * factors.least_norm(matrix, rows * rhs, cutoff)

        singular = ~(pivot > cutoff**REGULAR_POWER)
        return rarely(singular, by_svd, solution, rhs, limit=factors.svd_limit(len(rhs)))

    def _unless_broken(self, quick: Vector, system: System, rhs: Vector) -> Vector:
        """A solution found without pivoting, or the one by LU where that will not do."""
        redo = (system.careful | ~all_finite(quick)) & jnp.any(rhs != 0)
        limit = factors.lu_limit(len(rhs))
        return rarely(redo, lambda: self._by_lu(system, rhs), quick, limit=limit)

    def _by_lu(self, system: System, rhs: Vector) -> Vector:
        return factors.solve_once(lambda parts: Dense._assemble(*parts), (self, system), rhs)

    def _equilibrated(self, system: System, transpose: bool) -> tuple[Vector, Array, Vector]:
        """R, RAC and C for the system or its transpose A: one scale cannot suit all rows of a cone.

        R and C go by the magnitudes of the terms, so that what has cancelled stays small.
        """
        scaled = jnp.abs(self._scaled(system))
        terms = system.A.dense(terms=True) + dot(system.B.dense(terms=True), scaled)

        def reciprocal(v: Vector) -> Vector:
            return jnp.where(v > 0, 1 / v, 1)

        rows = reciprocal(largest_magnitude(terms * system.typical_sizes()[None, :], axis=1))
        columns = reciprocal(largest_magnitude(rows[:, None] * terms, axis=0))
        matrix = rows[:, None] * self._assemble(system) * columns[None, :]
        return (columns, matrix.T, rows) if transpose else (rows, matrix, columns)

    def _by_cholesky(self, system: System) -> bool:
        return self.psd and system.commuting and system.careful is not True

    def _scaled(self, system: System) -> Square:
        return system.unit[:, None] * self.matrix * system.unit[None, :]

    def _assemble(self, system: System) -> Square:
        A, n = system.A, len(self.matrix)
        # XLA would fuse `dense` into the transposition for LAPACK, where narrow blocks are slow.
        diagonal = A.matmul(jnp.eye(n, dtype=self.matrix.dtype)) if A.blocks.narrow else A.dense()
        return diagonal + system.B.matmul(self._scaled(system))


@jax.jit  # the scaling calls it in many places, and so traces and lowers it once
def _largest_terms(matrix: Square, v: Vector) -> Vector:
    return largest_magnitude(matrix * v[None, :], axis=1)


class _Definite:
    """A + BJ = B(J + B⁻¹A) for symmetric J, where only J's diagonal blocks change.

    Rounding in a block of B⁻¹A swamps J unless the block's eigenvalues are within 1/√eps of each
    other, so B is raised to that ratio. A result is right to about √eps, and is NaN if the matrix
    is not positive definite.
    """

    def __init__(self, scaled: Square, system: System) -> None:
        eps = epsilon(scaled)
        floor = system.B.constant(jnp.maximum(system.B.largest() * eps**0.5, eps**2))
        self.inverse = system.B.map(lambda b, floor: 1 / jnp.maximum(b, floor), floor)
        self.matrix = scaled + system.A.map(jnp.multiply, self.inverse).dense()

    def solve_once(self, rhs: Vector) -> Vector:
        """The solution, for a caller that has no use for the factor."""
        return factors.solve_definite(self.matrix, self.inverse.mv(rhs))


class _Cholesky(_Definite):
    def __init__(self, scaled: Square, system: System) -> None:
        super().__init__(scaled, system)
        self.factor = factors.Factors(self.matrix, definite=True)

    def solve(self, rhs: Vector) -> Vector:
        return self.factor.solve(self.inverse.mv(rhs))

    def solve_transposed(self, rhs: Vector) -> Vector:
        return self.inverse.mv(self.factor.solve(rhs))
