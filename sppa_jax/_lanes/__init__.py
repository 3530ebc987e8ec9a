"""What `vmap` does to the solver. A *lane* is one member of a batch, as in SIMD code.

There is one mechanism, `staging.stage`: it sees all lanes and the platform when the program is
lowered, and runs a schedule on them. The schedules are chunks, gathered rare paths and the pool.
"""

from .across import any_lane, stand_in, when, worst_lane
from .capacity import Limit, as_accelerator, cached_lanes, lapack_lanes
from .chunks import chunked, per_platform, rarely
from .pool import run_loop

__all__ = [
    "Limit",
    "any_lane",
    "as_accelerator",
    "cached_lanes",
    "chunked",
    "lapack_lanes",
    "per_platform",
    "rarely",
    "run_loop",
    "stand_in",
    "when",
    "worst_lane",
]
