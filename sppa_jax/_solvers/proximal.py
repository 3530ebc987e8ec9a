"""The default solver's equation inside a proximal point method, for frictional contact.

Friction is not monotone, and redundant contacts make the Jacobian singular, so Newton's method
alone cycles or stalls somewhere in any large pile. Here it works in stages, each on the problem
with F(x) + δ·(x − centre), which is easy if δ is large. When a stage has cut its residual, the
centre moves there and δ falls. When it has not, δ rises. A stage is never judged by the true
residual, which may have to grow on the way. On an easy problem each stage is one step, and
convergence is superlinear.

High friction can leave no sliding solution (Painlevé's paradox). The one that exists then sticks,
with reactions far larger than the residual at the origin, beyond a ridge that the stages do not
cross. So the first restart solves the convex relaxation, which has no such ridge and overestimates
the reactions, and goes on from there.
"""

import abc
from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.method import RUNNING, Examination, Schedule
from .._core.newton import Newton, Progress, least_shift
from .._core.problem import Iterate, ScaledProblem
from .._core.search import backtrack
from .._lanes import rarely
from .._maps import Map
from .._results.solution import Status
from .._util.arrays import Count, Flag, PerBlock, Scalar, Vector, all_finite, epsilon, norm, select
from .shifted import restarts

# These solved the most of Siconos's contact files, in the fewest steps.
_FIRST_DELTA, _LARGEST_DELTA = 0.04, 100
# A stage has this many steps to cut its residual to this fraction.
_STAGE_STEPS, _STAGE_GOAL = 4, 0.4
# The factor on δ after a stage that took at most two steps, took more, or missed its goal.
_QUICK, _SLOW, _MISSED = 0.17, 0.6, 4
_SMOOTHING = 0.03  # μ is this much of a cone's mean residual
# The last trial is taken even if it goes uphill, which crosses a kink where a search would stall.
_TRIALS = 5

# A warm start is followed by the origin, then by the relaxation, and then by starts far away.
_COLD, _RELAXED, _LAST_ATTEMPT = 1, 2, 13
_RELAXED_GOAL = 0.1  # the relaxation is solved to this share of the true residual
_WEIGHT_DELTA, _WEIGHT_POWER = 0.02, 0.8  # F has the weight 1 + (that/δ)^power
_PATIENCE, _PATIENCE_PER_CONE = 40, 4  # steps in which the residual must halve
_POOR_START = 100  # a start with so many times the origin's residual gives way to it


class Relaxable(Map):
    """A monotone map, its relaxation, plus one term that is not monotone."""

    @abc.abstractmethod
    def excess(self, y: Vector) -> Vector:
        """That term, given y = F(x). It scales with each block of y."""

    @abc.abstractmethod
    def relaxing(self, relaxed: Flag) -> Self:
        """The same map, with the relaxation's Jacobian if `relaxed`."""


class _Stage(NamedTuple):
    prox_centre: Iterate
    delta: Scalar
    first: Scalar  # the residual at the centre, once a step has measured it
    steps: Count

    @staticmethod
    def at(prox_centre: Iterate, delta: Scalar) -> "_Stage":
        return _Stage(prox_centre, delta, jnp.zeros_like(delta), jnp.int32(0))


class _State(Iterate):
    attempt: Count
    relaxed: Bool[Array, ""]
    stage: _Stage
    record: Scalar  # the true residual when it last halved
    idle: Count  # steps since then

    @staticmethod
    def starting(at: Iterate, attempt: Count) -> "_State":
        stage = _Stage.at(at, jnp.full((), _FIRST_DELTA, at.x.dtype))
        record = jnp.full_like(stage.delta, jnp.inf)
        return _State(at.x, at.y, attempt, attempt == _RELAXED, stage, record, jnp.int32(0))


