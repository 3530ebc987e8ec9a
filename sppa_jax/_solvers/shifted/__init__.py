"""The default solver."""

from .method import ShiftedSPPA

__all__ = ["ShiftedSPPA"]
