"""An interior-point method for monotone problems, finished by the default solver's steps.

Following the central path is reliable on degenerate problems, but leaves x with an error near the
square root of the gap. Newton steps on the natural residual remove that, once they are close. So
the method tries them early, returns to the path if they do not converge, and tries again later.
"""

import dataclasses
import enum
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core import gap
from ..._core.certificate import Rays
from ..._core.method import RUNNING, Examination, Schedule
from ..._core.newton import QUICK, Newton, Progress, least_shift
from ..._core.problem import Iterate, ScaledProblem
from ..._core.scaling import intercept
from ..._core.tolerances import tolerances
from ..._lanes import rarely, when
from ..._maps import Map
from ..._results.solution import Status
from ..._sets import Geometry
from ..._sets.kinds.scaling import net
from ..._util.arrays import Count, Scalar, Vector, all_finite, epsilon, select
from .path import Path, PathPoint
from .start import cold_point, warm_point

_EASY_STEPS = 40  # after so many, speed gives way to the most reliable factorisation
_STIFF = 100  # a quick factorisation shifts by √eps, which rows must outweigh by this factor
_SETBACK = 4  # the factor by which one polishing step may raise the residual, late on the path
CONVERGING = 0.5  # the factor by which each polishing step must cut the residual
PATIENCE = 15  # steps without progress before an iterate that is not good enough is given up
_SLOW = 4  # steps without progress after which the path counts as stagnant
POLISH = 1e-3  # the relative error at which polishing is first tried, and the factor to the next
LEAST_ERROR = 8  # in roundings. There the path is left for good.
# Progress is a fall of the error by this factor, or a rise of x, which may be along a certificate.
_GAIN, _GROWTH = 0.9, 1.5
_GOOD_GAIN, _GOOD_PATIENCE = 0.3, 2  # in place of _GAIN and PATIENCE, once an iterate would do
_RANGE_POWER = 0.65  # beyond the data over this power of eps, rounding in F(x) hides a solution
_VERY_FAR = 10  # an x this many times farther than `is_far` needs the reliable factorisation


class _Phase(enum.IntEnum):
    FOLLOW = 0
    POLISH = 1  # Newton steps, for as long as they converge quickly
    SETTLED = 2  # nothing improves on the best iterate


class _Best(NamedTuple):
    x: Vector
    y: Vector
    error: Scalar


class _State(Iterate):
    point: PathPoint  # the last iterate on the path
    best: _Best
    ray: Vector  # the scaled direction in which x last ran off, or 0
    phase: Count
    path_exhausted: Bool[Array, ""]  # whether steps on the path have stopped making progress
    feasibility_only: Bool[Array, ""]  # whether it is the path of a program without its objective
    threshold: Scalar  # the error at which to polish next
    record: Scalar  # the path's error when it last made progress
    x_norm: Scalar  # and the size of x then
    residual: Scalar  # the natural residual when polishing last made progress
    idle: Count  # steps without progress
    steps: Count
    inexact: Bool[Array, ""] | None  # whether rough solves, if it has any, have spoilt a step


class _Plan(NamedTuple):
    following: Bool[Array, ""]
    polishing: Bool[Array, ""]
    careful: Bool[Array, ""]


class InteriorPoint(Schedule[_State, None]):
    """A predictor-corrector interior-point method for a monotone F over cones and bounds.

    It suits linear and degenerate programs, on which the default solver is slow.
    """

    default_steps: ClassVar[int] = 200

    def check_set(self, geometry: Geometry) -> None:
        geometry.require_smoothing("InteriorPoint")

    def init(self, problem: ScaledProblem, x: Vector, y: Vector) -> _State:
        point = cold_point(problem)
        # A start that the caller gives may be near the solution already.
        warm = jnp.any(x != problem.given.geometry.origin) & all_finite(y)
        if problem.F.affine and not problem.geometry.bounded:
            beside, usable, level = warm_point(problem)
            point = select(warm & usable, beside, point)
            x, y = select(warm & (level > POLISH), (point.x, point.y), (x, y))
            warm &= level <= POLISH
        elif not problem.F.affine:
            # A step takes its Jacobian from x, so x must be on the path to follow it.
            x, y = select(warm, (x, y), (point.x, point.y))
        inf = jnp.array(jnp.inf, x.dtype)
        return _State(
            x=x,
            y=y,
            point=point,
            best=_Best(x, y, inf),
            ray=jnp.zeros_like(x),
            phase=jnp.where(warm, _Phase.POLISH, _Phase.FOLLOW).astype(jnp.int32),
            path_exhausted=jnp.array(False),
            feasibility_only=jnp.array(False),
            threshold=jnp.array(POLISH, x.dtype),
            record=inf,
            x_norm=jnp.zeros((), x.dtype),
            residual=inf,
            idle=jnp.int32(0),
            steps=jnp.int32(0),
            inexact=jnp.array(False) if problem.F._structure.adaptive else None,
        )

    def examine(self, problem: ScaledProblem, state: _State) -> tuple[Examination, None]:
        failure = jnp.where(state.phase == _Phase.SETTLED, Status.STALLED, RUNNING)
        if not problem.F.affine:
            return Examination(failure), None
        # The move from an earlier x is free of any part that stays bounded.
        far, out = problem.is_far(problem.x), _is_out_of_range(problem, state.point)
        x = jnp.where(far, problem.x, state.point.x * problem.scale)
        directions = jnp.stack([x, x - state.best.x * problem.scale, state.ray])
        stagnant = state.path_exhausted | (state.idle >= _SLOW)
        rays = Rays(directions, far | (state.path_exhausted & out), out, out & stagnant)
        return Examination(failure, rays), None

    def step(self, problem: ScaledProblem, state: _State, work: None) -> _State:
        error = jnp.max(jnp.stack(gap.errors(problem)))
        F, stated = problem.F, None
        if isinstance(F, gap.Optimality) and problem.given.recover:
            stated = F.without_objective(state.feasibility_only)
        if stated is None:
            return _step(problem, state, error)
        new = _step(problem.with_map(cast(Map, stated)), state, error)
        return _or_without_objective(problem, new)


