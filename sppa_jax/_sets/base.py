"""What the public sets have in common."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from .._util.arrays import Scalar, Vector
from .geometry import Geometry


class Set(eqx.Module):
    """A closed convex set."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of variables."""

    @abc.abstractmethod
    def _geometry(self, dtype: DTypeLike) -> Geometry: ...

    def _shape(self, start: tuple[int, ...] | None) -> tuple[int, ...]:
        """The shape of x, given that of the start if there is one."""
        return (self.size,)

    def _flat(self, shape: tuple[int, ...]) -> "Set":
        """The set of x's entries as a vector."""
        return self

    def project(self, x: ArrayLike) -> Vector:
        """The nearest point of the set."""
        (x,) = self._vectors(x=x)
        return self._geometry(x.dtype).project(x)

    def residual(self, x: ArrayLike, y: ArrayLike) -> Scalar:
        """The largest ‖x − project(x − y)‖ over the blocks: zero when x, y are complementary."""
        x, y = self._vectors(x=x, y=y)
        return self._geometry(x.dtype).residual(x, y)

    def _vectors(self, **named: ArrayLike) -> list[Array]:
        arrays = [self._vector(name, jnp.asarray(value)) for name, value in named.items()]
        floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact)]
        return [array.astype(jnp.result_type(float, *floats)) for array in arrays]

    def _vector(self, name: str, x: Array) -> Array:
        if x.shape != (self.size,):
            raise ValueError(
                f"`{name}` has shape {x.shape} but the set covers {self.size} variables. "
                "Pass one vector of that size; use jax.vmap for a batch."
            )
        return x
