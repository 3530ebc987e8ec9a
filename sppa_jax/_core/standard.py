"""A model's own standard of success, as a duality gap is for a program."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx

from .._sets import Geometry
from .._util.arrays import Flag, Scalar, Vector

if TYPE_CHECKING:
    from .judge import Evidence
    from .problem import Iterate, Problem


class Standard(eqx.Module):
    """A `Map` that derives from this has one."""

    def residual(self, geometry: Geometry, x: Vector, y: Vector) -> Scalar:
        """The residual that a `tol` bounds, and the result reports."""
        return geometry.residual(x, y)

    def meets_tol(self, problem: "Problem", here: "Iterate") -> Flag:
        """What must hold beside a residual below `tol`."""
        return True

    @abc.abstractmethod
    def measure(self, evidence: "Evidence", hides_data: Flag) -> tuple[Flag, Scalar]:
        """Whether what must hold beside a residual at rounding does, and the shortfall.

        That is at most 1 if x will do where degeneracy keeps it above rounding, and 0 if the
        method need not even try for better.
        """
