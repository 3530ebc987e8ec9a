"""Reading a certificate of infeasibility from interior-point iterates that run off."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._arrays import Flag, Scalar, Vector, epsilon
from ..._core import accuracy
from ..._core.certificate import Ray, is_far
from ..._core.driver import Problem
from ..._saddle import Conditions, parts
from ..shifted import ShiftedWork
from .path import PathPoint


def is_out_of_range(point: PathPoint, work: ShiftedWork) -> Bool[Array, ""]:
    """Whether the path has led so far that rounding in F(x) would hide a solution."""
    return jnp.max(jnp.abs(point.x * work.scale)) * epsilon(work.x) ** 0.65 > work.data.largest


def certify(
    problem: Problem, work: ShiftedWork, point: PathPoint, earlier: Vector, stagnant: Flag
) -> tuple[Bool[Array, ""], Vector]:
    """Whether a direction proves infeasibility, and that direction.

    `point` is the last iterate on the path, and `stagnant` that the path no longer improves it.
    Beside x, its move from an `earlier` x is tried, which is free of any part that stays bounded.
    The multipliers of a program prove it alone, or its variables do, long before both together.
    """
    F, scale = problem.F, work.scale
    x = jnp.where(is_far(work.x, work.data), work.x, point.x * scale)
    masks = parts(F, len(x))[:, None, :]
    candidates = jnp.where(masks, jnp.stack([x, x - earlier * scale])[None], 0).reshape(-1, len(x))
    q = F._offset(point.x, point.y, point.y) / scale
    tol, eps = accuracy.tolerances(scale), epsilon(scale)
    # A weaker bound on a feasible x will do once x has fled as far as it can, and the weakest once
    # the path cannot sharpen its direction either.
    weakest = min(tol.loosest, 1e-4)
    weaker = jnp.where(stagnant, weakest, (weakest * tol.certificate) ** 0.5)
    ratio = jnp.where(is_out_of_range(point, work), weaker, tol.certificate).astype(q.dtype)

    def test(direction: Vector) -> tuple[Array, Vector]:
        ray = Ray.along(direction, work.jacobian, q, work.geometry, scale)
        d, margin = ray.direction, ray.margin / work.data.largest
        # It also will if the violation is no more than rounding in the matrix.
        allowed = jnp.clip(eps**0.75, ratio * margin, weakest * margin)
        proven = (margin > 0) & (ray.violation <= allowed)
        if isinstance(F, Conditions) and F.quadratic:
            proven &= _is_flat(d, jnp.sum(d * ray.slope), work.jacobian.diagonal() / scale / scale)
        return proven, ray.certificate(scale)

    proven, directions = jax.vmap(test)(candidates)
    return jnp.any(proven), directions[jnp.argmax(proven)]


def _is_flat(d: Vector, curvature: Scalar, diagonal: Vector) -> Bool[Array, ""]:
    """Whether a unit vector's curvature dᵀPd is only its error. Any other ends a descent."""
    error = accuracy.tolerances(d).loosest
    explained = curvature <= 4 * jnp.sum(diagonal * jnp.minimum(jnp.abs(d), error) ** 2)
    # However slightly P curves the large entries of d, their terms must cancel.
    curved = jnp.any((diagonal > 0) & (jnp.abs(d) > error))
    return explained & (~curved | (curvature <= 0.01 * jnp.sum(diagonal * d * d)))
