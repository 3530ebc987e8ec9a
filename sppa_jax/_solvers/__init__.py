"""The methods: one module or folder for each."""

from .homotopy import Homotopy
from .interior import InteriorPoint
from .paper import SNFB, SPPA, ReSNA
from .shifted import ShiftedSPPA

__all__ = ["SNFB", "SPPA", "Homotopy", "InteriorPoint", "ReSNA", "ShiftedSPPA"]
