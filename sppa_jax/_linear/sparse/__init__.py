"""Sparse Jacobians, and their factorisation on the host."""

from .jacobian import Sparse

__all__ = ["Sparse"]
