"""Bounds, and products of bounds and cones: the mixed complementarity problem."""

import contextlib
import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._compat import is_traced
from .._util.checks import as_data, is_tensor
from .base import Set
from .blocks import Blocks
from .geometry import Geometry
from .kinds.base import grouped


class Box(Set):
    """The set lower ≤ x ≤ upper. Bounds may be infinite, equal, traced or differentiated.

    At a solution Fᵢ ≥ 0 where xᵢ is at its lower bound, Fᵢ ≤ 0 at its upper, and Fᵢ = 0 between.
    The bounds broadcast to each other and, in `solve`, to the shape of `x0`. Without an `x0`, two
    scalars bound one variable.
    """

    lower: Array
    upper: Array

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = _bound("lower", lower), _bound("upper", upper)

    @property
    def size(self) -> int:
        return math.prod(self._shape(None))

    def _shape(self, start: tuple[int, ...] | None) -> tuple[int, ...]:
        shapes = [np.shape(end) for end in (self.lower, self.upper) if end is not None]
        with contextlib.suppress(ValueError):
            shape = np.broadcast_shapes(*shapes, start or ())
            if len(shapes) == 2 and start in (None, shape):
                return shape
        target = "each other" if start is None else f"the shape {start}"
        raise ValueError(
            f"A Box needs two bounds that broadcast to {target}, but they have shapes {shapes}. "
            "Write ±inf for no bound; batch bounds with `in_axes`."
        )

    def _flat(self, shape: tuple[int, ...]) -> "Box":
        if is_tensor(self.lower) or is_tensor(self.upper):
            return Box(as_data("lower", self.lower), as_data("upper", self.upper))._flat(shape)
        self._check(shape)
        if len(shape) == 1 and shape == self._shape(None):
            return self
        with jax.ensure_compile_time_eval():
            return Box(*(jnp.broadcast_to(end, shape).ravel() for end in (self.lower, self.upper)))

    def _check(self, shape: tuple[int, ...]) -> None:
        if is_traced(self.lower) or is_traced(self.upper):
            return
        lower, upper = (np.broadcast_to(end, shape or 1) for end in (self.lower, self.upper))
        if len(empty := np.argwhere(~_is_valid(lower, upper))):
            i = tuple(empty[0].tolist())
            raise ValueError(
                f"The Box is empty at index {i[0] if len(i) == 1 else i}: lower = {lower[i]} and "
                f"upper = {upper[i]}. Bounds need lower ≤ upper, lower < inf and upper > −inf."
            )

    def _geometry(self, dtype: DTypeLike) -> Geometry:
        size, shape = self.size, self._shape(None)
        self._check(shape)
        with jax.ensure_compile_time_eval():
            lower, upper = (jnp.full(shape, end, dtype).ravel() for end in (self.lower, self.upper))
            valid = _is_valid(lower, upper)
        # Traced bounds cannot raise. NaN keeps an empty box from ever passing as solved.
        lower = jnp.where(valid, lower, jnp.nan)
        return Geometry(Blocks((1,) * size), (True,) * size, lower, upper, bounded=True)


def _bound(name: str, value: Any) -> Any:
    """It keeps what JAX would lose, and `sppa_jax.torch` needs: a tensor, or float64's digits."""
    if is_tensor(value):
        return value
    array = as_data(name, value)
    if jax.enable_x64.value or any(isinstance(x, jax.Array) for x in jax.tree.leaves(value)):
        return array
    exact = np.array(value)
    return exact if exact.dtype == np.float64 and np.any(exact != np.asarray(array)) else array


def _is_valid(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


class Product(Set):
    """The Cartesian product of any sets, in the order given."""

    sets: tuple[Set, ...]

    def __init__(self, *sets: Set) -> None:
        # None and integers stand for the parts in an `in_axes` tree, so they are refused on use.
        _check_parts([part for part in sets if not isinstance(part, int | None)])
        self.sets = sets

    @property
    def size(self) -> int:
        _check_parts(self.sets)
        return sum(part.size for part in self.sets)

    def _geometry(self, dtype: DTypeLike) -> Geometry:
        # Known bounds are joined at trace time, so the program does not grow with the parts.
        with jax.ensure_compile_time_eval():
            parts = [part._geometry(dtype) for part in self.sets]
            lower = jnp.concatenate([jnp.zeros(0, dtype), *(part.lower for part in parts)])
            upper = jnp.concatenate([jnp.zeros(0, dtype), *(part.upper for part in parts)])
        sizes = tuple(itertools.chain.from_iterable(part.blocks.sizes for part in parts))
        intervals = tuple(itertools.chain.from_iterable(part.intervals for part in parts))
        bounded = any(part.bounded for part in parts)
        starts = itertools.accumulate((part.blocks.size for part in parts), initial=0)
        pairs = zip(parts, starts, strict=False)
        groups = grouped(own.moved(start) for part, start in pairs for own in part.groups)
        return Geometry(Blocks(sizes), intervals, lower, upper, bounded, groups)


def _check_parts(parts: Iterable[Any]) -> None:
    for part in parts:
        if not isinstance(part, Set):
            raise TypeError(
                f"Product takes sets, such as Cone, Box and ConvexSet, but got a "
                f"{type(part).__name__}. Write Product(a, b), not Product([a, b])."
            )
