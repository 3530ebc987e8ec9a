"""How near an interior-point iterate is to a solution: its infeasibility and its duality gap."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import PerBlock, Scalar, Vector, epsilon
from ..._core import accuracy
from ..._core.driver import Problem, State
from ..._saddle import Conditions, parts
from ..._sets import Geometry
from ..shifted import ShiftedWork

_FLOOR = 1e-3  # terms so small beside the data set no standard of their own


class Errors(NamedTuple):
    """Relative errors, weighted so that one tolerance serves them all."""

    infeasibility: Scalar  # with a floor that the largest data set
    own: Scalar  # of a program's rows and objective, by a standard that ignores loose bounds
    gap: Scalar


def errors(problem: Problem, state: State, work: ShiftedWork) -> Errors:
    """How far x and F(x) are from their cones, and the duality gap, in relative terms.

    The gap counts each violation times its multiplier, which is what it can take off an objective.
    """
    F, blocks, size = problem.F, work.geometry.blocks, work.data.largest
    free = work.geometry.interval_blocks
    offset = F._offset(state.x, state.y, work.jacobian.mv(state.x)) / work.scale
    floor = _FLOOR * size
    x, y = work.x / floor, work.y / floor
    tails = blocks.tail(jnp.stack([x, y]))
    squares_x, squares_y, products = blocks.sum(jnp.vstack([tails * tails, x * y]))
    head_x, head_y = blocks.head(x), blocks.head(y)
    outside_x = jnp.where(free, 0, jnp.maximum(jnp.sqrt(squares_x) - head_x, 0))
    outside_y = jnp.where(free, jnp.abs(head_y), jnp.maximum(jnp.sqrt(squares_y) - head_y, 0))
    infeasibility = (outside_x + outside_y) * floor / jnp.clip(work.terms, floor, size)

    gap = jnp.sum(jnp.abs(products) + jnp.abs(head_x) * outside_y + jnp.abs(head_y) * outside_x)
    # An x that drifts along a ray of solutions has huge terms that cancel. They set no standard.
    terms = offset / floor * x
    net = sum(jnp.abs(jnp.sum(jnp.where(part, terms, 0))) for part in parts(F, blocks.size))
    gross, own, share = jnp.sum(jnp.abs(terms)), jnp.zeros_like(size), 1
    if isinstance(F, Conditions):
        own, share = _own_error(F.variables, work, offset, outside_y * floor)
        # Nor may their rounding drown the objective.
        own = jnp.maximum(own, (gap + epsilon(x) * gross) / (net + share * _FLOOR**-2))
        own /= _slack(x)
    value = jnp.minimum(gross, 100 * (net + share * _FLOOR**-2))
    return Errors(jnp.max(infeasibility), own, gap / (share + value))


def _slack(like: Array) -> int:
    """How much looser a program's own standard is than the others."""
    return 10 if like.dtype == jnp.float32 else 100


def right_hand_side(
    geometry: Geometry, q: Vector, scale: PerBlock, n: int
) -> tuple[Scalar, Scalar]:
    """The most by which x = 0 violates a program's constraints, and the least entry of b.

    Both are scaled by `scale`, and no loose bound changes them. `q` is unscaled, and its first `n`
    entries are c. Entries that look like the rounding of a zero do not count.
    """
    sizes = geometry.blocks.norm1(q)
    rows = np.arange(len(sizes)) >= n
    roundoff = max(epsilon(q), 2e-14) * jnp.minimum(jnp.max(jnp.where(rows, sizes, 0)), 1)
    violated = accuracy.DataNorms.of(geometry, q).by_block
    most = jnp.max(jnp.where(rows & (violated > roundoff), violated / scale, 0))
    return most, jnp.min(jnp.where(rows & (sizes > roundoff), sizes / scale, jnp.inf))


def _own_error(
    n: int, work: ShiftedWork, offset: Vector, violation: PerBlock
) -> tuple[Scalar, Scalar]:
    """A program's violations beside each row's own terms, and the size of b beside all the data."""
    blocks, size, eps = work.geometry.blocks, work.data.largest, epsilon(offset)
    rows = np.arange(blocks.count) >= n
    violated, least = right_hand_side(work.geometry, offset * work.scale, work.block_scale, n)
    bound = jnp.minimum(jnp.where(violated > 0, violated, least), size)
    side = jnp.where(rows, bound, size)
    given = blocks.norm1(offset)
    floor = jnp.where(given > 100 * eps * side, given, _FLOOR * side)
    # Huge terms must not hide a conflict between rows. There is none if x = 0 is feasible.
    cap = jnp.where(rows & (violated == 0), size, side)
    standard = jnp.maximum(jnp.minimum(work.terms, cap), floor)
    return jnp.max(violation / standard) / _slack(offset), bound / size
