"""Reductions over the lanes of the enclosing `vmap`s. Their results are not batched."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._compat import vmap_rule
from .._util.arrays import select

T = TypeVar("T")


def _worst_lane_rule(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return worst_lane(jnp.max(value, initial=value.dtype.type(0))), False


@vmap_rule(_worst_lane_rule)
def worst_lane(value: Array) -> Array:
    """The largest of a flag or a count."""
    return value


def any_lane(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    return worst_lane(jnp.asarray(condition))


def when(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`, else `otherwise`, for a branch that many lanes take.

    Under `vmap`, `lax.cond` runs both branches. This runs `compute` only if some lane needs it.
    """
    return lax.cond(
        any_lane(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )


def _stand_in_rule(_size: int, batched: Any, ok: Array, value: Array) -> tuple[Any, Any]:
    ok_batched, value_batched = batched
    if not (ok_batched and value_batched):
        return stand_in(jnp.any(ok), value), (False, value_batched)
    if ok.shape[0] == 0:
        return (ok, value), (True, True)
    # An explicit mesh must be told where one lane of a split batch is to go.
    sharding = jax.typeof(value).sharding
    place = sharding.update(spec=jax.P(None, *sharding.spec[1:])) if sharding.spec[0] else None
    first = value.at[jnp.argmax(ok, keepdims=True)].get(out_sharding=place)
    _, donor = stand_in(jnp.any(ok), first[0])
    keep = lax.expand_dims(ok, range(1, value.ndim))
    return (ok, jnp.where(keep, value, donor[None])), (True, True)


@vmap_rule(_stand_in_rule)
def stand_in(ok: Bool[Array, ""], value: Array) -> tuple[Bool[Array, ""], Array]:
    """Whether a lane that is `ok` uses `value`, and if none does, the value from such a lane.

    A value that lanes share stays shared, so it is never copied for each of them.
    """
    return ok, value
