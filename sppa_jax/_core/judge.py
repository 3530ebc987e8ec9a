"""The one judge. It sees F, the set and x, and never changes x. docs/success.md has the formulas.

Each row may miss by a share of its own terms, as in the Oettli-Prager bound. So no unit, no
uncoupled neighbour and no earlier iterate enters a verdict.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._lanes import rarely, when
from .._sets import Blocks
from .._util.arrays import Flag, PerBlock, Scalar, Vector, all_finite, epsilon, select
from .newton import Newton, least_shift
from .problem import Iterate, Problem, ScaledProblem, Scaling
from .tolerances import rounding, tolerances

_FLOOR = 1e-3  # a row whose terms vanish is measured by this share of those it is coupled to
_HOPS = 16  # through so many couplings at most
NEAR_ZERO = 1e-2  # an entry near zero is measured by this share of its unit
# A correction of so many units shows a singular value that the derivative may take for zero.
UNRESOLVED = 3e-3
_BISECTIONS = 64  # enough to find any float


class Evidence:
    """The problem at x, with the size of each row's terms. All is in scaled variables."""

    def __init__(self, given: Problem, here: Iterate, fixed: Scaling | None = None) -> None:
        self.problem = problem = ScaledProblem.afresh(given, here, fixed)
        self.held = problem.geometry.held(problem.x, problem.y)
        tangent = problem.y - problem.mv(problem.x)
        self.intercept = jnp.abs(problem.offset if given.F._constant_offset else tangent)
        self.own = problem.magnitudes(problem.x) + self.intercept
        self.terms = self._with_floors()
        self.errors = problem.geometry.backward_error(problem.x, problem.y, self.terms)

    def backward_error(self) -> Scalar:
        """The largest relative change of a row of F that makes x a solution."""
        return jnp.where(all_finite(self.errors + self.terms), jnp.max(self.errors), jnp.inf)

    def is_sound(self, error: Scalar, wanted: Flag) -> Bool[Array, ""]:
        """Whether a backward error means anything here, and the model's own standard is met."""
        problem, here = self.problem, self.problem.here
        sound = wanted & problem.F._meets_standard(problem, here.x, here.y)
        sound &= ~self._misses_data()
        sound &= ~self._drowns_data(error, sound)
        return sound if problem.F.affine else sound & ~self._has_underflowed(sound)

    def for_reserve(self, error: Scalar) -> tuple[Scalar, Flag]:
        """The error by which x may be kept, and whether its Newton correction says nothing.

        A degenerate program may never settle on an active set. Its gap then stands in, and ranks
        behind any good backward error. A huge objective can hide constraints from both, so each
        must hold by its own standard too.
        """
        problem, tol = self.problem, tolerances(error)
        # Linear equations have no active set to blame for an error.
        equations = problem.F.affine & jnp.all(problem.geometry.free)
        error = jnp.where(equations & (error > tol.good), jnp.inf, error)
        if (program := problem.F._optimality(problem, self.terms)) is None:
            return error, False
        optimality, worst_constraint = program
        near = (optimality <= tol.gap) & ~equations
        near &= problem.scaling.resolves(problem.given, problem.here.x)
        ranked = jnp.maximum(tol.loose * optimality / tol.gap, 2 * tol.good)
        error = jnp.minimum(error, jnp.where(near, ranked, jnp.inf))
        return jnp.where(worst_constraint > tol.constraint, jnp.inf, error), self.is_degenerate()

    def units(self) -> Vector:
        """The size against which each variable is measured."""
        return units(self.problem.magnitudes, self.problem.x, self.terms)

    def newton(self, careful: Flag) -> Newton:
        """The equation of the active set at x, without smoothing or a proximal term."""
        problem = self.problem
        weight = cone_weights(problem.blocks, self.terms)
        y = problem.blocks.spread(weight) * problem.y
        return Newton.of(problem, y, None, 0, weight, careful)

    def regularised(self, newton: Newton, units: Vector, delta: Array | float) -> Any:
        """The Jacobian and the system with a proximal term, relative to each row's terms."""
        stiffness = self.terms * _reciprocal(units)
        shift = delta * jnp.where(stiffness > 0, jnp.minimum(stiffness, 1), 1)
        return self.problem.jacobian.shifted(newton.system, shift)

    def relative(self, dx: Vector, units: Vector, zero: float = NEAR_ZERO) -> Scalar:
        """The largest relative change in x. An entry below `zero` of its unit goes by the unit."""
        x = jnp.abs(self.problem.x)
        sizes = jnp.where(x > zero * units, x, NEAR_ZERO * units)
        return jnp.max(jnp.where(sizes > 0, jnp.abs(dx) / sizes, 0))

    def forward_error(self) -> tuple[Scalar, Scalar]:
        """The Newton correction for the residual and rounding, over |x| and over the units.

        With A the system and A′ the regularised one, A′⁻¹A is I on the directions that A
        determines and 0 on its null space. Two products with it remove what is not unique.
        """
        problem, newton, units = self.problem, self.newton(careful=True), self.units()
        jacobian, system = self.regularised(newton, units, least_shift(units))
        solve = jacobian.factorise(system)

        def correction(signs: Vector) -> tuple[Scalar, Scalar]:
            def refine(_: int, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
                dx = solve(carry[1])
                return dx, newton.system.mv(problem.jacobian.mv, dx)

            rhs = newton.phi + epsilon(units) * newton.system.B.mv(signs * self.terms)
            dx = lax.fori_loop(0, 3, refine, (rhs, rhs))[0]
            in_units = jnp.max(jnp.abs(dx) * _reciprocal(units))
            return self.relative(dx, units, epsilon(units) ** 0.5), in_units

        signs = np.random.default_rng(0).choice(np.array([-1, 1], units.dtype), (3, len(units)))
        error, in_units = map(jnp.max, jax.vmap(correction)(jnp.asarray(signs)))
        return jnp.where(jnp.isnan(error), jnp.inf, error + epsilon(units)), in_units

    def is_degenerate(self) -> Bool[Array, ""]:
        """Whether x is at a kink, as far as its residual and rounding can tell."""
        problem = self.problem
        margin = tolerances(problem.x).kink * problem.block_terms()
        margin += 10 * problem.blocks.norm1(problem.natural)
        return problem.geometry.near_kink(problem.x, problem.y, margin)

    def _with_floors(self) -> Vector:
        """The terms, raised in rows without data where they are small beside those of coupled rows.

        This is the second category of Arioli, Demmel and Duff, with coupled rows in place of all.
        """
        problem, terms, moving = self.problem, self.own, ~self.held
        # No iterate may inflate a floor. It does inflate the intercepts of most nonlinear maps.
        data = self.intercept
        cap = jnp.max(jnp.where(moving, data, 0))
        if not problem.F._constant_offset:
            cap = jnp.min(data, where=data > _FLOOR * terms, initial=cap)
        bare = data <= jnp.maximum(_FLOOR * terms, rounding(terms) * cap)

        def spread() -> Vector:
            weights = _reciprocal(problem.magnitudes(moving.astype(terms.dtype), transpose=True))

            def hop(carry: Any) -> Any:
                sizes, _, hops = carry
                around = weights * problem.magnitudes(jnp.where(moving, sizes, 0), transpose=True)
                reached = jnp.minimum(problem.magnitudes(around), cap)
                low = bare & (sizes < _FLOOR * reached)
                return jnp.where(low, reached, sizes), jnp.any(low), hops + 1

            first = terms, jnp.array(True), 0
            sizes = lax.while_loop(lambda carry: carry[1] & (carry[2] < _HOPS), hop, first)[0]
            return jnp.maximum(terms, _FLOOR * sizes)

        return when(jnp.any(bare & (terms < _FLOOR * cap)), spread, terms)

    def _misses_data(self) -> Bool[Array, ""]:
        """Whether what the rows miss by, beyond rounding, is large beside the data of those rows.

        Far bounds can make every term huge. They excuse their rounding and no more.
        """
        beyond = jnp.maximum(self.errors - rounding(self.errors), 0)
        blocks = self.problem.blocks
        data = jnp.where(self.held, 0, blocks.spread(blocks.sum(self.intercept)))
        own = jnp.max(jnp.where(beyond > 0, data, 0))
        cap = jnp.where(
            own > rounding(data) * jnp.max(self.own, where=beyond > 0, initial=0),
            own,
            jnp.max(data),
        )
        return (cap > 0) & (jnp.max(beyond * self.terms) > tolerances(cap).visible * cap)

    def _drowns_data(self, error: Scalar, wanted: Flag) -> Bool[Array, ""]:
        """Whether some block's error and rounding hide all the data that reach it.

        Far enough out, any x has a small backward error. A block is *anchored* if its uncertainty
        is small beside its own data, or beside its terms in the variables of anchored blocks.
        """
        problem, blocks = self.problem, self.problem.blocks
        size, visible = jnp.abs(problem.x), tolerances(error).visible
        terms = jnp.where(self.held, 0, self.own)
        doubt = (error + epsilon(size) / 10) * blocks.sum(terms) / visible
        # A row whose terms are below their floor has nothing to hide.
        doubt = jnp.where(blocks.sum(terms) < blocks.sum(self.terms) / 2, 0, doubt)
        data = blocks.sum(self.intercept)

        def suspect(reach: PerBlock) -> Bool[Array, ""]:
            return jnp.any((reach > 0) & (reach < doubt))

        def spread(carry: Any) -> Any:
            reach, _, hops = carry
            rows = jnp.where(blocks.spread((reach >= doubt) & (doubt > 0)), _reciprocal(terms), 0)
            share = size * problem.magnitudes(rows, transpose=True)
            anchored = jnp.where(self.held | (share > visible), size, 0)
            further = data + blocks.sum(problem.magnitudes(anchored))
            return further, jnp.any(further > reach), hops + 1

        def spreading(carry: Any) -> Array:
            reach, growing, hops = carry
            return wanted & growing & (suspect(reach) | (jnp.any(reach < doubt) & (hops < 2)))

        return suspect(lax.while_loop(spreading, spread, (data, jnp.array(True), 0))[0])

    def _has_underflowed(self, wanted: Flag) -> Bool[Array, ""]:
        """Whether rows vanish, with their slopes, only because F is below the least float there.

        Bisection towards the set's origin finds where they begin to vanish. A flat F has values
        of ordinary size just before that, and one that underflows has tiny ones.
        """
        given, x = self.problem.given, self.problem.here.x
        tiny = jnp.finfo(x.dtype).tiny / epsilon(x)
        vanished = self.own * self.problem.scale < tiny

        def bisect() -> Bool[Array, ""]:
            origin = given.geometry.origin

            def halve(_: int, carry: tuple[Scalar, Scalar, Scalar]) -> Any:
                near, far, value = carry
                middle = jnp.sqrt(near) * jnp.sqrt(far)
                y = given.F(origin + middle * (x - origin))
                found = jnp.max(jnp.where(vanished, jnp.abs(y), 0))
                return select(found != 0, (middle, far, found), (near, middle, value))

            first = tuple(jnp.asarray(v, x.dtype) for v in (tiny, 1, 1))
            return lax.fori_loop(0, _BISECTIONS, halve, first)[2] < tiny

        moved = x != given.geometry.origin
        return rarely(wanted & jnp.any(vanished & moved), bisect, jnp.array(False))


def cone_weights(blocks: Blocks, terms: Vector) -> PerBlock:
    """A weight on each block of F that puts x midway between its stiffest and its softest row.

    Otherwise the soft rows of a cone would be lost in x − y, which tells whether x is on its edge.
    """
    if blocks.widest == 1:
        return jnp.ones_like(terms)
    spread = blocks.mean(terms) * blocks.mean(_reciprocal(terms))
    return jnp.sqrt(jnp.clip(jnp.nan_to_num(spread), 1, 1 / epsilon(terms)))


def units(magnitudes: Callable[[Vector, bool], Vector], x: Vector, terms: Vector) -> Vector:
    """The change in each variable that matters to its most sensitive row: about minᵢ tᵢ/|Jᵢⱼ|."""
    return jnp.maximum(_reciprocal(magnitudes(_reciprocal(terms), True)), jnp.abs(x))


def _reciprocal(v: Array) -> Array:
    return jnp.where(v > jnp.finfo(v.dtype).tiny, 1 / v, 0)
