"""What a solve returns, and how a failure is reported."""

import dataclasses
import enum
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compat import Levels, Site, deferred, is_traced
from .._lanes import worst_lane
from .._util.arrays import is_concrete
from .._util.checks import is_tensor
from .explain import findings, listing

T = TypeVar("T")


class Status(enum.IntEnum):
    """Why a solve ended. `message` gives the likely cause and a remedy."""

    SOLVED = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    NONFINITE = 4
    UNBOUNDED = 5
    NONCONVEX = 6
    NOT_RECOVERED = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "The problem is solved to the tolerance.",
    Status.MAX_STEPS: (
        "The budget of Newton steps ran out. The problem may be hard or have no solution. "
        "Raise `max_steps`, pass an `x0` nearer to a solution, or pass fallback=Homotopy() if F "
        "is not monotone."
    ),
    Status.STALLED: (
        "The solver stopped making progress. The problem may have no solution, or the tolerance "
        "may be below what rounding allows. Try another `x0`, a larger `tol`, float64, or "
        "fallback=Homotopy() if F is not monotone."
    ),
    Status.INFEASIBLE: (
        "No point of the set meets the constraints, as the returned certificate shows. "
        "Check the signs of the data and the order of the cones."
    ),
    Status.NONFINITE: (
        "The data, the start or F holds NaN or inf, or a Box is empty. Check the inputs, and pass "
        "an `x0` where F is defined."
    ),
    Status.UNBOUNDED: (
        "The objective falls without bound along the returned direction. "
        "Check for a missing constraint or a wrong sign in the objective."
    ),
    Status.NONCONVEX: (
        "The objective has negative curvature, so a stationary point need not be a minimum. "
        "Check its sign. In a cone program, add a multiple of the identity to P. In a CVXPY layer, "
        "a parameter may lack its declared sign. A game may have no equilibrium."
    ),
    Status.NOT_RECOVERED: (
        "The first attempt did not solve it, and `recover=False` left out the restarts and the "
        "search for a certificate. Drop that option, or solve the failed members again without it."
    ),
}


class SolveWarning(RuntimeWarning):
    """A solve outside any JAX transformation failed."""


class Result(eqx.Module):
    """What the results of all solves share: a batch of them is indexed like an array."""

    def __getitem__(self, index: Any) -> Self:
        """Members of a batch, by an integer, a slice, a mask or an array of integers."""
        status: Any = getattr(self, "status")  # noqa: B009
        if status.ndim == 0:
            raise TypeError(
                f"This {type(self).__name__} is of one problem, so it has no members. "
                "Its fields are attributes, such as `.x`."
            )
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(
            np.asarray(part, None if part else int) if isinstance(part, list | range) else part
            for part in index
        )
        # JAX would clamp an index that is out of range, and let one too many reach into x.
        known = [0 if is_traced(part) else part for part in index]
        np.broadcast_to(False, status.shape)[tuple(known)]
        return jax.tree.map(
            lambda field: field[(*index, *[slice(None)] * (field.ndim - status.ndim))], self
        )

    def explain(self) -> str:
        """Text for a person: why the solve stopped, which rows fail, and what to check.

        For a batch, which members failed, and that text for the first of them. Not under `jit`.
        """
        result: Any = _readable(self)
        if not is_concrete(result.status):
            raise TypeError(
                "`explain` needs the values of a result, but this one is traced. Return it from "
                "jit, vmap or grad first, or pass verbose=True to watch the steps."
            )
        status = np.asarray(result.status)
        if status.ndim == 0:
            code, steps, residual = Status(int(status)), result.steps, float(result.residual)
            head = f"{code.name} after {steps} steps, with residual {residual:.2g}. {code.message}"
            return "\n\n".join([head, *result._findings()])
        lines = [f"A batch of shape {status.shape}: {tally(status)}."]
        for code in map(Status, np.unique(status[status != 0])):
            members = np.argwhere(status == code)
            lines.append(f"{code.name}: members {listing(map(_place, members), len(members), 20)}")
        if len(failed := np.argwhere(status)):
            lines.append(
                f"\nMember {_place(failed[0])}: {result[tuple(failed[0].tolist())].explain()}"
            )
        return "\n".join(lines)

    def _findings(self) -> Iterator[str]:
        return iter(())


def _readable(result: T) -> T:
    """The result itself, or in NumPy arrays if its fields are PyTorch's."""
    if not any(map(is_tensor, jax.tree.leaves(result))):
        return result
    return jax.tree.map(lambda field: field.numpy(force=True), result)


