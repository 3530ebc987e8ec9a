"""The geometry of second-order cones. A half-line is the cone of size 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._util.arrays import PerBlock, Scalar, Vector, epsilon, ratio
from ..blocks import Blocks
from ..kink import kink, positive
from ..spectral import BlockDiagonal, Spectrum, jordan_product
from .base import CLEARLY_INSIDE
from .scaling import BlockScaling

_ON_BOUNDARY = 8  # in roundings: a point that is put on the boundary lands this near it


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
    def slopes(
        self, z: Vector, mu: Scalar | None
    ) -> tuple[Spectrum, tuple[PerBlock, ...], tuple[PerBlock, ...]]:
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
        inside = blocks.head(y) > (1 + CLEARLY_INSIDE) * blocks.norm(blocks.tail(y))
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


class HalfLineScaling(BlockScaling):
    def __init__(self, blocks: Blocks, x: Vector, s: Vector, shift: Scalar | float) -> None:
        super().__init__(BlockDiagonal.diagonal(s / x), shift, x * s, len(x))
        self.x, self.s = x, s

    def predict(self, dx: Vector) -> tuple[PerBlock, Vector]:
        relative = dx / self.x
        return jnp.maximum(-relative, 1 + relative), -dx * self.s * (1 + relative)

    def correct(self, second: Vector, target: Scalar) -> Vector:
        return self.s + (second - target) / self.x

    def slack_step(self, dx: Vector, linear: Vector, g: Vector) -> tuple[Vector, PerBlock]:
        ds = self._ds(dx, linear, g)
        return ds, -jnp.minimum(dx / self.x, ds / self.s)


class _Point:
    """A point inside the cones, as `size` times a (`head`, `tail`) of determinant 1."""

    def __init__(self, blocks: Blocks, size: PerBlock, head: PerBlock, tail: Vector) -> None:
        self.blocks, self.size, self.head, self.tail = blocks, size, head, tail

    @staticmethod
    def of(blocks: Blocks, v: Vector) -> "_Point":
        head, tail = blocks.head(v), blocks.tail(v)
        radius = _length(blocks, tail)
        size = jnp.sqrt((head - radius) * (head + radius))
        return _Point(blocks, size, head / size, tail / blocks.spread(size))

    def scale(self, v: Vector) -> Vector:
        """The square root of the point's quadratic representation, applied to v."""
        blocks = self.blocks
        head, along = blocks.head(v), blocks.sum(self.tail * v)
        tail = v + blocks.spread(head + along / (1 + self.head)) * self.tail
        return blocks.spread(self.size) * blocks.join(self.head * head + along, tail)

    def relative(self, v: Vector) -> tuple[PerBlock, PerBlock]:
        """The spectral values of v, in the coordinates where this point is e."""
        blocks = self.blocks
        head = self.head * blocks.head(v) - blocks.sum(self.tail * v)
        shift = blocks.spread((blocks.head(v) + head) / (1 + self.head))
        radius = _length(blocks, blocks.tail(v) - shift * self.tail)
        return (head - radius) / self.size, (head + radius) / self.size

    def divide(self, v: Vector) -> Vector:
        """The u with point ∘ u = v."""
        blocks = self.blocks
        head = self.head * blocks.head(v) - blocks.sum(self.tail * v)
        tail = (v - blocks.spread(head) * self.tail) / blocks.spread(self.head * self.size)
        return blocks.join(head / self.size, tail)


def _length(blocks: Blocks, v: Vector) -> PerBlock:
    return jnp.sqrt(blocks.sum(v * v))


class ConeScaling(BlockScaling):
    """Second-order cones, where W is a multiple of a hyperbolic rotation."""

    def __init__(self, blocks: Blocks, x: Vector, s: Vector, shift: Scalar | float) -> None:
        self.blocks, self.slack, spread = blocks, s, blocks.spread
        self.x, self.s = p, q = _Point.of(blocks, x), _Point.of(blocks, s)
        gamma = jnp.sqrt((1 + p.head * q.head + blocks.sum(p.tail * q.tail)) / 2)
        head, tail = (p.head + q.head) / (2 * gamma), (q.tail - p.tail) / spread(2 * gamma)
        ratio = q.size / p.size
        self.w = _Point(blocks, jnp.sqrt(ratio), head, tail)
        mixed = spread(gamma + p.head) * q.tail + spread(gamma + q.head) * p.tail
        mixed /= spread(p.head + q.head + 2 * gamma)
        self.lam = _Point(blocks, p.size * self.w.size, gamma, mixed)

        # The determinant of 1 gives the low spectral value without cancellation.
        radius = _length(blocks, tail)
        direction = tail / spread(jnp.where(radius == 0, 1, radius))
        high = jnp.where(radius == 0, 1, head + radius) ** 2
        spectrum = Spectrum(blocks, direction, 1 / high, high)
        square = spectrum.operator(ratio / high, ratio * high, ratio)
        super().__init__(square, shift, x * s, blocks.count)

    def predict(self, dx: Vector) -> tuple[PerBlock, Vector]:
        # Scaled by W, this dx and its ds add up to −λ, so one spectrum bounds both.
        blocks, move = self.blocks, self.w.scale(dx)
        low, high = self.lam.relative(move)
        lam = blocks.spread(self.lam.size) * blocks.join(self.lam.head, self.lam.tail)
        return jnp.maximum(-low, 1 + high), jordan_product(blocks, move, -lam - move)

    def correct(self, second: Vector, target: Scalar) -> Vector:
        aim = second - jnp.where(self.blocks.is_head, target, 0)
        return self.slack + self.w.scale(self.lam.divide(aim))

    def slack_step(self, dx: Vector, linear: Vector, g: Vector) -> tuple[Vector, PerBlock]:
        ds = self._ds(dx, linear, g)
        return ds, -jnp.minimum(self.x.relative(dx)[0], self.s.relative(ds)[0])
