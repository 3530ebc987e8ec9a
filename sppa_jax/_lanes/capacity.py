"""How many lanes work at once. Every number that sizes a batch is here.

A CPU wants a chunk that stays in its cache. An accelerator wants one so large that launching its
kernels costs nothing beside running them. No size depends on the devices of the tracing host.
"""

import contextlib
import contextvars
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jaxlib.version

from .._compat import Site, larger
from .._kernels import Kernels, is_emulated, kernels_for

# A CPU: a quarter of a core's L2 cache for the largest array, since a step holds about four.
_CACHE_BYTES = 2**17
_CACHE_LANES = 200  # with more, tiny problems gain nothing and wait longer for each other
_REGISTER = 8  # the kernels take so many problems side by side, and a spare one costs as much
_LIBRARY_SUM = 4096  # XLA hands a sum over so many entries to a library that is slow on short rows
_UNSPLIT_WORK = 200_000  # jaxlib splits a LAPACK batch of more operations over its threads
_POOL_CHUNKS = 32  # enough that slots seldom stand idle, few enough for the L3 cache
_HANDED_LANES = 16  # they are usually few, and the empty slots beside them cost time
_PIECE_CHUNKS = 16  # Python's time for a piece does not show, nor padding on a short batch
LEAST_PIECE = 16  # so that a few lanes, however many, share a program
NARROWER = 4  # a compiled piece serves where one so many times as wide would be better
# Outside `jit`, XLA's optimisation makes a solve four times as fast and its compilation six times
# as slow. So it waits until a program has had this much work, which takes about two seconds.
QUICK_WORK = 4_000_000
_POOL_BYTES = 2**23  # the same for all that the function of `map_batch` holds

# The working memory of one schedule. Schedules nest about three deep. An accelerator's gives
# arrays of 100 MB and more, whose kernels take ten times as long as their launch.
_CPU_MEMORY, _ACCELERATOR_MEMORY = 2**28, 2**31

_POOL_SLOTS = 4  # an accelerator's pool is so many times its slots, which bounds the idle share
_WIDE = 1024  # fewer lanes than this leave most of an accelerator idle
_NARROW = 32  # the slots of the last stragglers: one warp
_RARE_SHARE, _RARE_LANES = 32, 256  # a rare path takes this share of the lanes, or so many

_pretending = contextvars.ContextVar("pretending", default=False)


class Limit(NamedTuple):
    """The most lanes that a piece of work should take at once, whatever the memory allows."""

    cpu: int = sys.maxsize
    accelerator: int = sys.maxsize


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Give a CPU the programs of an accelerator, where they are traced and lowered afresh."""
    token = _pretending.set(True)
    try:
        yield
    finally:
        _pretending.reset(token)


def is_pretending() -> bool:
    return _pretending.get() or is_emulated()


def is_cpu(site: Site) -> bool:
    return site.platform == "cpu" and not is_pretending()


def kernels_at(site: Site) -> Kernels:
    """The compiled kernels that may be called."""
    if site.exported:
        return Kernels("an exported program must run without them")
    if is_pretending() and not is_emulated():
        return Kernels("the CPU stands in for an accelerator")
    return kernels_for(site.platform)


def cached_lanes(lane_bytes: int, summed: int = 1) -> int:
    """The lanes that fit a CPU's cache, given a lane's largest array and its longest vector."""
    lanes = min(_CACHE_BYTES // max(lane_bytes, 1), (_LIBRARY_SUM - 1) // (2 * summed))
    lanes = min(max(lanes, 1), _CACHE_LANES)
    return lanes - lanes % _REGISTER if lanes > _REGISTER else lanes


def lapack_lanes(n: int, cholesky: bool = False, cost: int = 1) -> int:
    """The lanes of one n × n factorisation on a CPU, which does `cost` times the usual work."""
    work = cost * (n**3 // 3 if cholesky else n * (n + 1) ** 2)
    return min(cached_lanes(8 * n * n * cost), unsplit_lanes(work))


def unsplit_lanes(work: int) -> int:
    """The lanes of one call to LAPACK, if each takes so many operations.

    Before 0.12.1, jaxlib deadlocks if it splits two batches over its thread pool at once.
    """
    if jaxlib.version.__version_info__ >= (0, 12, 1):
        return sys.maxsize
    return max(_UNSPLIT_WORK // max(work, 1), 1)


def chunk_lanes(cpu: bool, lane_bytes: int, limit: Limit) -> int:
    """The lanes of a chunk, if each needs `lane_bytes` of working memory."""
    memory, most = (_CPU_MEMORY, limit.cpu) if cpu else (_ACCELERATOR_MEMORY, limit.accelerator)
    return min(max(memory // max(lane_bytes, 1), 1), most)


def rare_lanes(cpu: bool, size: int) -> int:
    """The most lanes that are gathered for a rare path. A CPU's chunk is small already."""
    return size if cpu else larger(size // _RARE_SHARE, _RARE_LANES)


def handed_lanes(limit: Limit) -> int:
    """The lanes that a CPU takes at once from an earlier stage that left them."""
    return min(limit.cpu, _HANDED_LANES)


def piece_lanes(limit: Limit) -> int:
    """The lanes that a CPU takes at once outside `jit`."""
    return _PIECE_CHUNKS * min(limit.cpu, _CACHE_LANES)


def work_of(unknowns: int) -> int:
    """A lane's work, in the units of `QUICK_WORK`."""
    return unknowns**2 + 40


def mapped_lanes(cpu: bool, lane_bytes: int) -> int:
    """The lanes that the function of `map_batch` takes at once."""
    if not cpu:
        return chunk_lanes(cpu, lane_bytes, Limit())
    lanes = max(_POOL_BYTES // max(lane_bytes, 1), 1)
    # A power of two divides the usual batches, and holds whole chunks.
    return min(1 << (lanes.bit_length() - 1), _POOL_CHUNKS * _CACHE_LANES)


def pool_lanes(cpu: bool, chunk: int) -> int:
    """The lanes that wait in one pool."""
    return _POOL_CHUNKS * chunk if cpu else chunk


def slot_widths(cpu: bool, chunk: int, pool: int) -> list[int]:
    """The slots that work through a pool: at first, and as fewer of its lanes are left.

    Each width is another copy of the step to compile, so a CPU has one and an accelerator three.
    """
    if cpu or pool <= 2 * _NARROW:
        return [min(chunk, pool)]
    first = min(max(pool // _POOL_SLOTS, _WIDE), pool)
    middle = math.isqrt(first * _NARROW)
    return [first, middle, _NARROW] if middle >= 4 * _NARROW else [first, _NARROW]


def host_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_memory() -> float:
    """The bytes of this machine or container, or infinity if they are not known."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))  # a container's share
    return min(limits)
