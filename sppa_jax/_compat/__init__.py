"""Every use of JAX, or of flax, that its compatibility policy does not cover.

Each is looked up when it is first needed, so a change in JAX cannot break `import sppa_jax`.
tests/test_compat.py pins them one by one.
"""

from .flax import refusing_linen_init, warn_if_nnx_skips
from .jaxprs import Traced
from .manual import isolated, unchecked
from .primitives import Levels, Site, deferred
from .replay import Replay, saved
from .segments import Segments
from .various import (
    bcoo_of_any_arrays,
    host_call,
    host_call_in_place,
    import_asdex,
    is_traced,
    larger,
    outside_contexts,
    ptx_call,
    quick_compilation,
    smaller,
    vmap_rule,
)
from .widening import coarsest_rounding, widened

__all__ = [
    "Levels",
    "Replay",
    "Segments",
    "Site",
    "Traced",
    "bcoo_of_any_arrays",
    "coarsest_rounding",
    "deferred",
    "host_call",
    "host_call_in_place",
    "import_asdex",
    "is_traced",
    "isolated",
    "larger",
    "outside_contexts",
    "ptx_call",
    "quick_compilation",
    "refusing_linen_init",
    "saved",
    "smaller",
    "unchecked",
    "vmap_rule",
    "warn_if_nnx_skips",
    "widened",
]
