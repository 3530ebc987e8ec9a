"""The optimality conditions of a program: F(x, z) = (Px + Aᵀz + c, b − Ax), with q = (c, b).

P is symmetric, or None for zero. Both forms carry their scales, which the diagonal cannot give.
"""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import gap
from .._core.judge import Evidence
from .._core.problem import ScaledProblem
from .._core.tolerances import tolerances
from .._kernels import Entries
from .._linear import Method, choose, for_products
from .._maps import Affine, Map, Structure
from .._sets import Cone
from .._util.arrays import Flag, PerBlock, Scalar, Vector, dot, epsilon
from ._condensed import Condensed
from ._inputs import Program
from ._reduced import Reduced
from ._scaling import balance
from ._standard import breaks_a_constant, own_error, worst_constraint

# Up to so many variables and rows, a dense step costs less than a sparse one's calls to the host.
LARGEST_DENSE = 400
# Beyond so many multiplications in a dense step, LAPACK's speed outweighs the kernel's savings.
_MOST_WORK = 2e7
# The kernels and the host turn a semidefinite block of order k by a matrix of k⁴/4 entries.
_LARGEST_ORDER = 16
_AMPLE = 100  # the path seldom gets below a gap of so many roundings


class Conditions(Map, gap.Optimality):
    """The standard of a program: its constraints and its duality gap."""

    def own_error(self, problem: ScaledProblem, violation: PerBlock) -> tuple[Scalar, Scalar]:
        return own_error(self.variables, problem, violation)

    def measure(self, evidence: Evidence, hides_data: Flag) -> tuple[Flag, Scalar]:
        """With large multipliers, a small residual can still hide a wrong objective. A huge
        objective can hide constraints in turn, so each must hold by its own standard too."""
        problem, tol = evidence.problem, tolerances(evidence.terms)
        errors = gap.errors(problem)
        met = jnp.maximum(errors.own, errors.gap) <= tol.gap
        met &= worst_constraint(self.variables, problem, evidence.terms) <= tol.constraint
        met &= jnp.logical_not(breaks_a_constant(problem, tol.constraint))
        counts = met & problem.scaling.resolves(problem.given, problem.here.x)
        counts &= ~jnp.all(problem.geometry.free)  # equations have no active set to blame
        worst = jnp.max(jnp.stack(errors))
        shortfall = jnp.where(worst <= _AMPLE * epsilon(worst), 0, worst / tol.gap)
        return met, jnp.where(counts, shortfall, jnp.inf)


class Saddle(Conditions):
    """Dense conditions, kept in their parts."""

    P: Float[Array, "n n"] | None
    A: Float[Array, "m n"]
    q: Vector
    scales: PerBlock | None = None
    wide: bool = eqx.field(static=True, default=False)  # whether a block exceeds `_LARGEST_ORDER`
    affine: ClassVar[bool] = True

    def __call__(self, x: Vector) -> Vector:
        return self.product(x) + self.q

    @property
    def variables(self) -> int:
        return self.A.shape[1]

    @property
    def _structure(self) -> Structure:
        (m, n), scales = self.A.shape, self.scales
        tall = self.wide and m > 2 * n > 0
        compiled = not self.wide and 0 < n * n * (m + n) <= _MOST_WORK
        return Structure(
            offset=lambda: self.q,
            stored=jax.ShapeDtypeStruct((m + n, 2 * n if tall else m + n), self.q.dtype),
            scales=None if scales is None else lambda: scales,
            reduced=lambda: Condensed(self) if tall else Reduced(self),
            entries=self._entries if compiled else None,
        )

    def _entries(self) -> Entries:
        m, n = self.A.shape
        values = -self.A if self.P is None else jnp.concatenate([self.P, -self.A])
        rows, columns = jnp.indices(values.shape, jnp.int32).reshape(2, -1)
        indices = jnp.stack([rows + (n + m - len(values)), columns], 1)
        # The multipliers go first, as in `Reduced`.
        return Entries(values.ravel(), indices, jnp.roll(jnp.arange(n + m, dtype=jnp.int32), n), n)

    def without_objective(self, drop: Flag) -> Self | None:
        if self.P is None:
            return None
        P = jnp.where(drop, 0, self.P)
        return dataclasses.replace(self, P=P, q=_without_cost(self.q, self.variables, drop))

    def product(self, v: Vector) -> Vector:
        x, z = jnp.split(v, [self.A.shape[1]])
        top = dot(z, self.A) if self.P is None else dot(z, self.A) + dot(self.P, x)
        return jnp.concatenate([top, -dot(self.A, x)])

    def _jacobian(self, x: Vector) -> Array:
        (m, n), dtype = self.A.shape, self.A.dtype
        P = jnp.zeros((n, n), dtype) if self.P is None else self.P
        return jnp.block([[P, self.A.T], [-self.A, jnp.zeros((m, m), dtype)]])


