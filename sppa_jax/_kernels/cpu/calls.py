"""Each kernel as a JAX function of one member, by the conventions of `_kernels.base`."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._util.arrays import Count, PerBlock, Scalar, Vector
from ..base import Entries, SolveBy, Square

_NAMES = "affine", "program", "system", "saddle", "factorise", "substitute"
TARGETS = tuple(f"sppa_jax_{name}" for name in _NAMES)


class Found(NamedTuple):
    """Where `affine` or `program` ended. The rest means nothing unless it is `solved`."""

    solved: Bool[Array, ""]
    x: Vector
    y: Vector
    steps: Count
    residual: Scalar
    degenerate: Bool[Array, ""]
    x_error: Scalar
    unique: Bool[Array, ""]


class Code(enum.IntEnum):
    """`Kind` in cones.h. The last two stand for the duals of those cones."""

    SEMIDEFINITE = 1
    EXPONENTIAL = 2
    POWER = 3


class Framed(NamedTuple):
    """A block that is no second-order cone, with its `Code` and its order or exponent."""

    block: int
    kind: int
    parameter: float


def affine(
    M: Square,
    q: Vector,
    x0: Vector,
    tol: Scalar | None,
    sizes: Sequence[int],
    settings: dict[str, float],
    max_steps: int,
    psd: bool,
    assess: bool,
) -> Found:
    """Solve Mx + q over a cone. Only `assess` gives the last three fields."""
    options = {"settings": _doubles(settings), "psd": psd, "assess": assess}
    return _attempt("affine", [M], q, x0, tol, sizes, max_steps, **options)


def program(
    M: Entries,
    scales: PerBlock,
    q: Vector,
    x0: Vector,
    tol: Scalar | None,
    sizes: Sequence[int],
    settings: dict[str, float],
    path: dict[str, float],
    max_steps: int,
    assess: bool,
    kinds: Sequence[Framed] = (),
) -> Found:
    """`affine` for the optimality conditions of a cone program, by an interior-point method."""
    options = {"settings": _doubles(settings), "path": _doubles(path), "assess": assess}
    data = [M.values, M.indices, M.position, scales]
    options |= {"primal": np.int64(M.primal), "kinds": np.array(kinds, float).ravel()}
    return _attempt("program", data, q, x0, tol, sizes, max_steps, **options)


def saddle(
    J: Entries,
    parts: Vector,
    rhs: Vector,
    sizes: Sequence[int],
    shift: float,
    transposed: bool,
    framed: Sequence[int] = (),
) -> tuple[Vector, Scalar]:
    """The solution of a program's Newton system, and its norm beside that of `rhs`.

    `parts` joins the packed A and B, the unit, and the frames of the `framed` blocks. The factors
    have `shift` on their diagonal, and the ratio is infinite if refinement did not remove it.
    """
    kinds = [Framed(block, Code.SEMIDEFINITE, 0) for block in framed]  # only the frames matter
    options = {"sizes": np.array(sizes, np.int32), "primal": np.int64(J.primal)}
    options |= {"regularisation": np.float64(shift), "transposed": transposed}
    options["kinds"] = np.array(kinds, float).ravel()
    operands = J.values, J.indices, J.position, parts, rhs
    solution, growth = _call("saddle", [rhs.shape, ()], *operands, **options)
    return solution, growth


def system(
    J: Square, parts: Vector, rhs: Vector, sizes: Sequence[int], method: SolveBy
) -> tuple[Vector, Scalar]:
    options = {"sizes": np.array(sizes, np.int32), "method": np.int64(method)}
    solution, pivot = _call("system", [rhs.shape, ()], J, parts, rhs, **options)
    return solution, pivot


def factorise(matrix: Square, definite: bool) -> tuple[Float[Array, "rows n"], Vector]:
    """Cholesky's or LU factors have the reciprocals of their diagonal in its place."""
    n = len(matrix)
    (factors,) = _call("factorise", [(n + (not definite), n)], matrix, definite=definite)
    return factors, jnp.abs(jnp.diagonal(factors)) ** (-2 if definite else -1)


def substitute(factors: Float[Array, "rows n"], rhs: Vector, definite: bool) -> Vector:
    return _call("substitute", [rhs.shape], factors, rhs, definite=definite)[0]


def _attempt(
    name: str,
    data: list[Array],
    q: Vector,
    x0: Vector,
    tol: Scalar | None,
    sizes: Sequence[int],
    max_steps: int,
    **options: Any,
) -> Found:
    options |= {"sizes": np.array(sizes, np.int32), "max_steps": np.int64(max_steps)}
    operands = *data, q, x0, q[:0] if tol is None else tol
    x, y, figures = _call(name, [q.shape, q.shape, (6,)], *operands, **options)
    solved, steps, residual, degenerate, x_error, unique = figures
    assessed = degenerate != 0, x_error, unique != 0
    return Found(solved != 0, x, y, steps.astype(jnp.int32), residual, *assessed)


def _doubles(settings: dict[str, float]) -> dict[str, np.float64]:
    return {name: np.float64(value) for name, value in settings.items()}


def _call(name: str, shapes: list[tuple[int, ...]], *operands: Array, **attributes: Any) -> Any:
    results = [jax.ShapeDtypeStruct(shape, operands[0].dtype) for shape in shapes]
    if shapes[0][-1] == 0:  # no unknowns; the kernels take any other empty axis
        return [jnp.zeros(result.shape, result.dtype) for result in results]
    call = jax.ffi.ffi_call(f"sppa_jax_{name}", results, vmap_method="expand_dims")
    return call(*operands, **attributes)
