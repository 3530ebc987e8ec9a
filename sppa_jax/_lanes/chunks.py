"""Work that lanes do a chunk at a time: all of them, or only the few that need it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._compat import Traced, smaller
from .._util.arrays import Flag, select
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
    return stage(lambda lanes: in_chunks(lanes, choose(lanes), limit), like, member, columns)


def in_chunks(lanes: Lanes, fn: Callable[[Any, Any], T], limit: Limit = _ANY) -> T:
    return lanes.in_spans(functools.partial(lanes.run, fn), lanes.chunk(fn, limit))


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
        width = smaller(lanes.chunk(either, limit), rare_lanes(lanes.cpu, lanes.size))
        return redo(lanes, either, needed, results, width)

    otherwise = jax.tree.map(lambda y, like: jnp.asarray(y, like.dtype), otherwise, traced.output)
    return stage(schedule, traced.output, traced, (jnp.asarray(condition), otherwise, columns))


def redo(lanes: Lanes, fn: Callable[..., T], needed: Array, results: T, width: int) -> T:
    """`results`, with those of `fn` in the `needed` lanes, which it takes `width` at a time."""

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        index = places(carry[0], width)
        done = False, lanes.run(fn, index)
        return jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), carry, done)

    def all_at_once() -> T:
        def merge(new: Array, old: Array) -> Array:
            return jnp.where(lax.expand_dims(needed, range(1, old.ndim)), new, old)

        return jax.tree.map(merge, lanes.run(fn), results)

    if smaller(width, lanes.size) == lanes.size:
        return lax.cond(jnp.any(needed), all_at_once, lambda: results)
    return lax.while_loop(lambda carry: jnp.any(carry[0]), turn, (needed, results))[1]