def _is_out_of_range(problem: ScaledProblem, point: PathPoint) -> Bool[Array, ""]:
    size = jnp.max(jnp.abs(point.x * problem.scale))
    return size * epsilon(size) ** _RANGE_POWER > problem.data.largest


def _or_without_objective(problem: ScaledProblem, new: _State) -> _State:
    """Start a quadratic program again without its objective, if x ran off and proved nothing.

    The objective blurs a certificate of infeasibility, to the square root of rounding.
    """
    F, bare = problem.F, new.feasibility_only
    y = rarely(bare, lambda: F(new.x), new.y)
    failed = (new.phase == _Phase.SETTLED) & ~(new.best.error <= tolerances(y).gap)
    again = failed & ~bare & problem.is_far(new.x_norm)
    constraints = cast(Map, cast(gap.Optimality, F).without_objective(True))
    return dataclasses.replace(
        new,
        x=jnp.where(again, 0, new.x),
        y=jnp.where(again, intercept(F, problem.jacobian, y, y), y),
        point=rarely(again, lambda: cold_point(problem.with_map(constraints)), new.point),
        phase=jnp.where(again, jnp.int32(_Phase.FOLLOW), new.phase),
        path_exhausted=new.path_exhausted & ~again,
        feasibility_only=bare | again,
        x_norm=jnp.where(again, 0, new.x_norm),
        idle=jnp.where(again, 0, new.idle),
    )


def _step(problem: ScaledProblem, state: _State, error: Scalar) -> _State:
    """Choose between following, polishing and settling, and do it."""
    tol = tolerances(error)
    goal = LEAST_ERROR * epsilon(error)
    best = select(error < state.best.error, _Best(state.x, state.y, error), state.best)
    good = (best.error <= tol.gap) & (problem.tol is None)
    slow = state.steps >= _EASY_STEPS
    if state.inexact is not None:  # such a path may need more steps than its error shows
        good, slow = good & ~state.inexact, slow | state.inexact
    on_path = state.phase == _Phase.FOLLOW

    x_norm, residual = jnp.max(jnp.abs(problem.x)), jnp.sum(jnp.abs(problem.natural))
    gain = jnp.where(good, _GOOD_GAIN, _GAIN)
    advanced = on_path & ((error < gain * state.record) | (x_norm > _GROWTH * state.x_norm))
    converged = ~on_path & (residual < CONVERGING * state.residual)
    idle = jnp.where(advanced | converged, 0, state.idle + 1)
    exhausted = idle >= jnp.where(good, _GOOD_PATIENCE, PATIENCE)

    arrived = on_path & ((error <= state.threshold) | exhausted) & ~state.feasibility_only
    path_exhausted = state.path_exhausted | (on_path & (exhausted | (error <= goal)))
    patient = path_exhausted & ~good & ~exhausted & jnp.isfinite(residual)
    # Near a kink the first step may only find the active set, at a slightly larger residual.
    patient |= (idle == 1) & (residual < _SETBACK * state.residual) & (best.error < POLISH**2)
    polishing = (arrived | (~on_path & (converged | patient))) & ~state.feasibility_only
    # The Jacobian of a nonlinear F was taken off the path, so the way back takes a turn.
    following = ~polishing & ~path_exhausted & (on_path | problem.F.affine)
    slow |= idle >= _SLOW
    careful = ~good & (path_exhausted | slow | problem.is_far(x_norm / _VERY_FAR))
    plan = _Plan(following, polishing, careful)
    point, moved, polished, ray = _either_step(problem, state, plan)
    if (inexact := state.inexact) is not None:
        inexact |= _has_strayed(problem, state.point, point)

    leave = (point.kappa > 0) & following & (_is_out_of_range(problem, state.point) | ~moved)
    stuck = following & ~moved & ~leave
    phase = jnp.where(path_exhausted, _Phase.SETTLED, _Phase.FOLLOW)
    x, y = select(path_exhausted | stuck, (best.x, best.y), (point.x, point.y))
    x, y = select(polishing, polished, (x, y))
    return _State(
        x=x,
        y=y,
        point=point._replace(kappa=jnp.where(leave, -1, point.kappa)),
        best=best,
        ray=ray,
        phase=jnp.where(polishing | stuck, _Phase.POLISH, phase).astype(jnp.int32),
        path_exhausted=path_exhausted | stuck,
        feasibility_only=state.feasibility_only,
        threshold=jnp.where(arrived, jnp.maximum(POLISH * error, goal), state.threshold),
        record=jnp.where(advanced, jnp.minimum(error, state.record), state.record),
        x_norm=jnp.where(advanced, x_norm, state.x_norm),
        residual=jnp.where(
            stuck, jnp.inf, jnp.where(arrived | converged, residual, state.residual)
        ),
        idle=jnp.where(arrived | (~on_path & ~polishing), 0, idle),
        steps=state.steps + 1,
        inexact=inexact,
    )


