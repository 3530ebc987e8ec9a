"""The Nesterov-Todd scaling W of x and s inside a cone, which has Wx = W⁻¹s = λ.

Free variables, half-lines, bounds and second-order cones are each treated by their own formulas, so
a program's many single variables cost almost nothing. A *rate* is the reciprocal of the step length
at which a point meets the boundary.

A `Slack` has one row for the cones and the lower bounds and, if the set has bounds, a second for
the upper ones. At a solution F(x) is the first less the second.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._util.arrays import PerBlock, Scalar, Vector, epsilon
from . import BlockDiagonal, Blocks, Geometry, Spectrum
from .spectral import jordan_product

Slack = Float[Array, "sides n"]


def net(s: Slack) -> Vector:
    return s[0] if len(s) == 1 else s[0] - s[1]


def enter(geometry: Geometry, x: Vector, margin: Array, product: Scalar) -> tuple[Vector, Slack]:
    """A move that takes x from the set to `margin` inside it, and an s with x ∘ s ≈ `product`."""
    axis, blocks = geometry.identity(), geometry.blocks
    move = margin * axis
    s = jnp.where(axis > 0, product / blocks.spread(blocks.head(x + move)), 0)[None]
    if not geometry.bounded:
        return move, s
    room = jnp.minimum(margin, (geometry.upper - geometry.lower) / 2)
    move += jnp.clip(x, geometry.lower + room, geometry.upper - room) - x
    present, gaps = _gaps(jnp.stack([geometry.lower, geometry.upper]), x + move)
    return move, jnp.where(present, product / gaps, jnp.pad(s, [(0, 1), (0, 0)]))


def _gaps(ends: Slack, x: Vector) -> tuple[Array, Slack]:
    """Which bounds need a barrier, and the distances to them, which rounding must not close."""
    present = jnp.isfinite(ends) & (ends[:1] < ends[1:])
    gaps = jnp.maximum(_inward(x) - _inward(ends), epsilon(x) * jnp.abs(ends))
    return present, jnp.where(present, gaps, 1)


def _inward(v: Array) -> Slack:
    """v as seen from a lower and from an upper bound."""
    return jnp.atleast_2d(v) * np.array([[1], [-1]], v.dtype)


class _Kind:
    """Variables of one kind, with A = H(I + H)⁻¹ and B = (I + H)⁻¹ for H = W² + shift."""

    def __init__(
        self, square: BlockDiagonal, shift: Scalar | float, products: Array, degree: Any
    ) -> None:
        self.gap, self.degree = jnp.sum(products), degree
        self.A = square.map(lambda h: 1 / (1 + 1 / (h + shift)))
        self.B = square.map(lambda h: 1 / (1 + (h + shift)))

    def predict(self, dx: Vector) -> tuple[PerBlock, Vector]:
        """The rates of a step that aims at λ = 0, and its second-order term Wdx ∘ W⁻¹ds."""
        return jnp.zeros_like(dx), jnp.zeros_like(dx)

    def correct(self, second: Vector, target: Scalar) -> Vector:
        """s + W(λ \\ (second − target·e))."""
        return jnp.zeros_like(second)

    def slack_step(self, dx: Vector, linear: Vector, g: Vector) -> tuple[Vector, PerBlock]:
        """ds, which is both `linear` and −g − W²dx, and the rates of the step."""
        return jnp.zeros_like(dx), jnp.zeros_like(dx)

    def _ds(self, dx: Vector, linear: Vector, g: Vector) -> Vector:
        # In each eigenspace of W this takes the equation that does not magnify an error in dx.
        return self.A.mv(linear - dx) - self.B.mv(g)


class _Free(_Kind):
    def __init__(self, blocks: Blocks, x: Vector, s: Vector, shift: Scalar | float) -> None:
        super().__init__(BlockDiagonal.diagonal(jnp.zeros_like(x)), shift, x[:0], 0)


class _HalfLines(_Kind):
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


class _Bounds(_Kind):
    """Each finite bound is a half-line. Its s, g and second-order term have a row for each side."""

    def __init__(self, ends: Slack, x: Vector, s: Slack, shift: Scalar | float) -> None:
        self.s, (self.present, self.gaps) = s, _gaps(ends, x)
        self.stiffness = s / self.gaps
        square = jnp.where(ends[0] == ends[1], jnp.inf, jnp.sum(self.stiffness, axis=0))
        degree = jnp.sum(self.present, dtype=x.dtype)
        super().__init__(BlockDiagonal.diagonal(square), shift, self.gaps * s, degree)

    def predict(self, dx: Vector) -> tuple[PerBlock, Slack]:
        relative = _inward(dx) / self.gaps
        rates = jnp.where(self.present, jnp.maximum(-relative, 1 + relative), 0)
        return rates.ravel(), -_inward(dx) * self.s * (1 + relative)

    def correct(self, second: Slack, target: Scalar) -> Slack:
        return jnp.where(self.present, self.s + jnp.atleast_2d(second - target) / self.gaps, 0)

    def slack_step(self, dx: Vector, linear: Vector, g: Slack) -> tuple[Slack, PerBlock]:
        ds = -g - self.stiffness * _inward(dx)
        # The stiffer side would magnify an error in dx, so it takes what the other leaves.
        rest = _inward(self._ds(dx, linear, net(g))) + ds[::-1]
        ds = jnp.where(self.stiffness > self.stiffness[::-1], rest, ds)
        rates = -jnp.minimum(_inward(dx) / self.gaps, ds / self.s)
        return ds, jnp.where(self.present, rates, 0).ravel()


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


class _Cones(_Kind):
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


class NesterovTodd:
    """The scaling of a whole vector. Its methods are those of `_Kind`, with the largest rate."""

    def __init__(self, geometry: Geometry, x: Vector, s: Slack, shift: Scalar | float) -> None:
        blocks, sizes = geometry.blocks, np.array(geometry.blocks.sizes)
        kind = np.where(geometry.interval_blocks, 0, np.where(sizes == 1, 1, 2))
        present, self._sides = np.unique(kind), len(s)
        self._variables = [np.flatnonzero(kind[blocks.owner] == k) for k in present]
        members = [np.flatnonzero(kind == k) for k in present]

        def of_kind(k: int, own: np.ndarray, x: Vector, s: Slack) -> _Kind:
            if k == 0 and geometry.bounded:
                ends = self._split(jnp.stack([geometry.lower, geometry.upper]))[0]
                return _Bounds(ends, x, s, shift)
            return (_Free, _HalfLines, _Cones)[k](
                Blocks(tuple(sizes[own].tolist())), x, s[0], shift
            )

        self._kinds = list(map(of_kind, present, members, self._split(x), self._split(s)))
        self.gap: Any = sum(kind.gap for kind in self._kinds)
        self.degree = jnp.maximum(sum(kind.degree for kind in self._kinds), 1)

        def whole(parts: list[BlockDiagonal]) -> BlockDiagonal:
            spectra = zip(*((m.low, m.high, m.rest) for m in parts), strict=True)
            direction = _join([m.direction for m in parts], self._variables)
            return BlockDiagonal(blocks, direction, *(_join(each, members) for each in spectra))

        self.A, self.B = whole([k.A for k in self._kinds]), whole([k.B for k in self._kinds])

    def weigh(self, v: Vector) -> Vector:
        """Bv."""
        parts = [kind.B.mv(part) for kind, part in zip(self._kinds, self._split(v), strict=True)]
        return _join(parts, self._variables)

    def predict(self, dx: Vector) -> tuple[Scalar, list[Vector]]:
        parts = [kind.predict(p) for kind, p in zip(self._kinds, self._split(dx), strict=True)]
        return _largest([rate for rate, _ in parts]), [second for _, second in parts]

    def correct(self, second: list[Array] | None, target: Scalar) -> Slack:
        """With `second` None, the step has no second-order term."""
        second = second or [jnp.zeros(len(own), target.dtype) for own in self._variables]
        return self._slack([k.correct(p, target) for k, p in zip(self._kinds, second, strict=True)])

    def slack_step(self, dx: Vector, linear: Vector, g: Slack) -> tuple[Slack, Scalar]:
        arguments = zip(self._kinds, *map(self._split, (dx, linear, g)), strict=True)
        parts = [
            kind.slack_step(dx, linear, g if isinstance(kind, _Bounds) else g[0])
            for kind, dx, linear, g in arguments
        ]
        return self._slack([ds for ds, _ in parts]), _largest([rate for _, rate in parts])

    def _split(self, v: Array) -> list[Array]:
        return [
            v[..., i[0] : i[-1] + 1] if i[-1] - i[0] < len(i) else v[..., i]
            for i in self._variables
        ]

    def _slack(self, parts: list[Array]) -> Slack:
        rows = map(jnp.atleast_2d, parts)
        return _join(
            [jnp.pad(p, [(0, self._sides - len(p)), (0, 0)]) for p in rows], self._variables
        )


def _join(parts: Sequence[Array], positions: list[np.ndarray]) -> Array:
    joined, order = jnp.concatenate(parts, axis=-1), np.concatenate(positions)
    return joined if np.all(np.diff(order) > 0) else joined[..., np.argsort(order)]


def _largest(parts: list[PerBlock]) -> Scalar:
    return jnp.max(jnp.concatenate(parts))
