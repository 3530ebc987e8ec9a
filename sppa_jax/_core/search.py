"""A backtracking line search."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._lanes.chunks import any_lane

T = TypeVar("T")


def ever_shorter(trial: Array) -> Array:
    """Lengths that shrink ever faster, because a singular Jacobian can overshoot by any factor."""
    return jnp.exp2(-trial - trial * trial / 10)


def backtrack(
    attempt: Callable[[Float[Array, ""]], tuple[Bool[Array, ""], T]],
    length: Callable[[Array], Array],
    trials: int,
    dtype: DTypeLike,
) -> tuple[Bool[Array, ""], T]:
    """The first `attempt(length(i))`, for i = 0, 1, …, that accepts itself, or else the last.

    `attempt` returns whether it is acceptable, and its result.
    """

    def undecided(carry: tuple[Array, Array, tuple[Array, T]]) -> Array:
        trial, _, (accepted, _) = carry
        return any_lane(~accepted) & (trial < trials)

    def advance(carry: tuple[Array, Array, tuple[Array, T]]) -> Any:
        # Under `vmap` a lane that is done repeats its attempt, which is cheaper than keeping it.
        trial, last, (accepted, _) = carry
        step = jnp.where(accepted, last, length(trial))
        return trial + 1, step, attempt(step)

    # Starting from a blank keeps `attempt` to one copy in the compiled program.
    attempt = jax.jit(attempt, inline=True)
    first = jnp.zeros((), dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first))
    return lax.while_loop(undecided, advance, (first, first, blank))[2]
