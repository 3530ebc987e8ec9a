"""Data that a layer holds and does not train."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse

from .._compat import is_traced


class Constant:
    """A pytree for a static field: immutable, hashable, and equal to any of the same content.

    Its arrays are kept out of a module's leaves. A stopped gradient would not do: weight decay
    moves every leaf, whatever its gradient.
    """

    def __init__(self, value: Any) -> None:
        leaves, self._tree = jax.tree.flatten(value)
        self._leaves = tuple(map(_freeze, leaves))

    @property
    def value(self) -> Any:
        """The pytree, with read-only NumPy arrays for its arrays and CSR for SciPy's matrices."""
        return self._tree.unflatten(
            leaf.thaw() if isinstance(leaf, _Dense | _Sparse) else leaf for leaf in self._leaves
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Constant):
            return NotImplemented
        return self._tree == other._tree and self._leaves == other._leaves

    def __hash__(self) -> int:
        return hash((self._tree, self._leaves))

    def __reduce__(self) -> tuple[Any, ...]:
        # The tree definition of an equinox module holds a sentinel, which a copy would replace.
        return Constant, (self.value,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Constant":
        return self

    def __repr__(self) -> str:
        return repr(self.value)


class _Dense(NamedTuple):
    content: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    def thaw(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape)


class _Sparse(NamedTuple):
    parts: tuple[_Dense, ...]
    shape: tuple[int, ...]

    def thaw(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(tuple(p.thaw() for p in self.parts), self.shape, copy=True)


def _dense(array: Any) -> _Dense:
    return _Dense(np.asarray(array).tobytes(), array.dtype, array.shape)


def _freeze(leaf: Any) -> Hashable:
    if is_traced(leaf):
        raise TypeError(
            f"A layer's set and options must be constants, but hold the traced {leaf!r}. "
            "Build them outside jit, vmap and eval_shape and close over them, or call "
            "solve itself to vary them."
        )
    if scipy.sparse.issparse(leaf):
        rows = scipy.sparse.csr_array(leaf)
        return _Sparse(tuple(map(_dense, (rows.data, rows.indices, rows.indptr))), leaf.shape)
    return _dense(leaf) if eqx.is_array(leaf) else leaf
