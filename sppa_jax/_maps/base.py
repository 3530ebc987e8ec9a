"""What solvers ask of any map F."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from .._kernels import Entries
from .._util.arrays import PerBlock, Vector, dot

Matrix = Float[Array, "n n"] | BCOO


def matvec(matrix: Any, v: Array) -> Array:
    """matrix @ v in full precision, for an array or a BCOO. Padding entries count as zero."""
    if not isinstance(matrix, BCOO):
        return dot(matrix, v)
    rows, columns = matrix.indices.T
    terms = matrix.data * v.at[columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return jax.ops.segment_sum(terms, rows, matrix.shape[0])


class Structure(NamedTuple):
    """What a map tells the core about itself. Whatever takes work to find is a function.

    Attributes:
        psd: Whether the Jacobian is symmetric positive semidefinite.
        offset: The part of F that is the same at every x, where the rest vanishes at 0.
        stored: A matrix with the Jacobian's storage and about its size, or a dense one's shape.
        scales: √α for each block, if the map knows them better than its Jacobian can tell.
        reduced: A `Jacobian` that solves dense Newton systems by their structure.
        entries: For a program that suits the compiled kernels: its matrix, as they take it.
        adaptive: Whether a rough sparse solve will do for an easy step.
        largest_dense: The size up to which a dense step beats a sparse one's calls to the host.
    """

    psd: bool = False
    offset: Callable[[], Vector] | None = None
    stored: Matrix | jax.ShapeDtypeStruct | None = None
    scales: Callable[[], PerBlock] | None = None
    reduced: Callable[[], Any] | None = None
    entries: Callable[[], Entries] | None = None
    adaptive: bool = False
    largest_dense: int = 200


class Map(eqx.Module):
    """An F that knows its own structure. `solve` takes a subclass as it is, without tracing it."""

    affine: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Vector: ...

    @abc.abstractmethod
    def _jacobian(self, x: Vector) -> Matrix:
        """The Jacobian: an array, or a BCOO whose indices do not depend on x."""

    @property
    @abc.abstractmethod
    def _structure(self) -> Structure: ...
