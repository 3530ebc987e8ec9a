"""Finishing a method's answer: Newton steps on its active set, with the judge after each.

The steps have a tiny proximal term at first, which a solution that is not unique needs. If that
leaves the backward error above rounding, they start again without one, which an ill-conditioned
problem needs. What they cannot improve on is then accepted, kept in reserve, or refused.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._lanes import when
from .._util.arrays import Count, Flag, Scalar, Vector, all_finite, epsilon, select
from .judge import Evidence
from .problem import Iterate, Problem, Scaling
from .tolerances import rounding, tolerances

# Steps with the proximal term and without. So many are taken while the active set may still
# change, and beyond that only while they gain.
_LEAST_STEPS, _MOST_STEPS = (3, 6), (12, 40)
_GAIN = 0.5  # the fall in the backward error that counts as a gain
_MULTIPLE_ROOT = 0.95  # Newton's method leaves 1 − 1/m of the error at a root of multiplicity m
CANCELLED = 0.03  # an entry that a step shrinks by this factor is taken for 0
_RAN_OFF = 10  # steps that make x so many times larger must not raise the residual
_SINGULAR = 1e3  # an exact correction beyond this comes from a null space, and estimates nothing


class Finishing(NamedTuple):
    """Newton steps under way."""

    x: Vector  # the next point to judge
    steps: Count  # of the present kind
    exact: Bool[Array, ""]  # whether they have no proximal term
    inside: Bool[Array, ""]  # whether they stay off the bounds, as F is not finite there
    error: Scalar  # the backward error before the last step
    length: Scalar  # and the length of that step
    biased: Bool[Array, ""]  # whether a long step with the proximal term came before

    @staticmethod
    def start(x: Vector, exact: Flag = False, inside: Flag = False) -> "Finishing":
        inf = jnp.full((), jnp.inf, x.dtype)
        flags = jnp.asarray(exact), jnp.asarray(inside)
        return Finishing(x, jnp.int32(0), *flags, inf, inf, jnp.array(False))


class Answer(NamedTuple):
    """What a method hands in."""

    x: Vector
    residual: Scalar
    scaling: Scaling | None = None


class Ruling(NamedTuple):
    """What became of one point."""

    point: Iterate
    residual: Scalar
    error: Scalar  # its backward error, or infinity if that means nothing
    settled: Bool[Array, ""]  # whether it is down to rounding, whatever that means
    solved: Bool[Array, ""]
    doubtful: Bool[Array, ""]  # whether its exact correction is large
    singular: Bool[Array, ""]  # whether that correction, or a later one, is meaningless
    stepped: Bool[Array, ""]
    over: Bool[Array, ""]  # whether the steps have ended


def finish(
    problem: Problem,
    state: Finishing,
    answer: Answer,
    reserve: tuple[Vector, Scalar],
    may_step: Flag,
) -> tuple[Ruling, Finishing]:
    """Judge the next point, and step from it. Once the steps are over, the state is a new start.

    They begin at the `answer`, and start over from the best point so far. The `reserve` holds that
    with its error.
    """
    first = (state.steps == 0) & ~state.exact
    here = problem.at(problem.geometry.project(jnp.where(first, answer.x, state.x)))
    evidence, residual = Evidence(problem, here, answer.scaling), problem.residual(here)
    tol, eps = tolerances(here.x), epsilon(here.x)
    error = evidence.backward_error()
    sound = evidence.is_sound(error, problem.active & (error <= tol.loose))
    # A step along a null space makes every term huge, and so every backward error small.
    ran_off = jnp.max(jnp.abs(here.x)) > _RAN_OFF * jnp.max(jnp.abs(answer.x))
    sound &= ~(state.exact & ran_off & (residual > answer.residual))
    # Before any step, or after a biased one, only what no step could improve on is left alone.
    strict = ((state.steps == 0) | state.biased) & may_step
    solved = sound & (error <= jnp.where(strict, 2 * eps, rounding(here.x)))

    finite = all_finite(here.y)
    wanted = problem.active & ~solved & finite & may_step
    nothing = here.x, jnp.full_like(error, jnp.inf)
    x, correction = when(wanted, lambda: _step(evidence, state, wanted), nothing)

    def of_kind(pair: tuple[int, int]) -> Array:
        return jnp.where(state.exact, pair[1], pair[0])

    length, settled = jnp.max(jnp.abs(x - here.x)), error <= 10 * rounding(x)
    gaining = (error < _GAIN * state.error) | (
        state.exact & (length < _MULTIPLE_ROOT * state.length)
    )
    gaining |= state.steps < of_kind(_LEAST_STEPS)
    gaining &= (state.steps < of_kind(_MOST_STEPS)) & (
        (state.steps == 0) | (correction < _SINGULAR**2)
    )
    stepped = wanted & gaining & all_finite(x) & (length > 0)
    stepped &= ~(state.biased & (error <= rounding(x)))  # an exact step is all that is left to do
    biased = state.biased | (~state.exact & (correction > tol.long_step))
    following = Finishing(x, state.steps + 1, state.exact, state.inside, error, length, biased)

    retreat = ~finite & ~state.inside
    error, exempt = evidence.for_reserve(jnp.where(sound, error, jnp.inf))
    over = ~stepped & ((state.exact & ~retreat) | jnp.logical_not(may_step))
    restart = Finishing.start(
        jnp.where(error < reserve[1], here.x, reserve[0]),
        exact=(state.exact | ~retreat) & ~over,
        inside=(state.inside | retreat) & ~over,
    )
    doubtful = state.exact & (state.steps == 0) & ~settled & jnp.logical_not(exempt)
    doubtful &= correction > tol.forward
    singular = state.exact & wanted & ~(correction < _SINGULAR)
    return Ruling(
        here, residual, error, settled, solved, doubtful, singular, stepped, over
    ), select(stepped, following, restart)


def null_shift(like: Array) -> float:
    """δ from the second step on. One step ends a regular problem, and more hint at a null space,
    where rounding moves x by eps/δ."""
    return epsilon(like) ** (1 / 3)


def _step(evidence: Evidence, state: Finishing, wanted: Flag) -> tuple[Vector, Scalar]:
    """The next x, and the relative size of the correction."""
    problem, eps = evidence.problem, epsilon(state.x)
    geometry, here = problem.given.geometry, problem.here
    newton, units = evidence.newton(careful=state.exact), evidence.units()
    delta = jnp.where(
        state.exact, eps**2, jnp.where(state.steps == 0, eps**0.6, null_shift(here.x))
    )
    delta = delta.astype(here.x.dtype)
    jacobian, system = evidence.regularised(newton, units, delta)
    dx = jacobian.solve(system, jnp.where(wanted, -newton.phi, 0))
    correction, rest = evidence.relative(dx, units), geometry.rest(here.y)
    # Along a null space dx means nothing, but going to the bounds may be all that is needed.
    snaps = state.exact & ~(correction < _SINGULAR) & jnp.any(newton.resting & (here.x != rest))
    dx = jnp.where(snaps, 0, dx)

    x = jnp.where(newton.resting, rest, here.x + dx / problem.scale)
    # No number of steps would reach 0, nor keep the rounding of other entries out of it. If this
    # is wrong, the next step undoes it. At the last step, a steady shrinking will do.
    last = state.steps == _MOST_STEPS[1] - 1
    cancelled = jnp.where(last, _MULTIPLE_ROOT, CANCELLED).astype(x.dtype) * jnp.abs(here.x)
    noise = 100 * eps * jnp.max(jnp.abs(dx)) / problem.scale
    x = jnp.where((jnp.abs(x) < jnp.where(here.x == 0, noise, cancelled)) & ~newton.resting, 0, x)
    x = geometry.settle(x, system.B)
    if not problem.F.affine:
        pushed = jnp.where(newton.resting, -problem.y, dx) / problem.scale
        x = jnp.where(state.inside, geometry.retract(here.x, pushed), x)
    return x, correction
