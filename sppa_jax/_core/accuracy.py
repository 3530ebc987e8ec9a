"""The relative test of success, and the test for a degenerate solution.

Everything here is in the scaled variables √α·x and F/√α, and by block, so no rescaling of F, x or
a block changes an outcome. Sizes are 1-norms, which cannot underflow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._arrays import PerBlock, Scalar, Vector, epsilon
from .._linear import Jacobian, block_scales, by_variable
from .._maps import Map
from .._sets import BlockDiagonal, Geometry


class Tolerances(NamedTuple):
    relative: float  # the residual that is asked for
    loosest: float  # the most that rounding in an ill-conditioned problem may excuse
    kink: float  # the distance from a kink within which a solution is degenerate
    certificate: float  # the violation allowed to a proof of infeasibility
    last_certificate: float  # the same once the search for a solution has failed


def tolerances(like: Array) -> Tolerances:
    if like.dtype == jnp.float32:
        return Tolerances(5e-6, loosest=1e-3, kink=1e-4, certificate=1e-5, last_certificate=1e-4)
    return Tolerances(1e-10, loosest=1e-6, kink=1e-8, certificate=1e-10, last_certificate=1e-8)


class DataNorms(NamedTuple):
    """The size of a problem's data, which no iterate can inflate.

    It comes from the residual at x = 0, so a huge entry that only keeps its variable at a bound
    does not count.
    """

    by_block: PerBlock
    largest: Scalar  # infinite for a homogeneous problem, whose solutions have no scale
    smallest: Scalar  # of the blocks where it is not zero

    @staticmethod
    def of(geometry: Geometry, offset: Vector) -> "DataNorms":
        blocks = geometry.blocks
        by_block = blocks.norm1(geometry.natural_map(jnp.zeros_like(offset), offset))
        # An offset on a cone's boundary misses it by rounding, which is no size to go by.
        roundoff = (np.array(blocks.sizes) > 1) & (
            by_block < 4 * epsilon(offset) * blocks.norm1(offset)
        )
        by_block = jnp.where(roundoff, 0, by_block)
        largest = jnp.max(by_block)
        smallest = jnp.minimum(_least_positive(by_block), largest)
        largest = jnp.where(largest > 0, largest, _least_positive(blocks.norm1(offset)))
        return DataNorms(by_block, largest, smallest)


def _least_positive(v: PerBlock) -> Scalar:
    return jnp.min(jnp.where(v > 0, v, jnp.inf))


def term_sizes(
    jacobian: Jacobian, geometry: Geometry, x: Vector, scale: Vector, counted: ArrayLike = True
) -> PerBlock:
    """How large the terms are that x contributes to each block of the residual. x is unscaled.

    They are those of F, and the variables themselves where they are `counted`.
    """
    own = jnp.where(counted, jnp.abs(x) * scale, 0)
    return geometry.blocks.sum(jacobian.largest_terms(x) / scale + own)


def rounding(geometry: Geometry, x: Vector, y: Vector, terms: PerBlock) -> PerBlock:
    """The residual that rounding alone can leave in each block."""
    blocks = geometry.blocks
    # Where y is so large that x rests at a bound or the apex, the residual does not involve y.
    resting = (np.array(blocks.sizes) == 1) | geometry.held_at_apex(x, y)
    exposed = jnp.where(resting, 0, blocks.norm1(y))
    return (4 + min(blocks.size, 1000) ** 0.5) * epsilon(x) * (terms + exposed)


def allowance(terms: PerBlock, noise: PerBlock, data: DataNorms) -> PerBlock:
    """The residual that each block may keep.

    It is relative to the block's own terms, so a large neighbour earns nothing, and capped by the
    data, so a diverging x earns nothing. The floor serves blocks where x and F both vanish.
    """
    tol = tolerances(terms)
    size = jnp.clip(terms, 1e-3 * data.smallest, data.largest)
    return jnp.minimum(tol.relative * size + noise, tol.loosest * data.largest)


def is_resolved(x: Vector, data: DataNorms) -> Bool[Array, ""]:
    """Whether x is small enough for F(x) to mean anything: beyond, rounding drowns the data."""
    return epsilon(x) * jnp.max(jnp.abs(x)) <= 10 * tolerances(x).loosest * data.largest


def is_resting(D: BlockDiagonal) -> Bool[Array, " n"]:
    """The variables that are clearly at a bound or the apex, given the derivative D of P_μ.

    Newton's method only nears such a point, so a step sends them there exactly.
    """
    return D.blocks.spread(D.high < 1e-4)


def is_degenerate(
    F: Map, jacobian: Jacobian, geometry: Geometry, x: Vector, y: Vector
) -> Bool[Array, ""]:
    """Whether the solution x is at a kink, as far as its residual and rounding can tell."""
    blocks = geometry.blocks
    scale = block_scales(F, jacobian, blocks, x, y)
    scale = by_variable(scale, blocks)
    terms = term_sizes(jacobian, geometry, x, scale)
    geometry, x, y = geometry.scaled(scale), x * scale, y / scale
    margin = tolerances(x).kink * terms + 10 * blocks.norm1(geometry.natural_map(x, y))
    return geometry.near_kink(x, y, margin)
