"""A differentiable JAX solver for cone complementarity problems."""

import importlib
from types import ModuleType

from . import smoothing
from ._front.batch import map_batch, solve_batch
from ._front.optimise import minimize, nash
from ._front.solve import solve
from ._maps import Affine, Tensor
from ._results.solution import Solution, SolveWarning, Status
from ._sets import Box, Cone, ConvexSet, Product, Semidefinite
from ._solvers import SNFB, SPPA, Homotopy, InteriorPoint, ReSNA, ShiftedSPPA
from ._util import pickles as _pickles

_pickles.register_old_modules(__name__)

__version__ = "0.2.0"

__all__ = [
    "SNFB",
    "SPPA",
    "Affine",
    "Box",
    "Cone",
    "ConvexSet",
    "Homotopy",
    "InteriorPoint",
    "Product",
    "ReSNA",
    "Semidefinite",
    "ShiftedSPPA",
    "Solution",
    "SolveWarning",
    "Status",
    "Tensor",
    "map_batch",
    "minimize",
    "nash",
    "smoothing",
    "solve",
    "solve_batch",
]

_ON_DEMAND = ("conic", "contact", "cvxpy", "io", "nn", "problems", "torch")


def __getattr__(name: str) -> ModuleType:
    """Import a model or a file reader on first use, since some need an extra."""
    if name in _ON_DEMAND:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
