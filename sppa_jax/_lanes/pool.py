"""A loop whose `vmap` keeps every lane busy.

Under a plain `vmap`, all lanes of a `while_loop` wait for the slowest. Here a few slots, which fit
the cache, work through a pool of problems, and a slot whose problem is finished takes the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .capacity import lanes_per_chunk, lanes_per_pool
from .chunks import Lanes, chunked, map_chunks


class Loop(NamedTuple):
    """finish(data, state), after state = advance(data, state, …) while running(state).

    The last argument of `advance` tells whether other lanes are sure to keep it busy, so that it
    gains nothing by skipping work. None of the functions may close over a traced value.
    """

    start: Callable[[Any], Any]
    running: Callable[[Any], Array]
    advance: Callable[[Any, Any, bool], Any]
    finish: Callable[[Any, Any], Any]


def run_loop(loop: Loop, data: PyTree[Array], lane_bytes: int) -> Any:
    def alone(data: Any, _: None) -> Any:
        state = lax.while_loop(
            loop.running, lambda s: loop.advance(data, s, False), loop.start(data)
        )
        return loop.finish(data, state)

    def together(lanes: Lanes) -> Any:
        slots = lanes_per_chunk(lane_bytes)
        if slots == 1 or lanes.size <= slots:
            return map_chunks(lambda own: alone(*lanes.arguments(own)), lanes.batched, slots)
        return map_chunks(
            lambda pool: _drain(loop, lambda own: lanes.arguments(own)[0], pool, slots),
            lanes.batched,
            lanes_per_pool(lane_bytes),
            vectorised=True,
        )

    return chunked(alone, lane_bytes, together)(data, None)


def _drain(loop: Loop, data_of: Callable[[Any], Any], pool: PyTree[Array], slots: int) -> Any:
    """Run every problem of the pool, `slots` at a time."""
    states = jax.vmap(lambda own: loop.start(data_of(own)))(pool)
    size = len(jax.tree.leaves(states)[0])
    packed, unpack = _pack(states)
    # The problems that need a step, in order, and then an index that is past the end.
    waiting = jax.vmap(loop.running)(states)
    places = jnp.where(waiting, jnp.cumsum(waiting, dtype=jnp.int32) - 1, size + slots)
    order = jnp.full(size + 1, size, jnp.int32)
    order = order.at[places].set(jnp.arange(size, dtype=jnp.int32), mode="drop")

    def take(tree: Any, index: Array) -> Any:
        index = jnp.minimum(index, size - 1).astype(jnp.uint32)
        return jax.tree.map(lambda x: x.at[index].get(mode="promise_in_bounds"), tree)

    def turn(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        packed, index, taken = carry
        old = unpack(take(packed, index))
        new = jax.vmap(lambda own, s: loop.advance(data_of(own), s, True))(take(pool, index), old)
        # A slot past the end of the pool writes nowhere.
        packed = jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), packed, _pack(new)[0])
        free = (index >= size) | ~jax.vmap(loop.running)(new)
        queue = taken + jnp.cumsum(free, dtype=jnp.int32)
        following = order.at[queue - 1].get(mode="clip")
        return packed, jnp.where(free, following, index), jnp.minimum(queue[-1], size)

    first = packed, order.at[jnp.arange(slots)].get(mode="clip"), jnp.int32(slots)
    packed, _, _ = lax.while_loop(lambda carry: jnp.any(carry[1] < size), turn, first)
    return jax.vmap(lambda own, s: loop.finish(data_of(own), s))(pool, unpack(packed))


def _pack(states: PyTree[Array]) -> tuple[dict[str, Array], Callable[[dict[str, Array]], Any]]:
    """A batch of states as one matrix for each dtype, so that moving it takes few operations."""
    leaves, tree = jax.tree.flatten(states)
    columns: dict[str, list[Array]] = {}
    places = []
    for leaf in leaves:
        group = columns.setdefault(leaf.dtype.name, [])
        places.append((leaf.dtype.name, sum(part.shape[1] for part in group), leaf.shape[1:]))
        group.append(leaf.reshape(len(leaf), -1))

    def unpack(packed: dict[str, Array]) -> Any:
        return tree.unflatten(
            packed[name][:, start : start + int(np.prod(shape))].reshape(len(packed[name]), *shape)
            for name, start, shape in places
        )

    return {name: jnp.concatenate(group, axis=1) for name, group in columns.items()}, unpack
