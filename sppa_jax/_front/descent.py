"""The proximal point method around the solver, which turns a stationary point into a minimum.

Each round solves the first-order conditions of f(x) + ½‖x − anchor‖²_W, and moves the centre to the
result if that is no higher. W is 0 where the problem is convex at the centre, so a convex problem
takes one round. Otherwise W covers the negative curvature and the anchor lies along it, and W grows
after each refusal, as in the Levenberg-Marquardt method. A game has no one objective to compare.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float, Int

from .._compat import Traced, isolated
from .._core.inspection import furthest_rows, no_rows
from .._core.judge import Evidence, Sensitivity
from .._core.judge.curvature import Curvature, Roles, negative_curvature
from .._core.problem import ScaledProblem
from .._core.tolerances import rounding, tolerances
from .._lanes import any_lane, rarely
from .._lanes.eager import front_jit, runs_now
from .._linear import batch_limit
from .._maps import Map, Matrix, Structure
from .._results.solution import Solution, Status
from .._util.arrays import Count, Scalar, Vector, all_finite, frozen, ratio, select
from .stages import Task, in_stages

# These took the fewest steps on the families of benchmarks/nonconvex.py.
_FIRST_DAMPING, _RELIEF, _PENALTY = 0.25, 4, 8  # W is so much of the stiffness; it falls, or rises
_MARGIN = 2  # W is at least so many times the negative curvature
_NUDGE = 0.05  # the anchor is at least this share of xⱼ from a saddle, or its square of max |x|
_SHARE = 20  # a round near a known point has this part of the solver's usual steps
_REFUSALS = 12  # in a row, after which W has grown beyond any use
_INEXPLICABLE = 100  # a rise in f of so many times what its slopes allow is f's own rounding
ROUNDS = 5  # the default budget, in those of the solver


class Model(eqx.Module):
    roles: Roles
    aux: Traced | None  # x ↦ (the objective, …); None for a game


class _Pulled(Map):
    """F(x) + weights·(x − anchor)."""

    F: Map
    weights: Vector
    anchor: Vector

    def __call__(self, x: Vector) -> Vector:
        return self.F(x) + self.weights * (x - self.anchor)

    def _jacobian(self, x: Vector) -> Matrix:
        J = self.F._jacobian(x)
        if not isinstance(J, BCOO):
            return J + jnp.diag(self.weights)
        rows, columns = jnp.asarray(J.indices).T  # a `Colouring` has each diagonal entry once
        values = J.data + jnp.where(rows == columns, self.weights[rows], 0)
        return BCOO((values, J.indices), shape=J.shape)

    @property
    def _structure(self) -> Structure:
        return self.F._structure


class _Point(NamedTuple):
    """An iterate, as the problem without a proximal term sees it."""

    x: Vector
    y: Vector
    residual: Scalar
    furthest_rows: Int[Array, " rows"]
    value: Scalar
    doubt: Scalar  # the rounding of `value`
    feasible: Bool[Array, ""]
    stiffness: Vector  # α
    curvature: Curvature


class _Run(NamedTuple):
    centre: _Point
    stiffness: Vector  # a decaying maximum of the centres' α, which vanishes at an inflection
    move: Vector  # that led to the centre
    damping: Scalar
    refusals: Count
    rounds: Count
    trial: Solution  # the last round's result, with the steps and the history of all
    pulled: Bool[Array, ""]  # whether W was positive in it
    known: Bool[Array, ""]  # whether any round has been solved
    over: Bool[Array, ""]


def descend(model: Model, task: Task) -> Solution:
    """A point that passes the second-order test and is no higher than a feasible start."""
    model, task = frozen((model, task))
    if task.x0.size == 0:
        return in_stages(task)
    if not runs_now((model, task)):
        return _in_a_loop(model, task)
    # Python's loop leaves each stage of the solver to be compiled when it is needed.
    run = _decide(model, task, _start(task))
    while not _all_over(run):
        run = _decide(model, task, _attempt(model, task, run))
    return run.trial


@front_jit
@isolated
def _in_a_loop(model: Model, task: Task) -> Solution:
    def turn(run: _Run) -> _Run:
        return _attempt(model, task, _decide(model, task, run))

    return lax.while_loop(lambda run: ~_all_over(run), turn, _start(task)).trial


def _all_over(run: _Run) -> Array:
    return ~any_lane(~run.over)


@front_jit
def _start(task: Task) -> _Run:
    x, count, no = task.problem.geometry.project(task.x0), jnp.int32(0), jnp.array(False)
    zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    centre = _Point(x, zeros, zero, no_rows(), zero, zero, no, zeros, Curvature.none(x))
    trial = dataclasses.replace(task.blank(), x=x, success=no)
    over = no if task.wanted is None else ~task.wanted
    return _Run(centre, zeros, zeros, zero + _FIRST_DAMPING, count, count, trial, no, no, over)


@front_jit
def _attempt(model: Model, task: Task, run: _Run) -> _Run:
    """Solve the next round's problem."""
    centre, (shift, direction), last = run.centre, run.centre.curvature, run.trial
    pulled = (shift > 0) | (run.refusals > 0)
    weights = jnp.maximum(_MARGIN * shift * centre.stiffness, run.damping * run.stiffness)
    weights = jnp.where(pulled & (model.roles.player >= 0), weights, 0)
    anchor = centre.x + _reach(model, run) * direction

    left, usual = task.max_steps - last.steps, task.solver.default_steps
    budget = jnp.where(
        run.known, usual // _SHARE * (1 + run.refusals), jnp.maximum(usual, left // 2)
    )
    F = _Pulled(task.problem.F, weights, anchor)
    problem = dataclasses.replace(task.problem, F=F, budget=jnp.minimum(budget, left))
    trial = in_stages(dataclasses.replace(task, problem=problem, x0=anchor, wanted=~run.over))
    history = None if last.history is None else _joined(last.history, last.steps, trial.history)
    trial = dataclasses.replace(trial, steps=last.steps + trial.steps, history=history)
    return select(run.over, run, run._replace(trial=trial, pulled=pulled, rounds=run.rounds + 1))


