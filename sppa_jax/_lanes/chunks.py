"""Work that lanes do a chunk at a time: all of them, or only the few that need it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._arrays import Flag, select
from .._compat import Traced
from .capacity import Limit, rare_lanes
from .staging import Lanes, places, stage

T = TypeVar("T")

_ANY = Limit()


def per_platform(
    choose: Callable[[Lanes], Callable[[Any, Any], T]],
    like: T,
    member: PyTree,
    columns: PyTree = (),
    limit: Limit = _ANY,
) -> T:
    """`choose(lanes)(member, columns)` in chunks, where the choice is made at lowering."""

    def schedule(lanes: Lanes) -> T:
        fn = choose(lanes)
        return lanes.in_spans(functools.partial(lanes.run, fn), lanes.chunk(fn, limit))

    return stage(schedule, like, member, columns)


def chunked(fn: Callable[..., T], *columns: PyTree, limit: Limit = _ANY) -> T:
    """`fn(*columns)` in chunks of bounded memory. What `fn` closes over is the member."""
    traced = Traced(fn, *columns)
    return per_platform(lambda _: _call, traced.output, traced, columns, limit)


def _call(fn: Traced, columns: tuple[Any, ...]) -> Any:
    return fn(*columns)


def rarely(
    condition: Flag,
    compute: Callable[..., T],
    otherwise: T,
    *columns: PyTree,
    limit: Limit = _ANY,
) -> T:
    """`compute(*columns)` if `condition`, else `otherwise`. Only the lanes that need it run it."""
    traced = Traced(compute, *columns)

    def either(compute: Traced, given: Any) -> T:
        condition, otherwise, columns = given
        return select(condition, compute(*columns), otherwise)

    def schedule(lanes: Lanes) -> T:
        needed, results = lanes.run(lambda _, given: given[:2])
        needed = jnp.any(needed, axis=range(1, needed.ndim))
        width = min(lanes.chunk(either, limit), rare_lanes(lanes.cpu, lanes.size))
        if width >= lanes.size:
            return lax.cond(jnp.any(needed), lambda: lanes.run(either), lambda: results)

        def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
            index = places(carry[0], width)
            done = False, lanes.run(either, index)
            return jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), carry, done)

        return lax.while_loop(lambda carry: jnp.any(carry[0]), turn, (needed, results))[1]

    otherwise = jax.tree.map(lambda y, like: jnp.asarray(y, like.dtype), otherwise, traced.output)
    return stage(schedule, traced.output, traced, (jnp.asarray(condition), otherwise, columns))
