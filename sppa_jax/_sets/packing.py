"""Symmetric matrices as vectors, as SCS packs them: the lower triangle by columns, with the entries
off the diagonal times √2. Inner products are then those of the matrices."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def packed_size(order: int) -> int:
    return order * (order + 1) // 2


@functools.cache
def triangle(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The column, the row and the weight of each packed entry."""
    columns, rows = np.triu_indices(order)
    return columns, rows, np.where(columns == rows, 1, 2**0.5)


@functools.cache
def places(order: int) -> np.ndarray:
    """Where each entry of the matrix is in the vector."""
    i, j, _ = triangle(order)
    index = np.zeros((order, order), np.int32)
    index[i, j] = index[j, i] = np.arange(len(i))
    return index


def pack(matrix: Float[Array, "*batch k k"]) -> Float[Array, "*batch size"]:
    """The vector of the symmetric part."""
    order = matrix.shape[-1]
    i, j, weights = triangle(order)
    flat = (matrix + matrix.mT).reshape(*matrix.shape[:-2], order * order) / 2
    return _weighted(_gather(flat, i * order + j), weights)


def unpack(v: Float[Array, "*batch size"]) -> Float[Array, "*batch k k"]:
    order = math.isqrt(2 * v.shape[-1])
    return _gather(_weighted(v, 1 / triangle(order)[2]), places(order))


def _gather(v: Array, index: np.ndarray) -> Array:
    return jnp.asarray(v).at[..., index.astype(np.uint32)].get(mode="promise_in_bounds")


def _weighted(v: Array, weights: np.ndarray) -> Array:
    return v * np.expand_dims(weights.astype(v.dtype), tuple(range(v.ndim - 1)))
