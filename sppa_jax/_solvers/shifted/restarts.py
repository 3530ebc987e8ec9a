"""What a method tries next when it stops making progress.

Each attempt is the same Newton step with other constants and another start. Restarts therefore add
no loop to the program. The constants solved the most of benchmarks/robustness.py's families.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.newton import QUICK, Progress, Rates
from ..._core.problem import ScaledProblem
from ..._sets import Geometry
from ..._util.arrays import Count, Scalar, Vector, epsilon


class Attempt(NamedTuple):
    """The constants of one attempt."""

    rates: Rates = Rates()
    radius: Any = 0  # the start's distance from the origin, in units of the data
    seed: Any = 0  # if positive, the start is pseudo-random
    from_start: Any = False  # whether it starts from the caller's x0 instead
    resumes: Any = False  # whether it goes on from an iterate that is nearly a solution
    margin: Any = 0  # if positive, it takes barrier steps, from so many residuals inside the set
    wide: Any = False  # whether that margin widens with the distance to the bounds
    slack: Any = 2  # how far the nonmonotone line search lets the first residual rise
    decay: Any = 0.7  # how slowly it forgets that, and any larger residual
    patience: Any = 10  # steps without progress before the attempt ends
    lenience: Any = 0  # the share of such a step that is excused while x advances
    hopeless: Any = True  # whether a monotone problem with a solution would be solved by now


_FULL = Attempt(Rates(proximal=1e-3), slack=1e3, decay=0.9, patience=12, lenience=0.9)
_CLOSELY = Rates(0.5, 0, proximal=1e-4)  # μ stays large, so that steps follow the smoothed path
# Its rates serve a set that has no barrier.
_BARRIER = Attempt(_CLOSELY, decay=0, patience=8)
_SCATTERED = [
    pair
    for far in (100, 1e3, 30, 1e4)
    for pair in [(1, 0.3), (10, 0.1), (3, 0.5), (0.3, 0.1), (far, 0.3)]
]

_ATTEMPTS = [
    Attempt(QUICK, hopeless=False),
    # Full steps: they jump over a local minimum of the residual, and let an infeasible x run off.
    _FULL._replace(resumes=True, hopeless=False),
    # The central path, from afar, solves a monotone problem whatever F does outside the set. Its
    # gap may rise for 40 steps while x grows, as on a congested road network.
    _BARRIER._replace(margin=10, wide=True, patience=15, lenience=0.75, hopeless=False),
    # Where F is monotone only near a solution, the path must begin nearer.
    _BARRIER._replace(margin=1),
    _BARRIER._replace(margin=0.1, from_start=True),
    # The smoothed path with a monotone search, which cannot cycle between two plateaus of F.
    Attempt(_CLOSELY, slack=1, decay=0.3, patience=25),
    # Full steps with a μ beyond the residual carry an infeasible x off inside the cone.
    Attempt(Rates(3, 0, proximal=0), slack=1e3, decay=0.9, patience=12),
    # Short proximal steps pass through regions where F is not monotone.
    Attempt(Rates(exponent=0.25, proximal=1), radius=1, slack=1, decay=0.9, patience=15),
    *(
        Attempt(Rates(smoothing), radius, seed, decay=0.9, patience=8)
        for seed, (radius, smoothing) in enumerate(_SCATTERED, start=5)
    ),
]

FIRST, ATTEMPT_COUNT = _ATTEMPTS[0], len(_ATTEMPTS)
FIRST_AWAY = next(index for index, attempt in enumerate(_ATTEMPTS) if attempt.radius)
FIRST_SCATTERED = next(index for index, attempt in enumerate(_ATTEMPTS) if attempt.seed)


def constants(index: Count, like: Array) -> Attempt:
    table = jnp.asarray(np.array([jax.tree.leaves(each) for each in _ATTEMPTS], like.dtype))
    row = jax.tree.structure(FIRST).unflatten(table.at[index].get(mode="clip"))
    return jax.tree.map(lambda own, value: value > 0 if type(own) is bool else value, FIRST, row)


def margin(attempt: Attempt, problem: ScaledProblem, progress: Progress) -> Scalar:
    """How far inside the set x and its slack begin."""
    x, geometry = problem.x, problem.geometry
    near = attempt.margin * progress.residual / len(x) ** 0.5
    if not geometry.bounded:
        return near
    # The slack of a far bound begins at margin² over its distance, and must be able to stop x.
    distances = jnp.abs(jnp.stack([geometry.lower - x, geometry.upper - x]))
    reachable = attempt.wide & (epsilon(x) * distances < near)
    return jnp.sqrt(near) * jnp.sqrt(jnp.max(distances, where=reachable, initial=near))


def starting_point(attempt: Attempt, geometry: Geometry, size: Scalar) -> Vector:
    """Where an attempt starts, for data of this size: inside the set, or at the origin."""
    # A Weyl sequence: evenly spread in [−1, 1], and the same on every device.
    steps = np.modf(np.sqrt(np.arange(geometry.blocks.size) * 3.7 + 2.3) * 1e3)[0]
    noise = 2 * ((attempt.seed * steps.astype(size.dtype)) % 1) - 1
    distance, scatter = attempt.radius * size, jnp.sign(attempt.seed)
    # Leave the boundary, where F is often undefined.
    margin = distance * (1 - 0.9 * scatter)
    return geometry.inner_point(2 * distance * scatter * noise, margin, 0.3 + 0.2 * noise)
