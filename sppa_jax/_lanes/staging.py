"""All lanes of the enclosing `vmap`s as one flat batch, for a schedule to run as it sees fit.

A piece of work has a `member` and `columns`, as a linear system has its matrix and its right-hand
sides. A `vmap` that maps the columns alone, such as that of `jacfwd`, makes no lanes: it stays a
plain `vmap` inside each lane, so that the work on the member is shared.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._compat import Levels, Site, Traced, deferred, is_traced, smaller
from .._kernels import Kernels
from . import capacity
from .pieces import Outline, Pieces

T = TypeVar("T")


class Span(NamedTuple):
    """Consecutive lanes."""

    start: Int[Array, ""] | int
    width: int

    @property
    def indices(self) -> Int[Array, " width"]:
        return self.start + jnp.arange(self.width, dtype=jnp.int32)


class Lanes:
    """`size` lanes. Their result has an axis for the lanes, then one for each column level.

    Under `jax.export`, sizes and widths may be symbolic, and can then be compared only with `==`.
    `read` has the structure of that result, and tells which parts of it are used.
    """

    def __init__(
        self,
        site: Site,
        levels: Levels,
        operands: list[Array],
        members: int,
        unflatten: Callable[[list[Array]], tuple[Any, Any]],
        like: PyTree,
    ) -> None:
        self.cpu = capacity.is_cpu(site)
        self.read = jax.tree.structure(like).unflatten(site.read)
        self._unflatten, self._like, self._site = unflatten, like, site
        own = [k for k, level in enumerate(levels) if any(level[:members])]
        self._order = own + [k for k in range(len(levels)) if k not in own]
        self._columns = [levels[k] for k in self._order[len(own) :]]
        sizes, self._operands, self._maps = {}, [], []
        for i, x in enumerate(operands):
            mapped = [k for k, level in enumerate(levels) if level[i]]
            sizes |= dict(zip(mapped, x.shape, strict=False))
            x = jnp.moveaxis(
                x, [mapped.index(k) for k in self._order if k in mapped], range(len(mapped))
            )
            depth = sum(k in mapped for k in own)
            self._operands.append(
                x.reshape(math.prod(x.shape[:depth]), *x.shape[depth:]) if depth else x
            )
            self._maps.append([k in mapped for k in own])
        self._shape = [sizes[k] for k in self._order]
        self.size = math.prod(self._shape[: len(own)])
        self.columns = math.prod(self._shape[len(own) :])

    @property
    def kernels(self) -> Kernels:
        return capacity.kernels_at(self._site)

    def run(self, fn: Callable[..., T], which: Span | Array | None = None, *own: PyTree) -> T:
        """`fn(member, columns, *own)` on these lanes together. `own` has an entry for each."""
        which = Span(0, self.size) if which is None else which
        taken = [self._take(i, which) for i in range(len(self._operands))]
        if (which.width if isinstance(which, Span) else which.shape[0]) != 1:
            return jax.vmap(self._on_lane(fn))(taken, *own)
        alone = self._on_lane(fn)(*jax.tree.map(lambda x: x[0], (taken, *own)))
        return jax.tree.map(lambda y: jnp.asarray(y)[None], alone)

    def in_spans(self, run: Callable[[Span], T], most: int) -> T:
        """The results of `run` on equal spans that cover the lanes. The last may overlap."""
        if smaller(self.size, most) == self.size:
            return run(Span(0, self.size))
        count = -(-self.size // most)
        known = isinstance(count, int)
        width = -(-self.size // count) if known else smaller(self.size, most)

        def write(i: Array, results: T) -> T:
            start = jnp.minimum(i * width, self.size - width).astype(jnp.int32)
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
                results,
                run(Span(start, width)),
            )

        return lax.fori_loop(0, count, write, self.blank())

    def chunk(self, fn: Callable[..., Any], limit: capacity.Limit) -> int:
        """How many lanes `fn(member, columns)` should take at once."""
        if self.size == 1:
            return 1
        one = [
            jax.ShapeDtypeStruct(x.shape[1:], x.dtype) if any(mapped) else None
            for x, mapped in zip(self._operands, self._maps, strict=True)
        ]
        peak = Traced(self._on_lane(fn), one).peak_bytes()
        if not self.cpu and isinstance(self.size, int):
            # A chunk is a copy of its operands, which the whole batch needs none of.
            given = sum(x.size * x.dtype.itemsize for x in one if x is not None)
            if self.size <= capacity.chunk_lanes(False, peak - given, limit):
                return self.size
        return capacity.chunk_lanes(self.cpu, peak, limit)

    def blank(self) -> Any:
        """Zeros in the shape of the result."""
        leading = self.size, *self._shape[len(self._shape) - len(self._columns) :]
        return jax.tree.map(lambda y: jnp.zeros((*leading, *y.shape), y.dtype), self._like)

    def restore(self, result: Array) -> Array:
        """A result with the axes of the enclosing `vmap`s."""
        result = result.reshape((*self._shape, *result.shape[1 + len(self._columns) :]))
        return jnp.moveaxis(result, range(len(self._order)), self._order)

    def _on_lane(self, fn: Callable[..., T]) -> Callable[..., T]:
        def on_lane(taken: list[Array | None], *own: PyTree) -> T:
            def call(operands: list[Array]) -> T:
                return fn(*self._unflatten(operands), *own)

            for level in reversed(self._columns):
                call = jax.vmap(call, ([0 if mapped else None for mapped in level],))
            return call([a if b is None else b for a, b in zip(self._operands, taken, strict=True)])

        return on_lane

    def _take(self, i: int, which: Span | Array) -> Array | None:
        """An operand's entries for these lanes, or None if they share it."""
        x, mapped = self._operands[i], self._maps[i]
        if not any(mapped):
            return None
        if isinstance(which, Span) and all(mapped):
            return x if which.width == self.size else lax.dynamic_slice_in_dim(x, *which)
        index = which.indices if isinstance(which, Span) else which
        if not all(mapped):
            shape = self._shape[: len(mapped)]
            own = [size if flag else 1 for size, flag in zip(shape, mapped, strict=True)]
            places = jnp.arange(x.shape[0], dtype=jnp.int32).reshape(own)
            index = take(jnp.broadcast_to(places, shape).ravel(), index)
        return take(x, index)


