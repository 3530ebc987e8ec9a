"""Scales for a program's optimality conditions, whose diagonal is too empty to give any."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compat import isolated
from .._core.scaling import ruiz
from .._linear import Jacobian
from .._sets import Geometry
from .._util.arrays import PerBlock, Vector, epsilon
from ._standard import right_hand_side

_SWEEPS = 6
# Slack beyond this many times the data is a loose bound, and says nothing about the solution.
_LOOSE = 1e3
# Slack this large stands for infinity, even where nothing else gives a size.
_INFINITE = 1e15


@isolated
def balance(
    jacobian: Jacobian, q: Vector, geometry: Geometry, n: int, start: PerBlock | None = None
) -> PerBlock:
    """√α for each block, such that A has entries of order 1 and b is as large as c.

    The first `n` blocks are the primal variables. Many scales equilibrate A, and these are near
    `start`, or else near 1.
    """
    blocks = geometry.blocks
    start = jnp.ones(blocks.count, q.dtype) if start is None else start
    scale = ruiz(start, jacobian.largest_terms, blocks, _SWEEPS)
    primal, sizes = np.arange(blocks.count) < n, blocks.norm1(q)
    cost, (bound, _) = _largest(sizes / scale, primal), right_hand_side(geometry, q, scale, n)
    slack = _largest(sizes / scale, ~primal & (sizes < _INFINITE))
    # What x = 0 violates sets the size of b, and the slack does only if there is nothing.
    bound = jnp.where(bound > 0, jnp.clip(slack, bound, _LOOSE * bound), slack)

    # A row with still more slack is scaled down, or s/z would overflow float32.
    most = jnp.where(bound > 0, bound / epsilon(q) ** 0.5, jnp.inf)
    scale = jnp.where(~primal & (sizes >= _INFINITE), jnp.maximum(scale, sizes / most), scale)

    # Multiplying the primal scales by t and dividing the dual ones leaves A as it is.
    curvature = jnp.sum(blocks.mean(jacobian.diagonal()) / scale / scale) / max(n, 1)
    t = jnp.sqrt(jnp.maximum(jnp.where(bound > 0, cost / bound, 0), curvature))
    t = jnp.where(t > 0, t, 1)
    return jnp.where(primal, scale * t, scale / t)


def _largest(values: PerBlock, among: Array | np.ndarray) -> Float[Array, ""]:
    return jnp.max(jnp.where(among, values, 0))
