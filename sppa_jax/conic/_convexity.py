"""Whether P is symmetric and positive semidefinite. Otherwise a stationary point proves nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool

from .._compat import isolated
from .._lanes import Limit, chunked, lapack_lanes
from .._util.arrays import all_finite, is_concrete

# Only P's symmetric part is used, so this need only catch mistakes such as a missing triangle.
_ASYMMETRY = 1e-4
# The negative eigenvalue, at unit diagonal, that data rounded to six or seven digits can show.
_ROUNDING = 1e-5
_LARGEST_DENSE = 200  # a larger sparse P that is traced is tested on the host, and stays sparse


def is_known(P: Any) -> bool:
    """Whether P's values can be read now, which is so unless they are traced."""
    return all(map(is_concrete, jax.tree.leaves(P)))


def require_convex(P: Any) -> None:
    """Raise unless a P that is known is symmetric and semidefinite. NaN is left to the status."""
    if isinstance(P, BCOO):
        rows, columns = np.asarray(P.indices).T
        if np.array_equal(rows, columns) and np.all(np.asarray(P.data) >= 0):
            return
    matrix = _on_host(P.shape, P.data, P.indices) if isinstance(P, BCOO) else np.asarray(P, float)
    if 0 in matrix.shape or not np.isfinite(largest := abs(matrix).max()):
        return
    asymmetry = abs(matrix - matrix.T)
    if asymmetry.max() > _ASYMMETRY * largest:
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise ValueError(
            f"`P` must be symmetric, but P[{i}, {j}] is {matrix[i, j]:g} and P[{j}, {i}] is "
            f"{matrix[j, i]:g}. Pass both triangles, or (P + P.T) / 2."
        )
    if not _is_semidefinite(matrix, P.dtype):
        raise ValueError(
            "`P` must be positive semidefinite, but has a negative eigenvalue, so the program is "
            "not convex. To maximise, negate both `P` and `c`."
        )


def symmetric_part(P: Any) -> Any:
    if not isinstance(P, BCOO):
        return (P + P.T) / 2
    indices = jnp.concatenate([P.indices, P.indices[:, ::-1]])
    return BCOO((jnp.tile(P.data / 2, 2), indices), shape=P.shape)


@isolated
def is_convex(P: Any) -> Bool[Array, ""]:
    """The same test for a symmetric P that is traced. NaN passes."""
    P = lax.stop_gradient(P)
    if isinstance(P, BCOO) and P.shape[0] > _LARGEST_DENSE:
        shape = P.shape

        def test(values: Array, indices: Array) -> np.bool_:
            return np.bool_(_is_semidefinite(_on_host(shape, values, indices), values.dtype))

        flag = jax.ShapeDtypeStruct((), bool)
        passed = jax.pure_callback(test, flag, P.data, P.indices, vmap_method="sequential")
        return passed | ~all_finite(P.data)
    P = P.todense() if isinstance(P, BCOO) else P
    shifted = P + jnp.diag(_shift(jnp.abs(jnp.diagonal(P)), P.dtype))
    definite = chunked(
        lambda: all_finite(lax.linalg.cholesky(shifted, symmetrize_input=False)),
        limit=Limit(cpu=lapack_lanes(len(P), cholesky=True)),
    )
    return definite | ~all_finite(P)


def _shift(diagonal: Any, dtype: np.dtype) -> Any:
    """What makes a semidefinite matrix definite, whatever rounding has done to it."""
    info, largest = np.finfo(dtype), diagonal.max(initial=0)
    return max(_ROUNDING, 1e3 * info.eps) * diagonal + 100 * info.eps * largest + info.tiny


def _on_host(shape: tuple[int, ...], values: Any, indices: Any) -> Any:
    rows, columns = np.asarray(indices).T
    inside = (rows < shape[0]) & (columns < shape[1])
    values, rows, columns = np.asarray(values, float)[inside], rows[inside], columns[inside]
    if shape[0] > _LARGEST_DENSE // 2:
        return sp.csc_array((values, (rows, columns)), shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (rows, columns), values)
    return matrix


def _is_semidefinite(matrix: Any, dtype: np.dtype) -> bool:
    matrix = (matrix + matrix.T) / 2
    diagonal = matrix.diagonal()
    shift = _shift(np.abs(diagonal), dtype)
    if np.all(2 * diagonal + shift >= abs(matrix).sum(axis=0)):
        return True  # by Gershgorin's theorem, which spares the usual diagonal P a factorisation
    try:
        if sp.issparse(matrix):
            import qdldl

            pivots = qdldl.Solver(sp.csc_array(matrix + sp.diags_array(shift))).factors()[1]
            return bool(np.all(pivots > 0))
        np.linalg.cholesky(matrix + np.diag(shift))
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return False
    return True
