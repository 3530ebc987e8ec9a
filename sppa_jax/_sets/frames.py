"""Symmetric blocks as U·diag(values)·Uᵀ, for an orthogonal frame U that is never multiplied out."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from .._util.arrays import dot
from .blocks import Blocks

Part = Float[Array, "*count size"]  # a vector's entries in some equal blocks

_TINY = 4  # XLA fuses a sum of so few products, but would call a library for each `dot`


@dataclasses.dataclass(frozen=True)
class Rows:
    """The entries of equal blocks, with the shape (count, size), or (size,) for one start."""

    starts: tuple[int, ...] | int
    size: int

    def __repr__(self) -> str:
        return f"Rows(shape={self.index.shape})"

    @cached_property
    def index(self) -> np.ndarray:
        return np.add.outer(self.starts, np.arange(self.size)).astype(np.int32)

    @cached_property
    def _run(self) -> slice | None:
        flat = self.index.ravel()
        return slice(int(flat[0]), int(flat[-1]) + 1) if np.all(np.diff(flat) == 1) else None

    def owners(self, blocks: Blocks) -> np.ndarray:
        """The places of these blocks among all."""
        return blocks.owner[self.index[..., 0]]

    def moved(self, by: int) -> "Rows":
        starts = self.starts
        moved = starts + by if isinstance(starts, int) else tuple(own + by for own in starts)
        return Rows(moved, self.size)

    def take(self, v: Shaped[Array, " n"]) -> Shaped[Array, "*count size"]:
        return v[self._run or self.index].reshape(self.index.shape)

    def put(self, v: Shaped[Array, " n"], part: Array) -> Shaped[Array, " n"]:
        """v with `part`, which is broadcast, in these rows."""
        part = jnp.broadcast_to(part, self.index.shape).astype(v.dtype).ravel()
        if (run := self._run) is None:
            return v.at[self.index.ravel()].set(part, unique_indices=True)
        if len(part) == len(v):
            return part
        return jnp.concatenate([v[: run.start], part, v[run.stop :]])


def times(matrices: Array, v: Part) -> Part:
    """Each block's matrix times its vector."""
    if v.shape[-1] <= _TINY:
        return jnp.sum(matrices * v[..., None, :], axis=-1)
    return dot(matrices, v[..., None])[..., 0]


class Frame(eqx.Module):
    """The U of each block, by its columns. It has no derivative."""

    vectors: Float[Array, "*count m m"]

    def turn(self, v: Part) -> Part:
        """Uᵀv."""
        return times(self.vectors.mT, v)

    def turn_back(self, v: Part) -> Part:
        """Uv."""
        return times(self.vectors, v)

    def terms(self, sizes: Part) -> Part:
        """The size of what each entry of Uᵀv is summed from, if v's entries have these."""
        return times(jnp.abs(self.vectors.mT), sizes)

    def matrices(self) -> Float[Array, "*count size size"]:
        return self.vectors


class Framed(eqx.Module):
    """The blocks in `rows` of a block diagonal matrix."""

    rows: Rows = eqx.field(static=True)
    frame: Frame
    values: Part

    def map(self, f: Callable[..., Array], *others: "Framed") -> "Framed":
        return Framed(self.rows, self.frame, f(*(own.values for own in (self, *others))))

    def mv(self, v: Array) -> Array:
        """The product with a vector of these rows alone, in any shape."""
        turned = self.frame.turn(v.reshape(self.values.shape))
        return self.frame.turn_back(self.values * turned).reshape(v.shape)

    def matrices(self, terms: bool) -> Float[Array, "*count size size"]:
        """The blocks or, for the size of the `terms` of their entries, |U|·diag(values)·|U|ᵀ."""
        U = jnp.abs(self.frame.matrices()) if terms else self.frame.matrices()
        return dot(U * self.values[..., None, :], U.mT)
