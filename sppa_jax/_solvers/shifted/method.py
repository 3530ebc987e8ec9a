"""The default solver: the paper's penalty equation, shifted by a multiplier estimate.

F(x) − αΦ⁻(μ, x − F(x)/α) = 0 is the same as x = P_μ(x − F(x)/α). It is exact at μ = 0 for every
α, so α need not grow and carries each block's scale instead. docs/method.md has the details.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.barrier import Barrier
from ..._core.certificate import Rays
from ..._core.method import RUNNING, Examination, Schedule
from ..._core.newton import Newton, Progress
from ..._core.problem import Iterate, ScaledProblem
from ..._core.search import backtrack, ever_shorter
from ..._lanes import rarely, when
from ..._results.solution import Status
from ..._util.arrays import Count, Flag, PerBlock, Scalar, Vector, all_finite, epsilon, select
from . import restarts
from .restarts import Attempt
from .watchdog import Watchdog

_TRIALS = 20  # of the line search, whose last is 1e-16 of the step
TIE = 1.001  # a merit within this factor of the reference is no worse, but for rounding
_EXPLOSION = 100  # the most that one step may multiply the size of F by
_NEARLY_SOLVED = 1e-3  # the relative residual of an iterate from which an attempt may resume
_SUSPICION = 3  # idle steps after which a promise of symmetry is doubted
_HUGE = 100  # a block with so many times the others' data sets no distance for them, once solved


class _State(Iterate):
    previous: Vector  # x before the last step
    mu: Scalar
    reference: Scalar  # the decaying maximum that the nonmonotone line search must stay below
    attempt: Count
    watchdog: Watchdog
    data: PerBlock  # their size at the start of the solve
    x0: Vector
    no_origin: Flag  # whether F is undefined at the origin, so that x0 must take its place
    barrier: Barrier


class _Direction(NamedTuple):
    """A full step, in the caller's units."""

    dx: Vector
    change: Barrier
    mu: Scalar
    merit: Scalar  # where it begins
    inside: Flag  # whether it is a barrier step


class ShiftedSPPA(Schedule[_State, None]):
    """A smoothing Newton method that scales itself, and restarts when it stops making progress.

    `linear` chooses how Newton systems are solved: "dense", "sparse", "krylov", or "auto" to go by
    the size and storage of F.
    """

    default_steps: ClassVar[int] = 600

    def init(self, problem: ScaledProblem, x: Vector, y: Vector) -> _State:
        zero, inf = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
        data, barrier = jnp.zeros(problem.blocks.count, x.dtype), Barrier.blank(problem.geometry)
        watchdog, no = Watchdog.start(x), jnp.array(False)
        return _State(x, y, x, inf, zero, jnp.int32(0), watchdog, data, x, no, barrier)

    def is_fresh(self, state: _State) -> Flag:
        return jnp.isinf(state.watchdog.first)

    def has_restarted(self, before: _State, after: _State) -> Flag:
        return after.attempt > before.attempt

    def keeps_scale(self, state: _State) -> Flag:
        """The central path is that of one scaling."""
        return (state.barrier.length > 0) & ~self.is_fresh(state)

    def examine(self, problem: ScaledProblem, state: _State) -> tuple[Examination, None]:
        count = restarts.ATTEMPT_COUNT if problem.given.recover else 1
        failure = jnp.where(state.attempt < count, RUNNING, Status.STALLED)
        if not (problem.F.affine and problem.given.recover):
            return Examination(failure), None
        last = restarts.constants(state.attempt, state.x).hopeless
        last |= ~problem.scaling.resolves(problem.given, state.x)
        directions = jnp.stack([problem.x, problem.x - state.previous * problem.scale])
        return Examination(failure, Rays(directions, problem.is_far(problem.x), last)), None

    def step(self, problem: ScaledProblem, state: _State, work: None) -> _State:
        """Search along the Newton direction, or start the next attempt if this one is stuck."""
        recover = problem.given.recover
        plan = restarts.constants(state.attempt, state.x) if recover else restarts.FIRST
        terms = problem.blocks.sum(jnp.abs(problem.x) + jnp.abs(problem.y - problem.offset))
        progress = Progress.of(problem, problem.noise(terms), problem.natural)
        way = _direction(problem, state, plan, progress)

        watchdog, adrift = state.watchdog.drift(state.x, state.previous)
        adrift = not problem.F.affine and adrift & (plan.margin == 0)
        watchdog = watchdog.note(progress, way.merit, way.inside, adrift)
        restart = problem.active & ((watchdog.idle >= plan.patience) | ~all_finite(way.dx))
        data = jnp.where(jnp.any(state.data > 0), state.data, problem.data.by_block)
        data = jnp.where(jnp.isfinite(data), data, 0)
        # The second attempt is the first from the origin. If it cannot begin there, it is repeated.
        repeat = not problem.F.affine and (state.attempt == 1) & ~(
            all_finite(state.y) | state.no_origin
        )
        attempt = state.attempt + (restart & jnp.logical_not(repeat)).astype(jnp.int32)
        no_origin = state.no_origin | repeat

        def next_start() -> Vector:
            following = restarts.constants(attempt, state.x)
            from_start = following.from_start | (no_origin & (following.radius == 0))
            following = following._replace(from_start=from_start)
            near = (progress.relative < _NEARLY_SOLVED) & all_finite(way.dx)
            near &= jnp.logical_not(adrift)
            return _next_start(problem, state, following, progress, data, near)

        start = rarely(restart, next_start, state.x) if recover else state.x
        dx = jnp.where(restart, 0, way.dx)
        afresh = restart | (way.inside & (state.barrier.length == 0))
        slack = jnp.where(self.is_fresh(state) | way.inside, plan.slack, 1)
        reference = jnp.maximum(slack * way.merit, state.reference)
        extent = jnp.sum(jnp.abs(problem.x) + jnp.abs(problem.y)) + jnp.max(data)

        def trial(length: Scalar) -> tuple[Array, tuple[Iterate, Barrier]]:
            x, barrier = start + length * dx, state.barrier.after(way.change, length)
            if recover and not problem.F.affine:
                # Once an attempt has failed, F is no longer trusted outside the set.
                x = when(
                    restart | (state.attempt > 0), partial(problem.given.geometry.project, x), x
                )
            point = problem.given.at(x)
            x, y = problem.view(point)
            smoothed = problem.geometry.natural_map(x, y, way.mu)
            phi = jnp.where(way.inside, barrier.mismatch(problem, point.y), smoothed)
            lower = all_finite(y) & (afresh | (progress.merit(problem, phi) <= TIE * reference))
            if not problem.F.affine:
                # The residual is blind to an F that explodes into the cone, as exp(x) can.
                lower &= ~(jnp.sum(jnp.abs(y)) > _EXPLOSION * extent)
            return lower | restart | jnp.logical_not(problem.active), (point, barrier)

        found, new = backtrack(trial, ever_shorter, _TRIALS, dx.dtype)
        new, barrier = select(found, new, (Iterate(state.x, state.y), state.barrier))
        watchdog = watchdog.excuse(problem, progress, plan, new)
        return _State(
            x=new.x,
            y=new.y,
            previous=state.x,
            mu=jnp.where(restart, jnp.inf, way.mu),
            reference=jnp.where(afresh, 0, plan.decay * reference),
            attempt=attempt,
            watchdog=select(restart | (afresh & found), Watchdog.start(dx), watchdog),
            data=data,
            x0=state.x0,
            no_origin=no_origin,
            barrier=select(restart, Barrier.blank(problem.geometry), barrier),
        )


