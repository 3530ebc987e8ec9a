"""Any scalar function g lifted to g(λ₁)u₁ + g(λ₂)u₂ on each cone, and to 0 on intervals.

The lifted function is smooth on a cone's axis although λ and u are not, and the quotient
(g(λ₂) − g(λ₁))/(λ₂ − λ₁) cancels near it. There the quotient is taken as the mean of g′ over
[λ₁, λ₂], by quadrature. g acts entry by entry.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._util.arrays import PerBlock, Vector, dot, epsilon
from .geometry import Geometry
from .spectral import BlockDiagonal, Spectrum

ScalarFunction = Callable[[Array], Array]

# Gauss's three-point rule on each half of [−1, 1]. The weights sum to 1.
_HALF = (1 + np.array([-1, 0, 1]) * 0.6**0.5) / 2
_NODES = np.concatenate([-_HALF, _HALF])
_WEIGHTS = np.tile([5, 8, 5], 2) / 36


def lift(g: ScalarFunction, geometry: Geometry, z: Vector) -> Vector:
    """The value alone. JAX's derivatives of it are wrong on the axis: see `lift_smoothly`."""
    spectrum = Spectrum.of(geometry.blocks, z)
    value = spectrum.combine(*g(jnp.stack([spectrum.low, spectrum.high])))
    return jnp.where(geometry.interval_variables, 0, value)


def lift_derivative(g: ScalarFunction, geometry: Geometry, z: Vector) -> BlockDiagonal:
    """The Jacobian of `lift` in z."""
    spectrum = Spectrum.of(geometry.blocks, z)
    low, high = spectrum.low, spectrum.high
    points = jnp.vstack([low, high, _nodes(geometry.blocks.head(z), (high - low) / 2)])
    values, slopes = _with_slope(g, points)
    close = _cancels(points[:2], values[:2], slopes[:2])
    quotient = (values[1] - values[0]) / jnp.where(close, 1, high - low)
    rest = jnp.where(close, _integrate(slopes[2:], _WEIGHTS), quotient)
    eigenvalues = jnp.where(geometry.interval_blocks[None, :], 0, jnp.vstack([slopes[:2], rest]))
    return spectrum.operator(*eigenvalues)


def lift_smoothly(g: ScalarFunction, geometry: Geometry, z: Vector) -> Vector:
    """`lift`, written so that JAX's first and second derivatives are right everywhere."""
    blocks = geometry.blocks
    spectrum = Spectrum.of(blocks, lax.stop_gradient(z))
    ends = jnp.stack([spectrum.low, spectrum.high])
    close = blocks.spread(_cancels(ends, *_with_slope(g, ends)))
    # Each formula sees only its own blocks' tails, or its unused derivatives could be NaN.
    head, tail = blocks.head(z), blocks.tail(z)
    apart = lift(g, geometry, blocks.join(head, jnp.where(close, 0, tail)))
    tail = jnp.where(close, tail, 0)

    # A tiny radius has no effect on the derivatives, but its own would overflow.
    tiny = blocks.spread(blocks.norm1(tail) < jnp.finfo(z.dtype).tiny ** 0.4)
    points = _nodes(head, blocks.norm(jnp.where(tiny, lax.stop_gradient(tail), tail)))
    slopes, bends = _with_slope(lambda t: _with_slope(g, t)[1], points)
    # Taylor's formula with its integral remainder: (g(λ₁) + g(λ₂))/2 = g(z₀) + bend·‖z̄‖².
    bend = blocks.spread(_integrate(bends, _WEIGHTS * (1 - np.abs(_NODES))))
    slope = blocks.spread(_integrate(slopes, _WEIGHTS))
    near = blocks.join(g(head) + blocks.sum(bend * tail * tail), slope * tail)
    return jnp.where(close & ~geometry.interval_variables, near, apart)


def _with_slope(g: ScalarFunction, t: Array) -> tuple[Array, Array]:
    return jax.jvp(g, (t,), (jnp.ones_like(t),))


def _cancels(
    ends: Float[Array, "2 k"], values: Float[Array, "2 k"], slopes: Float[Array, "2 k"]
) -> Bool[Array, " k"]:
    """Whether rounding, in g or in λ, takes over a quarter of the digits of g(λ₂) − g(λ₁).

    The bound is no wider than it must be, since the quadrature is rough where g is not smooth.
    """
    size = jnp.sum(jnp.abs(values) + jnp.abs(ends * slopes), axis=0)
    return jnp.abs(values[1] - values[0]) <= epsilon(ends) ** 0.25 * size / 3


def _nodes(centre: PerBlock, radius: PerBlock) -> Float[Array, "nodes k"]:
    return centre[None, :] + jnp.outer(_NODES.astype(centre.dtype), radius)


def _integrate(samples: Float[Array, "nodes k"], weights: np.ndarray) -> PerBlock:
    return dot(jnp.asarray(weights, samples.dtype), samples)
