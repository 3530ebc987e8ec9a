"""What a method tries next when it stops making progress.

Each attempt is the same Newton step with other constants and another start. Restarts therefore add
no loop to the program. The constants solved the most of benchmarks/robustness.py's families.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Vector, epsilon
from .._core.newton import QUICK, Rates
from .._sets import Geometry


class Attempt(NamedTuple):
    """The constants of one attempt."""

    rates: Rates = Rates()
    radius: Any = 0  # the start's distance from the origin, in units of the data
    scatter: Any = 0  # how much of the start is pseudo-random
    slack: Any = 2  # how far the nonmonotone line search lets the first residual rise
    decay: Any = 0.7  # how slowly it forgets that, and any larger residual
    patience: Any = 10  # steps without progress before the attempt ends
    resumes: Any = False  # whether it goes on from an iterate that is nearly a solution
    descent: Any = 0  # if positive, μ starts as wide as the bounds, and falls by at most this
    hopeless: Any = True  # whether a monotone problem with a solution would be solved by now


_ATTEMPTS = [
    Attempt(QUICK, hopeless=False),
    # Full steps: they jump over a local minimum of the residual, and let an infeasible x run off.
    Attempt(Rates(proximal=1e-3), slack=1e3, decay=0.9, patience=12, resumes=True, hopeless=False),
    # Follow the central path closely, which solves a monotone problem, if slowly.
    Attempt(Rates(0.5, 0, proximal=1e-4), slack=1, decay=0.3, patience=25, hopeless=False),
    # Come down the central path from afar, as an interior-point method does, to find far bounds.
    Attempt(Rates(exponent=0, proximal=0), slack=1, decay=0.3, patience=15, descent=0.5),
    # Short proximal steps pass through regions where F is not monotone.
    Attempt(Rates(exponent=0.25, proximal=1), radius=1, slack=1, decay=0.9, patience=15),
    *(
        Attempt(Rates(smoothing), radius, scatter=1, decay=0.9, patience=8)
        for far in (100, 1e3, 30, 1e4)
        for radius, smoothing in [(1, 0.3), (10, 0.1), (3, 0.5), (0.3, 0.1), (far, 0.3)]
    ),
]

FIRST, ATTEMPT_COUNT = _ATTEMPTS[0], len(_ATTEMPTS)
FIRST_AWAY = next(index for index, attempt in enumerate(_ATTEMPTS) if attempt.radius)
FIRST_SCATTERED = next(index for index, attempt in enumerate(_ATTEMPTS) if attempt.scatter)


def constants(index: Int[Array, ""], like: Array) -> Attempt:
    table = jnp.asarray(np.array([jax.tree.leaves(each) for each in _ATTEMPTS], like.dtype))
    return jax.tree.structure(_ATTEMPTS[0]).unflatten(table.at[index].get(mode="clip"))


def first_mu(index: Int[Array, ""], geometry: Geometry, size: Float[Array, ""]) -> Float[Array, ""]:
    """The μ above that of the attempt's first step, for data of this size."""
    ends = jnp.abs(jnp.stack([geometry.lower, geometry.upper]))
    # A bound beyond the reach of rounding stands for infinity.
    span = jnp.max(ends, where=epsilon(size) * ends < size, initial=0)
    wide = 10 * jnp.sqrt(size) * jnp.sqrt(jnp.maximum(span, size))
    return jnp.where(constants(index, size).descent > 0, wide, jnp.inf)


def starting_point(index: Int[Array, ""], geometry: Geometry, size: Float[Array, ""]) -> Vector:
    """Where attempt `index` starts, for data of this size: inside the set, or at the origin."""
    attempt = constants(index, size)
    # A Weyl sequence: evenly spread in [−1, 1], and the same on every device.
    steps = np.modf(np.sqrt(np.arange(geometry.blocks.size) * 3.7 + 2.3) * 1e3)[0]
    noise = 2 * ((index.astype(size.dtype) * steps.astype(size.dtype)) % 1) - 1
    distance = attempt.radius * size
    # Leave the boundary, where F is often undefined.
    margin = distance * (1 - 0.9 * attempt.scatter)
    return geometry.inner_point(2 * distance * attempt.scatter * noise, margin, 0.3 + 0.2 * noise)