def _direction(
    problem: ScaledProblem, state: _State, plan: Attempt, progress: Progress
) -> _Direction:
    """The smoothed Newton step or the barrier's. They share one solve."""
    F, target, barrier = problem.F, problem.given.target_mu, state.barrier
    mu = jnp.minimum(plan.rates.mu(progress), state.mu if F.affine else jnp.inf)
    mu = jnp.maximum(mu, jnp.finfo(mu.dtype).tiny / epsilon(mu))
    mu = mu if target is None else jnp.hypot(mu, target)
    careful = (state.attempt > 0) | (F._structure.psd & (state.watchdog.idle >= _SUSPICION))
    newton = Newton.of(problem, problem.y, mu, plan.rates.delta(progress), careful=careful)
    none = Barrier.blank(problem.geometry)
    if target is not None or not (problem.geometry.has_barrier and problem.given.recover):
        dx = newton.solve(problem)
        dx = newton.move(problem, dx) if target is None else dx / problem.scale
        return _Direction(dx, none, mu, progress.merit(problem, newton.phi), False)

    inside, smoothed = (plan.margin > 0) & problem.active, (newton, barrier.no_aim())
    newton, aim = when(inside, lambda: barrier.newton(problem, progress.relative), smoothed)
    solved = newton.solve(problem)

    def with_barrier() -> tuple[Vector, Barrier, Vector]:
        margin = jnp.where(all_finite(state.y), restarts.margin(plan, problem, progress), 1)
        return *barrier.direction(problem, solved, aim, margin), barrier.mismatch(problem, state.y)

    dx, change, phi = when(inside, with_barrier, (newton.move(problem, solved), none, newton.phi))
    return _Direction(dx, change, mu, progress.merit(problem, phi) + jnp.sqrt(aim.gap), inside)


def _next_start(
    problem: ScaledProblem,
    state: _State,
    plan: Attempt,
    progress: Progress,
    data: PerBlock,
    near: Flag,
) -> Vector:
    # A huge block that is solved stays solved.
    apart = ~progress.unsettled & (data > _HUGE * jnp.max(jnp.where(progress.unsettled, data, 0)))
    apart &= jnp.any(progress.unsettled & (data > 0))
    size = jnp.max(jnp.where(apart, 0, data))
    fresh = restarts.starting_point(plan, problem.geometry, jnp.where(size > 0, size, 1))
    fresh = jnp.where(plan.from_start, state.x0, fresh / problem.scale)
    stays = (plan.resumes & near) | problem.blocks.spread(apart)
    return jnp.where(stays, state.x, fresh)