class ProximalSPPA(Schedule[_State, None]):
    """A smoothing Newton method for cones and a `Relaxable` F that is nearly affine.

    The first `exact` rows are regular affine equations, which take no proximal term.
    """

    exact: int = eqx.field(static=True, default=0)

    default_steps: ClassVar[int] = 2000
    rescales: ClassVar[bool] = False

    def init(self, problem: ScaledProblem, x: Vector, y: Vector) -> _State:
        return _State.starting(Iterate(x, y), jnp.where(jnp.all(x == 0), _COLD, jnp.int32(0)))

    def examine(self, problem: ScaledProblem, state: _State) -> tuple[Examination, None]:
        last = _LAST_ATTEMPT if problem.given.recover else _COLD
        failure = jnp.where(state.attempt > last, Status.STALLED, RUNNING)
        return Examination(jnp.where(all_finite(state.y), failure, Status.NONFINITE)), None

    def step(self, problem: ScaledProblem, state: _State, work: None) -> _State:
        problem = problem.with_map(cast(Relaxable, problem.F).relaxing(state.relaxed))
        geometry, terms = problem.geometry, problem.block_terms()
        exact = jnp.arange(len(terms)) < self.exact
        noise = problem.noise(jnp.where(exact, jnp.max(terms), terms))
        point, before, after = _newton(problem, state, noise, self.exact)
        here, stage = _conclude(state.stage, point, before, after)
        residual = Progress.of(problem, noise, problem.natural).residual
        # At the centre of a stage there is no pull, so `before` is the relaxation's own residual.
        relaxed = state.relaxed & ~((state.stage.steps == 0) & (before < _RELAXED_GOAL * residual))
        halved = (residual < state.record / 2) | (relaxed != state.relaxed)
        record, idle = select(halved, (residual, jnp.int32(0)), (state.record, state.idle + 1))

        # A restart is the last resort, and the more cones, the longer the stages may take.
        poor = (state.attempt == 0) & jnp.isinf(state.record)
        poor &= residual > _POOR_START * norm(problem.data.by_block)
        stuck = idle > _PATIENCE + _PATIENCE_PER_CONE * geometry.degree

        def start_again() -> _State:
            away = state.attempt - _RELAXED
            index = jnp.where(away < 0, 0, restarts.FIRST_AWAY + away)
            attempt = restarts.constants(index, state.x)
            # Sticking takes reactions of the size of the slip, however slowly a contact closes.
            closing, speeds = problem.data.by_block > 0, problem.blocks.norm1(problem.offset)
            size = jnp.max(speeds, where=closing, initial=problem.data.size)
            x = restarts.starting_point(attempt, geometry, size)
            return _State.starting(problem.at(x), state.attempt + 1)

        stepped = _State(here.x, here.y, state.attempt, relaxed, stage, record, idle)
        return rarely(problem.active & (poor | stuck | ~all_finite(here.y)), start_again, stepped)


def _newton(
    problem: ScaledProblem, state: _State, noise: PerBlock, exact: int
) -> tuple[Iterate, Scalar, Scalar]:
    """One step on the stage's x = P_μ(x − weight·F(x)), and the residuals before and after it."""
    geometry, blocks, here = problem.geometry, problem.blocks, problem.here
    F, stage = cast(Relaxable, problem.F), state.stage
    # Among redundant contacts, F changes only by δ times the change in x. Unweighted, it would be
    # lost in x − F beside the curvature of the cones, and the step would misjudge what slides.
    weight = jnp.minimum(1 + (_WEIGHT_DELTA / stage.delta) ** _WEIGHT_POWER, epsilon(noise) ** -0.5)
    delta = jnp.where(jnp.arange(blocks.count) < exact, 0, stage.delta)

    def pulled(point: Iterate) -> tuple[Vector, Vector]:
        (x, y), centre = problem.view(point), problem.view(stage.prox_centre)[0]
        y = jnp.where(state.relaxed, y - F.excess(y), y)
        return x, weight * (y + blocks.spread(delta) * (x - centre))

    x, y = pulled(here)
    progress = Progress.of(problem, weight * noise, geometry.natural_map(x, y))
    mu = _SMOOTHING * progress.residual / geometry.degree**0.5
    newton = Newton.of(problem, y, mu, delta, weight)
    dx = newton.solve(problem)
    # Sending a reaction to the apex would break the exact rows.
    dx = dx / problem.scale if exact else newton.move(problem, dx)
    broken, reference = ~all_finite(dx), progress.merit(problem, newton.phi)
    dx = jnp.where(broken, 0, dx)

    def trial(length: Scalar) -> tuple[Array, tuple[Iterate, Scalar]]:
        point = problem.given.at(here.x + length * dx)
        after = progress.merit(problem, geometry.natural_map(*pulled(point), mu))
        return (after <= reference) | jnp.logical_not(problem.active), (point, after)

    _, (point, after) = backtrack(trial, lambda i: jnp.exp2(-i), _TRIALS, dx.dtype)
    return point, progress.residual, jnp.where(broken, jnp.inf, after)


def _conclude(
    stage: _Stage, here: Iterate, before: Scalar, after: Scalar
) -> tuple[Iterate, _Stage]:
    """Where to go on from after a step, and in which stage."""
    stage = stage._replace(first=jnp.where(stage.steps == 0, before, stage.first))
    stage, left = stage._replace(steps=stage.steps + 1), after / stage.first
    reached = left < _STAGE_GOAL
    factor = jnp.where(reached, jnp.where(stage.steps <= 2, _QUICK, _SLOW), _MISSED)
    delta = jnp.clip(stage.delta * factor, least_shift(after), _LARGEST_DELTA)
    prox_centre = select(left < 1, here, stage.prox_centre)
    over = reached | (stage.steps >= _STAGE_STEPS) | ~jnp.isfinite(after)
    return select(over, (prox_centre, _Stage.at(prox_centre, delta)), (here, stage))
