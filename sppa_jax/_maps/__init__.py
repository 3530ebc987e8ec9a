"""The maps F that solvers see."""

from .affine import Affine, Tensor
from .base import Map, Matrix, Structure, matvec

__all__ = ["Affine", "Map", "Matrix", "Structure", "Tensor", "matvec"]
