"""Sparse Jacobians, and their factorisation on the host."""
