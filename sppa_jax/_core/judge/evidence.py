"""Each row's residual beside its own terms, as in the Oettli-Prager bound.

So no unit, no uncoupled neighbour and no earlier iterate enters a verdict.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._lanes import when
from ..._linear import Jacobian, System
from ..._sets import Geometry
from ..._util.arrays import Flag, PerBlock, Scalar, Vector, all_finite, epsilon, reciprocal
from ..newton import Newton
from ..problem import ScaledProblem
from ..tolerances import rounding

_FLOOR = 1e-3  # the terms of a row without data count as at least this share of its neighbours'
_HOPS = 16  # through so many couplings at most
NEAR_ZERO = 1e-2  # an entry near zero is measured by this share of its unit


class Evidence:
    """The problem at x, with the size of each row's terms. All is in scaled variables.

    `errors` are the relative changes of the rows of F that make x a solution, and `error` is ω.
    """

    def __init__(self, problem: ScaledProblem) -> None:
        self.problem, self.held = problem, problem.geometry.held(problem.x, problem.y)
        self.intercept = jnp.abs(problem.offset)
        self.own = problem.magnitudes(problem.geometry.sizes(problem.x)) + self.intercept
        self.terms = self._with_floors()
        self.units = units(problem.magnitudes, problem.x, self.terms)
        # A row below its floor holds little but the rounding of the rows that it is coupled to.
        sizes = jnp.where(self.terms > self.own, self.terms / _FLOOR, self.terms)
        self.errors = problem.geometry.backward_error(problem.x, problem.y, sizes, self.units)
        self.error = jnp.where(all_finite(self.errors + self.terms), jnp.max(self.errors), jnp.inf)

    def newton(self, careful: Flag, strongly_active: Flag, side: Vector | None = None) -> Newton:
        """The equation of the active set at x, without smoothing or a proximal term.

        If `strongly_active`, a multiplier within rounding of 0 holds no variable: x is pushed by as
        much into the set, or to the given `side`.
        """
        problem, blocks = self.problem, self.problem.blocks
        weight = cone_weights(problem.geometry, self.terms, problem.y)
        noise = rounding(self.terms) * blocks.sum(self.terms) + jnp.finfo(weight.dtype).tiny ** 0.5
        side = problem.geometry.inward(problem.x) if side is None else side
        shift = blocks.spread(jnp.where(strongly_active, noise, 0)) * side
        y = blocks.spread(weight) * problem.y
        newton = Newton.of(problem, y - blocks.spread(weight) * shift, None, 0, weight, careful)
        return newton._replace(phi=problem.geometry.natural_map(problem.x, y))

    def regularised(self, system: System, delta: Array | float) -> tuple[Jacobian, System]:
        """The Jacobian and the system with a proximal term, relative to each row's terms."""
        stiffness = self.terms * reciprocal(self.units)
        shift = delta * jnp.where(stiffness > 0, jnp.minimum(stiffness, 1), 1)
        return self.problem.jacobian.shifted(system, shift)

    def relative(self, dx: Array, zero: float = NEAR_ZERO) -> Scalar:
        """The largest relative change in x. An entry below `zero` of its unit goes by the unit."""
        x = jnp.abs(self.problem.x)
        sizes = jnp.where(x > zero * self.units, x, NEAR_ZERO * self.units)
        return jnp.max(jnp.abs(dx) * reciprocal(sizes))

    def _with_floors(self) -> Vector:
        """The terms, raised in rows without data where they are small beside those of coupled rows.

        This is the second category of Arioli, Demmel and Duff, with coupled rows in place of all.
        """
        problem, terms, moving = self.problem, self.own, ~self.held
        # No iterate may inflate a floor. It does inflate the intercepts of most nonlinear maps.
        data = self.intercept
        cap = jnp.max(jnp.where(moving, data, 0))
        if problem.F._structure.offset is None:
            cap = jnp.min(data, where=data > _FLOOR * terms, initial=cap)
        bare = data <= jnp.maximum(_FLOOR * terms, rounding(terms) * cap)

        def spread() -> Vector:
            weights = reciprocal(problem.magnitudes(moving.astype(terms.dtype), transpose=True))

            def hop(carry: tuple[Vector, Flag, Array | int]) -> tuple[Vector, Flag, Array | int]:
                sizes, _, hops = carry
                around = weights * problem.magnitudes(jnp.where(moving, sizes, 0), transpose=True)
                reached = jnp.minimum(problem.magnitudes(around), cap)
                low = bare & (sizes < _FLOOR * reached)
                return jnp.where(low, reached, sizes), jnp.any(low), hops + 1

            first = terms, jnp.array(True), 0
            sizes = lax.while_loop(lambda carry: carry[1] & (carry[2] < _HOPS), hop, first)[0]
            return jnp.maximum(terms, _FLOOR * sizes)

        return when(jnp.any(bare & (terms < _FLOOR * cap)), spread, terms)


def cone_weights(geometry: Geometry, terms: Vector, y: Vector) -> PerBlock:
    """A weight on each block of F that puts x midway between its stiffest and its softest row.

    Otherwise the soft rows of a cone would be lost in x − y, which tells whether x is on its edge.
    """
    if (blocks := geometry.blocks).widest == 1:
        return jnp.ones_like(terms)
    terms = jnp.maximum(terms, blocks.spread(blocks.head(y)))  # the multiplier is a term of all
    spread = blocks.mean(terms) * blocks.mean(reciprocal(terms))
    weights = jnp.sqrt(jnp.clip(jnp.nan_to_num(spread), 1, 1 / epsilon(terms)))
    # The projections of other kinds are accurate only beside the size of their argument.
    return jnp.where(geometry.second_order, weights, 1) if geometry.groups else weights


def units(magnitudes: Callable[[Vector, bool], Vector], x: Vector, terms: Vector) -> Vector:
    """The change in each variable that matters to its most sensitive row: about minᵢ tᵢ/|Jᵢⱼ|."""
    return jnp.maximum(reciprocal(magnitudes(reciprocal(terms), True)), jnp.abs(x))


def within_cones(geometry: Geometry, x: Vector, units: Vector) -> Vector:
    """`units`, but none beyond its cone's part of x, however large a multiplier makes the terms."""
    extent = geometry.blocks.spread(geometry.blocks.norm1(x))
    return jnp.where(geometry.curved & (extent > 0), jnp.minimum(units, extent), units)
