"""The lanes of a call outside `jit`, which Python runs in pieces.

A piece has a width that is compiled once, whatever the size of the batch, and a CPU runs one on
each core.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._compat import Levels, Site
from . import capacity
from .eager import quick_jit

T = TypeVar("T")


class Pieces:
    """The `member` under enclosing `vmap`s, whose `levels` say which of its arrays they map."""

    def __init__(self, site: Site, levels: Levels, member: PyTree) -> None:
        self.cpu, self.kernels = capacity.is_cpu(site), capacity.kernels_at(site)
        arrays, self._rest = eqx.partition(member, eqx.is_array)
        self._arrays, self._tree = jax.tree.flatten(arrays)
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
        tiny: int = 0,
    ) -> T:
        """`results`, with `fn(member)` in the `needed` lanes, or else that in all lanes.

        A piece has about `most` lanes at most. With None it is the whole batch, compiled for its
        size. One of up to `tiny` lanes is not optimised.
        """
        mapped = tuple(map(bool, self._maps))
        lanes = np.arange(self.size) if needed is None else np.flatnonzero(needed)
        cores = _cores() if threads and self.cpu else 1
        static, tree = jax.tree.flatten(self._rest)
        pairs = zip(self._arrays, self._maps, strict=True)
        types = tuple((x.shape[len(own) :], x.dtype) for x, own in pairs)
        program = _program(fn, self._tree, tree, tuple(static), mapped, types)
        width = len(lanes) if most is None else program.width(min(-(-len(lanes) // cores), most))
        call = program.quick if width <= tiny else program.usual
        if len(self.shape) <= 1 and len(lanes) == self.size == width:
            return call(self._arrays)

        x64 = jax.enable_x64.value  # a setting belongs to its thread

        def piece(start: int) -> T:
            index = lanes[np.minimum(np.arange(start, start + width), len(lanes) - 1)]
            places = np.array(np.unravel_index(index, self.shape), np.int32)
            moving = [x for x, own in zip(self._arrays, mapped, strict=True) if own]
            taken = iter(_gather(tuple(map(tuple, filter(None, self._maps))), moving, places))
            pairs = zip(self._arrays, mapped, strict=True)
            return call([next(taken) if own else x for x, own in pairs])

        def in_thread(start: int) -> T:
            with jax.enable_x64(x64):
                return jax.block_until_ready(piece(start))

        starts, parts = list(range(0, len(lanes), width)), []
        if cores == 1 or not program.has_run(width):
            parts.append(piece(starts.pop(0)))  # it is traced here, with the caller's settings
        with ThreadPoolExecutor(cores) as pool:
            parts += map(piece, starts) if cores == 1 else pool.map(in_thread, starts)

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
    """A function of flat arrays, and the widths for which it has been compiled."""

    def __init__(self, run: Callable[[list[Array]], Any]) -> None:
        self.usual, self.quick = jax.jit(run), quick_jit(run)
        self._widths: dict[int, bool] = {}

    def width(self, wanted: int) -> int:
        """The nearest width at hand, unless all are far narrower than the one `wanted`."""
        fitting = [width for width in self._widths if width * capacity.NARROWER >= wanted]
        width = min(fitting, key=lambda width: abs(math.log(width / wanted)), default=wanted)
        self._widths.setdefault(width, False)
        return width

    def has_run(self, width: int) -> bool:
        """Whether this has been asked before."""
        ran, self._widths[width] = self._widths.get(width, False), True
        return ran


@functools.lru_cache(maxsize=256)
def _program(
    fn: Callable[[Any], Any], arrays: Any, rest: Any, static: Any, mapped: tuple[bool, ...], _: Any
) -> _Program:
    def run(leaves: list[Array]) -> Any:
        return fn(eqx.combine(arrays.unflatten(leaves), rest.unflatten(static)))

    run.__name__ = fn.__name__
    return _Program(
        jax.vmap(run, ([0 if own else None for own in mapped],)) if any(mapped) else run
    )


@functools.partial(jax.jit, static_argnums=0)
def _gather(maps: tuple[tuple[int, ...], ...], arrays: list[Array], places: Array) -> list[Array]:
    indices = (tuple(places[k].astype(jnp.uint32) for k in own) for own in maps)
    return [x.at[i].get(mode="promise_in_bounds") for x, i in zip(arrays, indices, strict=True)]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
