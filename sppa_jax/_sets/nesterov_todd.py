"""The Nesterov-Todd scaling W of x and s inside a cone, which has Wx = W⁻¹s = λ.

Each kind has its own formulas, so a program's many single variables cost almost nothing. A cone
that is not symmetric has no W, but still an H = W² with Hx = s. A *rate* is the reciprocal of the
step length at which a point meets the boundary.

A `Slack` has one row for the cones and the lower bounds and, if the set has bounds, a second for
the upper ones. At a solution F(x) is the first less the second.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._util.arrays import PerBlock, Scalar, Vector
from . import BlockDiagonal, Blocks, Geometry
from .frames import Framed
from .kinds.interval import BoundScaling, FreeScaling, gaps_to
from .kinds.scaling import BlockScaling, Slack
from .kinds.soc import ConeScaling, HalfLineScaling


def enter(geometry: Geometry, x: Vector, margin: Array, product: Scalar) -> tuple[Vector, Slack]:
    """A move that takes x from the set to `margin` inside it, and an s with x ∘ s ≈ `product`."""
    axis, blocks = geometry.identity(), geometry.blocks
    move = margin * axis
    s = jnp.where(axis != 0, product / blocks.spread(geometry.height(x + move)), 0)
    s = (s * axis if geometry.groups else s)[None]
    if not geometry.bounded:
        return move, s
    room = jnp.minimum(margin, (geometry.upper - geometry.lower) / 2)
    move += jnp.clip(x, geometry.lower + room, geometry.upper - room) - x
    present, gaps = gaps_to(jnp.stack([geometry.lower, geometry.upper]), x + move)
    return move, jnp.where(present, product / gaps, jnp.pad(s, [(0, 1), (0, 0)]))


class NesterovTodd:
    """The scaling of a whole vector. Its methods are `BlockScaling`'s, with the largest rate."""

    def __init__(self, geometry: Geometry, x: Vector, s: Slack, shift: Scalar | float) -> None:
        blocks, sizes, self._sides = geometry.blocks, np.array(geometry.blocks.sizes), len(s)
        cones = geometry.second_order
        masks = geometry.interval_blocks, cones & (sizes == 1), cones & (sizes > 1)
        plain = [
            (mask, kind)
            for mask, kind in zip(masks, (FreeScaling, HalfLineScaling, ConeScaling), strict=True)
            if mask.any()
        ]
        self._variables = [np.flatnonzero(mask[blocks.owner]) for mask, _ in plain]
        self._variables += [group.rows.index.ravel() for group in geometry.cone_groups]
        parts = zip(self._split(x), self._split(s), strict=True)
        self._kinds: list[BlockScaling] = []
        for (mask, kind), (x, s) in zip(plain, parts, strict=False):
            if kind is FreeScaling and geometry.bounded:
                ends = self._split(jnp.stack([geometry.lower, geometry.upper]))[0]
                self._kinds.append(BoundScaling(ends, x, s, shift))
            else:
                self._kinds.append(kind(Blocks(tuple(sizes[mask].tolist())), x, s[0], shift))
        for group, (x, s) in zip(geometry.cone_groups, parts, strict=True):
            self._kinds.append(group.scaling(x, s[0], shift))
        self.gap: Any = sum(kind.gap for kind in self._kinds)
        self.degree = jnp.maximum(sum(kind.degree for kind in self._kinds), 1)

        def whole(parts: list[BlockDiagonal | Framed]) -> BlockDiagonal:
            spectral = [own if isinstance(own, BlockDiagonal) else _blank(own) for own in parts]
            members = [np.unique(blocks.owner[own]) for own in self._variables]
            spectra = zip(*((m.low, m.high, m.rest) for m in spectral), strict=True)
            return BlockDiagonal(
                blocks,
                _join([m.direction for m in spectral], self._variables),
                *(_join(each, members) for each in spectra),
                framed=tuple(own for own in parts if isinstance(own, Framed)),
            )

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
            kind.slack_step(dx, linear, g if isinstance(kind, BoundScaling) else g[0])
            for kind, dx, linear, g in arguments
        ]
        return self._slack([ds for ds, _ in parts]), _largest([rate for _, rate in parts])

    def _split(self, v: Array) -> list[Array]:
        return [
            v[..., i[0] : i[-1] + 1] if np.all(np.diff(i) == 1) else v[..., i]
            for i in self._variables
        ]

    def _slack(self, parts: list[Array]) -> Slack:
        rows = map(jnp.atleast_2d, parts)
        return _join(
            [jnp.pad(p, [(0, self._sides - len(p)), (0, 0)]) for p in rows], self._variables
        )


def _blank(framed: Framed) -> BlockDiagonal:
    """Zeros in the spectral form, for blocks that have their own frames."""
    count, size = framed.values.shape
    zeros = jnp.zeros_like(framed.values)
    return BlockDiagonal(Blocks((size,) * count), zeros.ravel(), *[zeros[:, 0]] * 3)


def _join(parts: Sequence[Array], positions: list[np.ndarray]) -> Array:
    joined, order = jnp.concatenate(parts, axis=-1), np.concatenate(positions)
    return joined if np.all(np.diff(order) > 0) else joined[..., np.argsort(order)]


def _largest(parts: list[PerBlock]) -> Scalar:
    return jnp.max(jnp.concatenate(parts))
