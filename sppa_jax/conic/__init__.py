"""Linear and quadratic programs, with second-order, semidefinite, exponential or power cones."""

from ._solution import ConicSolution
from ._solve import solve

__all__ = ["ConicSolution", "solve"]
