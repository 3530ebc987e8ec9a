"""The proximal point method around the solver, which turns a stationary point into a minimum.

Each round solves the first-order conditions of f(x) + ½‖x − anchor‖²_W, and moves the centre to the
result if that is no higher. W is 0 where the problem is convex at the centre, so a convex problem
takes one round. Otherwise W covers the negative curvature and the anchor lies along it, and W grows
after each refusal, as in the Levenberg-Marquardt method. A game has no one objective to compare.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float, Int

from .._compat import Traced, isolated
from .._core.inspection import furthest_rows, no_rows
from .._core.judge import Evidence, Sensitivity
from .._core.judge.curvature import Curvature, Roles, negative_curvature
from .._core.problem import ScaledProblem, Scaling
from .._core.scaling import ruiz
from .._core.tolerances import rounding, tolerances
from .._lanes import any_lane, rarely
from .._lanes.eager import front_jit, runs_now
from .._linear import batch_limit
from .._maps import Map, Matrix, Structure
from .._results.solution import Solution, Status
from .._util.arrays import Count, Scalar, Vector, all_finite, frozen, ratio, select
from .stages import Task, in_stages

# W begins as this share of the stiffness. It rises faster than it falls, since a refused round
# costs several taken ones.
_FIRST_DAMPING, _RELIEF, _PENALTY = 0.25, 4, 8
_MARGIN = 2  # W is so many times the negative curvature, and a round doubles x's part along it
_NUDGE = 0.05  # the anchor is at least this share of xⱼ from a saddle, or its square of max |x|
_WARM_DIVISOR = 20  # a round after the first solved one has the solver's usual steps over this
_REFUSALS = 12  # in a row, after which W has grown beyond any use
# Terms of order 1 may cancel inside f. A rise within their rounding is put down to them, if it is
# so many times what the slopes of f allow.
_INEXPLICABLE = 100
BUDGET_FACTOR = 5  # on the solver's default steps


class Model(eqx.Module):
    roles: Roles
    outputs: Traced  # x ↦ (the objective or the players' costs, the user's aux)
    game: bool = eqx.field(static=True)
    eps: float = eqx.field(static=True)  # of the coarsest type in them, or 0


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
    stiffness: Vector  # each variable's scale α, about |Hⱼⱼ|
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
    warm: Bool[Array, ""]  # whether any round has been solved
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
    short = usual // _WARM_DIVISOR * (1 + run.refusals)
    budget = jnp.where(run.warm, short, jnp.maximum(usual, left // 2))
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
    distances = jnp.maximum(move, _NUDGE * sizes)
    reach = ratio(jnp.sum(distances * weights), jnp.sum(direction * weights))
    return reach / _PENALTY ** run.refusals.astype(reach.dtype)


def _joined(first: Float[Array, " steps"], steps: Count, second: Array | None) -> Array:
    assert second is not None
    return jnp.where(jnp.arange(len(first)) < steps, first, jnp.roll(second, steps))


@front_jit
def _decide(model: Model, task: Task, run: _Run) -> _Run:
    """Take or refuse the last round's result, and end the run if it is a minimum or hopeless."""
    limit = batch_limit(task.problem.F, task.x0, task.problem.linear)
    point = rarely(~run.over, lambda: _examine(model, task, run.trial), run.centre, limit=limit)
    taken, moves = _acceptance(model, run, point)
    new = _damped(run, taken)._replace(warm=run.warm | run.trial.success)
    stiffness = jnp.fmax(run.stiffness / _RELIEF, point.stiffness)
    moved = new._replace(centre=point, stiffness=stiffness, move=point.x - run.centre.x)
    return select(run.over, run, _ended(task, select(moves, moved, new), taken & ~run.pulled))


def _acceptance(model: Model, run: _Run, point: _Point) -> tuple[Array, Array]:
    """Whether the round has done its job, and whether its result is the better centre."""
    centre, defined = run.centre, jnp.isfinite(point.value) & all_finite(point.y)
    solved = run.trial.success & defined & (run.pulled | (point.curvature.shift == 0))
    if model.game:
        taken = lower = solved
    else:
        lower = point.feasible & _no_higher(model, run, point)
        taken = solved & (lower | ~centre.feasible)
        taken |= run.pulled & centre.feasible & lower & (point.value < centre.value - point.doubt)
    nearer = point.feasible | ~(point.residual >= centre.residual)
    better = defined & jnp.where(centre.feasible, lower, nearer)
    return taken, better | (run.rounds == 0) | ~all_finite(centre.y)


