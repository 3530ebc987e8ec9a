"""An interior-point method for monotone problems, finished by the default solver's steps.

Following the central path is reliable on degenerate problems, but leaves x with an error near the
square root of the gap. Newton steps on the natural residual remove that, once they are close. So
the method tries them early, returns to the path if they do not converge, and tries again later.
"""

import dataclasses
import enum
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._arrays import Flag, PerBlock, Scalar, Vector, all_finite, select
from ..._core import accuracy
from ..._core.certificate import FAR, is_far
from ..._core.driver import RUNNING, Problem, Solver, State, Verdict
from ..._core.search import backtrack, ever_shorter
from ..._lanes import rarely, when
from ..._linear import System, block_scales, by_variable
from ..._saddle import Conditions
from ..._sets import Spectrum
from ..._solution import Status
from ..shifted import ShiftedSPPA, ShiftedState, ShiftedWork
from . import divergence, optimality
from .path import Path, PathPoint

_DEFAULT = ShiftedSPPA()
_EASY_STEPS = 40  # after so many, speed gives way to the most reliable factorisation
_GROWTH = 100  # the most by which F at the first point may exceed F at the start
_PATIENCE = 15  # steps without progress before an iterate that is not good enough is given up


class _Phase(enum.IntEnum):
    FOLLOW = 0
    POLISH = 1  # Newton steps, for as long as they converge quickly
    SETTLED = 2  # nothing improves on the best iterate


class _Levels(NamedTuple):
    """Values of the relative error."""

    polish: float  # where polishing is first tried
    goal: float  # where the path is left for good
    enough: float  # what counts as solved if no step can do better


def _levels(like: Array) -> _Levels:
    return _Levels(1e-3, 1e-6, 1e-4) if like.dtype == jnp.float32 else _Levels(1e-3, 1e-10, 1e-7)


class _Best(NamedTuple):
    x: Vector
    y: Vector
    error: Scalar


class _State(State):
    scale: PerBlock
    point: PathPoint  # the last iterate on the path
    best: _Best
    phase: Int[Array, ""]
    path_exhausted: Bool[Array, ""]  # whether the path has no more to give
    feasibility_only: Bool[Array, ""]  # whether it is the path of a program without its objective
    threshold: Scalar  # the error at which to polish next
    record: Scalar  # the path's error when it last made progress
    x_norm: Scalar  # and the size of x then
    residual: Scalar  # the natural residual when polishing last made progress
    idle: Int[Array, ""]  # steps without progress
    steps: Int[Array, ""]


class _Work(NamedTuple):
    default: ShiftedWork
    error: Scalar


class _Plan(NamedTuple):
    following: Bool[Array, ""]
    polishing: Bool[Array, ""]
    careful: Bool[Array, ""]


class InteriorPoint(Solver[_State, _Work]):
    """A predictor-corrector interior-point method for a monotone F over a `Cone`.

    It suits linear and degenerate programs, on which the default solver is slow. Without a `tol`
    it aims at the default's relative test. Where degeneracy puts that out of reach, it accepts an
    x whose infeasibility and duality gap are below 1e-7 in relative terms (1e-4 in float32).
    """

    default_tol: ClassVar[float | None] = None
    default_steps: ClassVar[int] = 200

    def init(self, problem: Problem, x: Vector, y: Vector) -> _State:
        problem.geometry.require_cone("InteriorPoint")
        default = _DEFAULT.init(problem, x, y)
        point = _first_point(problem, default)
        # A start that the caller gives may be near the solution already.
        warm = jnp.any(x != 0) & all_finite(y)
        if not problem.F.affine:
            # A step takes its Jacobian from x, so x must be on the path to follow it.
            x, y = select(warm, (x, y), (point.x, point.y))
        inf = jnp.array(jnp.inf, x.dtype)
        return _State(
            x=x,
            y=y,
            scale=default.scale,
            point=point,
            best=_Best(x, y, inf),
            phase=jnp.where(warm, _Phase.POLISH, _Phase.FOLLOW).astype(jnp.int32),
            path_exhausted=jnp.array(False),
            feasibility_only=jnp.array(False),
            threshold=jnp.array(_levels(x).polish, x.dtype),
            record=inf,
            x_norm=jnp.zeros((), x.dtype),
            residual=inf,
            idle=jnp.int32(0),
            steps=jnp.int32(0),
        )

    def examine(self, problem: Problem, state: _State) -> tuple[Verdict, _Work]:
        verdict, work = _DEFAULT.examine(problem, _default_state(problem, state))
        infeasibility, own, gap = optimality.errors(problem, state, work)
        doubt, enough = jnp.maximum(own, gap), _levels(gap).enough
        error = jnp.maximum(infeasibility, doubt)
        eligible, settled = verdict.eligible, state.phase == _Phase.SETTLED
        if problem.tol is None:
            # With large multipliers, a small residual can still hide a wrong objective.
            eligible = (eligible & (doubt <= enough)) | (
                settled & (error <= enough) & work.resolved
            )
        failure, certificate = jnp.where(settled, Status.STALLED, RUNNING), None
        if problem.F.affine:
            far = is_far(work.x, work.data) | (
                state.path_exhausted & divergence.is_out_of_range(state.point, work)
            )
            nothing = jnp.array(False), jnp.zeros_like(work.x)
            stagnant, earlier = state.path_exhausted | (state.idle >= 4), state.best.x
            proven, certificate = rarely(
                far,
                lambda: divergence.certify(problem, work, state.point, earlier, stagnant),
                nothing,
            )
            failure = jnp.where(proven, Status.INFEASIBLE, failure)
        return Verdict(eligible, failure, certificate), _Work(work, error)

    def step(self, problem: Problem, state: _State, work: _Work) -> _State:
        F = problem.F
        if isinstance(F, Conditions) and F.quadratic:
            return _step_or_restart(problem, F, state, work)
        return _step(problem, state, work)


