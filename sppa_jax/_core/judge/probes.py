"""What a nonlinear F does around x: whether it follows its tangent, and how noisy it is.

A probe is z = P(x ± h·s∘|x|). There Δ = F(z) − F(x), L = J(z − x) and N = Δ − L.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._lanes import any_lane, when
from ..._linear import Jacobian
from ..._util.arrays import Flag, Vector, all_finite, epsilon
from ..problem import Iterate, Problem
from ..tolerances import tolerances, worst_rounding

_PATTERNS = 3
_CLEAR = 32  # a change of sign must span so many residuals
# h is this many times ω + eps: for the tangent, so that a square root passes; and for the noise,
# about Newton's step.
_FAR, _NEAR = _CLEAR**2, 4
_NOISE = 8  # three samples underrate the noise by up to this factor
_KANTOROVICH = 1.05  # a double root gives exactly 1


class Probed(NamedTuple):
    at_rounding: Bool[Array, ""]  # whether every row passes test A
    at_noise: Bool[Array, ""]  # or A or B
    noise: Vector  # the part of N that both sides show
    curved: Bool[Array, ""]  # whether N rivals L in a row that must vanish


def patterns(count: int, like: Vector) -> np.ndarray:
    """Fixed pseudo-random vectors with entries of size ½ to 1."""
    rng, shape = np.random.default_rng(0), (count, len(like))
    return (rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)).astype(like.dtype)


def probe(
    problem: Problem, here: Iterate, jacobian: Jacobian, terms: Vector, errors: Vector, wanted: Flag
) -> Probed:
    """`errors` are the rows' residuals over their `terms`, which have the units of F."""
    nothing = Probed(no := jnp.array(False), no, jnp.zeros_like(terms), no)
    wanted &= all_finite(errors + terms)
    return when(wanted, lambda: _probe(problem, here, jacobian, terms, errors, wanted), nothing)


def _probe(
    problem: Problem, here: Iterate, jacobian: Jacobian, terms: Vector, errors: Vector, wanted: Flag
) -> Probed:
    x, error = here.x, jnp.max(errors)
    rho, signs = worst_rounding(x), patterns(_PATTERNS, x)
    signs = np.tile(np.stack([signs, -signs], axis=1).reshape(-1, len(x)), (2, 1))
    factors = np.repeat(np.array([_FAR, _NEAR], x.dtype), 2 * _PATTERNS)[:, None]
    h = jnp.where(wanted, jnp.minimum(factors * (error + epsilon(x)), tolerances(x).promise), 0)
    points = x[None] + h * signs * jnp.abs(x)[None]

    # F runs in a loop, since it need not allow `vmap`. Only a residual above rounding needs the
    # near probes, which measure the noise.
    count = 2 * _PATTERNS * (1 + any_lane(wanted & (error > rho)).astype(jnp.uint32))

    def sample(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        z = problem.geometry.project(lax.dynamic_index_in_dim(points, k, keepdims=False))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return put(pair[0], problem.F(z) - here.y), put(pair[1], jacobian.mv(z - x))

    change, tangent = lax.fori_loop(jnp.uint32(0), count, sample, (jnp.zeros_like(points),) * 2)
    far, near = (change - tangent).reshape(2, _PATTERNS, 2, len(x))
    change, tangent = change[: 2 * _PATTERNS], tangent[: 2 * _PATTERNS]

    miss, slack = errors * terms, rho * terms
    moved, slope = jnp.max(jnp.abs(change), 0), jnp.max(jnp.abs(tangent), 0)
    bent = jnp.max(jnp.abs(far), (0, 1)) - slack
    moves = moved >= slope / 4 - slack
    a = (errors <= rho) & moves
    a &= (bent <= 0) | (4 * (bent / slope) * (miss / slope) <= _KANTOROVICH)
    a |= errors == 0

    # Where F is undefined, a probe shows nothing. The odd part of N omits the curvature.
    change, odd = _defined(change), _defined(jnp.abs(near[:, 0] - near[:, 1]) / 2)
    low, high = jnp.min(change, 0), jnp.max(change, 0)
    b = (errors <= rho) | (miss <= slack + _NOISE * jnp.max(odd, 0))
    b &= (low < -2 * miss) & (high > 2 * miss) & (high - low >= _CLEAR * miss)
    b &= moves | jnp.all(change * jnp.sign(tangent) >= 0, 0)  # as at a steep root, but no far wave

    noise = jnp.max(_defined(jnp.fmin(jnp.abs(far[:, 0]), jnp.abs(far[:, 1]))), 0)
    curved = jnp.any(~(bent <= slope / 8) & ~problem.geometry.held(x, here.y))
    return Probed(jnp.all(a), jnp.all(a | b), noise, curved)


def _defined(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)
