"""The set of positive semidefinite matrices, whose points are matrices."""

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._util.checks import check_count
from .base import Set
from .cone import Cone
from .geometry import Geometry
from .packing import pack, packed_size, unpack


class Semidefinite(Set):
    """The positive semidefinite matrices of order `k`. x and F(x) are symmetric k × k arrays.

    Of a matrix that is not symmetric, only the symmetric part counts. Where one vector is needed,
    as by `Affine` or in a `Product`, the set is `Cone(semidefinite=[k])`, of this `size`.
    """

    k: int = eqx.field(static=True)

    def __init__(self, k: int) -> None:
        self.k = check_count("k", k, least=1)

    @property
    def size(self) -> int:
        return packed_size(self.k)

    def project(self, x: ArrayLike) -> Float[Array, "k k"]:
        """The nearest positive semidefinite matrix."""
        return unpack(super().project(x))

    def _shape(self, start: tuple[int, ...] | None) -> tuple[int, ...]:
        return self.k, self.k

    def _geometry(self, dtype: DTypeLike) -> Geometry:
        return Cone(semidefinite=[self.k])._geometry(dtype)

    def _vector(self, name: str, x: Array) -> Array:
        if x.shape != (self.k, self.k):
            raise ValueError(
                f"`{name}` has shape {x.shape} but the set holds matrices of order {self.k}. "
                "Pass one such matrix; use jax.vmap for a batch."
            )
        return pack(x.astype(jnp.result_type(float, x)))
