"""How a vector splits into blocks, and reductions over them without a loop over blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from .._util.arrays import root_of_squares

_NARROW = 4  # a block of up to this size is cheap to hold as a full matrix
_SIZE_RATIO = 8  # blocks within this factor in size are padded to one width and summed together


@jax.tree_util.register_static
@dataclass(frozen=True)
class Blocks:
    """A partition of `size` variables into `count` consecutive blocks.

    A block's first entry is its head and the others are its tail. Methods act on the last axis.
    Single variables followed by equal sizes reduce by a reshape, and any other mix by a scatter
    or a few gathers, so the traced program does not grow with the number of blocks.
    """

    sizes: tuple[int, ...]

    def __repr__(self) -> str:
        return f"Blocks(size={self.size}, count={self.count})"

    @cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def widest(self) -> int:
        return max(self.sizes, default=1)

    @property
    def uniform(self) -> bool:
        return self.widest * self.count == self.size

    @property
    def narrow(self) -> bool:
        """Whether the blocks can be held as one stack of small matrices."""
        return self.uniform and self.widest <= _NARROW

    @cached_property
    def _split(self) -> "tuple[int, Blocks] | None":
        """The number of leading single variables and the blocks after them, if those are equal."""
        singles = next((i for i, size in enumerate(self.sizes) if size > 1), 0)
        rest = Blocks(self.sizes[singles:])
        return (singles, rest) if rest.uniform else None

    def _after_singles(self, method: Callable[["Blocks", Array], Array], v: Array) -> Array:
        """Apply `method` to the equal blocks. On single variables every method is the identity."""
        assert self._split is not None
        singles, rest = self._split
        return jnp.concatenate([v[..., :singles], method(rest, v[..., singles:])], axis=-1)

    @cached_property
    def starts(self) -> np.ndarray:
        """The index of each block's head."""
        return np.cumsum((0, *self.sizes), dtype=np.int32)[:-1]

    @cached_property
    def owner(self) -> np.ndarray:
        """The block of each variable."""
        return np.repeat(np.arange(self.count, dtype=np.int32), np.array(self.sizes, int))

    @cached_property
    def is_head(self) -> np.ndarray:
        return self.starts[self.owner] == np.arange(self.size)

    @property
    def is_second(self) -> np.ndarray:
        return self.starts[self.owner] + 1 == np.arange(self.size)

    @property
    def is_single(self) -> np.ndarray:
        """The variables that are blocks of their own."""
        return (np.array(self.sizes) == 1)[self.owner]

    def head(self, v: Shaped[Array, "*b n"]) -> Shaped[Array, "*b k"]:
        if self.uniform:
            return lax.slice_in_dim(v, 0, self.size, self.widest, axis=-1)
        if self._split:
            return self._after_singles(Blocks.head, v)
        return v.at[..., self.starts].get(mode="promise_in_bounds", indices_are_sorted=True)

    def tail(self, v: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
        """`v` with its heads set to zero."""
        return jnp.where(jnp.broadcast_to(self.is_head, v.shape), 0, v)

    def join(self, head: Float[Array, "*b k"], tail: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
        """The vector with these heads and the tails of `tail`."""
        return jnp.where(jnp.broadcast_to(self.is_head, tail.shape), self.spread(head), tail)

    def spread(self, value: Shaped[Array, "*b k"]) -> Shaped[Array, "*b n"]:
        """Repeat one value per block over the block's variables."""
        if self.uniform:
            wide = jnp.broadcast_to(value[..., None], (*value.shape, self.widest))
            return wide.reshape(*value.shape[:-1], self.size)
        if self._split:
            return self._after_singles(Blocks.spread, value)
        return _spread_mixed(self, value)

    def sum(self, v: Float[Array, "*b n"]) -> Float[Array, "*b k"]:
        if self.uniform:
            return v.reshape(*v.shape[:-1], self.count, self.widest).sum(-1)
        if self._split:
            return self._after_singles(Blocks.sum, v)
        return _sum_mixed(self, v)

    def mean(self, v: Float[Array, " n"]) -> Float[Array, " k"]:
        return self.sum(v) / np.array(self.sizes, v.dtype)

    def norm1(self, v: Float[Array, "*b n"]) -> Float[Array, "*b k"]:
        return self.sum(jnp.abs(v))

    def norm(self, v: Float[Array, "*b n"]) -> Float[Array, "*b k"]:
        """Each block's 2-norm. Its derivative at zero is zero."""
        return _norm(self, v)


@partial(jax.jit, static_argnums=0)
def _sum_mixed(blocks: Blocks, v: Array) -> Array:
    """A scatter is quickest on a CPU, but a GPU adds its terms atomically, in no fixed order."""

    def scatter(v: Array) -> Array:
        total = jnp.zeros((*v.shape[:-1], blocks.count), v.dtype).at[..., blocks.owner]
        return total.add(v, mode="promise_in_bounds", indices_are_sorted=True)

    return lax.platform_dependent(v, cpu=scatter, default=partial(_sum_gathered, blocks))


def _sum_gathered(blocks: Blocks, v: Array) -> Array:
    sizes = np.array(blocks.sizes)
    classes = np.ceil(np.log(sizes) / np.log(_SIZE_RATIO))
    totals = []
    for members in (classes == each for each in np.unique(classes)):
        within = np.arange(sizes[members].max(), dtype=np.int32)
        inside = within < sizes[members, None]
        index = (blocks.starts[members, None] + inside * within).astype(np.uint32)
        entries = v.at[..., index].get(mode="promise_in_bounds")
        totals.append(jnp.where(jnp.broadcast_to(inside, entries.shape), entries, 0).sum(-1))
    if len(totals) == 1:
        return totals[0]
    order = np.argsort(np.argsort(classes, kind="stable")).astype(np.int32)
    return (
        jnp.concatenate(totals, -1)
        .at[..., order]
        .get(mode="promise_in_bounds", unique_indices=True)
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spread_mixed(blocks: Blocks, value: Array) -> Array:
    return value.at[..., blocks.owner].get(mode="promise_in_bounds", indices_are_sorted=True)


@_spread_mixed.defjvp
def _spread_mixed_jvp(
    blocks: Blocks, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """Spreading is the transpose of summing, so reverse mode sums in a fixed order too."""
    spread = _spread_mixed(blocks, *primals)
    return spread, jax.linear_transpose(blocks.sum, spread)(*tangents)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _norm(blocks: Blocks, v: Array) -> Array:
    return jnp.abs(v) if blocks.widest == 1 else root_of_squares(v, blocks.sum)


@_norm.defjvp
def _norm_jvp(blocks: Blocks, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    size = _norm(blocks, *primals)
    unit = primals[0] / blocks.spread(jnp.where(size == 0, jnp.inf, size))
    return size, blocks.sum(unit * tangents[0])
