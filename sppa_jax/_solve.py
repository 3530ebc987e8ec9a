"""The front door: check, normalise, iterate, attach derivatives, report."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ._arrays import is_concrete, select
from ._checks import check_count, check_flag, positive_scalar
from ._compat import is_traced
from ._core.driver import drive
from ._core.method import Solver
from ._core.problem import Problem
from ._eager import front_jit, is_eager
from ._implicit import BasePoint, attach
from ._inputs import normalise
from ._sets import Set
from ._solution import Solution, report
from ._solvers import ShiftedSPPA, compiled

# The keywords of `solve` that the models pass on.
OPTIONS = ("solver", "tol", "max_steps", "grad_smoothing", "history", "throw")


def solve(
    F: Callable[..., Any],
    cone: Set,
    x0: Any = None,
    *,
    args: tuple[Any, ...] = (),
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    grad_smoothing: ArrayLike = 0.0,
    history: bool = False,
    throw: bool = False,
) -> Solution:
    """Find x in the cone K with F(x) in its dual and ⟨x, F(x)⟩ = 0.

    The result's `x` and `y` are differentiable, in every mode and to any order, in whatever F
    depends on and in the bounds of a `Box`. A failed solve has zero derivatives.

    Args:
        F: `Affine`, `Tensor`, or any callable or equinox module that supports forward mode. It is
            called as `F(x, *args)`.
        cone: A `Cone`, `Box`, `ConvexSet` or `Product`.
        x0: The start. By default, the point of the set nearest to 0.
        args: Further arguments of F: any pytrees.
        solver: The method. By default, `ShiftedSPPA()`.
        tol: Success means `residual < tol`. With None, it means that x solves the problem to
            about rounding, row by row. The paper's solvers then use 1e-6.
        max_steps: The most Newton steps to take. The default depends on the solver.
        grad_smoothing: If positive, x is still exact but its derivative is that of the solution of
            x ∘ F(x) = grad_smoothing²·e, which has no kinks.
        history: Whether to record the residual after each step.
        throw: Whether a failure raises, under `jit` too. Otherwise it is reported in `status`,
            with a `SolveWarning` outside JAX transformations.
    """
    request = prepare(F, cone, x0, args, solver, tol, max_steps, grad_smoothing, history)
    solution = None
    if request.suits_kernel and is_eager(request):
        solution = unless_failed(by_kernel(request))
    solution = _solve(request) if solution is None else solution
    return report(solution, solution.status, check_flag("throw", throw))


class Request(eqx.Module):
    """The arguments of `solve`, checked and in the form that the core takes."""

    solver: Solver
    problem: Problem
    x0: Float[Array, " n"]
    smoothing: Float[Array, ""] | None
    max_steps: int = eqx.field(static=True)
    history: bool = eqx.field(static=True)

    @property
    def suits_kernel(self) -> bool:
        return not self.history and compiled.suits(self.solver, self.problem, self.x0)


def prepare(
    F: Callable[..., Any],
    cone: Set,
    x0: Any,
    args: tuple[Any, ...],
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    grad_smoothing: ArrayLike = 0.0,
    history: bool = False,
) -> Request:
    F, geometry, x0 = normalise(F, cone, x0, args)
    solver = ShiftedSPPA() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"`solver` must be an instance such as ShiftedSPPA(), but got {solver!r}.")
    tol = solver.default_tol if tol is None else tol
    tol = None if tol is None else positive_scalar("tol", tol, x0.dtype)
    max_steps = solver.default_steps if max_steps is None else max_steps
    max_steps = check_count("max_steps", max_steps, least=0)
    smoothing = positive_scalar("grad_smoothing", grad_smoothing, x0.dtype, or_zero=True)
    if not is_traced(grad_smoothing) and grad_smoothing == 0:
        smoothing = None
    else:
        geometry.require_smoothing("`grad_smoothing`")
    problem = Problem(F, geometry, tol, solver.linear)
    return Request(solver, problem, x0, smoothing, max_steps, check_flag("history", history))


@eqx.filter_jit
def by_kernel(request: Request) -> Solution:
    """What the compiled kernel solves alone. If that is all, the driver is never compiled."""
    solver, problem, x0 = request.solver, request.problem, request.x0
    return compiled.attempt(solver, problem, x0, request.max_steps, True)


def unless_failed(solution: Solution) -> Solution | None:
    return (
        solution if is_concrete(solution.success) and np.asarray(solution.success).all() else None
    )


@front_jit
def _solve(request: Request) -> Solution:
    solver, problem, x0, smoothing = request.solver, request.problem, request.x0, request.smoothing
    if request.suits_kernel:
        solution = compiled.attempt(solver, problem, x0, request.max_steps)
    else:
        solution = drive(solver, problem, x0, request.max_steps, request.history)
    if x0.size == 0:
        return solution
    if smoothing is None:
        point = BasePoint(solution.x, solution.y, solution.success, None)
        x, y = attach(problem.F, problem.geometry, point, problem.linear)
        return dataclasses.replace(solution, x=x, y=y)

    # Unless a derivative is taken, nothing below reaches the result and JAX drops it.
    smoothing = jnp.maximum(lax.stop_gradient(smoothing), jnp.finfo(x0.dtype).tiny ** 0.5)
    central = dataclasses.replace(problem, tol=None, target_mu=smoothing)
    near = drive(ShiftedSPPA(), central, solution.x, ShiftedSPPA.default_steps, False)
    # Where the central path has no point, the smoothed rule is applied at the solution itself.
    x, y = select(near.success, (near.x, near.y), (solution.x, solution.y))
    point = BasePoint(x, y, solution.success, smoothing)
    x, y = _graft(
        (solution.x, solution.y), attach(problem.F, problem.geometry, point, problem.linear)
    )
    return dataclasses.replace(solution, x=x, y=y)


@jax.custom_jvp
def _graft(value: Any, donor: Any) -> Any:
    """`value`, with the derivative of `donor`."""
    return value


@_graft.defjvp
def _graft_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _graft(*primals), tangents[1]
