"""Scales for a program's optimality conditions, whose diagonal is too empty to give any."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import PerBlock, Vector
from .._compat import isolated
from .._linear import Jacobian
from .._sets import Geometry
from .._solvers.interior.optimality import right_hand_side

_SWEEPS = 6
# Slack beyond this many times the data is a loose bound, and says nothing about the solution.
_LOOSE = 1e3
# Slack this large stands for infinity, even where nothing else gives a size.
_INFINITE = 1e15


@isolated
def balance(jacobian: Jacobian, q: Vector, geometry: Geometry, n: int) -> PerBlock:
    """√α for each block, such that A has entries of order 1 and b is as large as c.

    The first `n` blocks are the primal variables.
    """
    blocks = geometry.blocks

    def ruiz(_: int, scale: PerBlock) -> PerBlock:
        rows = blocks.mean(jacobian.largest_terms(blocks.spread(1 / scale)))
        return jnp.where(rows > 0, jnp.sqrt(scale) * jnp.sqrt(rows), scale)

    scale = lax.fori_loop(0, _SWEEPS, ruiz, jnp.ones(blocks.count, q.dtype))
    primal, sizes = np.arange(blocks.count) < n, blocks.norm1(q)
    cost, (bound, _) = _largest(sizes / scale, primal), right_hand_side(geometry, q, scale, n)
    slack = _largest(sizes / scale, ~primal & (sizes < _INFINITE))
    # What x = 0 violates sets the size of b, and the slack does only if there is nothing.
    bound = jnp.where(bound > 0, jnp.clip(slack, bound, _LOOSE * bound), slack)

    # Multiplying the primal scales by t and dividing the dual ones leaves A as it is.
    curvature = jnp.sum(blocks.head(jacobian.diagonal()) / scale / scale) / max(n, 1)
    t = jnp.sqrt(jnp.maximum(jnp.where(bound > 0, cost / bound, 0), curvature))
    t = jnp.where(t > 0, t, 1)
    return jnp.where(primal, scale * t, scale / t)


def _largest(values: PerBlock, among: Array | np.ndarray) -> Float[Array, ""]:
    return jnp.max(jnp.where(among, values, 0))