def _step_or_restart(problem: Problem, F: Conditions, state: _State, work: _Work) -> _State:
    """A step for a quadratic program, which starts again without its objective if x fled in vain.

    The objective blurs a certificate of infeasibility, to the square root of rounding.
    """

    def stated(feasibility_only: Flag) -> Problem:
        return dataclasses.replace(problem, F=F.without_objective(feasibility_only))

    seen = work.default._replace(jacobian=stated(state.feasibility_only).jacobian(state.x))
    new = _step(stated(state.feasibility_only), state, _Work(seen, work.error))
    y = when(state.feasibility_only, lambda: F(new.x), new.y)

    failed = (new.phase == _Phase.SETTLED) & ~(new.best.error <= _levels(y).enough)
    again = failed & ~state.feasibility_only & (new.x_norm > FAR * seen.data.largest)
    start = _default_state(problem, state)
    return dataclasses.replace(
        new,
        x=jnp.where(again, 0, new.x),
        y=jnp.where(again, F.q, y),
        point=rarely(again, lambda: _first_point(stated(True), start), new.point),
        phase=jnp.where(again, jnp.int32(_Phase.FOLLOW), new.phase),
        path_exhausted=new.path_exhausted & ~again,
        feasibility_only=state.feasibility_only | again,
        x_norm=jnp.where(again, 0, new.x_norm),
        idle=jnp.where(again, 0, new.idle),
    )


def _step(problem: Problem, state: _State, work: _Work) -> _State:
    """Choose between following, polishing and settling, and do it."""
    levels, error, seen = _levels(state.x), work.error, work.default
    best = select(error < state.best.error, _Best(state.x, state.y, error), state.best)
    good = (best.error <= levels.enough) & (problem.tol is None)
    on_path = state.phase == _Phase.FOLLOW

    # An x that grows is making progress too: it may be running off along a certificate.
    x_norm, residual = jnp.max(jnp.abs(seen.x)), jnp.sum(jnp.abs(seen.natural))
    gain = jnp.where(good, 0.3, 0.9)
    advanced = on_path & ((error < gain * state.record) | (x_norm > 1.5 * state.x_norm))
    converged = ~on_path & (residual < 0.5 * state.residual)
    idle = jnp.where(advanced | converged, 0, state.idle + 1)
    exhausted = idle >= jnp.where(good, 2, _PATIENCE)

    arrived = on_path & ((error <= state.threshold) | exhausted) & ~state.feasibility_only
    path_exhausted = state.path_exhausted | (on_path & (exhausted | (error <= levels.goal)))
    patient = path_exhausted & ~good & ~exhausted & jnp.isfinite(residual)
    polishing = (arrived | (~on_path & (converged | patient))) & ~state.feasibility_only
    # The Jacobian of a nonlinear F was taken off the path, so the way back takes a turn.
    following = ~polishing & ~path_exhausted & (on_path | problem.F.affine)
    slow = (idle >= 4) | (state.steps >= _EASY_STEPS)
    careful = ~good & (path_exhausted | slow | (x_norm > 10 * FAR * seen.data.largest))
    point, moved, polished = _either_step(
        problem, state, seen, _Plan(following, polishing, careful)
    )

    leave = (point.kappa > 0) & following & (divergence.is_out_of_range(state.point, seen) | ~moved)
    stuck = following & ~moved & ~leave
    phase = jnp.where(path_exhausted, _Phase.SETTLED, _Phase.FOLLOW)
    x, y = select(path_exhausted | stuck, (best.x, best.y), (point.x, point.y))
    x, y = select(polishing, polished, (x, y))
    return _State(
        x=x,
        y=y,
        scale=seen.block_scale,
        point=point._replace(kappa=jnp.where(leave, -1, point.kappa)),
        best=best,
        phase=jnp.where(polishing | stuck, _Phase.POLISH, phase).astype(jnp.int32),
        path_exhausted=path_exhausted | stuck,
        feasibility_only=state.feasibility_only,
        threshold=jnp.where(arrived, jnp.maximum(1e-3 * error, levels.goal), state.threshold),
        record=jnp.where(advanced, jnp.minimum(error, state.record), state.record),
        x_norm=jnp.where(advanced, x_norm, state.x_norm),
        residual=jnp.where(
            stuck, jnp.inf, jnp.where(arrived | converged, residual, state.residual)
        ),
        idle=jnp.where(arrived | (~on_path & ~polishing), 0, idle),
        steps=state.steps + 1,
    )


