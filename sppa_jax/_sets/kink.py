"""max(0, λ), and its smoothing (λ + √(λ² + 4μ²))/2. With `mu` None there is no smoothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._util.arrays import Scalar

# Beyond this many multiples of μ the smoothing is negligible. The square still fits float32.
_FAR = 1e15


class Kink(NamedTuple):
    """The smoothed max(0, λ), in terms that involve no cancellation."""

    excess: Array  # over max(0, λ)
    slope: Array
    coslope: Array  # 1 − slope


def kink(value: Array, mu: Scalar | None) -> Kink:
    above = value > 0
    if mu is None:
        excess = bend = jnp.zeros_like(value)
    else:
        distance = jnp.minimum(jnp.where(above, value, -value), _FAR * mu) / mu
        root = jnp.sqrt(distance**2 + 4)
        relative = 2 / (root + distance)
        excess, bend = mu * relative, relative / root
    return Kink(excess, jnp.where(above, 1 - bend, bend), jnp.where(above, bend, 1 - bend))


def positive(value: Array) -> Array:
    """max(0, value), with NaN kept and slope 0 at 0."""
    return jnp.where(value <= 0, 0, value)


def smoothly_positive(value: Array, mu: Array) -> Array:
    """The smoothed max(0, value) itself, for a μ whose square may underflow."""
    size = jnp.where(value > 0, value, -value) / 2
    larger = size + jnp.hypot(size, mu)
    return jnp.where(value > 0, larger, mu * (mu / larger))
