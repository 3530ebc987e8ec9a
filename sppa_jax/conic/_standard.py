"""The size of a program's right-hand side, by which its rows are scaled and judged."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._core.gap import DUST, FLOOR, own_slack
from .._core.judge.evidence import units
from .._core.problem import DataNorms, ScaledProblem
from .._core.tolerances import rounding
from .._sets import Geometry
from .._util.arrays import Flag, PerBlock, Scalar, Vector, epsilon


# A solve calls it in several places, and `jit` traces and lowers it once.
@functools.partial(jax.jit, static_argnums=3)
def right_hand_side(
    geometry: Geometry, q: Vector, scale: PerBlock, n: int
) -> tuple[Scalar, Scalar]:
    """The most by which x = 0 violates a program's constraints, and the least entry of b.

    Both are scaled by `scale`, and no loose bound changes them. `q` is unscaled, and its first `n`
    entries are c. Entries that look like the rounding of a zero do not count.
    """
    sizes = geometry.blocks.norm1(q)
    rows = np.arange(len(sizes)) >= n
    roundoff = max(epsilon(q), DUST) * jnp.minimum(jnp.max(jnp.where(rows, sizes, 0)), 1)
    violated = DataNorms.of(geometry, q).by_block
    most = jnp.max(jnp.where(rows & (violated > roundoff), violated / scale, 0))
    return most, jnp.min(jnp.where(rows & (sizes > roundoff), sizes / scale, jnp.inf))


def own_error(n: int, problem: ScaledProblem, violation: PerBlock) -> tuple[Scalar, Scalar]:
    """A program's violations beside each row's own terms, and the size of b beside all the data."""
    offset = problem.offset
    blocks, size, eps = problem.geometry.blocks, problem.data.size, epsilon(offset)
    rows = np.arange(blocks.count) >= n
    violated, least = right_hand_side(
        problem.geometry, offset * problem.scale, problem.scaling.by_block, n
    )
    bound = jnp.minimum(jnp.where(violated > 0, violated, least), size)
    side = jnp.where(rows, bound, size)
    given = blocks.norm1(offset)
    floor = jnp.where(given > 100 * eps * side, given, FLOOR * side)
    # Huge terms must not hide a conflict between rows. There is none if x = 0 is feasible.
    cap = jnp.where(rows & (violated == 0), size, side)
    terms = problem.block_terms()
    standard = jnp.maximum(jnp.minimum(terms, cap), floor)
    # Huge multipliers excuse their rounding in the other rows, which the gap still counts.
    violation = jnp.where(rows, violation, jnp.maximum(violation - rounding(offset) * terms, 0))
    return jnp.max(violation / standard) / own_slack(offset), bound / size


def breaks_a_constant(problem: ScaledProblem, tolerance: float) -> Flag:
    """Whether uv < w² in a cone (u + v, u − v, 2w) with a constant v.

    That is how a modelling tool bounds a square. Beside a huge u, the slack has lost v in rounding.
    """
    blocks = problem.blocks
    cones = problem.geometry.second_order[blocks.owner] & problem.geometry.curved
    if not cones.any():
        return False
    second = np.roll(blocks.is_head, 1) & ~blocks.is_head
    parts = jnp.stack([problem.mv(problem.x), problem.offset, problem.y])
    head, other = blocks.head(parts), blocks.sum(parts * second.astype(parts.dtype)[None])
    sign = jnp.sign(head[0] * other[0])
    u, v = head[2] + sign * other[2], head[1] - sign * other[1]
    squares = blocks.sum(problem.y**2 * (cones & ~second & ~blocks.is_head).astype(parts.dtype))
    return jnp.any((head[0] == sign * other[0]) & (u * v > 0) & (squares > (1 + tolerance) * u * v))


def worst_constraint(n: int, problem: ScaledProblem, terms: Vector) -> Scalar:
    """The largest error of one constraint, in its own terms: violation + gap / largest unit.

    No constant in the objective enlarges those. The judge's floors in `terms` hold only for rows
    without data, and the least entry of b is a floor for all.
    """
    blocks, data = problem.blocks, jnp.abs(problem.offset)
    _, least = right_hand_side(
        problem.geometry, problem.offset * problem.scale, problem.scaling.by_block, n
    )
    terms = jnp.where(2 * data > least, problem.magnitudes(problem.x) + data, terms)
    unit = units(problem.magnitudes, problem.x, terms)
    standard = jnp.maximum(blocks.sum(problem.magnitudes(unit) + data), least)
    _, violation, gap = problem.geometry.violations(problem.x, problem.y)
    errors = (violation + gap / jnp.maximum(jnp.max(unit), least)) / standard
    return jnp.max(errors, where=np.arange(blocks.count) >= n, initial=0)
