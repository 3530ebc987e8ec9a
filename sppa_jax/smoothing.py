"""Smoothings φ(μ, t) of max(0, −t), and the paper's penalty Φ⁻(μ, x)^σ that is built from one.

Any function of two scalars that JAX can differentiate may stand in for `softplus` or `chks`. It
should be positive and decreasing in t, and tend to max(0, −t) as μ falls to 0.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ._sets import Cone, Product
from ._sets.lifting import ScalarFunction, lift_smoothly
from ._util.arrays import epsilon
from ._util.checks import check_between

__all__ = ["chks", "penalty", "softplus"]

_Smoothing = Callable[[Array, Array], Array]

# Values of t/μ: beyond the first log(1 + exp(−t/μ)) rounds to exp(−t/μ), beyond the second to 0.
_EXPONENTIAL = 40
_VANISHED = 800


def softplus(mu: ArrayLike, t: ArrayLike) -> Array:
    """The paper's φ₁, μ·log(1 + exp(−t/μ)), for μ > 0 and any t."""
    mu, kink, distance = _split(mu, t)
    far = distance >= _VANISHED * mu
    ratio = jnp.where(far, 0, distance) / mu
    return kink + jnp.where(far, 0, mu * jnp.log1p(jnp.exp(-ratio)))


def chks(mu: ArrayLike, t: ArrayLike) -> Array:
    """The paper's φ₂, (√(t² + 4μ²) − t)/2, after Chen, Harker, Kanzow and Smale."""
    mu, kink, distance = _split(mu, t)
    unit = lax.stop_gradient(jnp.maximum(distance, mu))  # keeps the squares in range
    half, width = distance / unit / 2, mu / unit
    return kink + mu * width / (jnp.sqrt(half**2 + width**2) + half)


def penalty(
    cone: Cone | Product,
    mu: ArrayLike,
    x: ArrayLike,
    *,
    smoothing: _Smoothing = softplus,
    sigma: ArrayLike = 1,
) -> Float[Array, " n"]:
    """Φ⁻(μ, x)^σ: φ(μ, λ₁)^σ·u₁ + φ(μ, λ₂)^σ·u₂ in each cone, and 0 on free variables.

    As μ falls to 0 with σ = 1, it tends to `cone.project(x) − x`. Its first and second derivatives
    are right everywhere, on a cone's axis too, provided that φ has them.

    Args:
        cone: A `Cone`, or a `Product` of them.
        mu: The width of the smoothing, a positive scalar.
        x: One vector.
        smoothing: The function φ(μ, t).
        sigma: The power, a positive scalar.
    """
    if not isinstance(cone, Cone | Product):
        raise TypeError(f"`cone` must be a Cone or a Product of them, but got {cone!r}.")
    check_between("mu", mu, 0)
    _check(smoothing, sigma)
    (x,) = cone._vectors(x=x)
    geometry = cone._geometry(x.dtype)
    geometry.require_second_order("`penalty`")
    return lift_smoothly(_power(smoothing, jnp.asarray(mu, x.dtype), sigma), geometry, x)


def _split(mu: ArrayLike, t: ArrayLike) -> tuple[Array, Array, Array]:
    """μ, max(0, −t) and |t|, the last two with the derivatives of one side, even at t = 0."""
    dtype = jnp.result_type(float, mu, t)
    mu, t = jnp.broadcast_arrays(jnp.asarray(mu, dtype), jnp.asarray(t, dtype))
    return mu, jnp.where(t < 0, -t, 0), jnp.where(t < 0, -t, t)


def _check(smoothing: _Smoothing, sigma: ArrayLike) -> None:
    if not callable(smoothing):
        raise TypeError(
            f"`smoothing` must be a function phi(mu, t), but got {smoothing!r}. "
            "Pass smoothing.softplus, smoothing.chks or your own."
        )
    check_between("sigma", sigma, 0)


def _power(phi: _Smoothing, mu: Float[Array, ""], sigma: ArrayLike) -> ScalarFunction:
    """t ↦ φ(μ, t)^σ, entry by entry, with finite derivatives where φ underflows."""

    @jnp.vectorize
    def plain(t: Array) -> Array:
        return jnp.asarray(phi(mu, t), t.dtype)

    if isinstance(sigma, int | float) and sigma == 1:
        return plain
    exponent = jnp.asarray(sigma, mu.dtype)

    def raised(t: Array) -> Array:
        value = plain(t)
        lost = value < jnp.finfo(t.dtype).tiny / epsilon(t)
        value = jnp.where(lost, 1, value)
        # Only a power of 1 is differentiated, so that no φ^(σ − k) can overflow.
        unit = lax.stop_gradient(value)
        power = jnp.where(lost, 0, unit**exponent * (value / unit) ** exponent)
        if phi is not softplus:
            return power
        # A small power of φ₁ is still far from 0 where φ₁ itself has underflowed.
        in_tail = t > _EXPONENTIAL * mu
        gone = exponent * t > 2 * _VANISHED * mu
        decay = jnp.where(in_tail & ~gone, t, 0) / mu
        tail = jnp.where(gone, 0, jnp.exp(exponent * (jnp.log(mu) - decay)))
        return jnp.where(in_tail, tail, power)

    return raised
