"""Finishing a method's answer: Newton steps on its active set, with the judge before each.

The steps have a tiny proximal term δ at first, which a solution that is not unique needs. If that
leaves the backward error above rounding, they start again without one, which an ill-conditioned
problem needs. A small backward error can hide the bias of δ, so x is final only if δ·dx is
rounding too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._lanes import when
from .._util.arrays import Count, Flag, Scalar, Vector, all_finite, epsilon, reciprocal, select
from .judge import Evidence, Reason, Ruling, accept
from .newton import Newton, least_shift
from .problem import ScaledProblem
from .tolerances import rounding

# Steps without the proximal term and with. So many are taken while the active set may still
# change, and beyond that only while they gain.
_LEAST_STEPS, _MOST_STEPS = (6, 3), (40, 12)
_GAIN = 0.5  # the fall in the backward error that counts as a gain
_MULTIPLE_ROOT = 0.95  # Newton's method leaves 1 − 1/m of the error at a root of multiplicity m
CANCELLED = 0.03  # an entry that a step shrinks by this factor is taken for 0
_NEGLIGIBLE = 0.01  # a step of this share of the way to a bound is the same in its logarithm
_HIDDEN_PULL = 16  # a δ·dx of so many roundings shows in the backward error, and so is not hidden
_SINGULAR = 1e3  # an exact correction beyond this comes from a null space, and estimates nothing
_FIRST_SHIFT = 0.6  # the first δ is eps to this power, between `least_shift` and `null_shift`
_STRAY = 100  # an entry stays at 0 unless it moves by so many roundings of the largest move


class Finishing(NamedTuple):
    """Newton steps under way."""

    x: Vector  # the next point to judge
    steps: Count  # of the present kind
    exact: Bool[Array, ""]  # whether they have no proximal term
    inside: Bool[Array, " n"]  # the variables that stay off their bounds, where F is singular
    error: Scalar  # the backward error before the last step
    residual: Scalar  # the residual there
    length: Scalar  # and the length of that step
    biased: Bool[Array, ""]  # whether its proximal term pulled by more than rounding
    start: Vector  # where the next kind of step begins
    start_error: Scalar

    @staticmethod
    def at(x: Vector) -> "Finishing":
        inf, no = jnp.full((), jnp.inf, x.dtype), jnp.array(False)
        return Finishing(x, jnp.int32(0), no, jnp.zeros(len(x), bool), inf, inf, inf, no, x, inf)


class Outcome(NamedTuple):
    ruling: Ruling
    final: Bool[Array, ""]  # whether x is accepted, and no step is worth taking
    stepped: Bool[Array, ""]
    over: Bool[Array, ""]  # whether the steps have ended


def finish(
    evidence: Evidence,
    newton: Newton,
    state: Finishing,
    residual: Scalar,
    may_step: Flag,
) -> tuple[Outcome, Finishing]:
    """Judge x, which has this `residual`, and step from it."""
    problem, here, error = evidence.problem, evidence.problem.here, evidence.error
    # A residual that steps still cut is not down to noise, however much F bends.
    settled = (error <= rounding(here.x)) | (residual > _GAIN * state.residual)
    # Before any step, or after a biased one, only what no step could improve on is left alone.
    early = ((state.steps == 0) & ~state.exact) | state.biased
    ripe = settled & ~(early & may_step & (error > 2 * epsilon(error)))
    ruling = accept(
        evidence, newton, problem.active & (ripe | (problem.given.standard is not None))
    )
    final = (ruling.reason <= Reason.NOISE) & ripe

    finite = all_finite(here.y)
    singular = ~finite | _at_cusp(evidence, state.start)
    retreat = jnp.any(singular & ~state.inside)
    wanted = problem.active & ~final & finite & ~retreat & may_step
    nothing = here.x, jnp.full_like(error, jnp.inf), jnp.array(False)
    x, correction, biased = when(wanted, lambda: _step(evidence, newton, state, wanted), nothing)

    length = jnp.max(jnp.abs(x - here.x))
    gaining = (state.exact | state.biased) & (length < _MULTIPLE_ROOT * state.length)
    gaining |= (state.error > rounding(here.x)) & (error <= rounding(here.x))
    gaining |= (error < _GAIN * state.error) | (state.steps < jnp.where(state.exact, *_LEAST_STEPS))
    gaining &= state.steps < jnp.where(state.exact, *_MOST_STEPS)
    gaining &= (state.steps == 0) | (correction < _SINGULAR**2)
    stepped = wanted & gaining & all_finite(x) & (length > 0)

    lower = ~state.exact & ~retreat & (error < state.start_error)
    start, least = select(lower, (here.x, error), (state.start, state.start_error))
    state = state._replace(start=start, start_error=least)
    following = state._replace(
        x=x, steps=state.steps + 1, error=error, residual=residual, length=length, biased=biased
    )
    again = Finishing.at(start)._replace(
        exact=state.exact | ~retreat,
        inside=state.inside | singular,
        residual=jnp.where(settled, 0, jnp.full_like(error, jnp.inf)),
        start_error=least,
    )
    over = (state.exact & ~retreat) | jnp.logical_not(may_step)
    return Outcome(ruling, final, stepped, over & ~stepped), select(stepped, following, again)


def _at_cusp(evidence: Evidence, start: Vector) -> Bool[Array, " n"] | bool:
    """The blocks that steps have put at a bound, where F does not hold them and has no slope."""
    problem, blocks = evidence.problem, evidence.problem.blocks
    if problem.F.affine:
        return False
    x, ones = problem.here.x, jnp.ones_like(start)
    # An infinite slope is stored as a row or a column of zeros.
    slopes = jnp.minimum(problem.magnitudes(ones), problem.magnitudes(ones, transpose=True))
    away = blocks.norm1(x - problem.given.geometry.rest(-problem.y))
    landed = (away == 0) & (blocks.norm1(x - start) > 0)
    pushed = blocks.head(evidence.errors) > rounding(x)
    return blocks.spread(landed & pushed & (blocks.head(slopes) == 0))


def null_shift(like: Array) -> float:
    """δ from the second step on. One step ends a regular problem, and more hint at a null space,
    where rounding moves x by eps/δ."""
    return epsilon(like) ** (1 / 3)


def _step(
    evidence: Evidence, newton: Newton, state: Finishing, wanted: Flag
) -> tuple[Vector, Scalar, Array]:
    """The next x, the relative size of the correction, and whether it is biased."""
    problem, eps = evidence.problem, epsilon(state.x)
    geometry, here = problem.given.geometry, problem.here
    unbiasing = state.biased & (evidence.error <= rounding(here.x))
    delta = jnp.where(state.steps == 0, eps**_FIRST_SHIFT, null_shift(here.x))
    delta = jnp.where(state.exact, eps**2, jnp.where(unbiasing, least_shift(here.x), delta))
    delta = delta.astype(here.x.dtype)
    jacobian, system = evidence.regularised(newton.system, delta)
    dx = jacobian.solve(system, jnp.where(wanted, -newton.phi, 0))
    correction, rest = evidence.relative(dx), geometry.rest(here.y)
    # Only a small δ tells an ill-conditioned direction from the others.
    pull = delta * jnp.max(jnp.abs(dx) * reciprocal(evidence.units))
    pulled = (pull > eps) & (pull < _HIDDEN_PULL * rounding(dx))
    biased = ~state.exact & jnp.where((state.steps == 0) | unbiasing, pulled, state.biased)
    # Along a null space dx means nothing, but going to the bounds may be all that is needed.
    singular = state.exact & ~(correction < _SINGULAR)
    dx = jnp.where(singular & jnp.any(newton.resting & (here.x != rest)), 0, dx)

    x = jnp.where(newton.resting, rest, here.x + dx / problem.scale)
    # No number of steps would reach 0, nor keep the rounding of other entries out of it. If this
    # is wrong, the next step undoes it. At the last step, a steady shrinking will do.
    last = state.steps == _MOST_STEPS[0] - 1
    cancelled = jnp.where(last, _MULTIPLE_ROOT, CANCELLED).astype(x.dtype) * jnp.abs(here.x)
    noise = _STRAY * eps * jnp.max(jnp.abs(dx)) / problem.scale
    x = jnp.where((jnp.abs(x) < jnp.where(here.x == 0, noise, cancelled)) & ~newton.resting, 0, x)
    x = geometry.settle(x, system.B)
    if problem.F.affine:
        return x, correction, biased
    # Where F is concave beside a bound, as a root or a logarithm is, Newton's step overshoots it.
    dx = jnp.where(newton.resting, _along_ray(problem), dx) / problem.scale
    inside, share = geometry.retract(here.x, dx)
    overshoots = state.inside & (newton.resting | (share > _NEGLIGIBLE))
    return jnp.where(overshoots, geometry.settle(inside, system.B), x), correction, biased


def _along_ray(problem: ScaledProblem) -> Vector:
    """Each block's own Newton step on the ray from its bound or apex through x."""
    blocks, gap = problem.blocks, problem.x - problem.geometry.rest(problem.y)
    ray = gap * blocks.spread(reciprocal(blocks.norm1(gap)))
    slope = blocks.sum(ray**2 * problem.jacobian.diagonal() / problem.scale**2)
    return -ray * blocks.spread(blocks.sum(ray * problem.y) / jnp.where(slope > 0, slope, 1))
