"""The three methods that the paper compares, as it prints them."""

from .resna import ReSNA
from .snfb import SNFB
from .sppa import SPPA

__all__ = ["SNFB", "SPPA", "ReSNA"]
