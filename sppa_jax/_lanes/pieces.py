"""The lanes of a call outside `jit`, which Python runs in pieces.

A piece has a width that is compiled once, whatever the size of the batch, and a CPU runs one on
each core.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._compat import Levels, Site
from . import capacity
from .eager import quick_jit

T = TypeVar("T")

_CACHED = 256  # the most programs that are kept


class Outline:
    """A member but for its arrays. Equal members get the same one, which is quick to hash."""

    def __init__(self, arrays: Any, rest: Any, static: tuple[Any, ...]) -> None:
        self._arrays, self._rest = arrays, rest.unflatten(static)

    @staticmethod
    def of(arrays: Any, rest: PyTree) -> "Outline":
        """From the structure of the arrays, and the other part of `equinox.partition`."""
        static, tree = jax.tree.flatten(rest)
        return _outline(arrays, tree, tuple(static))

    def join(self, leaves: list[Array]) -> PyTree:
        return eqx.combine(self._arrays.unflatten(leaves), self._rest)


_outline = functools.lru_cache(_CACHED)(Outline)


class Pieces:
    """A member under enclosing `vmap`s, whose `levels` say which of its `arrays` they map.

    `read` has the structure of the result, and tells which parts are used.
    """

    def __init__(
        self, site: Site, levels: Levels, outline: Outline, arrays: list[Array], read: PyTree
    ) -> None:
        self._outline, self._arrays, self.read = outline, arrays, read
        self.cpu, self.kernels = capacity.is_cpu(site), capacity.kernels_at(site)
        self._maps = [
            [k for k, level in enumerate(levels) if level[i]] for i in range(len(self._arrays))
        ]
        pairs = zip(self._maps, self._arrays, strict=True)
        sizes = {k: size for own, x in pairs for k, size in zip(own, x.shape, strict=False)}
        self.shape = tuple(sizes[k] for k in range(len(levels)))
        self.size = math.prod(self.shape)

    def run(
        self,
        fn: Callable[[Any], T],
        needed: np.ndarray | None,
        results: T | None,
        most: int | None,
        threads: bool = False,
        work: int = 0,
    ) -> T:
        """`results`, with `fn(member)` in the `needed` lanes, or else that in all lanes.

        A piece has about `most` lanes at most. With None it is the whole batch, compiled for its
        size. A lane's `work` decides when the program is worth optimising.
        """
        mapped = tuple(map(bool, self._maps))
        lanes = np.arange(self.size) if needed is None else np.flatnonzero(needed)
        cores = capacity.host_cores() if threads and self.cpu else 1
        pairs = zip(self._arrays, self._maps, strict=True)
        types = tuple((x.shape[len(own) :], x.dtype) for x, own in pairs)
        program = _program(fn, self._outline, mapped, types)
        width = len(lanes)
        if most is not None:
            share = max(-(-width // cores), min(self.size, capacity.LEAST_PIECE))
            width = program.width(min(share, most))
        call = program.compiled(work * len(lanes), sum(x.size for x in self._arrays) * (work > 0))
        if len(self.shape) <= 1 and len(lanes) == self.size == width:
            return call(self._arrays)

        moving = [x for x, own in zip(self._arrays, mapped, strict=True) if own]
        maps = tuple(tuple(own) for own in self._maps if own)
        padded = np.pad(lanes, (0, -len(lanes) % width), "edge").reshape(-1, width)
        places = np.stack(np.unravel_index(padded, self.shape), axis=1).astype(np.uint32)

        def merged(taken: list[Array]) -> list[Array]:
            own = iter(taken)
            return [next(own) if flag else x for x, flag in zip(self._arrays, mapped, strict=True)]

        if cores == 1 or len(places) == 1:
            parts = [call(merged(_gather(maps, moving, each))) for each in places]
        else:
            # JAX's settings belong to a thread, so the others get finished executables.
            gather = _gather.lower(maps, moving, places[0]).compile()
            solve = call.lower(merged(gather(moving, places[0]))).compile()

            def piece(places: np.ndarray) -> T:
                return jax.block_until_ready(solve(merged(gather(moving, places))))

            with ThreadPoolExecutor(cores) as pool:
                parts = list(pool.map(piece, places))

        def join(old: Array | None, *new: Array) -> Array:
            rows = np.concatenate(new)[: len(lanes)]
            if old is not None:
                rows, found = np.array(old).reshape(self.size, *rows.shape[1:]), rows
                rows[lanes] = found
            place = new[0].sharding if new[0].committed else None
            return jax.device_put(rows.reshape(*self.shape, *rows.shape[1:]), place)

        if results is None:
            return jax.tree.map(functools.partial(join, None), *parts)
        return jax.tree.map(join, results, *parts)


class _Program:
    """A function of flat arrays, the widths that it has been compiled for, and its work."""

    def __init__(self, run: Callable[[list[Array]], Any]) -> None:
        self._usual, self._quick, self._work = jax.jit(run), quick_jit(run), 0
        self._widths: set[int] = set()

    def compiled(self, work: int, data: int) -> jax.stages.Wrapped:
        """For a call with this work. From the next on its data count too, since F may read them."""
        self._work += work + data
        return self._usual if self._work - data > capacity.QUICK_WORK else self._quick

    def width(self, wanted: int) -> int:
        """The nearest width at hand, unless all are far narrower than the one `wanted`."""
        fitting = [width for width in self._widths if width * capacity.NARROWER >= wanted]
        width = min(fitting, key=lambda width: abs(math.log(width / wanted)), default=wanted)
        self._widths.add(width)
        return width


@functools.lru_cache(_CACHED)
def _program(
    fn: Callable[[Any], Any], outline: Outline, mapped: tuple[bool, ...], _types: Any
) -> _Program:
    def run(leaves: list[Array]) -> Any:
        return fn(outline.join(leaves))

    run.__name__ = fn.__name__
    return _Program(
        jax.vmap(run, ([0 if own else None for own in mapped],)) if any(mapped) else run
    )


@functools.partial(jax.jit, static_argnums=0)
def _gather(maps: tuple[tuple[int, ...], ...], arrays: list[Array], places: Array) -> list[Array]:
    indices = (tuple(places[k] for k in own) for own in maps)
    return [x.at[i].get(mode="promise_in_bounds") for x, i in zip(arrays, indices, strict=True)]