def _default_state(problem: Problem, state: _State) -> ShiftedState:
    fresh = _DEFAULT.init(problem, state.x, state.y)
    return dataclasses.replace(fresh, scale=state.scale)


def _first_point(problem: Problem, start: ShiftedState) -> PathPoint:
    """A point on the cone's axis, or for a nonlinear F beside the start, as large as the data."""
    F, geometry, x, y, scale = problem.F, problem.geometry, start.x, start.y, start.scale
    if F.affine:
        x, y = jnp.zeros_like(x), F._offset(x, y, y)
    else:
        x = geometry.project(x) + jnp.where(all_finite(y), 0, geometry.identity())
        y = F(x)
        scale = block_scales(F, problem.jacobian(x), geometry.blocks, x, y)
    scale = by_variable(scale, geometry.blocks)
    size = accuracy.DataNorms.of(geometry, y / scale).largest
    size = jnp.where(jnp.isfinite(size), size, 1)
    # Where y is far inside the cone, as at a loose bound, s starts as far in and x that much less.
    depth = geometry.blocks.spread(Spectrum.of(geometry.blocks, y / scale).low)
    stretch, axis = jnp.maximum(0.1 * depth / size, 1), size * geometry.identity()

    def inside(length: Scalar | int) -> tuple[Array, tuple[Vector, Vector]]:
        there = x + length * axis / stretch / scale
        value = F(there)
        tame = jnp.abs(value / scale) <= _GROWTH * jnp.max(jnp.abs(y / scale), initial=size)
        return jnp.all(tame), (there, value)

    # An F that grows fast, as exp(x) does, would take a step for each factor of e to come back.
    _, first = inside(1) if F.affine else backtrack(inside, ever_shorter, 20, x.dtype)
    return PathPoint(*first, axis * stretch * scale, jnp.zeros_like(size))


def _either_step(
    problem: Problem, state: _State, work: ShiftedWork, plan: _Plan
) -> tuple[PathPoint, Array, tuple[Vector, Vector]]:
    """A step on the path and whether it moved, or x and y after a full step of the default solver.

    The two share their factorisation and its first solve, so lanes that differ cost no more.
    """
    following, polishing = plan.following & problem.active, plan.polishing & problem.active
    careful = plan.careful
    path = Path(problem, work.jacobian, work.scale, state.point, careful)

    def newton() -> tuple[System, Vector]:
        newton = _DEFAULT.prepare(problem, _default_state(problem, state), work)
        return dataclasses.replace(newton.system, careful=careful), newton.phi

    system, residual = when(polishing, newton, (path.system, path.predictor_residual()))
    solve = work.jacobian.factorise(system)
    first = solve(jnp.where(following | polishing, -residual, 0))

    def polish() -> tuple[Vector, Vector]:
        x = jnp.where(accuracy.is_resting(system.B), 0, state.x + first / work.scale)
        return x, problem.F(x)

    stay = state.point, following
    point, moved = when(following, lambda: path.follow(solve, first, following), stay)
    polished = when(polishing, polish, (state.x, state.y))
    return select(moved, point, state.point), moved, polished