def _damped(run: _Run, taken: Array) -> _Run:
    harder = _PENALTY * jnp.maximum(run.damping, _MARGIN * run.centre.curvature.shift)
    harder = jnp.maximum(harder, jnp.sqrt(_FIRST_DAMPING * run.damping))
    damping = jnp.where(run.pulled, jnp.where(taken, run.damping / _RELIEF, harder), run.damping)
    refusals = jnp.where(taken | (run.rounds == 0), 0, run.refusals + 1)
    return run._replace(damping=damping, refusals=refusals)


def _ended(task: Task, run: _Run, solved: Array) -> _Run:
    centre, trial = run.centre, run.trial
    spent = jnp.maximum(trial.steps, run.rounds) >= task.max_steps
    failed = spent | (run.refusals >= _REFUSALS) | ~all_finite(centre.y)
    failed &= (run.rounds > 0) & ~solved
    status = jnp.where(centre.curvature.shift > 0, Status.NONCONVEX, Status.STALLED)
    status = jnp.where(spent, Status.MAX_STEPS, status)
    status = jnp.where(trial.status == Status.NOT_RECOVERED, trial.status, status)
    failure = _failure(trial, centre, jnp.where(all_finite(centre.y), status, Status.NONFINITE))
    return run._replace(trial=select(failed, failure, trial), over=solved | failed)


def _examine(model: Model, task: Task, trial: Solution) -> _Point:
    problem, roles = task.problem, model.roles
    here = problem.at(problem.geometry.project(trial.x))
    jacobian, blocks = problem.jacobian(here.x), problem.geometry.blocks
    # At a saddle such as that of xy, neither the diagonal nor F suggests a scale.
    plain = ruiz(jnp.ones(blocks.count, here.x.dtype), jacobian.largest_terms, blocks, sweeps=8)
    seen = ScaledProblem(problem, here, jacobian, Scaling.at(problem, here, jacobian, plain))
    evidence = Evidence(seen)
    value = jnp.asarray(sum(jax.tree.leaves(model.outputs(here.x)[0])), here.x.dtype)
    terms = jnp.sum(jnp.abs(seen.x) * evidence.terms, where=roles.player >= 0)
    broken = jnp.max(evidence.errors[: roles.multipliers], initial=0)
    feasible = (trial.success | (broken <= tolerances(value).visible)) & jnp.isfinite(value)
    curvature = negative_curvature(evidence, roles, all_finite(here.y))
    if model.game:  # W must outweigh the players' coupling too, or a saddle would attract
        coupling = jnp.max(seen.magnitudes(jnp.asarray(roles.player >= 0, value.dtype)))
        curvature = curvature._replace(shift=jnp.where(curvature.shift > 0, coupling, 0))
    return _Point(
        here.x,
        here.y,
        problem.residual(here),
        furthest_rows(problem, here),
        value,
        max(rounding(here.x), model.eps) * (jnp.abs(value) + terms),
        feasible,
        seen.scale**2,
        curvature,
    )


def _no_higher(model: Model, run: _Run, new: _Point) -> Array:
    """Whether f is no higher, but for rounding and for |λ|ᵀ|g − s| at the centre or a solution."""
    old, count = run.centre, model.roles.multipliers
    broken = jnp.abs(old.y) + jnp.where(run.trial.success, jnp.abs(new.y), 0)
    allowed = new.doubt + jnp.sum((jnp.abs(new.x) * broken)[:count])
    step, rise = jnp.abs(new.x - old.x), new.value - old.value
    slopes = jnp.abs(old.y) + jnp.maximum(run.stiffness, new.stiffness) * step
    noise = (rise <= rounding(step)) & (rise > _INEXPLICABLE * jnp.sum(slopes * step))
    return (rise <= allowed) | noise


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
