"""The maps F that solvers see."""

from .affine import Affine, Tensor
from .base import Map, Matrix, matvec

__all__ = ["Affine", "Map", "Matrix", "Tensor", "matvec"]