def _reach(model: Model, run: _Run) -> Scalar:
    """How far to go along the direction of negative curvature, as a multiple of it."""
    x, move, direction = map(jnp.abs, (run.centre.x, run.move, run.centre.curvature.direction))
    extent = jnp.max(x + move, where=model.roles.player >= 0, initial=0)
    sizes = jnp.maximum(x, _NUDGE * jnp.where(extent > 0, extent, 1))
    weights = ratio(direction, jnp.max(direction))
    reach = ratio(
        jnp.sum(jnp.maximum(move, _NUDGE * sizes) * weights), jnp.sum(direction * weights)
    )
    return reach / _PENALTY ** run.refusals.astype(reach.dtype)


def _joined(first: Float[Array, " steps"], steps: Count, second: Array | None) -> Array:
    assert second is not None
    return jnp.where(jnp.arange(len(first)) < steps, first, jnp.roll(second, steps))


@front_jit
def _decide(model: Model, task: Task, run: _Run) -> _Run:
    """Take or refuse the last round's result, and end the run if it is a minimum or hopeless."""
    centre, trial, first = run.centre, run.trial, run.rounds == 0
    limit = batch_limit(task.problem.F, task.x0, task.problem.linear)
    point = rarely(~run.over, lambda: _examine(model, task, trial), centre, limit=limit)
    convex = point.curvature.shift == 0
    taken = trial.success & (run.pulled | convex)
    lower = taken if model.aux is None else point.feasible & _no_higher(model, run, point)
    taken &= lower | ~centre.feasible
    nearer = point.feasible | ~(point.residual >= centre.residual)
    moves = first | (all_finite(point.y) & jnp.where(centre.feasible, lower, nearer))
    moves |= ~all_finite(centre.y)

    harder = _PENALTY * jnp.maximum(run.damping, _MARGIN * centre.curvature.shift)
    harder = jnp.maximum(harder, jnp.sqrt(_FIRST_DAMPING * run.damping))
    damping = jnp.where(run.pulled, jnp.where(taken, run.damping / _RELIEF, harder), run.damping)
    refusals = jnp.where(taken | first, 0, run.refusals + 1)
    moved = point, jnp.fmax(run.stiffness / _RELIEF, point.stiffness), point.x - centre.x
    centre, stiffness, move = select(moves, moved, (centre, run.stiffness, run.move))

    solved, spent = taken & ~run.pulled, jnp.maximum(trial.steps, run.rounds) >= task.max_steps
    failed = ~first & ~solved & (spent | (refusals >= _REFUSALS) | ~all_finite(centre.y))
    status = jnp.where(centre.curvature.shift > 0, Status.NONCONVEX, Status.STALLED)
    status = jnp.where(trial.success, status, trial.status)
    status = jnp.where(spent & (status != Status.NONFINITE), Status.MAX_STEPS, status)
    trial = select(failed, _failure(trial, centre, status), trial)
    known, over = run.known | run.trial.success, solved | failed
    new = _Run(
        centre, stiffness, move, damping, refusals, run.rounds, trial, run.pulled, known, over
    )
    return select(run.over, run, new)


def _examine(model: Model, task: Task, trial: Solution) -> _Point:
    problem, roles = task.problem, model.roles
    here = problem.at(problem.geometry.project(trial.x))
    evidence = Evidence(seen := ScaledProblem.afresh(problem, here))
    value = jnp.zeros((), here.x.dtype)
    if model.aux is not None:
        value = model.aux(here.x)[0].astype(value.dtype)
    terms = jnp.sum(jnp.abs(seen.x) * evidence.terms, where=roles.player >= 0)
    broken = jnp.max(evidence.errors[: roles.multipliers], initial=0)
    feasible = (trial.success | (broken <= tolerances(value).visible)) & jnp.isfinite(value)
    return _Point(
        here.x,
        here.y,
        problem.residual(here),
        furthest_rows(problem, here),
        value,
        rounding(here.x) * (jnp.abs(value) + terms),
        feasible,
        seen.scale**2,
        negative_curvature(evidence, roles, all_finite(here.y)),
    )


def _no_higher(model: Model, run: _Run, new: _Point) -> Array:
    """Whether f is no higher, but for rounding and for |λ|ᵀ|g − s| at the centre or a solution."""
    old, count = run.centre, model.roles.multipliers
    broken = jnp.abs(old.y) + jnp.where(run.trial.success, jnp.abs(new.y), 0)
    gained = jnp.sum((jnp.abs(new.x) * broken)[:count])
    step = jnp.abs(new.x - old.x)
    slopes = jnp.abs(old.y) + jnp.maximum(run.stiffness, new.stiffness) * step
    rise = new.value - old.value
    return (rise <= new.doubt + gained) | (rise > _INEXPLICABLE * jnp.sum(slopes * step))


def _failure(trial: Solution, centre: _Point, status: Array) -> Solution:
    return dataclasses.replace(
        trial,
        x=jnp.where(jnp.isfinite(centre.x), centre.x, 0),
        y=centre.y,
        status=status.astype(jnp.int32),
        success=jnp.array(False),
        residual=centre.residual,
        furthest_rows=centre.furthest_rows,
        **Sensitivity.of_failure(centre.x)._asdict(),
    )
