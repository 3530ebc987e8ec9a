"""The default solver's equation inside a proximal point method, for frictional contact.

Friction is not monotone, and redundant contacts make the Jacobian singular, so Newton's method
alone cycles or stalls somewhere in any large pile. Here it works in stages, each on the problem
with F(x) + δ·(x − centre), which is easy if δ is large. When a stage has cut its residual, the
centre moves there and δ falls. When it has not, δ rises. A stage is never judged by the true
residual, which may have to grow on the way. On an easy problem each stage is one step, and
convergence is superlinear.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._arrays import Count, Flag, PerBlock, Scalar, Vector, all_finite, epsilon, norm, select
from .._core import accuracy
from .._core.driver import RUNNING, Problem, Solver, State, Verdict
from .._core.search import backtrack
from .._lanes import rarely
from .._linear import Jacobian, System, block_scales, by_variable
from .._solution import Status
from . import recovery

_FIRST_DELTA, _LARGEST_DELTA = 0.04, 100
# A stage has this many steps to cut its residual to this fraction.
_STAGE_STEPS, _STAGE_GOAL = 4, 0.4
# The factor on δ after a stage that took at most two steps, took more, or missed its goal.
_QUICK, _SLOW, _MISSED = 0.17, 0.6, 4
_SMOOTHING = 0.03  # μ is this much of a cone's mean residual
# The last trial is taken even if it goes uphill, which crosses a kink where a search would jam.
_TRIALS = 5

_RESTARTS = 12
# Steps without progress after which the reserve is taken as the answer.
_WAIT = 10


class _Stage(NamedTuple):
    prox_centre: State
    delta: Scalar
    first: Scalar  # the residual at the centre, once a step has measured it
    steps: Count

    @staticmethod
    def at(prox_centre: State, delta: Scalar) -> "_Stage":
        return _Stage(prox_centre, delta, jnp.zeros_like(delta), jnp.int32(0))


class _Progress(NamedTuple):
    """The true residual since the last start."""

    previous: Scalar  # before the last step
    record: Scalar  # when it last halved
    idle: Count  # steps since then

    def after(self, residual: Scalar) -> "_Progress":
        halved = residual < self.record / 2
        record, idle = select(halved, (residual, jnp.int32(0)), (self.record, self.idle + 1))
        return _Progress(residual, record, idle)


class _Reserve(NamedTuple):
    """The best iterate that meets the standard. Later ones may wander off and never return."""

    point: State
    residual: Scalar  # infinite while there is none
    waited: Count  # steps since it last improved by half

    def after(self, point: State, residual: Scalar) -> "_Reserve":
        waited = jnp.where(residual < self.residual / 2, 0, self.waited + 1)
        point, residual = select(residual < self.residual, (point, residual), self[:2])
        return _Reserve(point, residual, jnp.where(jnp.isinf(residual), 0, waited))


class _State(State):
    scale: Vector  # √α
    data: accuracy.DataNorms
    restarts: Count
    stage: _Stage
    progress: _Progress
    reserve: _Reserve

    @staticmethod
    def starting(
        x: Vector, y: Vector, scale: Vector, data: accuracy.DataNorms, restarts: Count
    ) -> "_State":
        inf, none = jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
        stage = _Stage.at(State(x, y), jnp.full((), _FIRST_DELTA, x.dtype))
        progress, reserve = _Progress(inf, inf, none), _Reserve(stage.prox_centre, inf, none)
        return _State(x, y, scale, data, restarts, stage, progress, reserve)


class _Work(NamedTuple):
    jacobian: Jacobian
    noise: PerBlock  # the residual that rounding can leave
    residual: Scalar  # of the blocks where it is more than that, in scaled variables
    tolerable: Bool[Array, ""]


class ProximalSPPA(Solver[_State, _Work]):
    """A smoothing Newton method for cones and a nearly affine F, whose free rows are affine."""

    default_tol: ClassVar[float | None] = None
    default_steps: ClassVar[int] = 2000

    def meets_standard(self, problem: Problem, x: Vector, y: Vector) -> Flag:
        """A model's own condition for success, which holds beside the relative test."""
        return True

    def init(self, problem: Problem, x: Vector, y: Vector) -> _State:
        geometry, offset = problem.geometry, problem.F(jnp.zeros_like(x))
        scale = block_scales(problem.F, problem.jacobian(x), geometry.blocks, x, y)
        scale = by_variable(scale, geometry.blocks)
        data = accuracy.DataNorms.of(geometry, offset / scale)
        return _State.starting(x, y, scale, data, jnp.int32(0))

    def examine(self, problem: Problem, state: _State) -> tuple[Verdict, _Work]:
        geometry, blocks, data = problem.geometry, problem.geometry.blocks, state.data
        free, tol = geometry.interval_blocks, accuracy.tolerances(state.x)
        jacobian, x, y = problem.jacobian(state.x), state.x * state.scale, state.y / state.scale
        error = blocks.norm(geometry.natural_map(x, y))
        terms = accuracy.term_sizes(jacobian, geometry, state.x, state.scale)
        terms = jnp.where(free, jnp.max(terms), terms)
        noise = accuracy.rounding(geometry, x, y, terms)
        allowed = accuracy.allowance(terms, noise, data)
        noise = jnp.minimum(noise, allowed)

        residual = norm(_unsettled(error, noise))

        tolerable = accuracy.is_resolved(x, data) & self.meets_standard(problem, state.x, state.y)
        eligible = tolerable
        if problem.tol is None:
            # Redundant contacts converge slowly at the end, and measured data may not allow the
            # full accuracy at all. So less is accepted, the longer it has been waited for.
            most = jnp.minimum(
                allowed * (tol.loosest / tol.relative) ** 1.5, tol.loosest * data.largest
            )
            tolerable &= jnp.all(error <= jnp.where(free, allowed, most))
            slow = residual > 0.1 * state.progress.previous
            fair = jnp.all(error <= allowed / epsilon(x) ** 0.25)
            fair &= norm(error) <= tol.kink * norm(jnp.maximum(blocks.norm(x), data.by_block))
            waited = state.reserve.waited >= _WAIT
            eligible = tolerable & (jnp.all(error <= allowed) | (slow & fair) | waited)

        failure = jnp.where(state.restarts > _RESTARTS, Status.STALLED, RUNNING)
        failure = jnp.where(all_finite(state.y), failure, Status.NONFINITE)
        work = _Work(jacobian, noise, residual, tolerable)
        return Verdict(eligible, failure), work

    def step(self, problem: Problem, state: _State, work: _Work) -> _State:
        geometry, scale, data = problem.geometry, state.scale, state.data
        here, stage = _conclude(state.stage, *_newton(problem, state, work))
        progress, reserve = state.progress.after(work.residual), state.reserve
        if problem.tol is None:
            offered = jnp.where(work.tolerable, work.residual, jnp.inf)
            reserve = reserve.after(State(state.x, state.y), offered)
            here = select(reserve.waited >= _WAIT, reserve.point, here)
        stepped = _State(here.x, here.y, scale, data, state.restarts, stage, progress, reserve)

        # A start far worse than the origin gives way to it. Otherwise a restart is the last
        # resort, and the more cones there are, the longer the stages may take.
        first = (state.restarts == 0) & jnp.isinf(state.progress.previous)
        useless = first & (work.residual > 100 * norm(data.by_block))
        stuck = progress.idle > 40 + 4 * geometry.intervals.count(False)
        stuck &= jnp.isinf(reserve.residual)

        def start_again() -> _State:
            index = jnp.where(useless, 0, state.restarts + 3)
            size = jnp.where(jnp.isfinite(data.largest), data.largest, 1)
            x = recovery.starting_point(index, geometry, size) / scale
            return _State.starting(x, problem.F(x), scale, data, state.restarts + 1)

        return rarely(
            problem.active & (useless | stuck | ~all_finite(here.y)), start_again, stepped
        )


