"""The global form Mv = Hr + f, u = Hᵀv + w as an affine response that stays sparse."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO

from .._compat import isolated
from .._core.tolerances import rounding
from .._linear import Method, System, linearise
from .._maps import Affine, Matrix, matvec
from .._sets import BlockDiagonal
from .._util.arrays import Vector
from ._condense import condense_dense, condense_sparse


def respond(
    M: Matrix, H: Matrix, f: Vector, w: Vector, r0: Vector, linear: Method
) -> tuple[Affine, Vector]:
    """The response, and its variables at the reactions r0.

    It is the local form where that is no denser than the data. Otherwise v stays a free variable.
    """
    if not (isinstance(M, BCOO) or isinstance(H, BCOO)):
        return condense_dense(M, H, f, w), r0
    M, H = _as_sparse(M), _as_sparse(H)
    local = condense_sparse(M, H, f, w)
    return _with_velocities(M, H, f, w, r0, linear) if local is None else (local, r0)


def _as_sparse(matrix: Matrix) -> BCOO:
    if isinstance(matrix, BCOO):
        return matrix
    with jax.ensure_compile_time_eval():
        indices = jnp.asarray(np.indices(matrix.shape, np.int32).reshape(2, -1).T)
    return BCOO((matrix.ravel(), indices), shape=matrix.shape)


@eqx.filter_jit
def _with_velocities(
    M: BCOO, H: BCOO, f: Vector, w: Vector, r0: Vector, linear: Method
) -> tuple[Affine, Vector]:
    """The response (Mv − Hr − f, Hᵀv + w) to (v, r), with v measured from the free motion M⁻¹f.

    The offset is then the local form's q. Without that, a body in fast flight would count as large
    data, and loosen the test on contacts that barely move.
    """
    n, size = H.shape
    loads = lax.stop_gradient(jnp.stack([f, matvec(H, r0)]))
    drift, v0 = _solve_roughly(lax.stop_gradient(M), loads, linear)
    corners = [(M, 1, (0, 0)), (H, -1, (0, n)), (H.T, 1, (n, 0))]
    data = jnp.concatenate([sign * part.data for part, sign, _ in corners])
    indices = jnp.concatenate([_moved(part, corner, n + size) for part, _, corner in corners])
    # What rounding leaves of the free motion's equations is no datum, though its derivative counts.
    left = matvec(M, drift) - f
    terms = matvec(BCOO((jnp.abs(M.data), M.indices), shape=M.shape), jnp.abs(drift)) + jnp.abs(f)
    left -= lax.stop_gradient(jnp.where(jnp.abs(left) <= rounding(left) * terms, left, 0))
    offset = jnp.concatenate([left, matvec(H.T, drift) + w])
    matrix = BCOO((data, indices), shape=(n + size, n + size))
    return Affine(matrix, offset), jnp.concatenate([v0, r0])


def _moved(part: BCOO, corner: tuple[int, int], outside: int) -> jax.Array:
    """The indices of `part` within a larger matrix, where its padding must stay out of range."""
    shape, shift = (np.array([pair], np.int32) for pair in (part.shape, corner))
    inside = jnp.all(part.indices < shape, axis=1, keepdims=True)
    return jnp.where(inside, part.indices + shift, outside).astype(jnp.int32)


@isolated
def _solve_roughly(M: BCOO, loads: jax.Array, linear: Method) -> jax.Array:
    """M⁻¹ times each load, or zero where that fails. The answer to the problem is the same."""
    zeros, ones = jnp.zeros_like(loads[0]), jnp.ones_like(loads[0])
    jacobian = linearise(Affine(M, zeros), zeros, linear)
    unit = lax.rsqrt(jnp.where(jacobian.diagonal() > 0, jacobian.diagonal(), 1))
    A, B = map(BlockDiagonal.diagonal, (zeros, ones))
    solve = jacobian.factorise(System(A, B, unit))
    motions = lax.map(lambda load: unit * solve(unit * load), loads)
    return jnp.where(jnp.all(jnp.isfinite(motions)), motions, 0)
