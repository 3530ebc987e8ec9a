"""The geometry of second-order cones. A half-line is the cone of size 1."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._util.arrays import Scalar, Vector, epsilon, ratio
from ..blocks import Blocks
from ..kink import kink, positive
from ..spectral import BlockDiagonal, Spectrum

_ON_BOUNDARY = 8  # in roundings: a point that is put on the boundary lands this near it
_CLEARLY_INSIDE = 1.001


class Cones(eqx.Module):
    """Every block as a cone. `Geometry` says what each method means.

    A program calls some of them many times, and `jit` has those traced and lowered once.
    """

    blocks: Blocks

    @jax.jit
    def project(self, z: Vector) -> Vector:
        spectrum = Spectrum.of(self.blocks, z)
        edge = spectrum.combine(jnp.zeros_like(spectrum.low), positive(spectrum.high))
        return jnp.where(self.blocks.spread(spectrum.low >= 0), z, edge)

    @jax.jit
    def natural_map(self, x: Vector, y: Vector, mu: Scalar | None) -> Vector:
        z = x - y
        spectrum = Spectrum.of(self.blocks, z)
        # With N(z) = P(z) − z this is both x − P and y − N. Take whichever subtracts less.
        use_y = self.blocks.head(z) > 0
        low, high = (
            positive(jnp.where(use_y, -value, value)) + kink(value, mu).excess
            for value in (spectrum.low, spectrum.high)
        )
        return jnp.where(self.blocks.spread(use_y), y, x) - spectrum.combine(low, high)

    @jax.jit
    def slopes(self, z: Vector, mu: Scalar | None) -> tuple[Spectrum, Any, Any]:
        """The frame of D, and the three eigenvalues of D and of I − D in each block."""
        spectrum = Spectrum.of(self.blocks, z)
        low, high = kink(spectrum.low, mu), kink(spectrum.high, mu)
        excess = low.excess + high.excess
        plus = positive(spectrum.low) + positive(spectrum.high) + excess
        minus = positive(-spectrum.low) + positive(-spectrum.high) + excess
        # On the axis the three eigenvalues coincide, which also settles 0/0 at the apex.
        on_axis = spectrum.low == spectrum.high
        total = jnp.where(on_axis, 1, plus + minus)
        slopes = low.slope, high.slope, jnp.where(on_axis, high.slope, plus / total)
        coslopes = low.coslope, high.coslope, jnp.where(on_axis, high.coslope, minus / total)
        return spectrum, slopes, coslopes

    def kink_distance(self, x: Vector, y: Vector) -> Vector:
        spectrum = Spectrum.of(self.blocks, x - y)
        return self.blocks.spread(jnp.minimum(jnp.abs(spectrum.low), jnp.abs(spectrum.high)))

    def backward_error(self, x: Vector, y: Vector, sizes: Vector) -> Vector:
        blocks = self.blocks
        if blocks.widest == 1:
            return ratio(jnp.where(x > 0, jnp.abs(y), positive(-y)), sizes)
        at = Spectrum.of(blocks, x)
        # On the boundary y = λ·normal, for the λ ≥ 0 that fits best in units of the sizes.
        normal = blocks.join(jnp.ones_like(at.low), -at.direction)
        relative = jnp.maximum(ratio(sizes, blocks.spread(blocks.sum(sizes))), epsilon(x) ** 2)
        fit = normal / relative * epsilon(x) ** 2 / relative
        multiplier = blocks.sum(fit * y) / blocks.sum(fit * normal)
        touching = (at.low <= _ON_BOUNDARY * epsilon(x) * at.high) & (multiplier > 0)
        multiplier = blocks.spread(jnp.where(touching, multiplier, 0))
        # A rounding of the block turns its normal by as much, so λ is a term of every row.
        off_normal = ratio(jnp.abs(y - multiplier * normal), jnp.maximum(sizes, multiplier))
        return jnp.where(blocks.spread(at.high > 0), off_normal, self.outside(y, sizes))

    @jax.jit
    def outside(self, y: Vector, sizes: Vector) -> Vector:
        """The backward error at the apex, where y is in the cone. All rows may move together."""
        blocks, at = self.blocks, Spectrum.of(self.blocks, y)
        leeway = blocks.sum(blocks.join(jnp.ones_like(at.low), jnp.abs(at.direction)) * sizes)
        return blocks.spread(ratio(positive(-at.low), leeway))

    def settle(self, x: Vector, D: BlockDiagonal) -> Vector:
        """x, with the head of each block that D holds on the boundary moved onto it."""
        blocks = self.blocks
        head, radius = blocks.head(x), blocks.norm(blocks.tail(x))
        sliding = (D.low == 0) & (D.high > 0) & (head > radius)
        return blocks.join(jnp.where(sliding, radius, head), x)

    def held(self, x: Vector, y: Vector) -> Bool[Array, " n"]:
        blocks = self.blocks
        inside = blocks.head(y) > _CLEARLY_INSIDE * blocks.norm(blocks.tail(y))
        return blocks.spread((blocks.norm1(x) == 0) & inside)

    @jax.jit
    def depth(self, v: Vector) -> Vector:
        """The low spectral value of each variable's block: negative outside the cone."""
        return self.blocks.spread(Spectrum.of(self.blocks, v).low)

    def off_axis(self, x: Vector, y: Vector, mu: Scalar | None) -> Vector:
        """A move of x that takes x − y just off each axis.

        D is held by the direction of the tail, whose derivative is missing on the axis and
        overflows next to it. D is smooth there, so its derivative is taken from beside it.
        """
        blocks, z = self.blocks, lax.stop_gradient(x - y)
        gap = epsilon(x) ** 0.5 * (jnp.abs(blocks.head(z)) + (0 if mu is None else mu))
        return blocks.tail(blocks.spread(jnp.where(blocks.norm1(blocks.tail(z)) < gap / 2, gap, 0)))