def take(x: Array, index: Int[Array, " width"]) -> Array:
    """Rows of x. An index past the end reads the last."""
    last = jnp.minimum(index, x.shape[0] - 1)
    return x.at[last.astype(jnp.uint32)].get(mode="promise_in_bounds")


def places(flags: Array, count: int) -> Int[Array, " count"]:
    """The indices of the first `count` flags that are set, and then an index past the end."""
    size = flags.shape[0]
    rank = jnp.where(flags, jnp.cumsum(flags, dtype=jnp.int32) - 1, count)
    return jnp.full(count, size, jnp.int32).at[rank].set(Span(0, size).indices, mode="drop")


def stage(
    schedule: Callable[[Lanes], Any],
    like: T,
    member: PyTree,
    columns: PyTree = (),
    now: Callable[[Pieces], T] | None = None,
) -> T:
    """The result of `schedule`, which for one lane has the types of `like`.

    It runs when the program is lowered, so it must close over no traced value: `Traced` makes a
    closure part of the `member`. Its derivative is zero. Outside `jit`, `now` runs in its place.
    """
    arrays, rest = eqx.partition((member, columns), eqx.is_array)
    operands, tree = jax.tree.flatten(arrays)
    members = (own := jax.tree.structure(arrays[0])).num_leaves
    outline = functools.cache(lambda: Outline.of(own, rest[0]))
    like = jax.tree.map(lambda y: jax.ShapeDtypeStruct(y.shape, y.dtype), like)
    results, structure = jax.tree.flatten(like)

    def unflatten(operands: list[Array]) -> tuple[Any, Any]:
        return eqx.combine(tree.unflatten(operands), rest)

    def build(site: Site, levels: Levels, operands: list[Array]) -> list[Array]:
        if now is not None and not any(map(is_traced, operands)):
            # Under `grad`, a Python number arrives as one.
            values = [x if eqx.is_array(x) else jnp.asarray(x) for x in operands[:members]]
            pieces = Pieces(site, levels, outline(), values, structure.unflatten(site.read))
            if pieces.size:
                with jax.disable_jit(False):  # a stage within must get tracers, not values again
                    return jax.tree.leaves(now(pieces))
        lanes = Lanes(site, levels, operands, members, unflatten, like)
        results = schedule(lanes) if lanes.size != 0 else lanes.blank()
        return list(map(lanes.restore, jax.tree.leaves(results)))

    parts = jax.tree.leaves(member, is_leaf=lambda part: isinstance(part, Traced))
    jaxprs = [part.program.jaxpr for part in parts if isinstance(part, Traced)]
    return structure.unflatten(deferred(build, operands, results, jaxprs, cut=now is not None))
