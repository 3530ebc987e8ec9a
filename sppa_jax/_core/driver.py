"""The one outer loop. It owns the budget, the scaling, the stop, the status and the best iterate.

A run alternates between the method's steps and reviews, in which `finish` and the judge take over.
A method goes on from an answer that they refuse.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compat import isolated
from .._lanes import any_lane, run_loop, when
from .._linear import batch_limit
from .._results.solution import Solution, Status
from .._util.arrays import Count, Flag, Scalar, Vector, all_finite, frozen, select
from .certificate import certify
from .finish import Finishing, Outcome, finish
from .inspection import furthest_rows, logged, no_rows
from .judge import Evidence, Sensitivity, sensitivity
from .method import RUNNING, Schedule, Solver
from .problem import Iterate, Problem, ScaledProblem, Scaling
from .tolerances import rounding, tolerances

_IN_REVIEW = -2
_PATIENCE = 10  # steps before a method that has slowed is reviewed; it doubles with each refusal
_SHARPER = 1e-2  # or until its residual has fallen by this factor


class _Best(NamedTuple):
    """The iterate to return: the one of least residual, until the judge accepts one."""

    point: Iterate
    residual: Scalar
    shortfall: Scalar  # as in `Ruling`


class _Review(NamedTuple):
    finishing: Finishing
    level: Scalar  # the relative residual at which the next one is due
    due: Count  # or the step
    wait: Count
    pending: Count  # the status that the run returns to if the answer is refused
    answered: Scalar  # the relative residual of the answer
    before: Scalar  # the best shortfall when the review began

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
    sensitivity: Sensitivity | None  # its `x_error` is NaN until it is known
    history: Float[Array, " steps"] | None
    certificate: Vector | None

    def phases(self) -> tuple[Array, Array]:
        """Whether it waits for a step, and whether for a review."""
        waits = self.status == _IN_REVIEW
        if self.sensitivity is not None:
            waits |= (self.status == Status.SOLVED) & jnp.isnan(self.sensitivity.x_error)
        return self.status == RUNNING, waits


@isolated
def drive(
    solver: Solver, problem: Problem, x0: Vector, max_steps: int, history: bool, assess: bool
) -> Solution:
    """Run `solver` from `x0` for at most `max_steps` Newton steps. No derivative passes through.

    Only with `assess` do `degenerate`, `x_error` and `unique` mean anything.
    """
    solver, problem, x0 = frozen((solver, problem, x0))
    best, status, steps, trail, certificate, found = run_loop(
        start=lambda: _start(solver, problem, x0, max_steps, history, assess),
        phases=_Run.phases,
        turn=lambda run, *flags: _turn(solver, problem, run, max_steps, *flags),
        finish=lambda r: (r.best, r.status, r.steps, r.history, r.certificate, r.sensitivity),
        reviews=assess or problem.is_judged,
        limit=batch_limit(problem.F, x0, problem.linear),
    )
    if not problem.recover and isinstance(solver, Schedule):
        status = jnp.where(status == Status.STALLED, jnp.int32(Status.NOT_RECOVERED), status)
    status = jnp.where(all_finite(best.point.y), status, jnp.int32(Status.NONFINITE))
    success, failure = status == Status.SOLVED, Sensitivity.of_failure(x0)
    if certificate is not None:
        certificate = jnp.where(status == Status.INFEASIBLE, certificate, 0)
    found = failure if found is None else select(success, found, failure)
    rows = when(~success, lambda: furthest_rows(problem, best.point), no_rows())
    outcome = best.point.x, best.point.y, status, success, best.residual, steps, found.degenerate
    return Solution(*outcome, trail, certificate, found.x_error, None, rows, found.unique)


def _follows(solver: Solver, problem: Problem) -> bool:
    """Whether the scaling follows the Jacobian from step to step."""
    return isinstance(solver, Schedule) and solver.rescales and not problem.F.affine


def _start(
    solver: Solver, problem: Problem, x0: Vector, max_steps: int, history: bool, assess: bool
) -> _Run:
    if isinstance(solver, Schedule) and not problem.F.affine:
        x0 = problem.geometry.project(x0)  # F may mean nothing outside the set
    here, scaling = problem.at(x0), None
    seen: Any = problem
    if isinstance(solver, Schedule):
        jacobian, follows = problem.jacobian(x0), _follows(solver, problem)
        scaling = Scaling.unknown(problem, x0) if follows else Scaling.at(problem, here, jacobian)
        seen = ScaledProblem(problem, here, jacobian, scaling)
    # Only a nonlinear F can be undefined at the start and defined elsewhere.
    hopeless = ~all_finite(here.y if problem.F.affine else x0)
    hopeless |= jnp.isnan(problem.geometry.lower).any()
    nan, inf = (jnp.full((), value, x0.dtype) for value in (jnp.nan, jnp.inf))
    zero, state = jnp.int32(0), solver.init(seen, x0, here.y)
    review = _Review(Finishing.at(x0), inf, zero, zero, zero, inf, inf)
    run = _Run(
        state,
        nan,
        _Best(Iterate(jnp.where(jnp.isfinite(x0), x0, 0), here.y), nan, inf),
        jnp.where(hopeless, Status.NONFINITE, RUNNING).astype(jnp.int32),
        zero,
        scaling,
        review.reset(zero) if problem.is_judged else None,
        Sensitivity.of_failure(x0)._replace(x_error=nan) if assess else None,
        jnp.full(max_steps + 1, nan) if history else None,
        jnp.zeros_like(x0) if problem.F.affine else None,
    )
    return _moved(problem, run, state, True)


def _turn(
    solver: Solver, problem: Problem, run: _Run, max_steps: int, reviewing: Flag, busy: Flag
) -> _Run:
    """A step or a review. Where F must be linearised and scaled afresh, the two share that."""
    state, shared = run.state, None

    def under_review() -> Iterate:
        if run.review is None:
            return run.best.point
        x = problem.geometry.project(run.review.finishing.x)
        return problem.at(jnp.where(run.status == Status.SOLVED, run.best.point.x, x))

    def either(review: Any, step: Any) -> Any:
        return step() if reviewing is False else lax.cond(reviewing, review, step)

    if _follows(solver, problem):
        assert isinstance(solver, Schedule) and run.scaling is not None
        here = either(under_review, lambda: Iterate(state.x, state.y))
        jacobian, last = problem.jacobian(here.x), jnp.where(reviewing, 0, run.scaling.by_block)
        scaling = Scaling.at(problem, here, jacobian, last, solver.is_fresh(state))
        scaling = select(
            solver.keeps_scale(state) & jnp.logical_not(reviewing), run.scaling, scaling
        )
        shared = ScaledProblem(problem, here, jacobian, scaling)

    def review() -> _Run:
        seen = shared or ScaledProblem.afresh(problem, under_review(), run.scaling)
        return _review(seen.where(run.phases()[1]), run, max_steps)

    def step() -> _Run:
        seen = shared or problem
        if shared is None and run.scaling is not None:
            seen = ScaledProblem(problem, state, problem.jacobian(state.x), run.scaling)
        return _advance(solver, problem, seen, run, max_steps, busy)

    return either(review, step)


def _advance(
    solver: Solver,
    problem: Problem,
    seen: Problem | ScaledProblem,
    run: _Run,
    max_steps: int,
    busy: Flag,
) -> _Run:
    """Examine the iterate, and take a step unless that ends or pauses the run."""
    state, (examined, work) = run.state, solver.examine(seen, run.state)
    status = jnp.where(run.steps >= problem.steps_allowed(max_steps), Status.MAX_STEPS, RUNNING)
    status = jnp.where(examined.failure != RUNNING, examined.failure, status)
    eligible, natural = examined.eligible, None
    if isinstance(seen, ScaledProblem):
        run, natural = dataclasses.replace(run, scaling=seen.scaling), seen.natural
        eligible = problem.target_mu is None or _is_central(seen, problem.target_mu)
        if examined.rays is not None and problem.recover:
            proven, certificate = certify(seen, examined.rays)
            run = dataclasses.replace(run, certificate=certificate)
            status = jnp.where(proven, Status.INFEASIBLE, status)
    run = _decided(problem, run, eligible, status, natural)
    active = run.status == RUNNING

    def step() -> Iterate:
        return solver.step(seen.where(active), state, work)

    new = lax.cond(busy | any_lane(active), step, lambda: state)
    stepped = _moved(problem, dataclasses.replace(run, steps=run.steps + 1), new, active)
    if isinstance(solver, Schedule) and problem.target_mu is None:
        if run.review is not None and problem.recover:
            afresh = solver.has_restarted(state, new) & jnp.isinf(run.best.shortfall)
            review = select(afresh, run.review.reset(run.steps), run.review)
            stepped = dataclasses.replace(stepped, review=review)
        # Deciding now saves a Jacobian, and frees its lane a turn earlier.
        stepped = _decided(problem, stepped, True, RUNNING)
    return select(active, stepped, run)


def _is_central(problem: ScaledProblem, mu: Scalar) -> Array:
    """Whether x is the point of the central path that `target_mu` asks for."""
    terms = problem.block_terms()
    size = jnp.minimum(terms, problem.data.largest) + mu
    allowed = tolerances(terms).central * size / 2 + problem.noise(terms)
    return jnp.all(problem.blocks.norm1(problem.natural) <= allowed)


def _moved(problem: Problem, run: _Run, state: Iterate, active: Flag) -> _Run:
    """The run at the method's new iterate."""
    residual = logged(problem, state, problem.residual(state), run.steps, active)
    better = all_finite(state.x) & all_finite(state.y) & ~(residual >= run.best.residual)
    better &= jnp.isinf(run.best.shortfall)
    best = select(better, _Best(Iterate(state.x, state.y), residual, run.best.shortfall), run.best)
    history = None if run.history is None else run.history.at[run.steps].set(residual)
    return dataclasses.replace(run, state=state, residual=residual, best=best, history=history)


