"""Every use of JAX that its compatibility policy does not cover.

Each is looked up when it is first needed, so a change in JAX cannot break `import sppa_jax`.
tests/test_compat.py pins them one by one.
"""

from .jaxprs import Traced
from .manual import isolated, unchecked
from .primitives import Levels, Site, deferred
from .various import (
    bcoo_of_any_arrays,
    host_call,
    import_asdex,
    is_traced,
    quick_compilation,
    vmap_rule,
)

__all__ = [
    "Levels",
    "Site",
    "Traced",
    "bcoo_of_any_arrays",
    "deferred",
    "host_call",
    "import_asdex",
    "is_traced",
    "isolated",
    "quick_compilation",
    "unchecked",
    "vmap_rule",
]
