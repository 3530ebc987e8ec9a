"""The default solver: the paper's penalty equation, shifted by a multiplier estimate.

F(x) − αΦ⁻(μ, x − F(x)/α) = 0 is the same as x = P_μ(x − F(x)/α). It is exact at μ = 0 for every
α, so α need not grow and carries each block's scale instead. docs/method.md has the details.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, PerBlock, Scalar, Vector, all_finite, epsilon
from .._core.certificate import Rays
from .._core.method import RUNNING, Schedule, Verdict
from .._core.newton import Newton, Progress
from .._core.problem import Iterate, ScaledProblem
from .._core.search import backtrack, ever_shorter
from .._lanes import rarely
from .._solution import Status
from . import restarts

_TRIALS = 20  # of the line search, whose last is 1e-16 of the step
TIE = 1.001  # a merit within this factor of the reference is no worse, but for rounding
_EXPLOSION = 100  # the most that one step may multiply the size of F by
GAIN = 0.8  # the fall in the residual that counts as progress
_GROWTH = 1.5  # the rise in x that counts as running off
_NEAR, _NEARER = 1e-2, 1e-3  # relative residuals of a point near a solution or a ray
_SUSPICION = 3  # idle steps after which a promise of symmetry is doubted
_HUGE = 100  # a block with so many times the others' data is a problem apart


class _State(Iterate):
    previous: Vector  # x before the last step
    mu: Scalar
    reference: Scalar  # the decaying maximum that the nonmonotone line search must stay below
    attempt: Int[Array, ""]
    first: Scalar  # the attempt's first residual; infinite before its first step
    record: Scalar  # the residual at its last progress
    idle: Scalar  # steps since then
    data: PerBlock  # their size at the start of the solve


class ShiftedSPPA(Schedule[_State, None]):
    """A smoothing Newton method that scales itself, and restarts when it stops making progress.

    `linear` chooses how Newton systems are solved: "dense", "sparse", "krylov", or "auto" to go by
    the size and storage of F.
    """

    default_steps: ClassVar[int] = 600

    def init(self, problem: ScaledProblem, x: Vector, y: Vector) -> _State:
        zero, inf = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
        data = jnp.zeros(problem.blocks.count, x.dtype)
        return _State(x, y, x, inf, zero, jnp.int32(0), inf, inf, zero, data)

    def is_fresh(self, state: _State) -> Flag:
        return jnp.isinf(state.first)

    def examine(self, problem: ScaledProblem, state: _State) -> tuple[Verdict, None]:
        failure = jnp.where(state.attempt < restarts.ATTEMPT_COUNT, RUNNING, Status.STALLED)
        if not problem.F.affine:
            return Verdict(failure), None
        last = restarts.constants(state.attempt, state.x).hopeless > 0
        last |= ~problem.scaling.resolves(problem.given, state.x)
        directions = jnp.stack([problem.x, problem.x - state.previous * problem.scale])
        return Verdict(failure, Rays(directions, problem.is_far(problem.x), last)), None

    def step(self, problem: ScaledProblem, state: _State, work: None) -> _State:
        """Search along the Newton direction, or start the next attempt if this one is stuck."""
        F, geometry, target = problem.F, problem.geometry, problem.given.target_mu
        plan, eps = restarts.constants(state.attempt, state.x), epsilon(state.x)
        terms = problem.blocks.sum(jnp.abs(problem.x) + jnp.abs(problem.y - problem.offset))
        progress = Progress.of(problem, problem.noise(terms), problem.natural)
        residual, relative = progress.residual, progress.relative

        mu = jnp.minimum(plan.rates.mu(progress), state.mu if F.affine else jnp.inf)
        mu = jnp.maximum(mu, jnp.finfo(mu.dtype).tiny / eps)
        mu = jnp.maximum(mu, jnp.where(plan.descent > 0, plan.descent * state.mu, 0))
        mu = mu if target is None else jnp.hypot(mu, target)
        careful = (state.attempt > 0) | (F._psd & (state.idle >= _SUSPICION))
        newton = Newton.of(problem, problem.y, mu, plan.rates.delta(progress), careful=careful)
        dx = newton.solve(problem)
        dx = newton.move(problem, dx) if target is None else dx / problem.scale

        first = jnp.where(jnp.isfinite(state.first), state.first, residual)
        # Shrinking towards x = 0 with no gain in relative accuracy is progress only for a while.
        standing = jnp.maximum(residual, jnp.where(relative > _NEAR, eps * first, 0))
        progressed = standing < GAIN * state.record
        idle = jnp.where(progressed, 0, state.idle + 1)
        restart = problem.active & ((idle >= plan.patience) | ~all_finite(dx))
        data = jnp.where(jnp.any(state.data > 0), state.data, problem.data.by_block)
        data = jnp.where(jnp.isfinite(data), data, 0)

        def next_start() -> tuple[Vector, Scalar]:
            # A huge block that is solved stays solved, and sets no distance for the others.
            apart = ~progress.unsettled & (
                data > _HUGE * jnp.max(jnp.where(progress.unsettled, data, 0))
            )
            apart &= jnp.any(progress.unsettled & (data > 0))
            size = jnp.max(jnp.where(apart, 0, data))
            size = jnp.where(size > 0, size, 1)
            fresh = restarts.starting_point(state.attempt + 1, geometry, size) / problem.scale
            near = (relative < _NEARER) & all_finite(dx)
            resumes = (restarts.constants(state.attempt + 1, size).resumes > 0) & near
            x = jnp.where(resumes | problem.blocks.spread(apart), state.x, fresh)
            return x, restarts.first_mu(state.attempt + 1, geometry, size)

        start, next_mu = rarely(restart, next_start, (state.x, mu))
        move = jnp.where(restart, 0, dx)
        slack = jnp.where(jnp.isfinite(state.first), 1, plan.slack)
        reference = jnp.maximum(slack * progress.merit(problem, newton.phi), state.reference)
        extent = jnp.sum(jnp.abs(problem.x) + jnp.abs(problem.y)) + jnp.max(data)

        def trial(length: Scalar) -> tuple[Array, Iterate]:
            point = problem.given.at(start + length * move)
            x, y = problem.view(point)
            value = progress.merit(problem, geometry.natural_map(x, y, mu))
            lower = all_finite(point.y) & (value <= TIE * reference)
            if not F.affine:
                # The residual is blind to an F that explodes into the cone, as exp(x) can.
                lower &= jnp.sum(jnp.abs(y)) <= _EXPLOSION * extent
            return lower | restart | jnp.logical_not(problem.active), point

        found, new = backtrack(trial, ever_shorter, _TRIALS, dx.dtype)
        # An x that grows steadily may be on its way to a certificate, so the attempt waits for it.
        diverging = F.affine & found & problem.scaling.resolves(problem.given, state.x)
        diverging &= jnp.sum(jnp.abs(problem.view(new)[0])) > _GROWTH * jnp.sum(jnp.abs(problem.x))
        waiting = (diverging & (relative < _NEAR)) | ((plan.descent > 0) & (mu > residual))
        return _State(
            x=jnp.where(found, new.x, state.x),
            y=jnp.where(found, new.y, state.y),
            previous=state.x if F.affine else state.previous,
            mu=next_mu,
            reference=jnp.where(restart, 0, plan.decay * reference),
            attempt=state.attempt + restart.astype(jnp.int32),
            first=jnp.where(restart, jnp.inf, first),
            record=jnp.where(restart, jnp.inf, jnp.where(progressed, standing, state.record)),
            idle=jnp.where(restart, 0, idle - waiting.astype(idle.dtype)),
            data=data,
        )
