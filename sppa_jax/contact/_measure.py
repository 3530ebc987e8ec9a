"""How far reactions are from Coulomb's law, in the caller's own variables."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._sets import Blocks
from .._util.arrays import PerBlock, Vector
from ._rows import Rows


def errors(rows: Rows, friction: Float[Array, " k"], r: Vector, u: Vector) -> PerBlock:
    """‖r − project(r − û)‖ of each equation, limit and round friction cone."""
    limits, shape = slice(rows.equations, rows.singles), (rows.count, rows.dim)
    parts = [u[: rows.equations], jnp.minimum(r[limits], u[limits])]
    if rows.count:
        parts.append(_on_cones(friction, *(v[rows.singles :].reshape(shape) for v in (r, u))))
    return jnp.abs(jnp.concatenate(parts))


def _on_cones(friction: Float[Array, " k"], r: Array, u: Array) -> Float[Array, " k"]:
    blocks = Blocks((r.shape[1],) * len(r))
    u = u.at[:, 0].add(friction * blocks.norm(blocks.tail(u.ravel())))

    z = (r - u).ravel()
    normal, radius = blocks.head(z), blocks.norm(blocks.tail(z))
    direction = blocks.tail(z) / blocks.spread(jnp.where(radius == 0, 1, radius))
    # z is the difference of its projection, along an edge of the cone, and a part across that edge.
    along = (normal + friction * radius) / (1 + friction**2)
    across = jnp.maximum(radius - friction * normal, 0) / (1 + friction**2)
    by_r = r.ravel() - blocks.join(along, blocks.spread(friction * along) * direction)
    by_u = u.ravel() - blocks.join(friction * across, -blocks.spread(across) * direction)
    # The two are equal. The one that subtracts less keeps r and û from hiding each other.
    use_u = (across == 0) | (across < along)
    error = jnp.where(blocks.spread(use_u), by_u, by_r)
    return blocks.norm(jnp.where(blocks.spread(along <= 0), r.ravel(), error))
