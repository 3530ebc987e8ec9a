"""Least-squares solutions of a singular sparse system, of least norm."""

import numpy as np
import scipy.sparse as sp

from . import lu
from .assembly import Values

_PASSES = 3


class Pseudoinverse:
    """N⁺, with singular values well below δ taken as zero.

    The equations Nv + δs = r and Nᵀs = δv give Tikhonov's solution v = (NᵀN + δ²)⁻¹Nᵀr without
    squaring N's condition number, and δs is the part of r that v leaves.
    """

    def __init__(self, matrix: sp.csc_array, position: np.ndarray, delta: float) -> None:
        self.delta = delta
        shift = sp.csc_array((np.full(len(position), delta), (position, position)), matrix.shape)
        both = sp.csc_array(sp.block_array([[matrix, shift], [-shift, matrix.T]]))
        # Each sᵢ follows its vᵢ, so the order that suits N suits the pair.
        order = np.arange(2 * len(matrix.indptr) - 2).reshape(2, -1).T.ravel()
        both = sp.csc_array(both[order][:, order])
        self._solve = lu.Factors(np.append(2 * position, 2 * position + 1)).factorise(both)

    def __call__(self, rhs: Values, transpose: bool) -> Values:
        # The part outside N's range goes first: it makes s huge, whose rounding would reach v.
        for _ in range(2):
            outside = rhs
            for _ in range(_PASSES):
                outside = self._split(outside, transpose)[1]
            rhs = rhs - outside
        v = np.zeros_like(rhs)
        for _ in range(_PASSES):
            step, rhs = self._split(rhs, transpose)
            v += step
        return v

    def _split(self, rhs: Values, transpose: bool) -> tuple[Values, Values]:
        """Tikhonov's solution and its residual."""
        zero = np.zeros_like(rhs)
        if transpose:
            s, v = self._solve(np.append(zero, rhs), False).reshape(2, -1)
            return v, -self.delta * s
        v, s = self._solve(np.append(rhs, zero), False).reshape(2, -1)
        return v, self.delta * s
