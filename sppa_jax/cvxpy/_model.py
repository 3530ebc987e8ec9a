"""A DPP problem as plain arrays: affine maps from its parameters to a cone program, and back.

Pickled layers hold these classes, so a new field needs a default.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._sets import Cone


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    nonneg: bool
    nonpos: bool


class AffineMap(NamedTuple):
    """The vector `constant` + Σ slopes[i] @ values[i].ravel()."""

    constant: np.ndarray
    slopes: tuple[Any, ...]

    @property
    def is_constant(self) -> bool:
        return not any(slope.nnz for slope in self.slopes)

    def at(self, values: Sequence[np.ndarray]) -> np.ndarray:
        terms = (slope @ value.ravel() for slope, value in zip(self.slopes, values, strict=True))
        return sum(terms, self.constant)

    def rows(self, which: Any) -> "AffineMap":
        return AffineMap(self.constant[which], tuple(slope[which] for slope in self.slopes))


class Matrix(NamedTuple):
    values: AffineMap
    indices: np.ndarray


class Reading(NamedTuple):
    """The array `weights` * v[`places`], summed over its first axis if it is `mixed`."""

    places: np.ndarray
    weights: np.ndarray
    mixed: bool = False


class Model(NamedTuple):
    """Minimise ½xᵀPx + cᵀx + offset with b − Ax in the cone. The objective is `sign` times that."""

    parameters: tuple[Parameter, ...]
    P: Matrix | None
    c: AffineMap
    offset: AffineMap
    A: Matrix
    b: AffineMap
    cone: Cone  # of x and z
    sign: int
    variables: tuple[Reading, ...]  # from x
    duals: tuple[Any, ...]  # from z, in the shape of each constraint's `dual_value`
    # In a geometric program x and the objective are logarithms, and each map takes the values of
    # the parameters and then their logarithms.
    geometric: bool = False
