"""Least-squares solutions of a singular sparse system, of least norm."""

import numpy as np
import scipy.sparse as sp

from . import lu
from .assembly import Values

_PASSES = 3  # each multiplies the error at a singular value σ by δ²/(σ² + δ²)


class Pseudoinverse:
    """C·N⁺·R for the equilibrated N = R·matrix·C, whose singular values well below δ count as 0.

    The equations Nv + δs = r and Nᵀs = δv give Tikhonov's solution v = (NᵀN + δ²)⁻¹Nᵀr without
    squaring N's condition number, and δs is the part of r that v leaves.
    """

    def __init__(
        self,
        matrix: sp.csc_array,
        position: np.ndarray,
        owner: np.ndarray,
        sizes: Values,
        delta: float,
    ) -> None:
        matrix, rows, columns = _equilibrated(matrix, position, owner, sizes)
        self.delta, self._scales = delta, (rows[position], columns[position])
        shift = sp.csc_array((np.full(len(position), delta), (position, position)), matrix.shape)
        both = sp.csc_array(sp.block_array([[matrix, shift], [-shift, matrix.T]]))
        # Each sᵢ follows its vᵢ, so the order that suits N suits the pair.
        order = np.arange(2 * len(matrix.indptr) - 2).reshape(2, -1).T.ravel()
        both = sp.csc_array(both[order][:, order])
        self._solve = lu.Factors(np.append(2 * position, 2 * position + 1)).factorise(both)

    def __call__(self, rhs: Values, transpose: bool) -> Values:
        before, after = self._scales[::-1] if transpose else self._scales
        rhs = before * rhs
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
        return after * v

    def _split(self, rhs: Values, transpose: bool) -> tuple[Values, Values]:
        """Tikhonov's solution and its residual."""
        zero = np.zeros_like(rhs)
        if transpose:
            s, v = self._solve(np.append(zero, rhs), False).reshape(2, -1)
            return v, -self.delta * s
        v, s = self._solve(np.append(rhs, zero), False).reshape(2, -1)
        return v, self.delta * s


def _equilibrated(
    matrix: sp.csc_array, position: np.ndarray, owner: np.ndarray, sizes: Values
) -> tuple[sp.csc_array, Values, Values]:
    """N, R and C, for unknowns of these sizes.

    The rows of a block share a factor, as do its columns, so that what has cancelled stays small.
    """
    entries, n = matrix.tocoo(), len(matrix.indptr) - 1
    (i, j), block, weights = entries.coords, n + np.arange(n), np.zeros(n)
    block[position], weights[position] = owner, sizes

    def reciprocal_of_largest(index: np.ndarray, terms: Values) -> Values:
        largest = np.zeros(2 * n)
        np.maximum.at(largest, block[index], np.abs(terms))
        return 1 / np.where(largest > 0, largest, 1)[block]

    rows = reciprocal_of_largest(i, entries.data * weights[j])
    columns = reciprocal_of_largest(j, rows[i] * entries.data)
    scaled = sp.csc_array((rows[i] * entries.data * columns[j], (i, j)), matrix.shape)
    return scaled, rows, columns
