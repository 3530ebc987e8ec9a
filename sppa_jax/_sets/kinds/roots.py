"""The roots of many scalar equations at once, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._util.arrays import epsilon

_MOST_STEPS = 60  # a projection takes about 6 and at most 24, and a smoothed one may bisect
_LAST_STEP = 0.75  # a Newton step below eps to this power leaves only rounding, so it is the last

_Search = tuple[Array, ...]


def root(f: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """The t where f, which acts entry by entry, turns from negative to positive between the ends.

    It is Newton's method, with a bisection of asinh(t) where that leaves the bracket or is slow.
    """
    low, high, start = lax.stop_gradient((low, high, start))
    eps = epsilon(start)

    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        def step(carry: _Search) -> _Search:
            count, done, t, low, high, last, older = carry
            value, slope = jax.jvp(f, (t,), (jnp.ones_like(t),))
            low, high = jnp.where(value < 0, t, low), jnp.where(value < 0, high, t)
            new, size = t - value / slope, 1 + jnp.abs(t)
            tiny = (jnp.abs(new - t) <= eps**_LAST_STEP * size) & (slope > 0) & (slope < jnp.inf)
            quick = tiny | ((new >= low) & (new <= high) & (2 * jnp.abs(new - t) < older))
            new = jnp.where(quick, new, jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2))
            ends = done | tiny | ~(high - low > 4 * eps * size) | jnp.isnan(value)
            return count + 1, ends, jnp.where(done, t, new), low, high, jnp.abs(new - t), last

        def is_open(carry: _Search) -> Array:
            return (carry[0] < _MOST_STEPS) & ~jnp.all(carry[1])

        far = jnp.full_like(start, jnp.inf)
        first = jnp.int32(0), jnp.zeros(start.shape, bool), start, low, high, far, far
        return lax.while_loop(is_open, step, first)[2]

    return lax.custom_root(f, start, solve, lambda slope, v: v / slope(jnp.ones_like(v)))
