"""The geometry of intervals. A free variable is the interval (−∞, ∞)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._util.arrays import PerBlock, Scalar, Vector, epsilon, ratio
from ..blocks import Blocks
from ..kink import Kink, kink, positive
from ..spectral import BlockDiagonal
from .scaling import BlockScaling, Slack, net


class Intervals(eqx.Module):
    """Every variable as an interval. `Geometry` says what each method means."""

    lower: Vector
    upper: Vector

    def project(self, z: Vector) -> Vector:
        return jnp.clip(z, self.lower, self.upper)

    def natural_map(self, x: Vector, y: Vector, mu: Scalar | None) -> Vector:
        at_lower, at_upper = self.ends(x, y, mu)
        return jnp.clip(y, x - self.upper, x - self.lower) - at_lower.excess + at_upper.excess

    def slopes(self, x: Vector, y: Vector, mu: Scalar | None) -> tuple[Vector, Vector]:
        """The diagonals of D and I − D."""
        at_lower, at_upper = self.ends(x, y, mu)
        slope = jnp.where(
            at_upper.slope > 0.5,
            at_upper.coslope - at_lower.coslope,
            at_lower.slope - at_upper.slope,
        )
        return slope, at_lower.coslope + at_upper.slope

    def kink_distance(self, x: Vector, y: Vector) -> Vector:
        nearest = jnp.minimum(jnp.abs(x - self.lower - y), jnp.abs(x - self.upper - y))
        return jnp.where(self.lower == self.upper, jnp.inf, nearest)

    def backward_error(self, x: Vector, y: Vector, sizes: Vector) -> Vector:
        down = jnp.where(x > self.lower, positive(y), 0)
        return ratio(down + jnp.where(x < self.upper, positive(-y), 0), sizes)

    def held(self, x: Vector, y: Vector) -> Bool[Array, " n"]:
        return ((x == self.lower) & (y > 0)) | ((x == self.upper) & (y < 0))

    def ends(self, x: Vector, y: Vector, mu: Scalar | None) -> tuple[Kink, Kink]:
        return kink(x - self.lower - y, mu), kink(x - self.upper - y, mu)


def gaps_to(ends: Slack, x: Vector) -> tuple[Array, Slack]:
    """Which bounds need a barrier, and the distances to them, which rounding must not close."""
    present = jnp.isfinite(ends) & (ends[:1] < ends[1:])
    gaps = jnp.maximum(_inward(x) - _inward(ends), epsilon(x) * jnp.abs(ends))
    return present, jnp.where(present, gaps, 1)


def _inward(v: Array) -> Slack:
    """v as seen from a lower and from an upper bound."""
    return jnp.atleast_2d(v) * np.array([[1], [-1]], v.dtype)


class FreeScaling(BlockScaling):
    def __init__(self, blocks: Blocks, x: Vector, s: Vector, shift: Scalar | float) -> None:
        super().__init__(BlockDiagonal.diagonal(jnp.zeros_like(x)), shift, x[:0], 0)


class BoundScaling(BlockScaling):
    """Each finite bound is a half-line. Its s, g and second-order term have a row for each side."""

    def __init__(self, ends: Slack, x: Vector, s: Slack, shift: Scalar | float) -> None:
        self.s, (self.present, self.gaps) = s, gaps_to(ends, x)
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
