"""How many problems a device should work on at once."""

from typing import Any

import jax

# How many chunks make a pool: enough that slots seldom stand idle, few enough for the outer cache.
_POOL_CHUNKS = 32
_CPU_CHUNK_BYTES = 2**17
_CPU_CHUNK_LANES = 200
_LIBRARY_SUM = 4096  # XLA hands a sum over so many entries to a library that is slow on short rows
_UNSPLIT_WORK = 200_000
_DEFAULT_DEVICE_BYTES = 2**32
# A solve holds about eight arrays of its largest size; they may fill a quarter of the device.
_DEVICE_SHARE = 32


def lanes_per_chunk(lane_bytes: int, device: Any = None) -> int:
    """How many lanes to run together when a lane's largest array takes `lane_bytes`.

    A CPU wants a chunk that stays in its cache, and few lanes to wait for the slowest. An
    accelerator wants all that its memory allows.
    """
    device = device or jax.local_devices()[0]
    lane_bytes = max(lane_bytes, 1)
    if device.platform == "cpu":
        return min(max(_CPU_CHUNK_BYTES // lane_bytes, 1), _CPU_CHUNK_LANES)
    memory = (device.memory_stats() or {}).get("bytes_limit", _DEFAULT_DEVICE_BYTES)
    return max(memory // (_DEVICE_SHARE * lane_bytes), 1)


def factorisation_bytes(n: int, cholesky: bool = False) -> int:
    """The `lane_bytes` of an n × n factorisation, in either precision.

    An older jaxlib splits a LAPACK batch of much work over its thread pool, where concurrent calls
    deadlock. There a lane counts for more, so that no chunk is split.
    """
    work = n**3 // 3 if cholesky else n * (n + 1) ** 2
    splits = jax.__version_info__ < (0, 12, 1) and jax.default_backend() == "cpu"
    return max(8 * n * n, splits * _CPU_CHUNK_BYTES * work // _UNSPLIT_WORK)


def vector_bytes(n: int) -> int:
    """The least `lane_bytes` beside vectors of size n, so that a chunk's norms stay quick."""
    return _CPU_CHUNK_BYTES * 2 * n // _LIBRARY_SUM + 1


def lanes_per_pool(lane_bytes: int, device: Any = None) -> int:
    """How many lanes to hold at once, for chunks to be drawn from."""
    device = device or jax.local_devices()[0]
    lanes = lanes_per_chunk(lane_bytes, device)
    return lanes * _POOL_CHUNKS if device.platform == "cpu" and lanes > 1 else lanes
