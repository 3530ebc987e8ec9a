"""Batches: how an argument is marked as one, and the widths to which they are padded."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import torch
from jaxtyping import PyTree
from torch import Tensor

# A size that comes so often with no full batch between is no last batch of an epoch.
_BORROWINGS = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    """An argument whose arrays have a leading axis of independent members, and may be padded."""

    value: PyTree


def unbatched(value: Any) -> Any:
    return value.value if isinstance(value, Batch) else value


def each_member(fn: Callable[..., Any], values: Sequence[Any]) -> Any:
    """`fn(*values)`, mapped over those that are a `Batch`."""
    axes = tuple(0 if isinstance(value, Batch) else None for value in values)
    return (jax.vmap(fn, axes) if 0 in axes else fn)(*map(unbatched, values))


def over_leading_axes(call: Callable[..., Any], data: dict[str, tuple[Any, int]]) -> Any:
    """`call` on the named values, each of which has its rank and perhaps leading axes.

    These are broadcast and flattened into one `Batch`, and the results get them back.
    """
    shapes = {name: tuple(getattr(value, "shape", ())) for name, (value, _) in data.items()}
    leading = {name: shapes[name][:-rank] for name, (_, rank) in data.items()}
    try:
        shape = np.broadcast_shapes(*leading.values())
    except ValueError:
        raise ValueError(f"The leading axes must broadcast, but are {leading}.") from None

    def flattened(value: Any, axes: tuple[int, ...]) -> Any:
        if not axes:
            return value
        member, module = value.shape[len(axes) :], torch if isinstance(value, Tensor) else np
        if axes != shape or len(shape) > 1:
            value = module.broadcast_to(value, (*shape, *member)).reshape(math.prod(shape), *member)
        return Batch(value)

    try:
        result = call(*(flattened(value, leading[name]) for name, (value, _) in data.items()))
    except ValueError as error:
        if shape:
            error.add_note(f"That is one member: of the shapes {shapes}, {shape} is the batch.")
        raise
    if len(shape) <= 1:
        return result
    return jax.tree.map(lambda y: y.reshape(*shape, *y.shape[1:]), result)


class Widths:
    """The batch sizes that one function has been compiled for."""

    def __init__(self) -> None:
        self._known: set[int] = set()
        self._borrowed = 0

    def choose(self, size: int) -> int:
        """The first size itself. Later, a known width that holds it, or else a power of two."""
        nearest = min((width for width in self._known if width >= size), default=None)
        if nearest is not None and (nearest < 2 * size or self._borrowed < _BORROWINGS):
            return nearest
        return 1 << (size - 1).bit_length() if self._known else size

    def note(self, size: int, width: int) -> None:
        """Count a call that has returned."""
        self._known.add(width)
        self._borrowed = 0 if width < 2 * size else self._borrowed + 1
