"""The maps that hold their data as arrays: `Affine` and `Tensor`."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._util.arrays import Vector, dot
from .._util.checks import as_data, as_matrix, check_shape
from .base import Map, Matrix, Structure, matvec


def _like(array: Any, given: Any, other: Any) -> Any:
    """A list of Python numbers has no dtype of its own, so it follows float32 data beside it."""
    follows = isinstance(given, list | tuple) and getattr(other, "dtype", None) == np.float32
    return array.astype(np.float32) if follows else array


class Affine(Map):
    """F(x) = Mx + q.

    `M` is dense, JAX sparse or SciPy sparse. `psd=True` promises that it is symmetric positive
    semidefinite, which makes a step cheaper; a false promise costs time, never correctness.
    """

    M: Any
    q: Array
    psd: bool = eqx.field(static=True)
    affine: ClassVar[bool] = True

    def __init__(self, M: Any, q: Any, *, psd: bool = False) -> None:
        if not isinstance(psd, bool | np.bool_):
            raise TypeError(f"`psd` must be True or False, but got {psd!r}.")
        self.M, self.q = _like(as_matrix("M", M), M, q), _like(as_data("q", q), q, M)
        self.psd = bool(psd)

    def __call__(self, x: Vector) -> Vector:
        return matvec(self.M, jnp.asarray(x)) + self.q

    def _check(self, size: int) -> None:
        check_shape("q", self.q, (size,))
        check_shape("M", self.M, (size, size))

    def _astype(self, dtype: DTypeLike) -> Self:
        return eqx.tree_at(lambda F: (F.M, F.q), self, (self.M.astype(dtype), self.q.astype(dtype)))

    @property
    def _structure(self) -> Structure:
        return Structure(self.psd, offset=lambda: self.q, stored=self.M)

    def _jacobian(self, x: Vector) -> Matrix:
        return self.M


class Tensor(Map):
    """F(x) = A x^(m−1) + q: `A` has m axes, and all but the first are contracted with x."""

    A: Array
    q: Array

    def __init__(self, A: Any, q: Any) -> None:
        self.A, self.q = _like(as_data("A", A), A, q), _like(as_data("q", q), q, A)

    def __call__(self, x: Vector) -> Vector:
        return _contract(self.A, jnp.asarray(x), self.A.ndim - 1) + self.q

    def _check(self, size: int) -> None:
        check_shape("q", self.q, (size,))
        check_shape("A", self.A, (size,) * max(jnp.ndim(self.A), 2))

    def _astype(self, dtype: DTypeLike) -> Self:
        return eqx.tree_at(lambda F: (F.A, F.q), self, (self.A.astype(dtype), self.q.astype(dtype)))

    def _jacobian(self, x: Vector) -> Matrix:
        # The product rule, with the second axis either kept or contracted. Each case reads the
        # tensor once, where forward mode would multiply it by a whole identity matrix.
        n, tensor = len(x), self.A
        jacobian = _contract(tensor, x, tensor.ndim - 2)
        while tensor.ndim > 2:
            rows = jnp.broadcast_to(x[None, None, :], (n, 1, n))
            tensor = dot(rows, tensor.reshape(n, n, -1)).reshape(tensor.shape[1:])
            jacobian += _contract(tensor, x, tensor.ndim - 2)
        return jacobian

    @property
    def _structure(self) -> Structure:
        return Structure(offset=lambda: self.q)


def _contract(tensor: Array, x: Vector, times: int) -> Array:
    """Contract the last `times` axes with x."""
    for _ in range(times):
        tensor = dot(tensor, x)
    return tensor
