"""The geometry of a set that is known only by its projection P. It has no smoothing."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._compat import Traced
from ..._util.arrays import Scalar, Vector, all_finite, ratio
from ..spectral import DenseBlock

_KINK = 0.1  # D has a kink nearby if it changes by this much within the margin


class Projected(eqx.Module):
    """`factor` times a set, on the variables from `start`. Methods take and give its part alone."""

    projection: Traced
    factor: Scalar
    start: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.size)

    def project(self, z: Vector) -> Vector:
        return self.factor * self.projection(z / self.factor).astype(z.dtype)

    def natural_map(self, x: Vector, y: Vector, mu: Scalar | None) -> Vector:
        # Inside the set this is y, which x − P(x − y) would lose beside a large x.
        return jnp.where(self._fixed(x - y), y, x - self.project(x - y))

    def slopes(self, z: Vector) -> tuple[DenseBlock, DenseBlock]:
        """D and I − D."""
        D = self._slope(z)
        frame = jnp.linalg.eigh(lax.stop_gradient(D))[1]
        return DenseBlock(self.start, D, frame), DenseBlock(
            self.start, jnp.eye(len(z), dtype=z.dtype) - D, frame
        )

    def near_kink(self, z: Vector, margin: Scalar) -> Bool[Array, ""]:
        """Whether D differs on the two sides of z, along a direction in general position."""
        move = margin * np.cos(np.arange(1, self.size + 1) ** 2).astype(z.dtype)
        return jnp.max(jnp.abs(self._slope(z + move) - self._slope(z - move))) > _KINK

    def backward_error(self, x: Vector, y: Vector, sizes: Vector) -> Vector:
        """The residual of x = P(x − γy), for the γ that makes γ·sizes as large as x.

        A row that P leaves alone is an equation, with its own size. The others share theirs.
        """
        largest, extent = jnp.max(sizes), jnp.max(jnp.abs(x))
        gamma = jnp.where((extent > 0) & (largest > 0), extent / largest, 1)
        fixed = self._fixed(x - gamma * y)
        shared = jnp.max(jnp.where(fixed, 0, jnp.abs(x) + gamma * sizes))
        moved = ratio(jnp.abs(self.natural_map(x, gamma * y, None)), shared)
        return jnp.where(fixed, ratio(jnp.abs(y), sizes), moved)

    def movement(self, tangent: "Projected", z: Vector) -> Vector:
        """How P(z) moves with the set. It stays where the user's P has no slope, as at ‖z‖ = 0."""
        own, at = lax.stop_gradient((self, z))
        regular = all_finite(jax.jacfwd(own.project)(at))
        z = jnp.where(regular, z, 1)
        move = eqx.filter_jvp(lambda part: part.project(z), (self,), (tangent,))[1]
        return jnp.where(regular, 0 if move is None else move, jnp.zeros_like(z))

    def _fixed(self, z: Vector) -> Bool[Array, " m"]:
        unscaled = z / self.factor
        return self.projection(unscaled) == unscaled

    def _slope(self, z: Vector) -> Float[Array, "m m"]:
        # A projection written with ‖z‖ has NaN for its slope at 0, where it is the identity.
        D = jax.jacfwd(self.project)(z)
        fixed = jnp.diag(self._fixed(z).astype(z.dtype))
        return jnp.where(all_finite(D), (D + D.T) / 2, fixed)
