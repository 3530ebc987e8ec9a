"""A function of one member, ready to run on a batch: in chunks, on devices, whole or in parts."""

import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, PyTree

from ..._compat import Traced
from ..._lanes.capacity import is_pretending, mapped_lanes
from ..._lanes.eager import is_eager
from ..._results.solution import raise_together
from ..._util.checks import check_count
from .axes import batch_size
from .devices import choose_devices, explicit_split, on_each_device, over_devices, pad, place

_PART_CHUNKS = 8  # between two returns to Python, so that its overhead does not show

_tracing = contextvars.ContextVar("tracing", default=False)


class Plan:
    """`fn` on batches of `size` members, whose leading axes aside are like those of `xs`.

    A `frugal` function bounds its own memory, so a chunk on an accelerator would only be a copy.
    """

    def __init__(
        self,
        fn: Callable[[Any], Any],
        xs: PyTree[Array],
        size: int,
        chunk_size: int | None = None,
        devices: Sequence[Any] | None = None,
        frugal: bool = False,
    ) -> None:
        if chunk_size is not None:
            check_count("chunk_size", chunk_size, least=1)
        stay = _tracing.get() or explicit_split(xs) is not None or _is_symbolic(xs)
        self.size, self.devices = size, choose_devices(devices, size, stay)
        token = _tracing.set(True)
        try:
            self._fn = Traced(fn, jax.tree.map(_member_type, xs)).with_numbers_as_data()
        finally:
            _tracing.reset(token)
        # The chunk on a CPU and on an accelerator. Unless devices say which, the lowering does.
        known = [d.platform == "cpu" for d in self.devices[:1]] or [True, False]
        peak, platforms = self._fn.peak_bytes(), [False] if is_pretending() else known
        self._chunks = [
            chunk_size or mapped_lanes(cpu, peak * (cpu or not frugal)) for cpu in platforms
        ]

    @property
    def is_eager(self) -> bool:
        """Whether a call runs now, where under a trace it would only be recorded."""
        return is_eager(self._fn)

    def __call__(self, xs: PyTree[Array]) -> Any:
        fn, xs = place((self._fn, xs), self.devices)
        return _map(fn, xs, tuple(self._chunks), self.devices, is_pretending())

    @functools.cached_property
    def part(self) -> int:
        """The size of equal parts that Python runs now, on the default device if on no other."""
        on_cpu = (self.devices or jax.local_devices())[0].platform == "cpu"
        chunk, count = self._chunks[0 if on_cpu else -1], max(len(self.devices), 1)
        parts = math.ceil(self.size / (_PART_CHUNKS * chunk * count))
        return count * math.ceil(self.size / (parts * count)) if parts else 0

    def in_parts(self, members: Callable[[int, int], PyTree[Array]], bar: bool) -> Iterator[Any]:
        """The results of `members(start, stop)` for one part after another, with a progress bar."""
        from rich.console import Console
        from rich.progress import track

        starts, console = range(0, self.size, self.part or 1), Console(stderr=True)
        for start in track(starts, "Solving", console=console, disable=not bar):
            stop = min(start + self.part, self.size)
            # The last part is padded, so that one compiled program serves them all.
            results = jax.block_until_ready(self(pad(members(start, stop), self.part)))
            yield jax.tree.map(lambda y, count=stop - start: y[:count], results)


def _is_symbolic(xs: PyTree[Array]) -> bool:
    """Whether `jax.export` has left the size of the batch open."""
    return any(jax.export.is_symbolic_dim(x.shape[0]) for x in jax.tree.leaves(xs))


def _member_type(x: Array) -> Any:
    """The type of one member, which inside a `shard_map` varies as the batch does."""
    aval = jax.typeof(x)
    return aval.update(shape=aval.shape[1:], sharding=aval.sharding.update(spec=jax.P()))


@eqx.filter_jit
def _map(
    fn: Traced, xs: PyTree[Array], chunks: tuple[int, ...], devices: tuple[Any, ...], _: bool
) -> Any:
    """The last argument is `is_pretending()`, which must be in the key of the compiled program."""

    def run(fn: Traced, xs: PyTree[Array]) -> Any:
        if _is_symbolic(xs):
            return jax.vmap(fn)(xs)  # the solver still takes its lanes in chunks
        cpu, other = (functools.partial(_in_chunks, fn, chunks[i]) for i in (0, -1))
        if batch_size(xs) <= min(chunks) or chunks[0] == chunks[-1]:
            return cpu(xs)
        return lax.platform_dependent(xs, cpu=cpu, default=other)

    # Devices raise together, so they must reach each check of `throw=True` equally often.
    if len(devices) > 1 and fn.branches_on(raise_together):
        return on_each_device(run, fn, xs, devices=devices)
    return over_devices(run, fn, xs, devices)


def _in_chunks(fn: Traced, most: int, xs: PyTree[Array]) -> Any:
    """`vmap(fn)(xs)`, at most so many at a time. Unlike `_lanes.chunked`, it has derivatives."""
    size = batch_size(xs)
    if size <= most:
        return jax.vmap(fn)(xs)
    # A chunk that divides the batch saves a padded copy of the input.
    even = -(-size // -(-size // most))
    width = next((n for n in range(most, most // 2, -1) if size % n == 0), even)
    count = -(-size // width)
    chunks = jax.tree.map(lambda x: x.reshape(count, width, *x.shape[1:]), pad(xs, count * width))
    results = lax.map(jax.vmap(fn), chunks)
    return jax.tree.map(lambda y: y.reshape(count * width, *y.shape[2:])[:size], results)