def _unsettled(error: PerBlock, noise: PerBlock) -> PerBlock:
    """The errors without those that are down to rounding, or a huge block would drown the rest."""
    return jnp.where((error > noise) | jnp.all(error <= noise), error, 0)


def _newton(problem: Problem, state: _State, work: _Work) -> tuple[State, Scalar, Scalar]:
    """One step on the stage's x = P_μ(x − weight·F(x)), and the residuals before and after it."""
    geometry, blocks, scale = problem.geometry, problem.geometry.blocks, state.scale
    # Among redundant contacts, F changes only by δ times the change in x. Unweighted, it would be
    # lost in x − F beside the curvature of the cones, and the step would misjudge what slides.
    weight = jnp.minimum(1 + (0.02 / state.stage.delta) ** 0.8, epsilon(scale) ** -0.5)
    delta = jnp.where(geometry.interval_blocks, 0, state.stage.delta)
    noise = weight * work.noise

    def scaled(point: State) -> tuple[Vector, Vector]:
        pull = blocks.spread(delta) * (point.x - state.stage.prox_centre.x) * scale
        return point.x * scale, weight * (point.y / scale + pull)

    x, y = scaled(state)
    error = _unsettled(blocks.norm(geometry.natural_map(x, y)), noise)
    before = jnp.maximum(norm(error), jnp.finfo(x.dtype).tiny / epsilon(x))
    mu = _SMOOTHING * before / geometry.intervals.count(False) ** 0.5

    def merit(phi: Vector) -> Scalar:
        return norm(jnp.where(blocks.spread(blocks.norm1(phi) <= noise), 0, phi))

    phi = geometry.natural_map(x, y, mu)
    D, E = geometry.derivative(x, y, mu)
    D, resting = D.map(lambda d: weight * d), accuracy.is_resting(D)
    system = System(E.map(lambda e, d: e + delta * d, D), D, 1 / scale)
    dx = work.jacobian.solve(system, jnp.where(problem.active, -phi, 0)) / scale
    if not any(geometry.intervals):
        dx = jnp.where(resting, -state.x, dx)
    broken, reference = ~all_finite(dx), merit(phi)
    dx = jnp.where(broken, 0, dx)

    def trial(length: Scalar) -> tuple[Array, tuple[State, Scalar]]:
        x = state.x + length * dx
        point = State(x, problem.F(x))
        after = merit(geometry.natural_map(*scaled(point), mu))
        return (after <= reference) | jnp.logical_not(problem.active), (point, after)

    _, (point, after) = backtrack(trial, lambda i: jnp.exp2(-i), _TRIALS, dx.dtype)
    return point, before, jnp.where(broken, jnp.inf, after)


def _conclude(stage: _Stage, here: State, before: Scalar, after: Scalar) -> tuple[State, _Stage]:
    """Where to go on from after a step, and in which stage."""
    stage = stage._replace(first=jnp.where(stage.steps == 0, before, stage.first))
    stage, left = stage._replace(steps=stage.steps + 1), after / stage.first
    reached = left < _STAGE_GOAL
    factor = jnp.where(reached, jnp.where(stage.steps <= 2, _QUICK, _SLOW), _MISSED)
    delta = jnp.clip(stage.delta * factor, epsilon(after) ** 0.8, _LARGEST_DELTA)
    prox_centre = select(left < 1, here, stage.prox_centre)
    over = reached | (stage.steps >= _STAGE_STEPS) | ~jnp.isfinite(after)
    return select(over, (prox_centre, _Stage.at(prox_centre, delta)), (here, stage))
