"""How a pytree of unknowns lies in the one vector that solvers see."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr
from jaxtyping import Array, PyTree

from .._util.arrays import Vector
from .._util.checks import as_data, check_shape
from . import Box, Product, Semidefinite, Set
from .packing import pack, packed_size, places, triangle, unpack

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The leaves in JAX's order, each flattened by rows, as in `ravel_pytree`, or `packed`."""

    tree: Any
    shapes: tuple[Shape, ...]
    packed: frozenset[int] = frozenset()  # the leaves that are symmetric matrices

    @staticmethod
    def of(x: PyTree[Array]) -> "Layout":
        leaves, tree = jax.tree.flatten(x)
        return Layout(tree, tuple(map(np.shape, leaves)))

    @property
    def is_vector(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.tree) and len(self.shapes[0]) == 1

    @property
    def paths(self) -> list[str]:
        numbered = self.tree.unflatten(range(len(self.shapes)))
        return [keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]

    @property
    def starts(self) -> list[int]:
        sizes = (
            packed_size(shape[0]) if leaf in self.packed else math.prod(shape)
            for leaf, shape in enumerate(self.shapes)
        )
        return np.cumsum([0, *sizes]).tolist()

    def spans(self) -> PyTree[np.ndarray]:
        """The places of each leaf in the vector."""
        return self.tree.unflatten(map(np.arange, self.starts, self.starts[1:]))

    def places(self) -> np.ndarray:
        """The place in the vector of each entry that `ravel_pytree` would give."""
        own = (
            places(shape[0]).ravel() if leaf in self.packed else np.arange(math.prod(shape))
            for leaf, shape in enumerate(self.shapes)
        )
        return np.concatenate(list(map(np.add, self.starts, own)))

    def entry(self, index: int) -> str:
        """How Python would reach an entry of the vector, such as ['flow'][2, 0]."""
        leaf = int(np.searchsorted(self.starts, index, side="right")) - 1
        index, shape = index - self.starts[leaf], self.shapes[leaf]
        packed = leaf in self.packed
        place = (
            [own[index] for own in triangle(shape[0])[:2]]
            if packed
            else np.unravel_index(index, shape)
        )
        return self.paths[leaf] + (f"[{', '.join(map(str, place))}]" if place else "")

    def split(self, x: Vector) -> PyTree[Array]:
        if self.is_vector:
            return x
        spans = zip(self.starts, self.starts[1:], self.shapes, strict=False)
        return self.tree.unflatten(
            unpack(x[start:stop]) if leaf in self.packed else x[start:stop].reshape(shape)
            for leaf, (start, stop, shape) in enumerate(spans)
        )

    def join(self, name: str, value: PyTree) -> Vector:
        """`value` as a vector, or an error that names the leaf which does not fit."""
        leaves = _up_to(self.tree, name, value)
        for path, leaf, shape in zip(self.paths, leaves, self.shapes, strict=True):
            if not eqx.is_array_like(leaf):
                raise TypeError(
                    f"`{name}{path}` must be one array, but is a {type(leaf).__name__}. "
                    "Join its entries with jnp.stack or jnp.concatenate, or pass has_aux=True if "
                    "it is a pair (value, aux)."
                )
            if name != "x0" and jnp.result_type(leaf) == jnp.bool_:
                raise TypeError(
                    f"`{name}{path}` is a comparison, but must be a number. Return the expression "
                    "itself, and state its bounds in the set: g(x) ≥ 1 is g with Box(1, jnp.inf)."
                )
            reason = None if self.is_vector else f"its part of the set has shape {shape}"
            check_shape(name + path, leaf, shape, reason)
        parts = (pack(own) if i in self.packed else jnp.ravel(own) for i, own in enumerate(leaves))
        return jnp.concatenate(list(parts))


def is_set(value: Any) -> bool:
    return isinstance(value, Set)


def is_numbers(value: Any) -> bool:
    """Whether `value` is a number or a nested list of them, which stands for one array."""
    if type(value) in (list, tuple):
        return bool(value) and all(map(is_numbers, value))
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def check_sets(name: str, sets: Any) -> None:
    leaves = jax.tree.leaves_with_path(sets, is_leaf=lambda s: s is None or is_set(s))
    for path, leaf in leaves or [((), sets)]:
        if not is_set(leaf):
            raise TypeError(
                f"`{name}{keystr(path)}` must be a Cone, Box or Product, a Semidefinite or a "
                f"ConvexSet, but got {type(leaf).__name__}. "
                "Write Cone([3, 3]) for two cones of size 3."
            )