def _has_strayed(problem: ScaledProblem, before: PathPoint, after: PathPoint) -> Array:
    """Whether F(x) − s has risen near a solution, and not by rounding. An exact step shrinks it."""
    old, new = (jnp.max(jnp.abs(p.y - net(p.s)) / problem.scale) for p in (before, after))
    size = jnp.max(jnp.abs(after.x * problem.scale))
    return (new > old) & (new > least_shift(new) * size) & (new < POLISH**2 * size)


def _stiffness(problem: ScaledProblem) -> Scalar:
    """‖|J||x|‖ / ‖x‖ in the softest part of the problem, and at most 1.

    A heavy slack makes the multipliers huge beside the rows of the constraints.
    """
    parts, size = gap.parts(problem), jnp.abs(problem.x)
    if size.dtype == jnp.float64:
        # Its shift is small enough, and keeps a huge solution from passing for a certificate.
        return jnp.ones((), size.dtype)
    terms, sizes = (
        jnp.max(jnp.where(parts, v[None], 0), axis=1) for v in (problem.magnitudes(size), size)
    )
    ratios = jnp.where((terms > 0) & (terms < sizes), terms / sizes, 1)
    return jnp.maximum(jnp.min(ratios), epsilon(size))


def _either_step(
    problem: ScaledProblem, state: _State, plan: _Plan
) -> tuple[PathPoint, Array, tuple[Vector, Vector], Vector]:
    """A step on the path and whether it moved, or x and y after a full smoothed Newton step.

    The two share their factorisation and its first solve, so lanes that differ cost no more.
    """
    following, polishing = plan.following & problem.active, plan.polishing & problem.active
    # A shift, like the one that a quick factorisation adds, must be small beside each row's terms.
    stiffness = _stiffness(problem)
    careful = plan.careful | (stiffness < _STIFF * epsilon(stiffness) ** 0.5)
    path = Path(problem, state.point, stiffness * least_shift(stiffness), careful)

    def smoothed() -> Newton:
        progress = Progress.of(problem, problem.noise(problem.block_terms()), problem.natural)
        mu = jnp.maximum(QUICK.mu(progress), jnp.finfo(state.x.dtype).tiny / epsilon(state.x))
        return Newton.of(problem, problem.y, mu, stiffness * QUICK.delta(progress), careful=careful)

    on_path = Newton(path.system, path.predictor_residual(), jnp.zeros(len(state.x), bool))
    newton = when(polishing, smoothed, on_path)
    solve = problem.jacobian.factorise(newton.system)
    first = solve(jnp.where(following | polishing, -newton.phi, 0))

    def polish() -> tuple[Vector, Vector]:
        x = state.x + newton.move(problem, first)
        return x, problem.F(x)

    stay = state.point, following
    point, moved = when(following, lambda: path.follow(solve, first, following), stay)
    polished = when(polishing, polish, (state.x, state.y))
    ray = state.ray
    if problem.F.affine:  # no other F has certificates
        far = following & problem.is_far(path.point.x)
        ray = when(far, lambda: path.ray(solve, far), ray)
    return select(moved, point, state.point), moved, polished, ray
