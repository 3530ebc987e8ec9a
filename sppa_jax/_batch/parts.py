"""A batch run from Python in equal parts, with a progress bar."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, PyTree

from .._lanes.chunks import pad_lanes

T = TypeVar("T")

_UPDATES = 100


def require_eager(tree: Any) -> None:
    """Raise if `tree` holds a tracer, or a trace is under way that would capture it."""
    if any(isinstance(x, Tracer) for x in [jnp.zeros(()), *jax.tree.leaves(tree)]):
        raise ValueError(
            "`progress=True` cannot work under jit, grad or vmap, where nothing runs until the "
            "end. Call map_batch outside them, or drop `progress`."
        )


def with_progress(run: Callable[[PyTree[Array]], T], xs: PyTree[Array], unit: int) -> T:
    """`run(xs)`, in parts that are multiples of `unit` elements."""
    from rich.console import Console
    from rich.progress import track

    size = len(jax.tree.leaves(xs)[0])
    if size == 0:
        return run(xs)
    # The last part is padded, so that one compiled program serves them all.
    part = min(size, unit * math.ceil(size / unit / _UPDATES))
    results = []
    for start in track(range(0, size, part), "Solving", console=Console(stderr=True)):
        piece = pad_lanes(jax.tree.map(lambda x, i=start: x[i : i + part], xs), part)
        results.append(jax.block_until_ready(run(piece)))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:size], *results)