def pair_up(sets: PyTree[Set], x0: Any, name: str = "x0") -> tuple[PyTree[Set], Any]:
    """Both in one structure, with arrays in x0. A `Box` covers every leaf of x0 below it."""
    if x0 is None:
        return sets, None
    leaves, tree = jax.tree.flatten(sets, is_leaf=is_set)
    parts = _up_to(tree, name, x0)
    starts = list(map(_arrays_of, leaves, parts))
    covered = [
        jax.tree.map(lambda _, own=own: own, start) if isinstance(own, Box) else own
        for own, start in zip(leaves, starts, strict=True)
    ]
    sets = tree.unflatten(covered)

    def read(path: Any, _: Set, start: Any) -> Array:
        value = start.value if isinstance(start, _Whole) else start
        if value is None:
            raise TypeError(f"`{name}{keystr(path)}` is None. Give every part a start, or none.")
        return jnp.asarray(as_data(name + keystr(path), value))

    return sets, jax.tree.map_with_path(read, sets, tree.unflatten(starts), is_leaf=is_set)


@dataclasses.dataclass
class _Whole:
    """Keeps a list from being taken apart as a pytree."""

    value: Any


def _arrays_of(own: Set, start: Any) -> PyTree[_Whole]:
    """A list of arrays is the rows of one array, unless the set has no shape of its own."""
    shaped = not isinstance(own, Box) or np.ndim(own.lower) or np.ndim(own.upper)
    if shaped and type(start) in (list, tuple):
        return _Whole(start)
    return jax.tree.map(_Whole, start, is_leaf=lambda part: part is None or is_numbers(part))


def flatten(sets: PyTree[Set], x0: PyTree[Array] | None, name: str = "x0") -> tuple[Layout, Set]:
    """The layout of the unknowns, and the set of their vector. x0 is as `pair_up` leaves it."""
    named, tree = jax.tree.flatten_with_path(sets, is_leaf=is_set)
    starts: Sequence[Any] = [None] * len(named) if x0 is None else jax.tree.leaves(x0)
    shapes, parts = [], []
    for (path, own), start in zip(named, starts, strict=True):
        try:
            # Alone, a Box of two numbers is a vector of one entry.
            shape = own._shape(None if start is None else start.shape)
            shapes.append(shape if path or start is not None else shape or (1,))
            parts.append(own._flat(shapes[-1]))
        except ValueError as error:
            raise ValueError(f"In the set of `{name}{keystr(path)}`: {error}") from None
    packed = frozenset(i for i, own in enumerate(parts) if isinstance(own, Semidefinite))
    return Layout(tree, tuple(shapes), packed), parts[0] if len(parts) == 1 else Product(*parts)


def conform(name: str, value: Any, sets_name: str, sets: Any) -> tuple[PyTree[Set], PyTree[Array]]:
    """`pair_up`, with every check that `solve` would make, under the caller's own names."""
    check_sets(sets_name, sets)
    sets, value = pair_up(sets, value, name)
    flatten(sets, value, name)[0].join(name, value)
    return sets, value


def _up_to(tree: Any, name: str, value: Any) -> list[Any]:
    try:
        return tree.flatten_up_to(value)
    except (ValueError, TypeError):
        wanted = Layout(tree, ((),) * tree.num_leaves).paths
        given = [keystr(path) for path, _ in jax.tree.leaves_with_path(value, is_leaf=is_numbers)]
        missing = [path for path in wanted if not any(own.startswith(path) for own in given)]
        extra = [own for own in given if not any(own.startswith(path) for path in wanted)]
        faults = [f"it lacks {', '.join(missing)}"] * bool(missing)
        faults += [f"the set has no {', '.join(extra)}"] * any(extra)
        raise ValueError(
            f"`{name}` must have the structure of the set, {tree}, but is a "
            f"{type(value).__name__}{' and '.join(['', *faults])}."
            + " Pass has_aux=True if it is a pair (value, aux)."
            * (type(value) is tuple and name != "x0")
        ) from None
