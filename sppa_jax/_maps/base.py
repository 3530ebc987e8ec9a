"""The maps F that solvers see: what they ask of any, and `Affine` and `Tensor`."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._kernels import Entries
from .._util.arrays import Flag, Scalar, Vector, dot

Matrix = Float[Array, "n n"] | BCOO


def matvec(matrix: Any, v: Array) -> Array:
    """matrix @ v in full precision, for an array or a BCOO. Padding entries count as zero."""
    if not isinstance(matrix, BCOO):
        return dot(matrix, v)
    rows, columns = matrix.indices.T
    terms = matrix.data * v.at[columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return jax.ops.segment_sum(terms, rows, matrix.shape[0])


class Map(eqx.Module):
    """An F that knows its own structure. `solve` takes a subclass as it is, without tracing it."""

    affine: ClassVar[bool] = False
    _adaptive: ClassVar[bool] = False  # whether a rough sparse solve will do for an easy step
    _largest_dense: ClassVar[int] = 200  # up to here a dense step beats the calls to the host

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Vector: ...

    def _check(self, size: int) -> None:
        """Raise if the data do not fit `size` variables."""

    def _astype(self, dtype: DTypeLike) -> Self:
        return jax.tree.map(lambda a: a.astype(dtype) if eqx.is_inexact_array(a) else a, self)

    @property
    def _explicit(self) -> Matrix | None:
        """A stored matrix that has the Jacobian's storage and about its size, if there is one."""
        return None

    @property
    def _psd(self) -> bool:
        return False

    @property
    def _scales(self) -> Array | None:
        """√α for each block, if the map knows them better than its Jacobian can tell."""
        return None

    @property
    def _constant_offset(self) -> bool:
        """Whether `_offset` is the same at every x."""
        return type(self)._offset is not Map._offset

    @property
    def _structured(self) -> Any:
        """A `Jacobian` that solves its dense Newton systems by their structure, if there is one."""
        return None

    @property
    def _entries(self) -> Entries | None:
        """For a program that suits the compiled kernels: its matrix, as they take it."""
        return None

    def _residual(self, geometry: Any, x: Vector, y: Vector) -> Scalar:
        """The residual that a `tol` bounds, and the result reports."""
        return geometry.residual(x, y)

    def _meets_standard(self, problem: Any, x: Vector, y: Vector) -> Flag:
        """A model's own condition for success, which holds beside the judge's."""
        return True

    def _optimality(self, problem: Any, terms: Vector) -> tuple[Scalar, Scalar] | None:
        """For a program: the relative infeasibility and duality gap of the whole and of its worst
        constraint, by which it counts as solved where degeneracy keeps x from its active set."""
        return None

    def _parts(self, size: int) -> np.ndarray:
        """Masks of the groups of variables that can each be a certificate alone."""
        return np.ones((1, size), bool)

    def _own_error(self, problem: Any, violation: Array) -> tuple[Scalar, Scalar] | None:
        """For a program: its rows' relative violation, and the size of b beside all its data."""
        return None

    def _without_objective(self, drop: Flag) -> Self | None:
        """For a quadratic program: itself, without the objective if `drop`."""
        return None

    def _jacobian(self, x: Vector) -> Matrix:
        """The Jacobian: an array, or a BCOO whose indices do not depend on x."""
        return jax.jacfwd(self)(x)

    def _beyond_pattern(self, x: Vector) -> Array | bool:
        """The rows of the Jacobian at x that have entries which a user's pattern leaves out."""
        return False

    def _offset(self, x: Vector, y: Vector, tangent: Vector) -> Vector:
        """The part of y = F(x) that does not grow with x, given tangent = F′(x)x.

        It is the size against which a residual counts as small. The tangent's intercept overstates
        it for an F that oscillates, and the secant's for one that is steep, so take the smaller.
        """
        fraction = 0.7390851  # not a round number, at which F might vanish by design
        secant = (self(fraction * x) - fraction * y) / (1 - fraction)
        return jnp.where(jnp.abs(secant) < jnp.abs(y - tangent), secant, y - tangent)
