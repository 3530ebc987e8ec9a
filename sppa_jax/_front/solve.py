"""The front door: check, normalise, iterate, attach derivatives, report."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._compat import Traced, is_traced, saved
from .._core.coarse import Coarse, as_written
from .._core.driver import drive
from .._core.inspection import advice, inspect
from .._core.method import Solver
from .._core.problem import Problem
from .._lanes.eager import front_jit, is_eager
from .._results.explain import remember
from .._results.solution import Solution, Status, report
from .._sets import Set
from .._sets.layout import Layout
from .._solvers import ShiftedSPPA
from .._util.arrays import Scalar, Vector, select
from .._util.checks import check_count, check_flag, positive_scalar
from .implicit import BasePoint, attach, evaluate_at, graft
from .inputs import normalise
from .stages import Task, in_stages

# The keywords of `solve` that the models pass on, and those that describe a user's own function.
OPTIONS = (
    "solver", "fallback", "recover", "tol", "max_steps", "grad_smoothing", "history", "verbose",
    "throw",
)  # fmt: skip
FUNCTION_OPTIONS = ("has_aux", "sparsity", "psd")


def solve(
    F: Callable[..., Any],
    cone: PyTree[Set],
    x0: Any = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    sparsity: Any = None,
    psd: bool = False,
    solver: Solver | None = None,
    fallback: Solver | None = None,
    recover: bool = True,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    grad_smoothing: ArrayLike = 0.0,
    history: bool = False,
    verbose: bool = False,
    throw: bool = False,
) -> Solution:
    """Find x in the cone K with F(x) in its dual and ⟨x, F(x)⟩ = 0.

    The result's `x`, `y` and `aux` are differentiable, in every mode and to any order, in whatever
    F depends on and in the bounds of a `Box`. A failed solve has zero derivatives. If F holds a
    `custom_vjp`, they have first derivatives in reverse mode.

    Args:
        F: `Affine`, `Tensor`, or any callable or equinox module that JAX can differentiate in
            either mode. It is called as `F(x, *args)`.
        cone: A `Cone`, `Box`, `ConvexSet` or `Product`, or a pytree of them. x0, x and F(x) then
            have that structure.
        x0: The start. By default, the point of the set nearest to 0.
        args: Further arguments of F: any pytrees.
        has_aux: Whether F returns a pair, whose second part the result holds as `aux`.
        sparsity: The pattern of F's Jacobian, as a sparse matrix or a Boolean array, or "auto" to
            detect it. Steps and derivatives then use sparse factorisations.
        psd: A promise that F's Jacobian is symmetric positive semidefinite, as for `Affine`.
        solver: The method. By default, `ShiftedSPPA()`.
        fallback: A second method, such as `Homotopy()`, to run from x0 if the first gives up.
        recover: Whether restarts and the search for a certificate follow a first attempt that
            fails. Without them the program compiles sooner under `jit`, and such a solve ends
            `NOT_RECOVERED`. Outside `jit` they are compiled only when they are needed.
        tol: Success means `residual < tol`. With None, it means that x solves the problem to
            about rounding, row by row. The paper's solvers then use 1e-6.
        max_steps: The most Newton steps for each method. The default depends on the method.
        grad_smoothing: If positive, x is still exact but its derivative is that of the solution of
            x ∘ F(x) = grad_smoothing²·e, which has no kinks.
        history: Whether to record the residual after each step of the first method.
        verbose: Whether to print a line for each step, under `jit` too.
        throw: Whether a failure raises, under `jit` too, which adds a host callback. Otherwise it
            is reported in `status`, with a `SolveWarning` outside JAX transformations.
    """
    function = {"has_aux": has_aux, "sparsity": sparsity, "psd": psd}
    request = prepare(
        F, cone, x0, args, solver, fallback, recover, tol, max_steps, grad_smoothing, history,
        verbose, **function,
    )  # fmt: skip
    solution = answer(request)
    return report(solution, solution.status, check_flag("throw", throw), request.advice)


class Request(eqx.Module):
    """The arguments of `solve`, checked and in the form that the core takes."""

    solver: Solver
    fallback: Solver | None
    problem: Problem
    x0: Vector
    smoothing: Scalar | None
    aux: Traced | None
    layout: Layout = eqx.field(static=True)
    given_steps: int | None = eqx.field(static=True)
    history: bool = eqx.field(static=True)
    coarse: Coarse | None = None

    def advice(self) -> str:
        return advice(self.problem, self.x0)

    def task(self, solver: Solver, wanted: Array | None = None) -> Task:
        """The run of `solver`, which is the fallback if it is only `wanted` at times."""
        tol = self.problem.tol
        if tol is None and solver.default_tol is not None:
            tol = jnp.asarray(solver.default_tol, self.x0.dtype)
        problem = dataclasses.replace(self.problem, tol=tol, linear=solver.linear)
        steps = solver.default_steps if self.given_steps is None else self.given_steps
        return Task(solver, problem, self.x0, steps, self.history and wanted is None, wanted)


def prepare(
    F: Callable[..., Any],
    cone: PyTree[Set],
    x0: Any,
    args: tuple[Any, ...],
    solver: Solver | None = None,
    fallback: Solver | None = None,
    recover: bool = True,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    grad_smoothing: ArrayLike = 0.0,
    history: bool = False,
    verbose: bool = False,
    **function: Any,
) -> Request:
    F, geometry, x0, layout, aux, coarse = normalise(F, cone, x0, args, **function)
    for name, method in {"solver": solver, "fallback": fallback}.items():
        if not isinstance(method, Solver | None):
            raise TypeError(f"`{name}` must be an instance such as Homotopy(), but got {method!r}.")
        if method is not None:
            method.check_set(geometry)
    solver = ShiftedSPPA() if solver is None else solver
    tol = solver.default_tol if tol is None else tol
    tol = None if tol is None else positive_scalar("tol", tol, x0.dtype)
    if coarse is not None and tol is not None:
        F, coarse = coarse.F, None  # `tol` bounds the residual of F as it is written
    max_steps = None if max_steps is None else check_count("max_steps", max_steps, least=0)
    smoothing = positive_scalar("grad_smoothing", grad_smoothing, x0.dtype, or_zero=True)
    if not is_traced(grad_smoothing) and grad_smoothing == 0:
        smoothing = None
    else:
        geometry.require_smoothing("`grad_smoothing`")
    names = layout if check_flag("verbose", verbose) else None
    problem = Problem(
        F, geometry, tol, solver.linear, names, recover=check_flag("recover", recover)
    )
    history = check_flag("history", history)
    return Request(
        solver, fallback, problem, x0, smoothing, aux, layout, max_steps, history, coarse
    )


def search(request: Request, run: Callable[[Task], Solution] = in_stages) -> Solution:
    """The solver's result, or else the fallback's. It is a vector, and has no derivative."""
    solution = run(request.task(request.solver))
    if request.fallback is None:
        return solution
    second = run(request.task(request.fallback, _gave_up(solution)))
    return select(_gave_up(solution), _better(solution, second), solution)


def answer(request: Request, found: Solution | None = None) -> Solution:
    """The result for the caller. A model may have `found` it by a `search` of its own."""
    solution = _solve(request, found)
    if is_eager(request):
        remember(solution, functools.partial(inspect, request.problem, request.layout))
    return solution


@front_jit
def _solve(request: Request, found: Solution | None) -> Solution:
    solution = saved(search(request) if found is None else found)
    x, y = solution.x, solution.y
    if request.x0.size:
        if request.coarse is not None:
            solution = saved(as_written(request.coarse, request.problem, solution))
        x, y = _differentiable(request, dataclasses.replace(solution, y=y))
        y = y if request.coarse is None else graft(solution.y, y)
    aux = None if request.aux is None else evaluate_at(request.aux, x, solution.success)
    layout = request.layout
    solution = _by_entries(layout, solution) if layout.packed else solution
    return dataclasses.replace(solution, x=layout.split(x), y=layout.split(y), aux=aux)


def _by_entries(layout: Layout, solution: Solution) -> Solution:
    """The rows and the certificate as they are in the matrices, and not in the packed vector."""
    rows, proof = solution.furthest_rows, solution.certificate
    entries = jnp.asarray(np.unique(layout.places(), return_index=True)[1], rows.dtype)
    rows = jnp.where(rows < 0, rows, entries[rows])
    proof = None if proof is None else layout.split(proof)
    return dataclasses.replace(solution, furthest_rows=rows, certificate=proof)


def _gave_up(solution: Solution) -> Array:
    return ~solution.success & (solution.status != Status.INFEASIBLE)


def _better(first: Solution, second: Solution) -> Solution:
    """The second result if it is final or nearer, with the steps of both."""
    wins = ~_gave_up(second) | (second.residual < first.residual)
    chosen = select(wins, dataclasses.replace(second, history=first.history), first)
    return dataclasses.replace(chosen, steps=first.steps + second.steps)


def _differentiable(request: Request, solution: Solution) -> tuple[Vector, Vector]:
    """x and y, with their derivatives attached."""
    problem, smoothing, exact = request.problem, request.smoothing, (solution.x, solution.y)
    problem = dataclasses.replace(problem, geometry=problem.geometry.smoothed())
    derive = functools.partial(attach, problem.F, problem.geometry, linear=problem.linear)
    if smoothing is None:
        return derive(BasePoint(*exact, solution.success, None))

    # Unless a derivative is taken, nothing below reaches the result and JAX drops it.
    smoothing = jnp.maximum(lax.stop_gradient(smoothing), jnp.finfo(smoothing.dtype).tiny ** 0.5)
    central = dataclasses.replace(problem, tol=None, verbose=None, target_mu=smoothing)
    near = drive(ShiftedSPPA(), central, solution.x, ShiftedSPPA.default_steps, False, False)
    # Where the central path has no point, the smoothed rule is applied at the solution itself.
    x, y = saved(select(near.success, (near.x, near.y), exact))
    return graft(exact, derive(BasePoint(x, y, solution.success, smoothing)))
