"""A cone program as its optimality conditions, and their solution as the program's."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool

from .._front import solve as front
from .._lanes.eager import front_jit, is_eager
from .._linear import Method
from .._maps import Map, matvec
from .._results.solution import Solution, Status, report
from .._sets import Cone
from .._solvers.interior.method import InteriorPoint
from .._util.arrays import Flag
from .._util.checks import as_data, check_flag, check_options, check_shape
from . import _convexity
from ._boost import Pairs, boost, boosted, first_rows, paired_entries
from ._inputs import Program, dense_if_small, normalise
from ._ordering import elimination_order
from ._rescaling import solve_rescaled
from ._saddle import LARGEST_DENSE, balanced, conditions, with_scales
from ._solution import ConicSolution, as_start

_DEFAULT_SOLVER = InteriorPoint()
_NEGLIGIBLE = 1e-3  # a half of a certificate with this share of its margin may be only its error


def solve(
    P: Any,
    c: Any,
    A: Any,
    b: Any,
    *,
    zero: int = 0,
    nonneg: int = 0,
    soc: Iterable[int] = (),
    semidefinite: Iterable[int] = (),
    exp: int = 0,
    power: Iterable[float] = (),
    throw: bool = False,
    **options: Any,
) -> ConicSolution:
    """Minimise ½xᵀPx + cᵀx subject to s = b − Ax in a product of cones.

    `x`, `s`, `z` and `objective` are differentiable in P, c, A and b. A failed solve has zero
    derivatives.

    Args:
        P: Symmetric positive semidefinite, with both triangles, or None for a linear objective.
        c: The linear part of the objective.
        A: The constraint matrix. Like P it is dense, JAX sparse or SciPy sparse.
        b: The right-hand side; +inf switches off an inequality, or on its axis a second-order
            cone. `A` and `b` may both be None.
        zero: How many rows are equations. They come first.
        nonneg: How many inequalities follow.
        soc: The sizes of the second-order cones that follow, each with its axis first.
        semidefinite: The orders of the semidefinite cones that follow, packed as in `Cone`.
        exp: How many exponential cones follow.
        power: The exponents of the power cones that come last.
        throw: Whether a failure raises, under `jit` too.
        **options: Those of `sppa_jax.solve`. The default `solver` is `InteriorPoint()`, and `x0`
            is an earlier `ConicSolution`, or x and z joined.
    """
    cones = {"nonneg": nonneg, "soc": soc, "semidefinite": semidefinite, "exp": exp, "power": power}
    check_options("conic.solve", options, ("zero", *cones, "x0", *front.OPTIONS))
    linear = getattr(options.get("solver") or _DEFAULT_SOLVER, "linear", None)
    if linear == "auto" and is_eager((P, c, A, b, options)):
        P, A = dense_if_small(P, A, LARGEST_DENSE)
    program, cone = normalise(P, c, A, b, zero, **cones)
    if isinstance(options.get("x0"), ConicSolution):
        options["x0"] = as_start(options["x0"])
    if (x0 := as_data("x0", options.get("x0"), on_host=True)) is not None:
        check_shape("x0", x0, (cone.size,), f"x and z joined have {cone.size} entries")
    known = _convexity.is_known(program.P)
    if P is not None and known:
        _convexity.require_convex(program.P)
    solution = solve_checked(program, cone, True if known else None, options)
    return report(solution, solution.status, check_flag("throw", throw))


def solve_checked(
    program: Program, cone: Cone, convex: bool | None, options: dict[str, Any]
) -> ConicSolution:
    position, pairs = elimination_order(program, cone), paired_entries(program.A, cone)
    return run(program, cone, position, convex, options, pairs)


@front_jit
def run(
    program: Program,
    cone: Cone,
    position: Any,
    convex: Flag | None,
    options: dict[str, Any],
    pairs: Pairs | None = None,
) -> ConicSolution:
    """The program's solution. P is tested unless `convex` is given.

    The cones of a sparse A are boosted only with its `pairs`.
    """
    P, c, A, b = program
    P = None if P is None else _convexity.symmetric_part(P)
    convex = _convexity.is_convex(P) if convex is None else convex
    solver = _DEFAULT_SOLVER if options.get("solver") is None else options["solver"]
    options = options | {"solver": solver}
    linear: Method = getattr(solver, "linear", "auto")
    position = position if isinstance(solver, InteriorPoint) and linear == "auto" else None
    program, unused = _without_unused(Program(P, c, A, b), cone)
    # NaN makes a program that is not convex fail at once, and so have zero derivatives.
    stated = program._replace(c=jnp.where(convex, c, jnp.nan))
    F, x0 = _conditions(stated, cone, position, linear), options.pop("x0", None)
    request = front.prepare(F, cone, x0, (), **options)
    if _may_rescale(request):
        solution = _rescaled(stated, cone, pairs, position, request)
    else:
        solution = _interpret(program, front.answer(request))
    status = jnp.where(convex, solution.status, jnp.int32(Status.NONCONVEX))
    s = jnp.where(unused, jnp.inf, solution.s)
    return eqx.tree_at(lambda old: (old.s, old.status), solution, (s, status))


def _conditions(program: Program, cone: Cone, position: Array | None, linear: Method) -> Map:
    return balanced(conditions(program, cone, position, linear), cone, linear)


def _may_rescale(request: front.Request) -> bool:
    """A budget would be overspent, and a residual would be measured in other units."""
    free = request.problem.recover and request.problem.tol is None and request.given_steps is None
    return free and isinstance(request.solver, InteriorPoint) and request.x0.size > 0


def _rescaled(
    program: Program,
    cone: Cone,
    pairs: Pairs | None,
    position: Array | None,
    request: front.Request,
) -> ConicSolution:
    """The derivative is taken where the program was solved, since rounding spoils it elsewhere."""
    found, beta, scales = solve_rescaled(program, cone, pairs, position, request)
    program = boosted(program, cone, pairs, beta)
    F = with_scales(conditions(program, cone, position, request.solver.linear), scales)
    request = dataclasses.replace(request, problem=dataclasses.replace(request.problem, F=F))
    solution = _interpret(program, front.answer(request, found))
    rows = first_rows(cone, len(program.c))
    s, z = boost(solution.s, rows, 1 / beta), boost(solution.z, rows, beta)
    return dataclasses.replace(solution, s=s, z=z)


def _without_unused(program: Program, cone: Cone) -> tuple[Program, Bool[Array, " m"]]:
    """The program with s = (1, 0, …) in each cone whose axis has b = +inf, and those axes."""
    P, c, A, b = program
    blocks, n = cone._blocks(), len(c)
    off = blocks.spread(blocks.head(jnp.pad(b, (n, 0))) == jnp.inf)
    has_axis = cone._geometry(b.dtype).second_order[blocks.owner]
    off, axis = (off & has_axis)[n:], blocks.is_head[n:]
    return Program(P, c, _without_rows(A, off), jnp.where(off, axis.astype(b.dtype), b)), off & axis


def _without_rows(A: Any, off: Bool[Array, " m"]) -> Any:
    if not isinstance(A, BCOO):
        return jnp.where(off[:, None], 0, A)
    if not len(off):
        return A
    off = off.at[A.indices[:, 0]].get(mode="clip")
    return BCOO((jnp.where(off, 0, A.data), A.indices), shape=A.shape)


def _interpret(program: Program, solution: Solution) -> ConicSolution:
    n, success = len(program.c), solution.success
    assert solution.certificate is not None
    x, z, s = solution.x[:n], solution.x[n:], solution.y[n:]

    # The conditions have no solution if d = (ray, farkas) has cᵀray + bᵀfarkas < 0. Each half is
    # a certificate if its own term is negative, and infeasibility is the stronger statement.
    _, c, A, b = lax.stop_gradient(program)
    ray, farkas = solution.certificate[:n], solution.certificate[n:]
    descent, conflict = -jnp.sum(c * ray), -jnp.sum(b * farkas)
    proven = solution.status == Status.INFEASIBLE
    infeasible = proven & (conflict > _NEGLIGIBLE * descent)
    unbounded = proven & ~infeasible
    ray = jnp.where(unbounded, ray / descent, 0)
    farkas = jnp.where(infeasible, farkas / conflict, 0)

    objective = _objective(program, x, z, success)
    return ConicSolution(
        x=jnp.where(proven, ray, x),
        s=jnp.where(proven, -matvec(A, ray), s),
        z=jnp.where(proven, farkas, z),
        objective=jnp.where(proven, jnp.where(infeasible, jnp.inf, -jnp.inf), objective),
        status=jnp.where(unbounded, jnp.int32(Status.UNBOUNDED), solution.status),
        success=success,
        residual=solution.residual,
        steps=solution.steps,
        history=solution.history,
        degenerate=solution.degenerate,
        x_error=solution.x_error,
        unique=solution.unique,
    )


@jax.custom_jvp
def _objective(program: Program, x: Array, z: Array, success: Bool[Array, ""]) -> Array:
    """½xᵀPx + cᵀx, with the derivative of the optimal value."""
    return _value(program, x)


@_objective.defjvp
def _objective_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem: only the data move the Lagrangian.

    Unlike the chain rule through x, it gives a subgradient where x has no derivative.
    """
    program, x, z, success = primals
    x, z = jnp.where(success, x, 0), jnp.where(success, z, 0)

    def lagrangian(program: Program) -> Array:
        return _value(program, x) + jnp.sum(z * (matvec(program.A, x) - program.b))

    _, slope = jax.jvp(lagrangian, (program,), tangents[:1])
    return _objective(*primals), jnp.where(success, slope, 0)


def _value(program: Program, x: Array) -> Array:
    return jnp.sum(x * (program.c if program.P is None else program.c + matvec(program.P, x) / 2))