class SparseSaddle(Affine, Conditions):
    """Sparse conditions, as one matrix. One of P and A may be dense.

    `position` is an order of elimination, if the kernels can use one.
    """

    scales: PerBlock | None
    position: Int[Array, " n"] | None
    primal: int = eqx.field(static=True)
    quadratic: bool = eqx.field(static=True)

    def __init__(self, P: Any, A: Any, q: Vector, position: Array | None) -> None:
        size, n = len(q), A.shape[1]
        values, positions = _placed(A, first_row=n, size=size)
        parts = [(-values, positions), (values, positions[:, ::-1])]
        if P is not None:
            parts.append(_placed(P, first_row=0, size=size))
        values, positions = map(jnp.concatenate, zip(*parts, strict=True))
        super().__init__(BCOO((values, positions), shape=(size, size)), q)
        self.scales, self.primal, self.quadratic = None, n, P is not None
        self.position = position

    @property
    def variables(self) -> int:
        return self.primal

    @property
    def _structure(self) -> Structure:
        scales, order, M = self.scales, self.position, self.M
        return super()._structure._replace(
            scales=None if scales is None else lambda: scales,
            reduced=self._reduced,
            entries=None
            if order is None
            else lambda: Entries(M.data, M.indices, order, self.primal),
            adaptive=True,
            largest_dense=LARGEST_DENSE,
        )

    def _reduced(self) -> Reduced:
        n = self.primal
        left = jnp.zeros((len(self.q), n), self.q.dtype)
        P, A = jnp.split(left.at[*self.M.indices.T].add(self.M.data, mode="drop"), [n])
        return Reduced(Saddle(P if self.quadratic else None, -A, self.q))

    def without_objective(self, drop: Flag) -> Self | None:
        if not self.quadratic:
            return None
        values = jnp.where(drop & (self.M.indices.max(axis=1) < self.variables), 0, self.M.data)
        q = _without_cost(self.q, self.variables, drop)
        return eqx.tree_at(lambda F: (F.M.data, F.q), self, (values, q))


def is_wide(cone: Cone) -> bool:
    return max(cone.semidefinite, default=0) > _LARGEST_ORDER


def conditions(
    program: Program, cone: Cone, position: Array | None, linear: Method
) -> Saddle | SparseSaddle:
    """The optimality conditions, stored as their Newton systems will be, and without scales."""
    P, c, A, b = program
    q = jnp.concatenate([c, b])
    sparse = isinstance(P, BCOO) or isinstance(A, BCOO)
    sparse &= not (is_wide(cone) and linear == "auto")
    F = SparseSaddle(P, A, q, position) if sparse else None
    if F is None or (position is None and choose(F, q, linear) == "dense"):
        P, A = (part.todense() if isinstance(part, BCOO) else part for part in (P, A))
        F = Saddle(P, A, q, wide=is_wide(cone))
    return F


def balanced(F: Saddle | SparseSaddle, cone: Cone, linear: Method) -> Map:
    """F with the scales that its data suggest."""
    if cone.size == 0:
        return F
    fixed = lax.stop_gradient(F)
    jacobian, geometry = for_products(fixed, fixed.q, linear), cone._geometry(fixed.q.dtype)
    return with_scales(F, balance(jacobian, fixed.q, geometry, F.variables))


def with_scales(F: Saddle | SparseSaddle, scales: PerBlock) -> Map:
    return eqx.tree_at(lambda F: F.scales, F, scales, is_leaf=lambda leaf: leaf is None)


def _without_cost(q: Vector, variables: int, drop: ArrayLike) -> Vector:
    return jnp.where(drop & (jnp.arange(len(q)) < variables), 0, q)


def _placed(block: Any, first_row: int, size: int) -> tuple[Array, Array]:
    """A block's values, and their positions in the whole matrix. Padding stays out of range."""
    if isinstance(block, BCOO):
        values, (rows, columns) = block.data, block.indices.astype(jnp.int32).T
    else:
        values, (rows, columns) = block.ravel(), jnp.indices(block.shape, jnp.int32).reshape(2, -1)
    inside = (rows < block.shape[0]) & (columns < block.shape[1])
    return values, jnp.where(inside[:, None], jnp.stack([rows + first_row, columns], 1), size)
