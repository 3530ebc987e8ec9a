"""The geometry of a set that is known only by its projection P. It has no smoothing.

Autodiff may be wrong about P where P is smooth: `eigh` has no derivative at a repeated eigenvalue,
‖z‖ none at 0, and a bisection a false one. So each slope is checked against differences of P.
"""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._compat import Traced
from ..._lanes import when
from ..._util.arrays import Scalar, Vector, dot, epsilon, ratio
from ..frames import Frame
from .base import KINK, Kind, Linear, Slopes, change

_SPACING = 0.45  # differences span eps to this power, so that few of them cross a kink
_ROUNDINGS = 30  # that P's own arithmetic may add up to


class Projected(Kind):
    """`factor` times a set, on one block."""

    projection: Traced
    factor: Scalar

    name: ClassVar[str] = "a ConvexSet"

    def scaled(self, factor: Vector) -> Self:
        return dataclasses.replace(self, factor=self.factor * factor[self.rows.starts])

    def project(self, z: Vector) -> Vector:
        return self.factor * self.projection(z / self.factor).astype(z.dtype)

    def natural_map(self, x: Vector, y: Vector, mu: Scalar | None) -> Vector:
        # Inside the set this is y, which x − P(x − y) would lose beside a large x.
        return jnp.where(self._fixed(x - y), y, x - self.project(x - y))

    def slopes(self, z: Vector, mu: Scalar | None) -> Slopes:
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(self)._slope(lax.stop_gradient(z)))
        return Slopes(Frame(vectors), values, 1 - values)

    def drift(self, z: Vector, mu: Scalar | None) -> Linear:
        D = change(self._slope(z))
        return lambda v: dot(D, v)

    def near_kink(self, z: Vector, margin: Vector) -> Bool[Array, ""]:
        """Whether D differs on the two sides of z, along a direction in general position."""
        margin = jnp.where(self._has_slope(z), margin, jnp.maximum(margin, 2 * _spacing(z)))
        move = margin * _probe(z)
        ahead, behind = jax.vmap(self._slope)(jnp.stack([z + move, z - move]))
        return jnp.max(jnp.abs(ahead - behind)) > KINK

    def backward_error(self, x: Vector, y: Vector, sizes: Vector, units: Vector) -> Vector:
        """The residual of x = P(x − γy), for the γ that makes γ·sizes as large as x.

        A row that P leaves alone is an equation, with its own size. The others share theirs.
        """
        largest, extent = jnp.max(sizes), jnp.max(jnp.abs(x))
        gamma = jnp.where((extent > 0) & (largest > 0), extent / largest, 1)
        fixed = self._fixed(x - gamma * y)
        shared = jnp.max(jnp.where(fixed, 0, jnp.abs(x) + gamma * sizes))
        moved = ratio(jnp.abs(self.natural_map(x, gamma * y, None)), shared)
        return jnp.where(fixed, ratio(jnp.abs(y), sizes), moved)

    def movement(self, tangent: Kind, z: Vector) -> Vector:
        """How P(z) moves with the set: from beside z if autodiff fails at z, or else NaN."""
        own, at = lax.stop_gradient((self, z))
        points = jnp.stack([at, at + _spacing(at) * _probe(at)])
        here, beside = jax.vmap(own._has_slope)(points)
        z = jnp.where(here, z, points[1])
        move = eqx.filter_jvp(lambda part: part.project(z), (self,), (tangent,))[1]
        if move is None:
            return jnp.zeros_like(z)
        return move * jnp.where(here | beside, 1, jnp.nan).astype(z.dtype)

    def _fixed(self, z: Vector) -> Bool[Array, " m"]:
        unscaled = z / self.factor
        return self.projection(unscaled) == unscaled

    def _has_slope(self, z: Vector) -> Bool[Array, ""]:
        """Whether autodiff agrees with the two one-sided differences, as far as those agree."""
        own, z = lax.stop_gradient((self, z))
        h, probe = _spacing(z), _probe(z)
        value, slope = jax.jvp(own.project, (z,), (probe,))
        ahead, behind = jax.vmap(lambda h: (own.project(z + h * probe) - value) / h)(
            jnp.stack([h, -h])
        )
        noise = _ROUNDINGS * epsilon(z) * jnp.max(jnp.abs(z) + jnp.abs(value) + h) / h
        error = jnp.max(jnp.abs(slope - (ahead + behind) / 2))
        return error <= jnp.max(jnp.abs(ahead - behind)) + noise

    def _slope(self, z: Vector) -> Float[Array, "m m"]:
        def differences() -> Array:
            own, at = lax.stop_gradient((self, z))
            moves = _spacing(at) * jnp.eye(len(z), dtype=z.dtype)
            ahead, behind = jax.vmap(jax.vmap(own.project))(
                at[None, None] + jnp.stack([moves, -moves])
            )
            # The last term is 0 and has no finite derivative: D's own would be mere noise.
            unknown = jnp.sqrt(jnp.where(wrong, jnp.sum(z - at), 1))
            return (ahead - behind) / (2 * _spacing(at)) + unknown

        wrong = ~self._has_slope(z)
        D = when(wrong, differences, jax.jacfwd(self.project)(z))
        return (D + D.T) / 2


def _spacing(z: Vector) -> Scalar:
    size = jnp.max(jnp.abs(z))
    return epsilon(z) ** _SPACING * jnp.where(size > 0, size, 1)


def _probe(like: Vector) -> np.ndarray:
    """A direction in general position."""
    return np.cos(np.arange(1, len(like) + 1) ** 2).astype(like.dtype)