def _place(index: np.ndarray) -> str:
    return str(index[0] if len(index) == 1 else tuple(index.tolist()))


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a result without static fields.

    Its name and the order of its fields are the format. A program that was exported before a field
    was added gives None for it.
    """

    def build(aux_data: None, children: Sequence[Any]) -> T:
        missing = len(dataclasses.fields(cast(Any, cls))) - len(children)
        return cls(*children, *[None] * missing)

    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"sppa_jax.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: None,
        from_children=build,
    )


@exportable
class Solution(Result):
    """The result of a solve. For a batch, every field has a leading axis.

    Attributes:
        x: The solution, or after a failure the finite iterate with the smallest residual.
        y: F(x).
        status: A `Status` code.
        success: Whether `status` is `Status.SOLVED`.
        residual: The largest ‖x − project(x − y)‖ over the blocks.
        steps: The number of Newton steps.
        degenerate: Whether the solution is not strictly complementary, and so lies at a kink,
            or is so ill-conditioned that the dtype cannot resolve its derivative.
        history: With `history=True`, the residual after 0, 1, … steps, then NaN; otherwise None.
        certificate: For an `Affine` F, a direction d that proves `Status.INFEASIBLE`, and zero
            under any other status: d is in K, −Mᵀd is in K*, and qᵀd < 0. None for any other F.
        x_error: An estimate of the largest relative error of an entry of x, as far as x is
            `unique`. It is infinite after a failure.
        aux: With `has_aux=True`, what F returns beside its value at x; otherwise None.
        furthest_rows: After a failure, the three flat indices of y that are furthest from holding.
            −1 stands for none. `explain` gives them by name.
        unique: Whether the problem determines x in every direction near it, as far as rounding can
            tell. `x_error` covers the directions that it does determine. False after a failure.

    For a pytree of sets, `x` and `y` are pytrees too.
    """

    x: Any
    y: Any
    status: Int[Array, "*batch"]
    success: Bool[Array, "*batch"]
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    degenerate: Bool[Array, "*batch"]
    history: Float[Array, "*batch steps"] | None
    certificate: Float[Array, "*batch n"] | None
    x_error: Float[Array, "*batch"]
    aux: Any
    furthest_rows: Int[Array, "*batch rows"]
    unique: Bool[Array, "*batch"]

    def _findings(self) -> Iterator[str]:
        return findings(self)

    def __repr__(self) -> str:
        return describe(self, "residual", ".1e") or super().__repr__()


def describe(result: Any, figure: str, style: str) -> str | None:
    """One line on a result or a batch of them, with the field `figure`. None if it is traced."""
    result = _readable(result)
    parts = result.x, result.status, result.steps, getattr(result, figure)
    if not all(map(is_concrete, jax.tree.leaves(parts))):
        return None
    name, (status, steps, value) = type(result).__name__, map(np.asarray, parts[1:])
    if status.ndim == 0:
        x = _show(
            result.x,
            lambda a: np.array2string(np.asarray(a), precision=6, threshold=12, separator=", "),
        )
        return f"{name}({tally(status)}, steps={steps}, {figure}={value:{style}}, x={x})"
    return (
        f"{name}(batch {status.shape}: {tally(status)}, steps ≤ {steps.max(initial=0)}, "
        f"{figure} ≤ {value.max() if value.size else 0:{style}}, "
        f"x of shape {_show(result.x, lambda a: str(a.shape))})"
    )


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def _show(tree: Any, text: Callable[[Array], str]) -> str:
    return repr(jax.tree.map(lambda leaf: _Text(text(leaf)), tree))


def tally(status: np.ndarray) -> str:
    """A status by name, or a batch of them as "98 SOLVED, 2 STALLED"."""
    if status.ndim == 0:
        return Status(int(status)).name
    codes, counts = np.unique(status, return_counts=True)
    parts = [f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True)]
    return ", ".join(parts) or "empty"


@jax.jit
def or_nan(x: T, success: Bool[Array, "*batch"]) -> T:
    """NaN for a failed member. In reverse mode this drops the NaN that its loss sends back."""

    def leaf(own: Array) -> Array:
        return jnp.where(jnp.expand_dims(success, range(success.ndim, own.ndim)), own, jnp.nan)

    return jax.tree.map(leaf, x)


@jax.jit
def _raise_on_failure(status: Int[Array, "*batch"]) -> Bool[Array, ""]:
    """True, or an error at run time."""
    flag = jax.ShapeDtypeStruct((), bool)
    return deferred(raise_together, [worst_lane(status.max(initial=0))], [flag])[0]


def raise_together(site: Site, _levels: Levels, operands: list[Array]) -> list[Array]:
    """Raise on every device. If only one did, the others would wait for it for ever."""

    def check(status: Array) -> Array:
        messages = [f"The solve failed ({code.name}). {code.message}" for code in Status]
        return eqx.branched_error_if(jnp.array(True), status != 0, status, messages)

    (status,) = operands
    if site.manual_axes:
        status = jax.lax.pmax(status, site.manual_axes)
    if site.mesh is None:
        return [check(status)]
    # Left to itself, the compiler runs a callback on the first device alone.
    whole = {"in_specs": jax.P(), "out_specs": jax.P(), "check_vma": False}
    return [jax.shard_map(check, mesh=site.mesh, **whole)(status)]


def _is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def report(
    result: T,
    status: Int[Array, "*batch"],
    throw: bool,
    advice: Callable[[], str] = str,
    frames: int = 0,
) -> T:
    """Pass `result` on, after raising or warning about failures as `throw` asks.

    Call it straight from a public function: the warning points at that function's caller, or so
    many `frames` further up.
    """
    if is_concrete(status):
        codes = np.asarray(status)
        if codes.any():
            worst = Status(np.bincount(codes[codes != 0]).argmax())
            message = f"The solve failed ({tally(codes)}). {worst.message} {advice()}".strip()
            if throw:
                raise eqx.EquinoxRuntimeError(message)
            warnings.warn(
                f"{message} The result's explain() says more.", SolveWarning, stacklevel=3 + frames
            )
    elif throw:
        # A factor of 1 from the check makes every field wait for it, and every gradient too.
        one = _raise_on_failure(status)
        return jax.tree.map(lambda a: a if _is_key(a) else a * one.astype(a.dtype), result)
    return result
