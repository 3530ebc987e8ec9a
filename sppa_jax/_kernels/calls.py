"""Each kernel as a JAX function of one member.

Call them from `Lanes.run`. A kernel takes one `vmap` over members, which may share any operand,
and inside that any number over right-hand sides alone. All operands have one dtype.
`sizes` are those of the blocks, with 0 for a free variable.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Count, Scalar, Vector

TARGETS = tuple(f"sppa_jax_{name}" for name in ("affine", "system", "factorise", "substitute"))


class Method(enum.IntEnum):
    """How `system` factorises."""

    PIVOTED = 0
    DEFINITE = 1  # by Cholesky, and then by LU if that breaks down or the member is careful
    EQUILIBRATED = 2
    EQUILIBRATED_TRANSPOSED = 3


class Attempt(NamedTuple):
    """Where `affine` ended. The rest means nothing unless it is `solved`."""

    solved: Bool[Array, ""]
    x: Vector
    y: Vector
    steps: Count
    residual: Scalar
    degenerate: Bool[Array, ""]
    x_error: Scalar


def affine(
    M: Float[Array, "n n"],
    q: Vector,
    x0: Vector,
    tol: Scalar | None,
    sizes: Sequence[int],
    settings: dict[str, float],
    max_steps: int,
    psd: bool,
    assess: bool,
) -> Attempt:
    """Solve Mx + q over a cone. Only `assess` gives `degenerate` and `x_error`."""
    x, y, (solved, steps, residual, degenerate, x_error) = _call(
        "affine",
        [q.shape, q.shape, (5,)],
        M,
        q,
        x0,
        q[:0] if tol is None else tol,
        sizes=np.array(sizes, np.int32),
        settings={name: np.float64(value) for name, value in settings.items()},
        max_steps=np.int64(max_steps),
        psd=psd,
        assess=assess,
    )
    return Attempt(solved != 0, x, y, steps.astype(jnp.int32), residual, degenerate != 0, x_error)


def system(
    J: Float[Array, "n n"], parts: Vector, rhs: Vector, sizes: Sequence[int], method: Method
) -> tuple[Vector, Scalar]:
    """The solution of a Newton system, and its least pivot if it is equilibrated.

    `parts` joins the packed A and B, the unit, the sizes of the unknowns, and `careful`.
    """
    options = {"sizes": np.array(sizes, np.int32), "method": np.int64(method)}
    solution, pivot = _call("system", [rhs.shape, ()], J, parts, rhs, **options)
    return solution, pivot


def factorise(matrix: Float[Array, "n n"], definite: bool) -> Float[Array, "rows n"]:
    """Cholesky's or LU factors, with the reciprocals of the pivots on the diagonal."""
    n = len(matrix)
    return _call("factorise", [(n + (not definite), n)], matrix, definite=definite)[0]


def substitute(factors: Float[Array, "rows n"], rhs: Vector, definite: bool) -> Vector:
    return _call("substitute", [rhs.shape], factors, rhs, definite=definite)[0]


def _call(name: str, shapes: list[tuple[int, ...]], *operands: Array, **attributes: Any) -> Any:
    results = [jax.ShapeDtypeStruct(shape, operands[0].dtype) for shape in shapes]
    call = jax.ffi.ffi_call(f"sppa_jax_{name}", results, vmap_method="expand_dims")
    return call(*operands, **attributes)
