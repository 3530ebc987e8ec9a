"""SOCLCP5, the paper's family of random monotone problems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._maps import Affine
from .._sets import Cone
from .._util.arrays import Vector, dot
from .._util.checks import check_count
from ._problem import Problem


def soclcp5(
    key: PRNGKeyArray, n: int, rank: int | None = None, *, dtype: DTypeLike | None = None
) -> Problem:
    """A random SOCLCP5 on one cone of size `n`. It works under `jit` and `vmap`.

    F(x) = BBᵀ(x − e) + 10^α·√n·p, where α and the entries of B are uniform on [−1, 1] and p is a
    random unit vector inside the cone. F is monotone and F(e) is inside, so a solution exists.

    Args:
        key: A JAX random key.
        n: The number of variables.
        rank: The number of columns of B. By default, `n`.
        dtype: float32 or float64. By default, JAX's default float.
    """
    n = check_count("n", n, least=1)
    rank = n if rank is None else check_count("rank", rank, least=1)
    if rank > n:
        raise ValueError(f"`rank` must be at most n = {n}, but got {rank}.")
    if not hasattr(key, "dtype"):
        raise TypeError(f"`key` must be a JAX random key, but got {key!r}. Use jax.random.key(0).")
    dtype = jnp.result_type(float if dtype is None else dtype)
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"`dtype` must be float32 or float64, but got {dtype}.")
    return Problem(Affine(*_draw(key, n, rank, dtype), psd=True), Cone([n]))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _draw(
    key: PRNGKeyArray, n: int, rank: int, dtype: np.dtype
) -> tuple[Float[Array, "n n"], Vector]:
    # One draw serves for everything, since each copy of the generator is slow to compile.
    uniform = jax.random.uniform(key, (n * rank + n + 1,), dtype, -1, 1)
    alpha, theta = uniform[0], (1 + uniform[1]) * jnp.pi / 4
    w, B = uniform[2 : n + 1], uniform[n + 1 :].reshape(n, rank)

    # The paper leaves w unscaled, which puts p outside the cone.
    length = jnp.linalg.norm(w)
    w /= jnp.where(length == 0, 1, length)
    cos, sin = jnp.cos(theta), jnp.sin(theta)
    p = jnp.append(cos + sin, (cos - sin) * w) / 2**0.5
    M = dot(B, B.T)
    return M, 10**alpha * n**0.5 * p - M[0]
