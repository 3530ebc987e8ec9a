"""The one outer loop. It owns the budget, the stop, the status and the best iterate."""

import abc
import dataclasses
from typing import ClassVar, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import Flag, Scalar, Vector, all_finite, frozen, select
from .._compat import isolated
from .._lanes import any_lane, run_loop
from .._linear import Jacobian, Method, batch_limit, check_method, linearise
from .._maps import Map
from .._sets import Geometry
from .._solution import Solution, Status
from .accuracy import is_degenerate

RUNNING = -1


class Problem(eqx.Module):
    """Everything that a method is asked to solve.

    `tol` bounds the residual; if it is None, the method's own relative test decides. `target_mu`
    asks for the point with x ∘ F(x) = target_mu²·e, and only `ShiftedSPPA` is
    given one. Under `vmap`, a lane that has finished may take a step with the others. `active` is
    then false, and the step should start no search or fallback that they would wait for.
    """

    F: Map
    geometry: Geometry
    tol: Scalar | None
    linear: Method = eqx.field(static=True)
    target_mu: Scalar | None = None
    active: Flag = True

    def jacobian(self, x: Vector) -> Jacobian:
        return linearise(self.F, x, self.linear)


class State(eqx.Module):
    """An iterate x and y = F(x). A method subclasses it to hold what else it carries."""

    x: Vector
    y: Vector


class Verdict(eqx.Module):
    """What a method makes of its iterate.

    Attributes:
        eligible: Whether the iterate may be accepted, if its residual is below `Problem.tol`.
            Without a `tol`, whether it passes the method's relative test.
        failure: The `Status` with which the method gives up, or `RUNNING`.
        certificate: The proof that goes with `Status.INFEASIBLE`.
    """

    eligible: Flag = True
    failure: Int[Array, ""] | int = RUNNING
    certificate: Vector | None = None


S = TypeVar("S", bound=State)
W = TypeVar("W")


class Solver(eqx.Module, Generic[S, W]):
    """A method: its state S, and the work W that examining an iterate hands on to the step.

    `linear` chooses how Newton systems are solved: "dense", "sparse", "krylov" or "auto".
    """

    linear: Method = eqx.field(static=True, default="auto", kw_only=True)

    default_tol: ClassVar[float | None]
    default_steps: ClassVar[int]

    def __check_init__(self) -> None:
        check_method(self.linear)

    @abc.abstractmethod
    def init(self, problem: Problem, x: Vector, y: Vector) -> S:
        """The state at the start x, where y = F(x)."""

    @abc.abstractmethod
    def examine(self, problem: Problem, state: S) -> tuple[Verdict, W]:
        """Judge the iterate."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: S, work: W) -> S:
        """Take one Newton step."""

    def admits(self, problem: Problem, state: S) -> Flag:
        """Whether a new state is sure to be eligible, where there is a `tol`.

        It is then accepted unexamined, which saves a Jacobian and frees its lane a turn earlier.
        """
        return False


class _Iterate(State):
    residual: Scalar


class _Run(eqx.Module):
    state: State
    residual: Scalar
    best: _Iterate
    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " steps"] | None
    certificate: Vector | None


@isolated
def drive(solver: Solver, problem: Problem, x0: Vector, max_steps: int, history: bool) -> Solution:
    """Run `solver` from `x0` for at most `max_steps` Newton steps. No derivative passes through."""
    if x0.size == 0:
        return _empty(problem, x0, max_steps, history)
    solver, problem, x0 = frozen((solver, problem, x0))
    return run_loop(
        start=lambda: _start(solver, problem, x0, max_steps, history),
        running=lambda run: run.status == RUNNING,
        advance=lambda run, busy: _advance(solver, problem, run, max_steps, busy),
        finish=lambda run: _finish(problem, run),
        limit=batch_limit(problem.F, x0, problem.linear),
    )


def _start(solver: Solver, problem: Problem, x0: Vector, max_steps: int, history: bool) -> _Run:
    y0 = problem.F(x0)
    # Only a nonlinear F can be undefined at the start and defined elsewhere.
    hopeless = ~all_finite(y0 if problem.F.affine else x0) | jnp.isnan(problem.geometry.lower).any()
    nan = jnp.array(jnp.nan, x0.dtype)
    run = _Run(
        solver.init(problem, x0, y0),
        problem.geometry.residual(x0, y0),
        _Iterate(jnp.where(jnp.isfinite(x0), x0, 0), y0, nan),
        jnp.where(hopeless, Status.NONFINITE, RUNNING).astype(jnp.int32),
        jnp.int32(0),
        jnp.full(max_steps + 1, nan) if history else None,
        jnp.zeros_like(x0) if problem.F.affine else None,
    )
    return _admit(solver, problem, run)


def _advance(solver: Solver, problem: Problem, run: _Run, max_steps: int, busy: Array) -> _Run:
    """Judge the iterate, and take a step unless that ends the run."""
    verdict, work = solver.examine(problem, run.state)
    status = jnp.where(run.steps >= max_steps, Status.MAX_STEPS, RUNNING)
    status = jnp.where(verdict.failure != RUNNING, verdict.failure, status)
    run = _record(problem, run, verdict.eligible, status)
    if verdict.certificate is not None:
        run = dataclasses.replace(run, certificate=verdict.certificate)
    active = run.status == RUNNING

    def step() -> State:
        return solver.step(dataclasses.replace(problem, active=active), run.state, work)

    state = lax.cond(busy | any_lane(active), step, lambda: run.state)
    residual = problem.geometry.residual(state.x, state.y)
    stepped = dataclasses.replace(run, state=state, residual=residual, steps=run.steps + 1)
    # The state of a finished run is not read again, so there is no need to restore it.
    return select(active, _admit(solver, problem, stepped), dataclasses.replace(run, state=state))


def _admit(solver: Solver, problem: Problem, run: _Run) -> _Run:
    if problem.tol is None:
        return run
    return _record(problem, run, solver.admits(problem, run.state), run.status)


def _record(problem: Problem, run: _Run, eligible: Flag, unsolved: Array) -> _Run:
    """Note the present iterate. The status becomes `unsolved` unless the iterate is a solution."""
    here = _Iterate(run.state.x, run.state.y, run.residual)
    finite = all_finite(here.x) & all_finite(here.y)
    solved = finite & eligible
    if problem.tol is not None:
        solved &= here.residual < problem.tol
    status = jnp.where(solved, Status.SOLVED, unsolved).astype(jnp.int32)
    return dataclasses.replace(
        run,
        best=select(solved | (finite & ~(here.residual >= run.best.residual)), here, run.best),
        status=jnp.where(run.status == RUNNING, status, run.status),
        history=None if run.history is None else run.history.at[run.steps].set(here.residual),
    )


def _finish(problem: Problem, run: _Run) -> Solution:
    x, y, residual = run.best.x, run.best.y, run.best.residual
    status = jnp.where(all_finite(y), run.status, jnp.int32(Status.NONFINITE))
    success = status == Status.SOLVED
    at_kink = is_degenerate(problem.F, problem.jacobian(x), problem.geometry, x, y)
    certificate = run.certificate
    if certificate is not None:
        certificate = jnp.where(status == Status.INFEASIBLE, certificate, 0)
    return Solution(
        x, y, status, success, residual, run.steps, success & at_kink, run.history, certificate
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
    )
