"""A backtracking line search."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._compat import Traced
from .._lanes import any_lane, per_platform, rarely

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

    def search(member: tuple[Traced, Traced], _: Any, first: int = 0, done: Any = False) -> Any:
        attempt, length = member

        def undecided(carry: tuple[Array, Array, tuple[Array, T]]) -> Array:
            trial, _, (accepted, _) = carry
            return any_lane(~(accepted | done)) & (trial < trials)

        def advance(carry: tuple[Array, Array, tuple[Array, T]]) -> Any:
            # Under `vmap` a lane that is done repeats its attempt, as keeping it costs more.
            trial, last, (accepted, _) = carry
            step = jnp.where(accepted, last, length(trial))
            return trial + 1, step, attempt(step)

        # Starting from a blank keeps `attempt` to one copy in the compiled program.
        start, blank = jnp.full((), first, dtype), jax.tree.map(jnp.zeros_like, attempt.output)
        return lax.while_loop(undecided, advance, (start, start, blank))[2]

    def gathered(member: tuple[Traced, Traced], _: Any) -> Any:
        """Thousands of lanes must not wait for the few whose full step fails."""
        full = member[0](member[1](jnp.zeros((), dtype)))
        return rarely(~full[0], lambda: search(member, None, 1, full[0]), full)

    scalar = jax.ShapeDtypeStruct((), dtype)
    member = Traced(attempt, scalar), Traced(length, scalar)
    return per_platform(lambda lanes: search if lanes.cpu else gathered, member[0].output, member)
