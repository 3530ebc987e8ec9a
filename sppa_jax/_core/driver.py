"""The one outer loop. It owns the budget, the scaling, the stop, the status and the best iterate.

A run alternates between the method's steps and reviews, in which `finish` and the judge take over.
A method goes on from an answer that they refuse.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._compat import isolated
from .._lanes import any_lane, per_platform, run_loop, when
from .._linear import batch_limit
from .._results.solution import Solution, Status
from .._util.arrays import Count, Flag, Scalar, Vector, all_finite, frozen, select
from .certificate import certify
from .finish import Answer, Finishing, finish
from .inspection import furthest_rows, logged, no_rows
from .judge import UNRESOLVED, Evidence
from .method import RUNNING, Schedule, Solver
from .problem import Iterate, Problem, ScaledProblem, Scaling
from .tolerances import rounding, tolerances

_IN_REVIEW = -2
_PATIENCE = 10  # steps before a method that has slowed is reviewed; it doubles with each refusal
_SHARPER = 1e-2  # or until its residual has fallen by this factor
_UNSETTLED = 4  # a backward error of so many roundings shows an active set that is not settled


class _Best(NamedTuple):
    """The iterate to return: the one of least residual, until the judge keeps one in reserve."""

    point: Iterate
    residual: Scalar
    error: Scalar  # the backward error of a reserve, and otherwise infinity


class _Review(NamedTuple):
    finishing: Finishing
    level: Scalar  # the relative residual at which the next one is due
    due: Count  # or the step
    wait: Count
    pending: Count  # the status that the run returns to if the answer is refused
    answered: Scalar  # the relative residual of the answer
    before: Scalar  # the error of the reserve when the review began
    doubtful: Bool[Array, ""]  # whether its correction shows it to be far off
    outdone: Bool[Array, ""]  # whether a far better point does, which cannot itself be accepted

    def reset(self, steps: Count) -> "_Review":
        """For a new attempt, of which earlier refusals say nothing."""
        level = jnp.full_like(self.level, tolerances(self.level).review)
        return self._replace(level=level, due=steps + 2 * _PATIENCE, wait=jnp.int32(_PATIENCE))


class _Run(eqx.Module):
    state: Iterate
    residual: Scalar
    best: _Best
    status: Count
    steps: Count
    scaling: Scaling | None
    review: _Review | None
    history: Float[Array, " steps"] | None
    certificate: Vector | None


@isolated
def drive(solver: Solver, problem: Problem, x0: Vector, max_steps: int, history: bool) -> Solution:
    """Run `solver` from `x0` for at most `max_steps` Newton steps. No derivative passes through."""
    if x0.size == 0:
        return _empty(problem, x0, max_steps, history)
    solver, problem, x0 = frozen((solver, problem, x0))
    limit, judged = batch_limit(problem.F, x0, problem.linear), _is_judged(problem)
    best, status, steps, trail, certificate, scaling = run_loop(
        start=lambda: _start(solver, problem, x0, max_steps, history),
        running=lambda run: (run.status == RUNNING, run.status == _IN_REVIEW),
        advance=lambda run, busy: _advance(solver, problem, run, max_steps, busy),
        review=(lambda run: _review(problem, run, max_steps)) if judged else None,
        finish=lambda run: (
            run.best,
            run.status,
            run.steps,
            run.history,
            run.certificate,
            run.scaling,
        ),
        limit=limit,
    )
    x, y = best.point.x, best.point.y
    status = jnp.where(all_finite(y), status, jnp.int32(Status.NONFINITE))
    success = status == Status.SOLVED
    if certificate is not None:
        certificate = jnp.where(status == Status.INFEASIBLE, certificate, 0)

    # Unless these are read, they are never even traced.
    member, like = (problem, best.point, scaling), (success, best.residual)
    at_kink, x_error = per_platform(lambda _: assess, like, member, limit=limit)
    x_error = jnp.where(success, x_error, jnp.inf)
    rows = when(~success, lambda: furthest_rows(problem, best.point), no_rows())
    outcome = status, success, best.residual, steps, success & at_kink
    return Solution(x, y, *outcome, trail, certificate, x_error, furthest_rows=rows)


def assess(member: tuple[Problem, Iterate, Scaling | None], _: Any = None) -> tuple[Array, Array]:
    """Whether a solution is degenerate, and its `x_error`."""
    problem, evidence = member[0], Evidence(*member)
    at_kink, (x_error, in_units) = evidence.is_degenerate(), evidence.forward_error()
    at_kink |= _is_judged(problem) & (in_units > UNRESOLVED)
    if _is_judged(problem) and problem.F._constant_offset:
        # On the right active set, Newton's method would have reached rounding.
        unsettled = evidence.backward_error() > _UNSETTLED * rounding(member[1].x)
        at_kink |= unsettled & ~jnp.all(problem.geometry.free)
    return at_kink, x_error


def _is_judged(problem: Problem) -> bool:
    return problem.tol is None and problem.target_mu is None


def _start(solver: Any, problem: Problem, x0: Vector, max_steps: int, history: bool) -> _Run:
    if isinstance(solver, Schedule) and not problem.F.affine:
        x0 = problem.geometry.project(x0)  # F may mean nothing outside the set
    here, scaling = problem.at(x0), None
    seen: Any = problem
    if isinstance(solver, Schedule):
        jacobian, follows = problem.jacobian(x0), solver.rescales and not problem.F.affine
        scaling = Scaling.unknown(problem, x0) if follows else Scaling.at(problem, here, jacobian)
        seen = ScaledProblem(problem, here, jacobian, scaling)
    # Only a nonlinear F can be undefined at the start and defined elsewhere.
    hopeless = (
        ~all_finite(here.y if problem.F.affine else x0) | jnp.isnan(problem.geometry.lower).any()
    )
    nan, inf = (jnp.full((), value, x0.dtype) for value in (jnp.nan, jnp.inf))
    zero, no = jnp.int32(0), jnp.array(False)
    review = _Review(Finishing.start(x0), inf, zero, zero, zero, inf, inf, no, no)
    state = solver.init(seen, x0, here.y)
    run = _Run(
        state,
        logged(problem, state, problem.residual(state), jnp.int32(0), True),
        _Best(Iterate(jnp.where(jnp.isfinite(x0), x0, 0), here.y), nan, inf),
        jnp.where(hopeless, Status.NONFINITE, RUNNING).astype(jnp.int32),
        jnp.int32(0),
        scaling,
        review.reset(zero) if _is_judged(problem) else None,
        jnp.full(max_steps + 1, nan) if history else None,
        jnp.zeros_like(x0) if problem.F.affine else None,
    )
    # Only a residual of 0 means anything before the problem is scaled.
    eligible = (
        problem.target_mu is None
        and scaling is not None
        and (problem.F.affine or _is_judged(problem))
    )
    return _note(problem, run, eligible, RUNNING, level=jnp.where(run.residual == 0, 0, inf))


def _advance(solver: Any, problem: Problem, run: _Run, max_steps: int, busy: Array) -> _Run:
    """Examine the iterate, and take a step unless that ends or pauses the run."""
    state, eligible = run.state, True
    seen: Any = problem
    if isinstance(solver, Schedule):
        assert run.scaling is not None
        jacobian, scaling = problem.jacobian(state.x), run.scaling
        if solver.rescales and not problem.F.affine:
            scaling = Scaling.at(problem, state, jacobian, scaling, solver.is_fresh(state))
            scaling = select(solver.keeps_scale(state), run.scaling, scaling)
        seen = ScaledProblem(problem, state, jacobian, scaling)
        run = dataclasses.replace(run, scaling=scaling)
        eligible = problem.target_mu is None or _is_central(seen, problem.target_mu)

    verdict, work = solver.examine(seen, state)
    status = jnp.where(run.steps >= max_steps, Status.MAX_STEPS, RUNNING)
    status = jnp.where(verdict.failure != RUNNING, verdict.failure, status)
    if verdict.rays is not None and isinstance(seen, ScaledProblem):
        proven, certificate = certify(seen, verdict.rays)
        run = dataclasses.replace(run, certificate=certificate)
        status = jnp.where(proven, Status.INFEASIBLE, status)
    run = _note(problem, run, eligible & verdict.eligible, status)
    active = run.status == RUNNING

    def step() -> Iterate:
        return solver.step(seen.where(active), state, work)

    new = lax.cond(busy | any_lane(active), step, lambda: state)
    residual = logged(problem, new, problem.residual(new), run.steps + 1, active)
    stepped = dataclasses.replace(run, state=new, residual=residual, steps=run.steps + 1)
    if run.review is not None and isinstance(solver, Schedule):
        afresh = solver.has_restarted(state, new) & jnp.isinf(run.best.error)
        review = select(afresh, run.review.reset(run.steps), run.review)
        stepped = dataclasses.replace(stepped, review=review)
    # Noting it now saves a Jacobian, and frees its lane a turn earlier.
    early = isinstance(solver, Schedule) and problem.target_mu is None
    return select(active, _note(problem, stepped, early, RUNNING), run)


def _is_central(problem: ScaledProblem, mu: Scalar) -> Bool[Array, ""]:
    """Whether x is the point of the central path that `target_mu` asks for."""
    terms = problem.block_terms()
    size = jnp.minimum(terms, problem.data.largest) + mu
    allowed = tolerances(terms).good * size / 2 + problem.noise(terms)
    return jnp.all(problem.blocks.norm1(problem.natural) <= allowed)


def _note(
    problem: Problem, run: _Run, eligible: Flag, unsolved: Array | int, level: Scalar | None = None
) -> _Run:
    """Note the method's iterate. The status becomes `unsolved`, unless it may be a solution."""
    here, review = Iterate(run.state.x, run.state.y), run.review
    finite = all_finite(here.x) & all_finite(here.y)
    better = finite & ~(run.residual >= run.best.residual) & jnp.isinf(run.best.error)
    status = jnp.asarray(unsolved, jnp.int32)
    if review is None:
        solved = finite & eligible & meets_tol(problem, here, run.residual, run.scaling)
        better, status = better | solved, jnp.where(solved, jnp.int32(Status.SOLVED), status)
    else:
        assert run.scaling is not None
        level = run.scaling.relative_residual(problem, here) if level is None else level
        ending = (status == Status.STALLED) | (status == Status.MAX_STEPS)
        slow = (run.steps >= review.due) | ending
        called = finite & (run.status == RUNNING) & (status != Status.INFEASIBLE)
        called &= (level <= review.level) | (slow & (level <= tolerances(level).hopeful))
        called = lax.optimization_barrier(called)
        review = review._replace(pending=status, answered=level)
        status = jnp.where(called, jnp.int32(_IN_REVIEW), _or_reserve(status, run.best))
    return dataclasses.replace(
        run,
        best=select(better, _Best(here, run.residual, run.best.error), run.best),
        status=jnp.where(run.status == RUNNING, status, run.status),
        review=review,
        history=None if run.history is None else run.history.at[run.steps].set(run.residual),
    )


