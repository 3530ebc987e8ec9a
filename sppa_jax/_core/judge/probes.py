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
_SMOOTH = 1 / 8  # the share of L up to which N leaves a derivative within its promise

_Samples = tuple[Array, Array, Array, Array]


class Probed(NamedTuple):
    at_rounding: Bool[Array, ""]  # whether every row passes test A
    at_noise: Bool[Array, ""]  # or A or B
    noise: Vector  # of F's own arithmetic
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
    x, error, rho = here.x, jnp.max(errors), worst_rounding(here.x)
    miss, slack, unit = errors * terms, rho * terms, error + epsilon(here.x)
    # Three rounds: for the tangent, at about Newton's step, and as wide as the promise.
    h = jnp.minimum(np.array([_FAR, _NEAR, np.inf], x.dtype) * unit, tolerances(x).promise)
    signs = patterns(_PATTERNS, x)[None, :, None] * np.array([1, -1], x.dtype)[None, None, :, None]
    moves = jnp.where(wanted, h, 0)[:, None, None, None] * signs
    points = x[None] + moves.reshape(-1, len(x)) * jnp.abs(x)[None]

    # F runs in a loop, since it need not allow `vmap`. Where it is smooth, one round will do.
    def sample(carry: _Samples) -> _Samples:
        k, more, changes, tangents = carry
        z = problem.geometry.project(lax.dynamic_index_in_dim(points, k, keepdims=False))
        change, tangent = problem.F(z) - here.y, jacobian.mv(z - x)
        more |= wanted & ~jnp.all(jnp.abs(change - tangent) - slack <= _SMOOTH * jnp.abs(tangent))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return k + 1, more, put(changes, change), put(tangents, tangent)

    def sampling(carry: _Samples) -> Array:
        count = jnp.where(any_lane(carry[1]), len(points), 2 * _PATTERNS)
        return carry[0] < count.astype(jnp.uint32)

    first = jnp.uint32(0), wanted & (error > rho), jnp.zeros_like(points), jnp.zeros_like(points)
    change, tangent = (v.reshape(moves.shape) for v in lax.while_loop(sampling, sample, first)[2:])
    defect = change - tangent
    # Maxima by round and row. The odd part of N omits the curvature.
    moved, slope, bent = (jnp.max(jnp.abs(v), (1, 2)) for v in (change, tangent, defect))
    odd = jnp.max(_defined(jnp.abs(defect[:, :, 0] - defect[:, :, 1]) / 2), 1)
    rough, rough_widely = (~(bent[i] - slack <= _SMOOTH * slope[i]) for i in (0, 2))

    def kantorovich(i: int, slack: Vector | int) -> Array:
        excess = bent[i] - slack
        return (excess <= 0) | (4 * (excess / slope[i]) * (miss / slope[i]) <= _KANTOROVICH)

    # A wave that is shorter than the probes shows its curvature only to the near ones.
    responds = moved[0] >= slope[0] / 4 - slack
    a = (errors <= rho) & responds & kantorovich(0, slack) & (~rough | kantorovich(1, 0))
    a |= errors == 0

    far = _defined(change[0])  # where F is undefined, a probe shows nothing
    low, high = jnp.min(far, (0, 1)), jnp.max(far, (0, 1))
    b = (errors <= rho) | (miss <= slack + _NOISE * odd[1])
    b &= (low < -2 * miss) & (high > 2 * miss) & (high - low >= _CLEAR * miss)
    b &= responds | jnp.all(far * jnp.sign(tangent[0]) >= 0, (0, 1))  # as at a steep root

    # What is rough only at first is a staircase of rounding, whose steps the wide probes span.
    noise = jnp.max(_defined(jnp.fmin(jnp.abs(defect[0, :, 0]), jnp.abs(defect[0, :, 1]))), 0)
    noise = jnp.where(rough & ~rough_widely, jnp.maximum(noise, odd[2]), noise)
    noise = jnp.where(rough & (moved[2] == 0), terms, noise)
    curved = jnp.any(rough & rough_widely & ~problem.geometry.held(x, here.y))
    return Probed(jnp.all(a), jnp.all(a | b), noise, curved)


def _defined(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)
