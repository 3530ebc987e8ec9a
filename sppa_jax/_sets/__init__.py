"""The sets that x lives in, and the geometry that solvers ask of them."""

from .base import Set
from .blocks import Blocks
from .box import Box, Product
from .cone import Cone
from .convex import ConvexSet
from .geometry import Geometry
from .semidefinite import Semidefinite
from .spectral import BlockDiagonal, Spectrum

__all__ = [
    "BlockDiagonal",
    "Blocks",
    "Box",
    "Cone",
    "ConvexSet",
    "Geometry",
    "Product",
    "Semidefinite",
    "Set",
    "Spectrum",
]
