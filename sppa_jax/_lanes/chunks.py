"""Control over what `vmap` does: lazy branches, cache-sized chunks and stand-ins for failed lanes.

All uses of `custom_vmap` are here. It has no reverse-mode rule, so nothing that passes through
these functions may carry a derivative.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from .._arrays import select
from .capacity import lanes_per_chunk

T = TypeVar("T")

_FEW_CHUNKS = 4


@custom_vmap
def any_lane(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `condition` holds in any lane of the enclosing `vmap`s. The result is unbatched."""
    return condition


@any_lane.def_vmap
def _any_lane_rule(_size: int, _batched: Any, condition: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(condition)), False


def when(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`, else `otherwise`.

    Under `vmap`, `lax.cond` runs both branches. This runs `compute` only if some lane needs it.
    """
    return lax.cond(
        any_lane(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )


def lanes_last(alone: Callable[..., Array], together: Callable[..., Array]) -> Callable[..., Array]:
    """`alone`, or under `vmap` `together`, whose arrays have the lanes as their trailing axes."""
    wrapped = custom_vmap(alone)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        moved = (
            jnp.moveaxis(arg, 0, -1) if own else jnp.repeat(arg[..., None], size, axis=-1)
            for arg, own in zip(args, batched, strict=True)
        )
        return jnp.moveaxis(lanes_last(together, together)(*moved), -1, 0), True

    return wrapped


def pad_lanes(xs: PyTree[Array], size: int) -> PyTree[Array]:
    """Lengthen the leading axis to `size` with copies of the last lane."""

    def pad(x: Array) -> Array:
        if len(x) == size:
            return x
        return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (size - len(x), *x.shape[1:]))])

    return jax.tree.map(pad, xs)


def map_chunks(
    fn: Callable[[Any], T], xs: PyTree[Array], lanes: int, vectorised: bool = False
) -> T:
    """`vmap(fn)(xs)`, at most `lanes` at a time, with `fn` compiled once.

    If `fn` is `vectorised`, it takes a whole chunk.
    """
    size = len(jax.tree.leaves(xs)[0])
    on_chunk = fn if vectorised else jax.vmap(fn)
    if size > 0 and min(size, lanes) == 1 and not vectorised:
        return lax.map(fn, xs)
    if size <= lanes:
        return on_chunk(xs)
    # A chunk that divides the batch saves a padded copy of the input.
    even = -(-size // -(-size // lanes))
    lanes = next((n for n in range(lanes, lanes // 2, -1) if size % n == 0), even)
    count = -(-size // lanes)
    padded = pad_lanes(xs, count * lanes)
    chunks = jax.tree.map(lambda x: x.reshape(count, lanes, *x.shape[1:]), padded)
    results = lax.map(on_chunk, chunks)
    return jax.tree.map(lambda y: y.reshape(count * lanes, *y.shape[2:])[:size], results)


class Lanes(NamedTuple):
    """The arguments of a function under `vmap`, as flat lists with None in each other's places."""

    size: int
    batched: list[Array | None]
    shared: list[Array | None]
    tree: Any

    def arguments(self, own: list[Array | None]) -> Any:
        """The arguments of the lane that has these slices of `batched`."""
        return self.tree.unflatten(
            a if b is None else b for a, b in zip(self.shared, own, strict=True)
        )


def chunked(
    fn: Callable[[Any, Any], T], lane_bytes: int, together: Callable[[Lanes], T] | None = None
) -> Callable[[Any, Any], T]:
    """`fn(heavy, light)`, with a `vmap` that works in chunks wherever `heavy` is batched.

    If only `light` is batched, the work on `heavy` is shared by the lanes and stays in one piece.
    `together` replaces the loop over chunks. `fn` must close over no traced value.
    """
    wrapped = custom_vmap(fn)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, heavy: Any, light: Any) -> tuple[T, Any]:
        flags = jax.tree.leaves(batched)
        in_chunks = any(jax.tree.leaves(batched[0]))
        width = lanes_per_chunk(lane_bytes) if in_chunks else size

        def mapped(*args: Any) -> T:
            leaves, tree = jax.tree.flatten(args)
            pairs = list(zip(leaves, flags, strict=True))
            own, shared = ([x if f == side else None for x, f in pairs] for side in (True, False))
            lanes = Lanes(size, own, shared, tree)
            if together is not None:
                return together(lanes)
            return map_chunks(lambda own: fn(*lanes.arguments(own)), own, width)

        # An enclosing vmap sees one chunk of this one as a single, larger lane.
        result = chunked(mapped, lane_bytes * (min(size, width) if in_chunks else 1))(heavy, light)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def unrolled(fn: Callable[[Any, Any], T], lane_bytes: int) -> Callable[[Any, Any], T]:
    """`chunked` for a short `fn`. A few chunks are written out, which saves a loop's copies."""

    def together(lanes: Lanes) -> T:
        def one(own: Any) -> T:
            return fn(*lanes.arguments(own))

        width = lanes_per_chunk(lane_bytes)
        count = -(-lanes.size // width)
        if not 1 < count <= _FEW_CHUNKS:
            return map_chunks(one, lanes.batched, width)
        on_chunk = jax.jit(jax.vmap(one))
        parts = (
            slice(lanes.size * i // count, lanes.size * (i + 1) // count) for i in range(count)
        )
        results = [on_chunk(jax.tree.map(itemgetter(part), lanes.batched)) for part in parts]
        return jax.tree.map(lambda *ys: jnp.concatenate(ys), *results)

    return chunked(fn, lane_bytes, together)


@custom_vmap
def stand_in(ok: Bool[Array, ""], value: Array) -> tuple[Bool[Array, ""], Array]:
    """Whether a lane that is `ok` uses `value`, and if none does, the value from such a lane.

    A value that lanes share stays shared, so it is never copied for each of them.
    """
    return ok, value


@stand_in.def_vmap
def _stand_in_rule(_size: int, batched: Any, ok: Array, value: Array) -> tuple[Any, Any]:
    ok_batched, value_batched = batched
    if not (ok_batched and value_batched):
        return stand_in(jnp.any(ok), value), (False, value_batched)
    if len(ok) == 0:
        return (ok, value), (True, True)
    _, donor = stand_in(jnp.any(ok), value[jnp.argmax(ok)])
    keep = lax.expand_dims(ok, range(1, value.ndim))
    return (ok, jnp.where(keep, value, donor[None])), (True, True)
