"""Whether a symmetric operator is positive definite, by conjugate gradients.

While every direction has positive curvature, the residual keeps its whole part in each eigenvector
that has none. So a residual that vanishes shows that there is no such vector.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._util.arrays import Vector, norm

_UNSEEN = 1e-4  # about the chance that a Gaussian start has less than this in a given eigenvector
_STEPS = 20_000  # enough for a condition number of 1e7

_State = tuple[Array, Vector, Vector, Array]


def is_positive(product: Callable[[Vector], Vector], start: Vector) -> Bool[Array, ""]:
    """Whether the steps from the Gaussian vector `start` show that."""

    def step(state: _State) -> _State:
        count, residual, direction, _ = state
        image, before = product(direction), jnp.sum(residual**2)
        curvature = jnp.sum(direction * image)
        residual -= before / curvature * image
        direction = residual + jnp.sum(residual**2) / before * direction
        return count + 1, residual, direction, curvature > 0

    def undecided(state: _State) -> Array:
        count, residual, _, positive = state
        return positive & (norm(residual) > _UNSEEN) & (count < _STEPS)

    _, residual, _, positive = lax.while_loop(
        undecided, step, (jnp.int32(0), start, start, jnp.array(True))
    )
    return positive & (norm(residual) <= _UNSEEN)
