"""One form for every set: all that solvers, the judge and derivatives ask of it.

With P the projection, x solves the problem exactly when x − P(x − y) = 0 for y = F(x). The smoothed
projection P_μ smooths max(0, λ) at every kink: at both spectral values of a cone, and at both ends
of an interval. Each kind of set has a module of its own and is computed on all its blocks at once,
so the program grows with the kinds and not with the blocks.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._util.arrays import PerBlock, Scalar, Vector, epsilon, ratio
from .blocks import Blocks
from .frames import Framed
from .kinds.base import ConeKind, Kind
from .kinds.interval import Intervals
from .kinds.soc import Cones
from .spectral import BlockDiagonal

RESTING = 1e-4  # the slope of P_μ below which a variable is clearly at a bound or the apex


class Geometry(eqx.Module):
    """A product of intervals, second-order cones, and `groups` of sets of other kinds.

    Blocks marked in `intervals` have size 1 and lie between `lower` and `upper`. Other blocks are
    second-order cones, unless a group covers them. The set is a cone unless it is `bounded`.

    Wherever a method takes `mu`, None means no smoothing. Some kinds do without it anyway, unless
    they are `smoothed`.
    """

    blocks: Blocks
    intervals: tuple[bool, ...] = eqx.field(static=True)
    lower: Vector
    upper: Vector
    bounded: bool = eqx.field(static=True)
    groups: tuple[Kind, ...] = ()

    @property
    def interval_blocks(self) -> np.ndarray:
        return np.array(self.intervals, bool)

    @property
    def interval_variables(self) -> np.ndarray:
        return self.interval_blocks[self.blocks.owner]

    @property
    def second_order(self) -> np.ndarray:
        """The blocks that are second-order cones or half-lines."""
        return ~self.interval_blocks & ~self._covered(self.groups)

    @property
    def cone_groups(self) -> list[ConeKind]:
        return [group for group in self.groups if isinstance(group, ConeKind)]

    @property
    def cone_blocks(self) -> np.ndarray:
        return self.second_order | self._covered(self.cone_groups)

    @property
    def has_barrier(self) -> bool:
        """Whether every block has one, and so a smoothed projection too."""
        return len(self.cone_groups) == len(self.groups)

    @property
    def degree(self) -> int:
        """That of the cones' barrier, or 1."""
        others = sum(group.degree * len(group.rows.index) for group in self.cone_groups)
        return max(int(self.second_order.sum()) + others, 1)

    @property
    def curved(self) -> np.ndarray:
        """The variables of the blocks that are no polyhedra."""
        return (np.array(self.blocks.sizes) > 2)[self.blocks.owner]

    @property
    def free(self) -> Bool[Array, " n"] | np.ndarray:
        """The variables without any bound."""
        if not self.bounded:
            return self.interval_variables
        return self.interval_variables & jnp.isinf(self.lower) & jnp.isinf(self.upper)

    @property
    def fixed(self) -> Bool[Array, " n"] | bool:
        """The variables with equal bounds."""
        return self.bounded and self.lower == self.upper

    @property
    def origin(self) -> Vector:
        """The point of the set nearest to 0."""
        zero = jnp.zeros_like(self.lower)
        return self.project(zero) if self.bounded else zero

    def require_smoothing(self, who: str) -> None:
        if not self.has_barrier:
            raise TypeError(
                f"{who} needs a smoothed projection, which a ConvexSet does not have. Use the "
                "default solver without `grad_smoothing`, or state the set by cones and bounds."
            )

    def require_second_order(self, who: str) -> None:
        self.require_smoothing(who)
        if self.bounded or self.groups:
            raise TypeError(
                f"{who} handles second-order cones only, but the set holds "
                f"{self.groups[0].name if self.groups else 'a Box'}. The default solver, "
                "ShiftedSPPA(), takes every set."
            )

    def scaled(self, factor: Vector) -> "Geometry":
        """The set of factor·x, for a positive factor that is constant on each block."""
        if not self.bounded:
            return self
        groups = tuple(group.scaled(factor) for group in self.groups)
        lower, upper = self.lower * factor, self.upper * factor
        return dataclasses.replace(self, lower=lower, upper=upper, groups=groups)

    def smoothed(self) -> "Geometry":
        """The same set, for a caller that needs P_μ itself and not just a good Newton step."""
        return dataclasses.replace(self, groups=tuple(group.smoothed() for group in self.groups))

    def project(self, z: Vector) -> Vector:
        return _in_groups(self.groups, self._plainly("project", z), "project", z)

    def natural_map(self, x: Vector, y: Vector, mu: Scalar | None = None) -> Vector:
        """x − P_μ(x − y), in a form where neither of x and y can hide the other in rounding."""
        plain = self._plainly("natural_map", x, y, mu=mu)
        return _in_groups(self.groups, plain, "natural_map", x, y, mu=mu)

    def centred(self, x: Vector, y: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        """A pair inside the cones, beside x and y, that is near the central path at μ²."""
        phi = jnp.where(self.free, 0, self._plainly("natural_map", x, y, mu=mu))
        pair = x - phi, jnp.where(self.free, 0, y - phi)
        for group in self.cone_groups:
            own = group.centred(group.rows.take(x), group.rows.take(y), mu)
            pair = group.rows.put(pair[0], own[0]), group.rows.put(pair[1], own[1])
        return pair

    def residual(self, x: Vector, y: Vector) -> Scalar:
        """The largest 2-norm of a block of the natural map: the paper's (21)."""
        return jnp.max(self.blocks.norm(self.natural_map(x, y)), initial=0)

    def backward_error(self, x: Vector, y: Vector, sizes: Vector, units: Vector) -> Vector:
        """How far each row of y must move, over its size, for −y to be normal to the set at x.

        x is in the set. Whether it is at a bound or the apex is read from x alone, and exactly. No
        float is exactly on a curved boundary, so x may move there too, by a share of its `units`.
        """
        plain = self._plainly("backward_error", x, y, sizes)
        return _in_groups(self.groups, plain, "backward_error", x, y, sizes, units)

    def derivative(
        self, x: Vector, y: Vector, mu: Scalar | None = None
    ) -> tuple[BlockDiagonal, BlockDiagonal]:
        """D, the derivative of P_μ at x − y, and I − D, each to full relative accuracy.

        At a kink of P this takes the side where x is at its bound.
        """
        spectrum, *on_cones = self._cones.slopes(x - y, mu)
        others = [(own.rows, own.slopes(own.rows.take(x - y), mu)) for own in self.groups]

        def operator(side: int) -> BlockDiagonal:
            spectra = on_cones[side]
            if any(self.intervals):
                own = self.blocks.head(self._intervals.slopes(x, y, mu)[side])
                spectra = (jnp.where(self.interval_blocks, own, each) for each in spectra)
            framed = tuple(Framed(rows, frame, values[side]) for rows, (frame, *values) in others)
            return dataclasses.replace(spectrum.operator(*spectra), framed=framed)

        return operator(0), operator(1)

    def drift(self, x: Vector, y: Vector, mu: Scalar | None) -> Callable[[Vector], Vector]:
        """A linear map that is zero, and has the derivatives that D lacks in its framed blocks."""
        maps = [(own.rows, own.drift(own.rows.take(x - y), mu)) for own in self.groups]

        def product(v: Vector) -> Vector:
            image = jnp.zeros_like(v)
            for rows, own in maps:
                image = rows.put(image, own(rows.take(v)))
            return image

        return product

    def movement(self, tangent: "Geometry", x: Vector, y: Vector, mu: Vector | None) -> Vector:
        """How P_μ(x − y) moves while the set moves by `tangent`, whose None is no move."""
        at_lower, at_upper = self._intervals.ends(x, y, mu)
        ends = (at_lower.coslope, tangent.lower), (at_upper.slope, tangent.upper)
        move = sum((slope * end for slope, end in ends if end is not None), jnp.zeros_like(x))
        move = jnp.where(self.interval_variables, move, 0)
        for own, change in zip(self.groups, tangent.groups, strict=True):
            move = own.rows.put(move, own.movement(change, own.rows.take(x - y)))
        return move

    def near_kink(self, x: Vector, y: Vector, margin: PerBlock) -> Bool[Array, ""]:
        """Whether x − y is within `margin` of a point where P has no derivative."""
        margins = self.blocks.spread(margin)
        distance = self._merge(self._cones.kink_distance(x, y), self._intervals.kink_distance(x, y))
        return jnp.any(_in_groups(self.groups, distance <= margins, "near_kink", x - y, margins))

    def sizes(self, x: Vector) -> Vector:
        """A vector whose magnitudes set the rounding of x's entries: x itself, as a rule."""
        return _in_groups(self.cone_groups, x, "sizes", x)

    def held(self, x: Vector, y: Vector) -> Bool[Array, " n"]:
        """The variables that y holds exactly at a bound or the apex, which no rescaling changes."""
        held = self._merge(self._cones.held(x, y), self._intervals.held(x, y))
        return _in_groups(self.groups, held, "held", x, y)

    def resting(self, D: BlockDiagonal) -> Bool[Array, " n"]:
        """The variables that the derivative D of P_μ shows to be clearly at a bound or the apex."""
        resting = D.largest() < RESTING
        return self.blocks.spread(resting if self.has_barrier else resting & self._known)

    def rest(self, y: Vector) -> Vector:
        """Where the variables rest that y pushes to a bound or the apex."""
        return jnp.where(self.interval_variables, jnp.where(y > 0, self.lower, self.upper), 0)

    def settle(self, x: Vector, D: BlockDiagonal) -> Vector:
        """x, after a Newton step with D, put exactly on the faces that D holds it on."""
        return jnp.where(self._in_second_order, self._cones.settle(x, D), x)

    def retract(self, x: Vector, dx: Vector) -> tuple[Vector, Vector]:
        """x + dx in the logarithm of the distance to the bound or apex ahead, which stays positive,
        and the share of that distance that dx itself would take."""
        head, spread = self.height, self.blocks.spread
        gap = x - (bound := self.rest(-dx))
        share = spread(jnp.where(self._known & (head(gap) != 0), -head(dx) / head(gap), 0))
        sideways = jnp.where(self.blocks.is_head & ~self._grouped, 0, dx + share * gap)
        least = epsilon(x) * jnp.abs(bound)
        move = jnp.exp(-share) * (gap + sideways)
        return bound + jnp.where(jnp.abs(move) < least, jnp.sign(gap) * least, move), share

    def identity(self) -> Vector:
        """The centre e of the cones, which is their Jordan identity if they have one, or 0."""
        centre = (self.blocks.is_head & self._in_second_order).astype(float)
        for group in self.cone_groups:
            centre[group.rows.index] = group.centre()
        return jnp.asarray(centre, self.lower.dtype)

    def height(self, v: Vector) -> PerBlock:
        """Each block's share of e, which measures a point of a cone. On an interval it is v."""
        return self.blocks.head(_in_groups(self.cone_groups, v, "height", v))

    def inward(self, x: Vector) -> Vector:
        """A direction into the set: e on cones, and ±1 for a variable at one of its bounds."""
        ends = (x == self.lower).astype(x.dtype) - (x == self.upper).astype(x.dtype)
        return self._merge(self.identity(), ends) if self.bounded else self.identity()

    def inner_point(self, near: Vector, margin: Scalar | float, share: Array | float) -> Vector:
        """A point inside by `margin`, or by this share of an interval. A free variable moves up."""
        x, room = self.project(near), jnp.minimum(margin, (self.upper - self.lower) * share)
        inside = jnp.clip(x + margin, self.lower + room, self.upper - room)
        return jnp.where(self.interval_variables, inside, x + margin * self.identity())

    def depth(self, v: Vector) -> Vector:
        """How far each variable's block of v is inside its dual cone, at least, if it is."""
        return _in_groups(self.cone_groups, self._cones.depth(v), "depth", v)

    @jax.jit  # a program calls it in several places, and so traces and lowers it once
    def violations(self, x: Vector, y: Vector) -> tuple[PerBlock, PerBlock, PerBlock]:
        """By block: how far x is outside its cone, y outside its dual, and the duality gap with
        what those can add to it. On an interval the natural residual counts against y."""
        head, free = self.blocks.head, self.interval_blocks
        of_x = jnp.where(free, 0, jnp.maximum(-head(self._cones.depth(x)), 0))
        of_y = jnp.abs(head(self._intervals.natural_map(x, y, None) if self.bounded else y))
        of_y = jnp.where(free, of_y, jnp.maximum(-head(self._cones.depth(y)), 0))
        if self.bounded:
            x = jnp.where(jnp.abs(x - self.rest(y)) < jnp.abs(x), x - self.rest(y), x)
        sizes = jnp.abs(head(x)), jnp.abs(head(y))
        if self.cone_groups:
            # Moreau's decomposition: −y is as far from the polar cone as its projection is long.
            zero = jnp.zeros_like(x)
            outside = [
                _in_groups(self.cone_groups, zero, "natural_map", *pair, mu=None)
                for pair in ((x, zero), (zero, y))
            ]
            own = self.blocks.norm(jnp.stack([*outside, x, y]))
            covered = self._covered(self.cone_groups)[None]
            of_x, of_y, *sizes = jnp.where(covered, own, jnp.stack([of_x, of_y, *sizes]))
        products = sizes[0] * of_y + sizes[1] * of_x
        return of_x, of_y, jnp.abs(self.blocks.sum(x * y)) + products

    def off_axis(self, x: Vector, y: Vector, mu: Scalar | None) -> Vector:
        """x, moved by so little that D keeps its value and gains a derivative."""
        return x + jnp.where(self._in_second_order, self._cones.off_axis(x, y, mu), 0)

    def recession(self, z: Vector) -> Vector:
        """The nearest direction in which the set is known to be unbounded."""
        return jnp.where(self._known[self.blocks.owner], self.receding.project(z), 0)

    def support(self, g: Vector) -> Scalar:
        """The largest ⟨g, x⟩ over the set, with the unbounded directions left out."""
        end = jnp.where(g > 0, self.upper, self.lower)
        return jnp.sum(jnp.where(self.interval_variables & jnp.isfinite(end), g * end, 0))

    def support_error(self, g: Vector, sizes: Vector) -> Vector:
        """How far each row of g must move, over its size, for ⟨g, x⟩ to be bounded on the set."""
        zero = jnp.zeros_like(g)
        on_intervals = self.receding._intervals.backward_error(zero, -g, sizes)
        error = self._merge(self._cones.outside(-g, sizes), on_intervals)
        error = _in_groups(self.cone_groups, error, "backward_error", zero, -g, sizes, zero)
        return jnp.where(self._known[self.blocks.owner], error, ratio(jnp.abs(g), sizes))

    @property
    def _cones(self) -> Cones:
        return Cones(self.blocks)

    @property
    def _intervals(self) -> Intervals:
        return Intervals(self.lower, self.upper)

    @property
    def _in_second_order(self) -> np.ndarray:
        return self.second_order[self.blocks.owner]

    @property
    def _grouped(self) -> np.ndarray:
        return self._covered(self.groups)[self.blocks.owner]

    @property
    def _known(self) -> np.ndarray:
        """The blocks that are known by more than their projection."""
        return self.cone_blocks | self.interval_blocks

    def _covered(self, groups: Iterable[Kind]) -> np.ndarray:
        covered = np.zeros(self.blocks.count, bool)
        for group in groups:
            covered[group.rows.owners(self.blocks)] = True
        return covered

    @property
    def receding(self) -> "Geometry":
        """The cone of directions in which the cones and intervals are unbounded."""
        lower, upper = (jnp.where(jnp.isinf(end), end, 0) for end in (self.lower, self.upper))
        return dataclasses.replace(self, lower=lower, upper=upper, groups=tuple(self.cone_groups))

    def _plainly(self, method: str, *vectors: Vector, **options: Any) -> Vector:
        """The method of the intervals and second-order cones, on the whole vector."""

        def on(kind: Any) -> Vector:
            return getattr(kind, method)(*vectors, **options)

        if not self.second_order.any():
            return on(self._intervals)
        on_cones = on(self._cones)
        return self._merge(on_cones, on(self._intervals)) if any(self.intervals) else on_cones

    def _merge(self, on_cones: Array, on_intervals: Array) -> Array:
        if not any(self.intervals):
            return on_cones
        return jnp.where(self.interval_variables, on_intervals, on_cones)


def _in_groups(
    groups: Iterable[Kind], otherwise: Array, method: str, *vectors: Vector, **options: Any
) -> Array:
    """`otherwise`, with the results of a method of the `groups` in their rows."""
    for group in groups:
        own = getattr(group, method)(*map(group.rows.take, vectors), **options)
        otherwise = group.rows.put(otherwise, own)
    return otherwise