def meets_tol(problem: Problem, here: Iterate, residual: Scalar, scaling: Scaling | None) -> Flag:
    if problem.tol is None:
        return True
    meets = (residual < problem.tol) & problem.F._meets_standard(problem, here.x, here.y)
    return meets if scaling is None else meets & scaling.resolves(problem, here.x)


def _or_reserve(status: Count, best: _Best) -> Count:
    """A method that gives up has still solved the problem, if there is a reserve."""
    return jnp.where((status != RUNNING) & (best.error < jnp.inf), jnp.int32(Status.SOLVED), status)


def _review(problem: Problem, run: _Run, max_steps: int) -> _Run:
    """One turn of finishing, which ends the run, goes on, or hands back to the method."""
    review, best = run.review, run.best
    assert review is not None

    reserve = jnp.where(best.error < review.before, best.point.x, run.state.x), best.error
    answer, active = Answer(run.state.x, run.residual, run.scaling), run.status == _IN_REVIEW
    ruling, finishing = lax.optimization_barrier(
        finish(problem.where(active), review.finishing, answer, reserve, run.steps < max_steps)
    )
    new = active & (review.finishing.steps > 0)
    ruling = ruling._replace(
        residual=logged(problem, ruling.point, ruling.residual, run.steps, new)
    )
    tol, over = tolerances(answer.x), ruling.over
    kept = ruling.solved | (ruling.error < best.error)
    outdone = ruling.settled & ~kept & (ruling.residual < best.residual / 2)
    outdone = review.outdone | (outdone & (best.error > 10 * rounding(answer.x)))
    doubtful = (review.doubtful | ruling.doubtful) & ~ruling.singular
    best = select(kept, _Best(ruling.point, ruling.residual, ruling.error), best)
    best = best._replace(error=jnp.where(over & (doubtful | outdone), jnp.inf, best.error))

    # If neither the method nor a whole review gains on the reserve, the problem allows no better.
    slowed = (2 * _SHARPER * review.answered > review.level) & (2 * best.error > review.before)
    reserved = best.error < jnp.inf
    solved = ruling.solved | (over & reserved & ((best.error <= tol.good) | slowed))
    status = jnp.where(over, _or_reserve(review.pending, best), _IN_REVIEW)
    steps = run.steps + ruling.stepped.astype(jnp.int32)
    wait = jnp.where(over & ~reserved, 2 * review.wait, review.wait)
    level = jnp.minimum(_SHARPER * review.answered, review.level)
    return dataclasses.replace(
        run,
        best=best,
        status=jnp.where(solved, Status.SOLVED, status).astype(jnp.int32),
        steps=steps,
        review=review._replace(
            finishing=finishing,
            level=jnp.where(over, jnp.where(level > 0, level, -1), review.level),
            due=steps + jnp.where(reserved, _PATIENCE, wait),
            wait=wait,
            before=jnp.where(over, best.error, review.before),
            doubtful=doubtful & ~over,
            outdone=outdone & ~over,
        ),
        history=None if run.history is None else run.history.at[run.steps].set(ruling.residual),
    )


def _empty(problem: Problem, x: Vector, max_steps: int, history: bool) -> Solution:
    """The solution of a problem without variables."""
    zero = jnp.zeros((), x.dtype)
    return Solution(
        x,
        x,
        status=jnp.int32(Status.SOLVED),
        success=jnp.array(True),
        residual=zero,
        steps=jnp.int32(0),
        degenerate=jnp.array(False),
        history=jnp.full(max_steps + 1, jnp.nan, x.dtype).at[0].set(0) if history else None,
        certificate=x if problem.F.affine else None,
        x_error=zero,
        furthest_rows=no_rows(),
    )
