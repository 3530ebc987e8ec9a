"""The interior-point method."""

from .method import InteriorPoint

__all__ = ["InteriorPoint"]
