"""Frictional contact in local and in global form."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._compat import is_traced
from .._front.solve import OPTIONS, solve
from .._lanes.eager import front_jit
from .._maps import Affine
from .._results.explain import narrate
from .._results.solution import Solution, report
from .._solvers import ShiftedSPPA
from .._solvers.proximal import ProximalSPPA
from .._util.arrays import Vector, is_concrete
from .._util.checks import check_flag, check_options, check_shape, check_vector, positive_scalar
from ._bodies import respond
from ._diagnosis import Diagnosis
from ._inputs import check_by_row, count_rows, read_contacts
from ._law import Contacts, Coulomb
from ._rows import Rows, add_diagonal, masked


def solve_coulomb(
    W: Any,
    q: Any,
    friction: Any,
    x0: Any = None,
    *,
    dim: int = 3,
    free: int = 0,
    nonneg: int = 0,
    compliance: Any = 0.0,
    **options: Any,
) -> Solution:
    """Find reactions r and velocities u = Wr + q that obey joints, limits and Coulomb's law.

    The rows are `free` joints (u = 0), then `nonneg` limits (0 ≤ r ⊥ u ≥ 0), then contacts of `dim`
    rows each, normal first. A contact separates (r = 0, u_N ≥ 0), sticks (u = 0,
    ‖r_T/friction‖ ≤ r_N) or slides (u_N = 0, r_T = −r_N·friction²·u_T/‖friction·u_T‖).

    Args:
        W: The Delassus matrix: dense, JAX sparse or SciPy sparse. It may be singular, and need not
            be exactly symmetric.
        q: The velocities without reactions. +inf in a limit's row or a contact's normal row marks
            an unused slot, whose other data are not read.
        friction: The coefficients, zero or positive: a scalar, one for each contact, or of shape
            (contacts, dim − 1) or (1, dim − 1) for one in each direction. A zero switches its
            direction off.
        x0: The reactions to start from, such as those of the last time step.
        dim: The rows of a contact, from 2 to 6. In space, 3 resist sliding, 4 spinning too, and 6
            rolling as well.
        free: The number of joint rows.
        nonneg: The number of limits.
        compliance: Zero or positive, a scalar or one for each row. It is added to W's diagonal.
        **options: `solver`, `fallback`, `recover`, `tol`, `max_steps`, `grad_smoothing`, `history`,
            `verbose` and `throw`, as in `solve`.

    Returns:
        A `Solution` whose `x` is r and whose `y` is u, which includes compliance·r. An unused slot
        has r = 0 and u = (+inf, 0, …). Both are differentiable in W, q, `friction` and
        `compliance`, from the right where one of the last two is 0. `residual` is the largest
        ‖r − project(r − û)‖ over the joints, limits and friction cones, with
        û = u + (‖friction·u_T‖, 0), in units that make each cone round at its largest coefficient.
    """
    rigid = _is_zero(compliance)
    W, q, friction, compliance, x0 = read_contacts(
        {"W": W}, {"q": q, "friction": friction, "compliance": compliance}, x0
    )
    rows = count_rows("q", q, free, nonneg, dim)
    check_shape("W", W, (len(q), len(q)), f"`q` has {len(q)} entries")
    check_by_row("q", q, rows, friction, compliance, x0)
    throw, options = _read_options(options, q)
    model = _Model(Affine(W, q), q, friction, None if rigid else compliance, rows)
    solution, advice = _answer(model, x0, options)
    return report(solution, solution.status, throw, advice)


def solve_coulomb_global(
    M: Any,
    H: Any,
    f: Any,
    w: Any,
    friction: Any,
    x0: Any = None,
    *,
    dim: int = 3,
    free: int = 0,
    nonneg: int = 0,
    compliance: Any = 0.0,
    **options: Any,
) -> Solution:
    """`solve_coulomb` for bodies that move by Mv = Hr + f, with u = Hᵀv + w.

    Sparse data stay sparse: v is eliminated if M is block diagonal with small blocks, and solved
    for otherwise.

    Args:
        M: The mass matrix, which must be invertible: dense, JAX sparse or SciPy sparse.
        H: The transposed constraint Jacobian, dense or sparse: a row for each degree of freedom,
            and a column for each entry of u.
        f: The momenta without reactions.
        w: u for bodies at rest. +inf in a limit's row or a contact's normal row marks an unused
            slot, whose other data are not read.
        friction: As in `solve_coulomb`.
        x0: The reactions to start from.
        dim: The rows of a contact, from 2 to 6.
        free: The number of joint rows, which come first.
        nonneg: The number of limits, which come between the joints and the contacts.
        compliance: Zero or positive, a scalar or one for each row. u gains compliance·r.
        **options: As in `solve_coulomb`.

    Returns:
        A `Solution` whose `x` is r and whose `y` is u, differentiable in M, H, f, w, `friction` and
        `compliance`. The velocities of the bodies are M⁻¹(Hr + f).
    """
    rigid = _is_zero(compliance)
    M, H, f, w, friction, compliance, x0 = read_contacts(
        {"M": M, "H": H}, {"f": f, "w": w, "friction": friction, "compliance": compliance}, x0
    )
    rows = count_rows("w", w, free, nonneg, dim)
    check_vector("f", f)
    check_shape("M", M, (len(f), len(f)), f"`f` has {len(f)} entries")
    check_shape("H", H, (len(f), len(w)), f"`f` has {len(f)} entries and `w` has {len(w)}")
    check_by_row("w", w, rows, friction, compliance, x0)
    throw, options = _read_options(options, w)
    response, start = Affine(jnp.zeros((0, 0), w.dtype), w), None
    if len(w):
        used, offset, r0 = _in_use(rows, w, x0)
        linear: Any = getattr(options.get("solver"), "linear", "auto")
        response, start = respond(M, masked(H, None, used), f, offset, r0, linear)
    rows = dataclasses.replace(rows, bodies=len(response.q) - len(w))
    model = _Model(response, w, friction, None if rigid else compliance, rows)
    solution, advice = _answer(model, start, options)
    return report(solution, solution.status, throw, advice)


def _is_zero(compliance: Any) -> bool:
    """Whether it is the number 0, for which a sparse matrix need not grow a diagonal."""
    return isinstance(compliance, int | float) and compliance == 0


@jax.jit
def _in_use(rows: Rows, w: Vector, x0: Vector | None) -> tuple[Bool[Array, " n"], Vector, Vector]:
    """The rows in use, and w and the start with zeros in the others."""
    used = rows.used(w)
    return used, jnp.where(used, w, 0), jnp.where(used, jnp.zeros_like(w) if x0 is None else x0, 0)


def _read_options(options: dict[str, Any], like: Array) -> tuple[bool, dict[str, Any]]:
    """`throw`, and the options for `solve`."""
    check_options("A contact solve", options, ("dim", "free", "nonneg", "compliance", *OPTIONS))
    options = dict(options)
    # As arrays these compile once for all values, but can be checked only here.
    if options.get("tol") is not None:
        options["tol"] = positive_scalar("tol", options["tol"], like.dtype)
    smoothing = options.pop("grad_smoothing", 0)
    checked = positive_scalar("grad_smoothing", smoothing, like.dtype, or_zero=True)
    if is_traced(smoothing) or smoothing != 0:
        options["grad_smoothing"] = checked
    return check_flag("throw", options.pop("throw", False)), options


class _Model(NamedTuple):
    """The checked data."""

    response: Affine
    marks: Vector  # the caller's q or w
    friction: Array
    compliance: Array | None
    rows: Rows

    @property
    def used(self) -> Bool[Array, " n"]:
        return self.rows.used(jnp.pad(self.marks, (self.rows.bodies, 0)))

    def law(self) -> Coulomb:
        """Nothing of an unused slot enters it. A negative coefficient becomes NaN, and so fails."""
        rows, used = self.rows, self.used

        def valid(values: Array, used: Array) -> Array:
            return jnp.where(used, jnp.where(values < 0, jnp.nan, values), 0)

        matrix = masked(self.response.M, used, used)
        if self.compliance is not None:
            compliance = jnp.broadcast_to(self.compliance, self.marks.shape)
            matrix = add_diagonal(matrix, valid(jnp.pad(compliance, (rows.bodies, 0)), used))
        friction = self.friction if self.friction.ndim == 2 else self.friction.reshape(-1, 1)
        contacts = Contacts(valid(friction, used[rows.singles :: rows.dim, None]), rows)
        return Coulomb(Affine(matrix, jnp.where(used, self.response.q, 0)), contacts, used)


def _answer(
    model: _Model, start: Vector | None, options: dict[str, Any]
) -> tuple[Solution, Callable[[], str]]:
    """The solution, and a function that gives the advice for its warning."""
    solution = _solve(model, start, options)
    if not (is_concrete(solution.status) and all(map(is_concrete, jax.tree.leaves(model)))):
        return solution, str
    diagnosis = Diagnosis(model.law, model.rows)
    narrate(solution, diagnosis.findings)
    return solution, functools.partial(diagnosis.advice, solution)


@front_jit
def _solve(model: _Model, start: Vector | None, options: dict[str, Any]) -> Solution:
    """`solve`, from and to reactions. Being traced, it leaves the report to its caller."""
    law, used, bodies, solver = model.law(), model.used, model.rows.bodies, options.get("solver")
    # The default's equation, on the schedule that friction needs.
    if solver is None or isinstance(solver, ShiftedSPPA):
        options = dict(options)
        options["solver"] = ProximalSPPA(bodies, linear=getattr(solver, "linear", "auto"))
    x0 = None if start is None else law.variables(jnp.where(used, lax.stop_gradient(start), 0))
    solution = solve(law, model.rows.cone, x0, **options)
    ok, reactions = solution.success, law.reactions(solution.x)
    # A failed solve returns a finite x, whatever the friction was.
    reactions = _only_if(ok, jnp.where(used & jnp.isfinite(reactions), reactions, 0))
    velocities = jnp.where(law.distant, model.response.q, law.response(reactions))
    velocities = jnp.where(law.opening > 0, jnp.inf, _only_if(ok, velocities))
    furthest = jnp.maximum(jnp.asarray(solution.furthest_rows) - bodies, -1)
    return dataclasses.replace(
        solution, x=reactions[bodies:], y=velocities[bodies:], furthest_rows=furthest
    )


def _only_if(ok: Bool[Array, ""], value: Vector) -> Vector:
    """`value`, with no derivative in a failed lane, even one that is NaN."""
    return jnp.where(ok, value, lax.stop_gradient(value))
