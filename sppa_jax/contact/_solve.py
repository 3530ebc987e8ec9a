"""The two front doors of frictional contact."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._arrays import Vector
from .._checks import check_flag, check_options, check_shape, check_vector, positive_scalar
from .._compat import is_traced
from .._eager import front_jit
from .._maps import Affine
from .._sets import Cone
from .._solution import Solution, report
from .._solve import OPTIONS, solve
from .._solvers import ShiftedSPPA
from .._solvers.proximal import ProximalSPPA
from ._bodies import respond
from ._inputs import check_friction, count_contacts, read_contacts
from ._law import Coulomb


def solve_coulomb(
    W: Any, q: Any, friction: Any, x0: Any = None, *, dim: int = 3, **options: Any
) -> Solution:
    """Find reactions r and velocities u = Wr + q that obey Coulomb's law at every contact.

    A contact owns `dim` consecutive entries, normal first. It separates (r = 0, u_N ≥ 0), sticks
    (u = 0, ‖r_T‖ ≤ friction·r_N) or slides (u_N = 0, r_T = −friction·r_N·u_T/‖u_T‖).

    In the result `x` is r and `y` is u. Both are differentiable in W, q and `friction`, from the
    right where that is 0. `residual` is the largest ‖r − project(r − û)‖ over the friction cones,
    with û = u + (friction·‖u_T‖, 0).

    Args:
        W: The Delassus matrix: dense, JAX sparse or SciPy sparse. It may be singular, and need not
            be exactly symmetric.
        q: The velocities without reactions.
        friction: The coefficient, zero or positive: a scalar or one for each contact.
        x0: The reactions to start from, such as those of the last time step.
        dim: 2 or 3.
        **options: `solver`, `tol`, `max_steps`, `grad_smoothing`, `history` and `throw`, as in
            `solve`.
    """
    W, q, friction, x0 = read_contacts(dim, {"W": W}, {"q": q, "friction": friction}, x0)
    count = count_contacts("q", q, dim)
    check_shape("W", W, (len(q), len(q)), f"`q` has {len(q)} entries")
    if x0 is not None:
        check_shape("x0", x0, q.shape, f"`q` has {len(q)} entries")
    law = Coulomb(Affine(W, q), check_friction(friction, count), dim)
    throw, options = _read_options(options, q)
    solution = _solve(law, x0, options)
    return report(solution, solution.status, throw)


def solve_coulomb_global(
    M: Any, H: Any, f: Any, w: Any, friction: Any, x0: Any = None, *, dim: int = 3, **options: Any
) -> Solution:
    """`solve_coulomb` for bodies that move by Mv = Hr + f, with contact velocities u = Hᵀv + w.

    In the result `x` is r and `y` is u, differentiable in M, H, f, w and `friction`. Sparse data
    stay sparse: v is eliminated if M is block diagonal with small blocks, and solved for otherwise.

    Args:
        M: The mass matrix, which must be invertible: dense, JAX sparse or SciPy sparse.
        H: One row for each degree of freedom and `dim` columns for each contact, dense or sparse.
        f: The momenta without reactions.
        w: The contact velocities of bodies at rest.
        friction: The coefficient, zero or positive: a scalar or one for each contact.
        x0: The reactions to start from.
        dim: 2 or 3.
        **options: As in `solve_coulomb`.
    """
    M, H, f, w, friction, x0 = read_contacts(
        dim, {"M": M, "H": H}, {"f": f, "w": w, "friction": friction}, x0
    )
    count = count_contacts("w", w, dim)
    check_vector("f", f)
    check_shape("M", M, (len(f), len(f)), f"`f` has {len(f)} entries")
    check_shape("H", H, (len(f), len(w)), f"`f` has {len(f)} entries and `w` has {len(w)}")
    if x0 is not None:
        check_shape("x0", x0, w.shape, f"`w` has {len(w)} entries")
    friction = check_friction(friction, count)
    throw, options = _read_options(options, w)
    if count == 0:
        response, start = Affine(jnp.zeros((0, 0), w.dtype), w), None
    else:
        r0 = jnp.zeros_like(w) if x0 is None else x0
        response, start = respond(M, H, f, w, r0, getattr(options["solver"], "linear", "auto"))
    solution = _solve(Coulomb(response, friction, dim), start, options)
    return report(solution, solution.status, throw)


def _read_options(options: dict[str, Any], like: Array) -> tuple[bool, dict[str, Any]]:
    """`throw`, and the options for `solve`."""
    check_options("A contact solve", options, ("dim", *OPTIONS))
    options = dict(options)
    solver = options.get("solver")
    # The default's equation, on the schedule that friction needs.
    if solver is None or isinstance(solver, ShiftedSPPA):
        options["solver"] = ProximalSPPA(linear=getattr(solver, "linear", "auto"))
    # As arrays these compile once for all values, but can be checked only here.
    if options.get("tol") is not None:
        options["tol"] = positive_scalar("tol", options["tol"], like.dtype)
    smoothing = options.pop("grad_smoothing", 0)
    checked = positive_scalar("grad_smoothing", smoothing, like.dtype, or_zero=True)
    if is_traced(smoothing) or smoothing != 0:
        options["grad_smoothing"] = checked
    return check_flag("throw", options.pop("throw", False)), options


@front_jit
def _solve(law: Coulomb, start: Vector | None, options: dict[str, Any]) -> Solution:
    """`solve`, from and to reactions. Being traced, it leaves the report to its caller."""
    x0 = None if start is None else law.variables(lax.stop_gradient(start))
    cones = Cone([law.contacts.dim] * len(law.contacts.friction), free=law.contacts.free)
    solution = solve(law, cones, x0, **options)
    ok, columns = solution.success, law.contacts.columns
    # A failed solve returns a finite x, whatever the friction was.
    reactions = _only_if(ok, jnp.where(jnp.isfinite(columns), columns, 0) * solution.x)
    velocities = _only_if(ok, law.response(reactions))
    free = law.contacts.free
    rows = jnp.maximum(jnp.asarray(solution.furthest_rows) - free, -1)
    return dataclasses.replace(
        solution, x=reactions[free:], y=velocities[free:], furthest_rows=rows
    )


def _only_if(ok: Bool[Array, ""], value: Vector) -> Vector:
    """`value`, with no derivative in a failed lane, even one that is NaN."""
    return jnp.where(ok, value, lax.stop_gradient(value))
