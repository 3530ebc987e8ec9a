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
from .._util.arrays import Flag, select
from . import capacity
from .across import any_lane
from .staging import Lanes, Span, places, stage, take

S = TypeVar("S")
T = TypeVar("T")


class _Loop(NamedTuple):
    start: Traced
    phases: Traced
    turn: Traced
    finish: Traced


def run_loop(
    start: Callable[[], S],
    phases: Callable[[S], tuple[Array, Array]],
    turn: Callable[[S, Flag, Flag], S],
    finish: Callable[[S], T],
    reviews: bool,
    limit: capacity.Limit,
) -> T:
    """`finish(state)`, after `turn(state, reviewing, busy)` for as long as `phases` asks for one.

    A lane asks for a step or, if there are `reviews`, for one of those. It waits for that until no
    lane can step, so that reviews fill their slots too, and `reviewing` is the same in all lanes.
    `busy` says that other lanes are sure to keep a step busy, so that skipping work gains nothing.
    """
    first = Traced(lambda: jax.tree.map(_strongly_typed, start()))
    state, flag = first.output, jax.ShapeDtypeStruct((), bool)
    turn_ = Traced(lambda s, phase, busy: turn(s, reviews and phase, busy), state, flag, flag)
    loop = _Loop(first, Traced(phases, state), turn_, Traced(finish, state))

    def schedule(lanes: Lanes) -> T:
        def in_step(span: Span) -> T:
            return lanes.run(functools.partial(_in_step, span.width != 1), span)

        chunk = lanes.chunk(functools.partial(_in_step, True), limit)
        if jax.export.is_symbolic_dim(lanes.size):
            return lanes.in_spans(in_step, chunk)  # slots are planned for a pool of known size

        def run(pool: Span) -> T:
            widths = capacity.slot_widths(lanes.cpu, chunk, pool.width)
            return in_step(pool) if widths == [pool.width] else _drain(lanes, pool, widths, reviews)

        return lanes.in_spans(run, 1 if chunk == 1 else capacity.pool_lanes(lanes.cpu, chunk))

    return stage(schedule, loop.finish.output, loop)


def _strongly_typed(x: Any) -> Array:
    return jnp.asarray(x, jnp.result_type(x))


def _in_step(several: bool, loop: _Loop, _: Any) -> Any:
    """The loop for lanes that each have a slot."""

    def turn(state: Any) -> Any:
        stepping, waiting = loop.phases(state)
        reviewing = ~any_lane(stepping)
        new = loop.turn(state, reviewing, jnp.array(False))
        return select(jnp.where(reviewing, waiting, stepping), new, state) if several else new

    def running(state: Any) -> Array:
        return any_lane(jnp.logical_or(*loop.phases(state)))

    return loop.finish(lax.while_loop(running, turn, loop.start()))


def _drain(lanes: Lanes, pool: Span, widths: list[int], reviews: bool) -> Any:
    """Run every lane of the pool, on so many slots at a time."""
    size = pool.width

    def flagged(loop: _Loop, state: Any) -> tuple[Any, Array]:
        return state, jnp.stack(loop.phases(state))

    states, flags = lanes.run(lambda loop, _: flagged(loop, loop.start()), pool)
    packed, unpack = _pack(states)

    def turn(reviewing: Array, queue: Array, carry: Any) -> Any:
        def update(loop: _Loop, _: Any, state: Any) -> tuple[Any, Array]:
            return flagged(loop, loop.turn(state, reviewing, jnp.array(True)))

        stored, index, taken = carry
        old = unpack(jax.tree.map(lambda x: take(x, index), stored[0]))
        new, flags = lanes.run(update, pool.start + jnp.minimum(index, size - 1), old)
        # A slot past the end of the queue writes nowhere.
        stored = jax.tree.map(
            lambda x, y: x.at[index].set(y, mode="drop"), stored, (_pack(new)[0], flags)
        )
        # Lanes are reviewed once in a round, so that those in a chunk are at the same stage.
        free = (index >= size) | ~flags[:, 0] | reviewing
        following = taken + jnp.cumsum(free, dtype=jnp.int32)
        index = jnp.where(free, take(queue, following - 1), index)
        return stored, index, jnp.minimum(following[-1], size)

    def work(stored: Any, waiting: Array, reviewing: Array, width: int, few: Any) -> Any:
        """Work on the `waiting` lanes, until no more than a `few` slots are busy."""
        queue = places(waiting, size + 1)
        with jax.named_scope("slots"):  # for profiles
            return lax.while_loop(
                lambda carry: jnp.sum(carry[1] < size) > few,
                functools.partial(turn, reviewing, queue),
                (stored, queue[:width], jnp.int32(width)),
            )[0]

    def one_round(stored: Any) -> Any:
        """All steps, or if there are none one review each. Narrower slots take only steps."""
        no, (stepping, waiting) = jnp.array(False), stored[1].T
        reviewing = ~jnp.any(stepping) if reviews else no
        few = [math.isqrt(a * b) for a, b in zip(widths, [*widths[1:], 0], strict=True)]
        waiting = jnp.where(reviewing, waiting, stepping)
        stored = work(stored, waiting, reviewing, widths[0], jnp.where(reviewing, 0, few[0]))
        for width, least in zip(widths[1:], few[1:], strict=True):
            stored = work(stored, stored[1][:, 0] & ~reviewing, no, width, least)
        return stored

    # If all lanes start alike, XLA would take seconds to fold their queue into a constant.
    stored = packed, lax.optimization_barrier(flags)
    stored = (
        lax.while_loop(lambda s: s[1].any(), one_round, stored) if reviews else one_round(stored)
    )
    return lanes.run(lambda loop, _, state: loop.finish(state), pool, unpack(stored[0]))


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