def _decided(
    problem: Problem,
    run: _Run,
    eligible: Flag,
    unsolved: Array | int,
    natural: Vector | None = None,
) -> _Run:
    """The run with the status `unsolved`, unless the method's iterate may be a solution."""
    here, review, best = Iterate(run.state.x, run.state.y), run.review, run.best
    finite, status = all_finite(here.x) & all_finite(here.y), jnp.asarray(unsolved, jnp.int32)
    if review is None:
        solved = finite & eligible & meets_tol(problem, here, run.residual, run.scaling)
        best = select(solved, _Best(here, run.residual, best.shortfall), best)
        status = jnp.where(solved, jnp.int32(Status.SOLVED), status)
    else:
        assert run.scaling is not None
        level = run.scaling.relative_residual(problem, here, natural)
        slow = (run.steps >= review.due) | (status == Status.STALLED) | (status == Status.MAX_STEPS)
        called = finite & (status != Status.INFEASIBLE)
        called &= (level <= review.level) | (slow & (level <= tolerances(level).hopeful))
        called = lax.optimization_barrier(called)
        review = review._replace(finishing=Finishing.at(here.x), pending=status, answered=level)
        status = jnp.where(called, jnp.int32(_IN_REVIEW), _or_accepted(status, best))
    status = jnp.where(run.status == RUNNING, status, run.status)
    return dataclasses.replace(run, best=best, status=status, review=review)


