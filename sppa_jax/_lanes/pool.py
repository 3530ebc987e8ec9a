"""A loop whose `vmap` keeps every lane busy.

Under a plain `vmap`, all lanes of a `while_loop` wait for the slowest. Here a number of slots work
through a pool of lanes, and a slot whose lane is finished takes the next. When few are left, fewer
slots take over.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._compat import Traced
from . import capacity
from .staging import Lanes, Span, places, stage, take

S = TypeVar("S")
T = TypeVar("T")


class _Loop(NamedTuple):
    start: Traced
    running: Traced
    advance: Traced
    finish: Traced


def run_loop(
    start: Callable[[], S],
    running: Callable[[S], Array],
    advance: Callable[[S, Array], S],
    finish: Callable[[S], T],
    limit: capacity.Limit,
) -> T:
    """`finish(state)`, after `state = advance(state, busy)` while `running(state)`.

    `busy` tells `advance` that other lanes are sure to keep it busy, so that it gains nothing by
    skipping work.
    """
    first = Traced(lambda: jax.tree.map(_strongly_typed, start()))
    state, flag = first.output, jax.ShapeDtypeStruct((), bool)
    loop = _Loop(first, Traced(running, state), Traced(advance, state, flag), Traced(finish, state))

    def schedule(lanes: Lanes) -> T:
        chunk = lanes.chunk(_alone, limit)

        def run(pool: Span) -> T:
            widths = capacity.slot_widths(lanes.cpu, chunk, pool.width)
            if widths == [pool.width]:
                return lanes.run(_alone, pool)
            return _drain(lanes, pool, widths)

        return lanes.in_spans(run, 1 if chunk == 1 else capacity.pool_lanes(lanes.cpu, chunk))

    return stage(schedule, loop.finish.output, loop)


def _strongly_typed(x: Any) -> Array:
    return jnp.asarray(x, jnp.result_type(x))


def _alone(loop: _Loop, _: Any) -> Any:
    def advance(state: Any) -> Any:
        return loop.advance(state, jnp.array(False))

    return loop.finish(lax.while_loop(lambda state: loop.running(state), advance, loop.start()))


def _drain(lanes: Lanes, pool: Span, widths: list[int]) -> Any:
    """Run every lane of the pool, on so many slots at a time."""
    size = pool.width

    def flagged(loop: _Loop, state: Any) -> tuple[Any, Array]:
        return state, loop.running(state)

    def advance(loop: _Loop, _: Any, state: Any) -> tuple[Any, Array]:
        return flagged(loop, loop.advance(state, jnp.array(True)))

    states, waiting = lanes.run(lambda loop, _: flagged(loop, loop.start()), pool)
    packed, unpack = _pack(states)

    def turn(queue: Array, carry: Any) -> Any:
        packed, waiting, index, taken = carry
        old = unpack(jax.tree.map(lambda x: take(x, index), packed))
        new, running = lanes.run(advance, pool.start + jnp.minimum(index, size - 1), old)
        # A slot past the end of the queue writes nowhere.
        packed, waiting = jax.tree.map(
            lambda x, y: x.at[index].set(y, mode="drop"),
            (packed, waiting),
            (_pack(new)[0], running),
        )
        free = (index >= size) | ~running
        following = taken + jnp.cumsum(free, dtype=jnp.int32)
        index = jnp.where(free, take(queue, following - 1), index)
        return packed, waiting, index, jnp.minimum(following[-1], size)

    for width, narrower in zip(widths, [*widths[1:], 0], strict=True):
        queue, few = places(waiting, size + 1), math.isqrt(width * narrower)
        with jax.named_scope("slots"):  # for profiles
            packed, waiting, _, _ = lax.while_loop(
                lambda carry, few=few: jnp.sum(carry[2] < size) > few,
                functools.partial(turn, queue),
                (packed, waiting, queue[:width], jnp.int32(width)),
            )
    return lanes.run(lambda loop, _, state: loop.finish(state), pool, unpack(packed))


def _pack(states: PyTree[Array]) -> tuple[dict[str, Array], Callable[[dict[str, Array]], Any]]:
    """A batch of states as one matrix for each dtype, so that moving it takes few operations."""
    leaves, tree = jax.tree.flatten(states)
    columns: dict[str, list[Array]] = {}
    layout = []
    for leaf in leaves:
        group = columns.setdefault(leaf.dtype.name, [])
        layout.append((leaf.dtype.name, sum(part.shape[1] for part in group), leaf.shape[1:]))
        group.append(leaf.reshape(len(leaf), -1))

    def unpack(packed: dict[str, Array]) -> Any:
        return tree.unflatten(
            packed[name][:, start : start + math.prod(shape)].reshape(len(packed[name]), *shape)
            for name, start, shape in layout
        )

    return {name: jnp.concatenate(group, axis=1) for name, group in columns.items()}, unpack
