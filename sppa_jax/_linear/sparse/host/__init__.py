"""Sparse factorisations, in NumPy and float64, behind the callback of `Sparse`."""

from .cache import run
from .workspace import Request

__all__ = ["Request", "run"]