def meets_tol(problem: Problem, here: Iterate, residual: Scalar, scaling: Scaling | None) -> Flag:
    if problem.tol is None:
        return True
    meets = residual < problem.tol
    meets &= problem.standard is None or problem.standard.meets_tol(problem, here)
    return meets if scaling is None else meets & scaling.resolves(problem, here.x)


def _or_accepted(status: Count, best: _Best) -> Count:
    """A method that gives up has still solved the problem, if the judge has accepted a point."""
    return jnp.where((status != RUNNING) & (best.shortfall <= 1), jnp.int32(Status.SOLVED), status)


def _review(seen: ScaledProblem, run: _Run, max_steps: int) -> _Run:
    """One turn of finishing, and the sensitivity of an x that ends the run."""
    evidence, concluded, ruling = Evidence(seen), run.status == Status.SOLVED, None
    careful = run.review is None or run.review.finishing.exact
    newton = evidence.newton(careful, concluded | (evidence.error <= rounding(seen.x)))
    if run.review is not None:
        finishing, residual = run.review.finishing, seen.given.residual(seen.here)
        finishing = finishing._replace(residual=jnp.where(concluded, 0, finishing.residual))
        may_step = (run.steps < seen.given.steps_allowed(max_steps)) & ~concluded
        outcome, following = lax.optimization_barrier(
            finish(evidence, newton, finishing, residual, may_step)
        )
        new = seen.active & (finishing.steps > 0) & ~concluded
        residual, ruling = logged(seen.given, seen.here, residual, run.steps, new), outcome.ruling
        run = select(concluded, run, _reviewed(run, seen.here, residual, outcome, following))
        concluded |= outcome.final
    if run.sensitivity is None:
        return run
    wanted = concluded & seen.active
    found = when(wanted, lambda: sensitivity(evidence, newton, ruling, wanted), run.sensitivity)
    return dataclasses.replace(run, sensitivity=found)


def _reviewed(
    run: _Run, here: Iterate, residual: Scalar, outcome: Outcome, finishing: Finishing
) -> _Run:
    """The run after a turn of finishing, which ends it, goes on, or hands back to the method."""
    review, shortfall, over = run.review, outcome.ruling.shortfall, outcome.over
    assert review is not None
    kept = shortfall <= jnp.minimum(run.best.shortfall, 1)
    best = select(kept, _Best(here, residual, shortfall), run.best)
    # If neither the method nor a whole review gains on an accepted x, the problem allows no better.
    slowed = (2 * _SHARPER * review.answered > review.level) & (2 * best.shortfall > review.before)
    accepted = best.shortfall <= 1
    solved = over & accepted & ((best.shortfall == 0) | slowed)
    status = jnp.where(over, _or_accepted(review.pending, best), _IN_REVIEW)
    steps = run.steps + outcome.stepped.astype(jnp.int32)
    wait = jnp.where(over & ~accepted, 2 * review.wait, review.wait)
    level = jnp.minimum(_SHARPER * review.answered, review.level)
    return dataclasses.replace(
        run,
        best=best,
        status=jnp.where(outcome.final | solved, Status.SOLVED, status).astype(jnp.int32),
        steps=steps,
        review=review._replace(
            finishing=finishing,
            level=jnp.where(over, jnp.where(level > 0, level, -1), review.level),
            due=steps + jnp.where(accepted, _PATIENCE, wait),
            wait=wait,
            before=jnp.where(over, best.shortfall, review.before),
        ),
        history=None if run.history is None else run.history.at[run.steps].set(residual),
    )
