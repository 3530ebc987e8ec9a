"""Small array helpers that every layer shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._compat import is_traced

T = TypeVar("T")

Vector = Float[Array, " n"]
PerBlock = Float[Array, " k"]
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Flag = Bool[Array, ""] | bool


def dot(a: Array, b: Array) -> Array:
    """a @ b in full precision. By default a GPU rounds float32 factors to 10 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def norm(v: Vector) -> Scalar:
    """The 2-norm, safe from overflow and underflow of the squares."""
    return root_of_squares(v, lambda squares: jnp.sum(squares, axis=-1))


def root_of_squares(v: Array, total: Callable[[Array], Array]) -> Array:
    """√total(v²), in one pass over v. A square that underflowed would pass for a zero residual.

    The squares are summed twice, magnified and shrunk, and one of the two sums is in range for
    all but the extremes of the dtype.
    """
    up = 2.0 ** (7 * jnp.finfo(v.dtype).maxexp // 16)
    down = 1 / up
    windows = np.array([up, down], v.dtype).reshape(2, *[1] * v.ndim)
    small, large = total(jnp.square(windows * v[None]))
    fits = small < jnp.inf
    return jnp.sqrt(jnp.where(fits, small, large)) * jnp.where(fits, 1 / up, 1 / down)


def largest_magnitude(matrix: Array, axis: int) -> Array:
    """max |entry| along an axis, or 0 if that is empty."""
    # Positive floats are ordered as their bits, and XLA finds the largest integer far faster.
    bits = jnp.abs(matrix).view(f"uint{8 * matrix.itemsize}")
    return jnp.max(bits, axis=axis, initial=0).view(matrix.dtype)


def epsilon(v: Array) -> float:
    """The machine epsilon of `v`'s dtype."""
    return float(jnp.finfo(v.dtype).eps)


def ratio(error: Array, size: Array) -> Array:
    """error/size, where no error is 0 whatever the size, and NaN stays NaN."""
    return jnp.where(error == 0, 0, error / size)


def reciprocal(v: Array) -> Array:
    """1/v for a size v, or 0 where that would overflow."""
    return jnp.where(v > jnp.finfo(v.dtype).tiny, 1 / v, 0)


def all_finite(v: Array) -> Array:
    return jnp.all(jnp.isfinite(v))


def is_concrete(value: object) -> bool:
    """Whether `value` is an array that this process can read."""
    if isinstance(value, jax.Array) and not is_traced(value):
        return value.is_fully_addressable or value.is_fully_replicated
    return isinstance(value, np.ndarray | np.generic)


def frozen(tree: T) -> T:
    """`lax.stop_gradient` for a pytree that holds other things than arrays too."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def whole(tree: T) -> T:
    """`tree`, with every array that an explicit mesh splits gathered on each device."""

    def gather(x: Any) -> Any:
        if not isinstance(x, jax.Array) or not any((sharding := jax.typeof(x).sharding).spec):
            return x
        return jax.sharding.reshard(x, sharding.update(spec=jax.P()))

    return jax.tree.map(gather, tree)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
