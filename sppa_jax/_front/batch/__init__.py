"""Batches: their axes, their devices, and running them in parts."""

from .map import map_batch, solve_batch

__all__ = ["map_batch", "solve_batch"]
