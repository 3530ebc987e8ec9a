"""What the default solver tries next when it stops making progress.

Each attempt is the same Newton step with other constants and another start. Recovery therefore
adds no branch to the loop, and costs an easy problem nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Vector, epsilon
from .._sets import Geometry


class Attempt(NamedTuple):
    """The constants of one attempt, with r the residual and ρ ≤ 1 its relative size."""

    start_radius: Any  # the start's distance from the origin, in units of the data
    scatter: Any  # how much of the start is pseudo-random
    smoothing: Any  # μ is this much of r,
    mu_exponent: Any  # times ρ to this power
    proximal: Any  # δ is this much of ρ
    slack: Any  # how far the nonmonotone line search lets the first residual rise
    decay: Any  # how slowly it forgets that, and any larger residual
    patience: Any  # steps without progress before the attempt ends
    resumes: Any = False  # whether it goes on from an iterate that is nearly a solution
    descent: Any = 0  # if positive, μ starts as wide as the bounds, and falls by at most this
    extra_blocks: Any = 0  # blocks added to the count among which r is shared


_FIRST = Attempt(
    start_radius=0,
    scatter=0,
    smoothing=0.3,
    mu_exponent=0.5,
    proximal=0.05,
    slack=2,
    decay=0.7,
    patience=10,
)
_ATTEMPTS = [
    # A problem with few blocks saves steps by less smoothing, as long as all goes well.
    _FIRST._replace(extra_blocks=8),
    # Full steps: they jump over a local minimum of the residual, and let an infeasible x run off.
    _FIRST._replace(proximal=1e-3, slack=1e3, decay=0.9, patience=12, resumes=True),
    # Follow the central path closely, which solves a monotone problem, if slowly.
    _FIRST._replace(smoothing=0.5, mu_exponent=0, proximal=1e-4, slack=1, decay=0.3, patience=25),
    # Come down the central path from afar, as an interior-point method does, to find far bounds.
    _FIRST._replace(mu_exponent=0, proximal=0, slack=1, decay=0.3, patience=15, descent=0.5),
    # Short proximal steps pass through regions where F is not monotone.
    _FIRST._replace(start_radius=1, mu_exponent=0.25, proximal=1, slack=1, decay=0.9, patience=15),
    *(
        _FIRST._replace(start_radius=radius, scatter=1, smoothing=smoothing, decay=0.9, patience=8)
        for far in (100, 1e3, 30, 1e4)
        for radius, smoothing in [(1, 0.3), (10, 0.1), (3, 0.5), (0.3, 0.1), (far, 0.3)]
    ),
]

ATTEMPT_COUNT = len(_ATTEMPTS)
FIRST_SCATTERED = next(index for index, attempt in enumerate(_ATTEMPTS) if attempt.scatter)


def constants(index: Int[Array, ""], like: Array) -> Attempt:
    table = jnp.asarray(np.array(_ATTEMPTS, like.dtype))
    return Attempt(*table.at[index].get(mode="clip"))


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
    distance = attempt.start_radius * size
    x = geometry.project(2 * distance * attempt.scatter * noise)

    # Leave the boundary, where F is often undefined. A free variable moves up in the same way.
    margin = distance * (1 - 0.9 * attempt.scatter)
    room = jnp.minimum(margin, (geometry.upper - geometry.lower) * (0.3 + 0.2 * noise))
    inside = jnp.clip(x + margin, geometry.lower + room, geometry.upper - room)
    return jnp.where(geometry.interval_variables, inside, x + margin * geometry.identity())
