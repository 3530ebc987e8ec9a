"""The geometry of intervals. A free variable is the interval (−∞, ∞)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._util.arrays import Scalar, Vector, ratio
from ..kink import Kink, kink, positive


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
