"""One form for every set: all that solvers, the judge and derivatives ask of it.

With P the projection, x solves the problem exactly when x − P(x − y) = 0 for y = F(x). The smoothed
projection P_μ smooths max(0, λ) at every kink: at both spectral values of a cone, and at both ends
of an interval. Each kind of set has a module of its own. Cones and intervals are each computed on
the whole vector and then merged, so the program grows with the kinds and not with the blocks.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._util.arrays import PerBlock, Scalar, Vector, epsilon, ratio
from .blocks import Blocks
from .kinds.interval import Intervals
from .kinds.projected import Projected
from .kinds.soc import Cones
from .spectral import BlockDiagonal

RESTING = 1e-4  # the slope of P_μ below which a variable is clearly at a bound or the apex


class Geometry(eqx.Module):
    """A product of second-order cones, intervals and sets that are known by their projection.

    Blocks marked in `intervals` have size 1 and lie between `lower` and `upper`. Other blocks are
    cones, unless one of the `projected` covers them. The set is a cone unless it is `bounded`.

    Wherever a method takes `mu`, None means no smoothing.
    """

    blocks: Blocks
    intervals: tuple[bool, ...] = eqx.field(static=True)
    lower: Vector
    upper: Vector
    bounded: bool = eqx.field(static=True)
    projected: tuple[Projected, ...] = ()

    @property
    def interval_blocks(self) -> np.ndarray:
        return np.array(self.intervals, bool)

    @property
    def interval_variables(self) -> np.ndarray:
        return self.interval_blocks[self.blocks.owner]

    @property
    def cone_blocks(self) -> np.ndarray:
        starts = [part.start for part in self.projected]
        return ~self.interval_blocks & ~np.isin(self.blocks.starts, starts)

    @property
    def degree(self) -> int:
        """The number of cones and half-lines, or 1."""
        return max(int(self.cone_blocks.sum()), 1)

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
        if self.projected:
            raise TypeError(
                f"{who} needs a smoothed projection, which a ConvexSet does not have. Use the "
                "default solver without `grad_smoothing`, or state the set by cones and bounds."
            )

    def require_cone(self, who: str) -> None:
        self.require_smoothing(who)
        if self.bounded:
            raise TypeError(
                f"{who} handles cones only, but the set holds a Box. "
                "Use the default solver, ShiftedSPPA(), which handles bounds."
            )

    def scaled(self, factor: Vector) -> "Geometry":
        """The set of factor·x, for a positive factor that is constant on each block."""
        if not self.bounded:
            return self
        projected = tuple(
            dataclasses.replace(part, factor=part.factor * factor[part.start])
            for part in self.projected
        )
        lower, upper = self.lower * factor, self.upper * factor
        return dataclasses.replace(self, lower=lower, upper=upper, projected=projected)

    def project(self, z: Vector) -> Vector:
        return self._by_kind("project", z)

    def natural_map(self, x: Vector, y: Vector, mu: Scalar | None = None) -> Vector:
        """x − P_μ(x − y), in a form where neither of x and y can hide the other in rounding."""
        return self._by_kind("natural_map", x, y, mu=mu)

    def residual(self, x: Vector, y: Vector) -> Scalar:
        """The largest 2-norm of a block of the natural map: the paper's (21)."""
        return jnp.max(self.blocks.norm(self.natural_map(x, y)), initial=0)

    def backward_error(self, x: Vector, y: Vector, sizes: Vector) -> Vector:
        """How far each row of y must move, over its size, for −y to be normal to the set at x.

        x is in the set. Whether it is at a bound or the apex is read from x alone, and exactly.
        """
        return self._by_kind("backward_error", x, y, sizes)

    def derivative(
        self, x: Vector, y: Vector, mu: Scalar | None = None
    ) -> tuple[BlockDiagonal, BlockDiagonal]:
        """D, the derivative of P_μ at x − y, and I − D, each to full relative accuracy.

        At a kink of P this takes the side where x is at its bound.
        """
        spectrum, *on_cones = self._cones.slopes(x - y, mu)
        dense = [part.slopes((x - y)[part.rows]) for part in self.projected]

        def operator(side: int) -> BlockDiagonal:
            spectra = on_cones[side]
            if any(self.intervals):
                own = self.blocks.head(self._intervals.slopes(x, y, mu)[side])
                spectra = (jnp.where(self.interval_blocks, own, each) for each in spectra)
            blocks = tuple(pair[side] for pair in dense)
            return dataclasses.replace(spectrum.operator(*spectra), dense_blocks=blocks)

        return operator(0), operator(1)

    def movement(self, tangent: "Geometry", x: Vector, y: Vector, mu: Vector | None) -> Vector:
        """How P_μ(x − y) moves while the set moves by `tangent`, whose None is no move."""
        at_lower, at_upper = self._intervals.ends(x, y, mu)
        ends = (at_lower.coslope, tangent.lower), (at_upper.slope, tangent.upper)
        move = sum((slope * end for slope, end in ends if end is not None), jnp.zeros_like(x))
        move = jnp.where(self.interval_variables, move, 0)
        for part, change in zip(self.projected, tangent.projected, strict=True):
            move = move.at[part.rows].set(part.movement(change, (x - y)[part.rows]))
        return move

    def near_kink(self, x: Vector, y: Vector, margin: PerBlock) -> Bool[Array, ""]:
        """Whether x − y is within `margin` of a point where P has no derivative."""
        margins = self.blocks.spread(margin)
        distance = self._merge(self._cones.kink_distance(x, y), self._intervals.kink_distance(x, y))
        near = distance <= margins
        for part in self.projected:
            near = near.at[part.rows].set(part.near_kink((x - y)[part.rows], margins[part.start]))
        return jnp.any(near)

    def held(self, x: Vector, y: Vector) -> Bool[Array, " n"]:
        """The variables that y holds exactly at a bound or the apex, which no rescaling changes."""
        return self._merge(self._cones.held(x, y) & self._in_cones, self._intervals.held(x, y))

    def resting(self, D: BlockDiagonal) -> Bool[Array, " n"]:
        """The variables that the derivative D of P_μ shows to be clearly at a bound or the apex."""
        return self.blocks.spread(D.largest() < RESTING)

    def rest(self, y: Vector) -> Vector:
        """Where the variables rest that y pushes to a bound or the apex."""
        return jnp.where(self.interval_variables, jnp.where(y > 0, self.lower, self.upper), 0)

    def settle(self, x: Vector, D: BlockDiagonal) -> Vector:
        """x, after a Newton step with D, put exactly on the faces that D holds it on."""
        return jnp.where(self._in_cones, self._cones.settle(x, D), x)

    def retract(self, x: Vector, dx: Vector) -> tuple[Vector, Vector]:
        """x + dx in the logarithm of the distance to the bound or apex ahead, which stays positive,
        and the share of that distance that dx itself would take."""
        head, spread = self.blocks.head, self.blocks.spread
        gap = x - (bound := self.rest(-dx))
        known = self.cone_blocks | self.interval_blocks
        share = spread(jnp.where(known & (head(gap) != 0), -head(dx) / head(gap), 0))
        sideways = jnp.where(self.blocks.is_head, 0, dx + share * gap)
        least = epsilon(x) * jnp.abs(bound)
        move = jnp.exp(-share) * (gap + sideways)
        return bound + jnp.where(jnp.abs(move) < least, jnp.sign(gap) * least, move), share

    def identity(self) -> Vector:
        """The Jordan identity e on cones, and zero elsewhere."""
        return jnp.asarray(self.blocks.is_head & self._in_cones, self.lower.dtype)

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
        """How far each variable's block of v is inside its cone. It is negative outside."""
        return self._cones.depth(v)

    @jax.jit  # a program calls it in several places, and so traces and lowers it once
    def violations(self, x: Vector, y: Vector) -> tuple[PerBlock, PerBlock, PerBlock]:
        """By block: how far x is outside its cone, y outside its dual, and the duality gap with
        what those can add to it. On an interval the natural residual counts against y."""
        head, free = self.blocks.head, self.interval_blocks
        of_x = jnp.where(free, 0, jnp.maximum(-head(self.depth(x)), 0))
        of_y = jnp.abs(head(self._intervals.natural_map(x, y, None) if self.bounded else y))
        of_y = jnp.where(free, of_y, jnp.maximum(-head(self.depth(y)), 0))
        if self.bounded:
            x = jnp.where(jnp.abs(x - self.rest(y)) < jnp.abs(x), x - self.rest(y), x)
        products = jnp.abs(head(x)) * of_y + jnp.abs(head(y)) * of_x
        return of_x, of_y, jnp.abs(self.blocks.sum(x * y)) + products

    def off_axis(self, x: Vector, y: Vector, mu: Scalar | None) -> Vector:
        """x, moved by so little that D keeps its value and gains a derivative."""
        return x + jnp.where(self._in_cones, self._cones.off_axis(x, y, mu), 0)

    def recession(self, z: Vector) -> Vector:
        """The nearest direction in which the set is known to be unbounded."""
        return jnp.where(self._in_cones | self.interval_variables, self.receding.project(z), 0)

    def support(self, g: Vector) -> Scalar:
        """The largest ⟨g, x⟩ over the set, with the unbounded directions left out."""
        end = jnp.where(g > 0, self.upper, self.lower)
        return jnp.sum(jnp.where(self.interval_variables & jnp.isfinite(end), g * end, 0))

    def support_error(self, g: Vector, sizes: Vector) -> Vector:
        """How far each row of g must move, over its size, for ⟨g, x⟩ to be bounded on the set."""
        on_intervals = self.receding._intervals.backward_error(jnp.zeros_like(g), -g, sizes)
        error = self._merge(self._cones.outside(-g, sizes), on_intervals)
        return jnp.where(self._in_cones | self.interval_variables, error, ratio(jnp.abs(g), sizes))

    @property
    def _cones(self) -> Cones:
        return Cones(self.blocks)

    @property
    def _intervals(self) -> Intervals:
        return Intervals(self.lower, self.upper)

    @property
    def _in_cones(self) -> np.ndarray:
        return self.cone_blocks[self.blocks.owner]

    @property
    def receding(self) -> "Geometry":
        """The cone of directions in which the cones and intervals are unbounded."""
        lower, upper = (jnp.where(jnp.isinf(end), end, 0) for end in (self.lower, self.upper))
        return Geometry(self.blocks, self.intervals, lower, upper, self.bounded)

    def _by_kind(self, method: str, *vectors: Vector, **options: Any) -> Vector:
        def on(kind: Any, rows: slice = slice(None)) -> Vector:
            return getattr(kind, method)(*(v[rows] for v in vectors), **options)

        result = on(self._intervals if all(self.intervals) else self._cones)
        if any(self.intervals) and not all(self.intervals):
            result = self._merge(result, on(self._intervals))
        for part in self.projected:
            result = result.at[part.rows].set(on(part, part.rows))
        return result

    def _merge(self, on_cones: Array, on_intervals: Array) -> Array:
        if not any(self.intervals):
            return on_cones
        return jnp.where(self.interval_variables, on_intervals, on_cones)
