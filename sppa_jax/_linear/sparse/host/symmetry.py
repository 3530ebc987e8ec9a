"""Finding a sign for each block of rows that makes a matrix symmetric.

A symmetric matrix has such signs, and so have the optimality conditions [[P, Aᵀ], [−A, 0]].
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .assembly import Layout, Pattern, Values

# Entries count as equal within this ratio. Refinement against the true matrix makes up the rest.
_ASYMMETRY = 1e-6
# So many entries turn most nonsymmetric matrices away, which matters if they change each step.
_SAMPLE = 200


class Symmetry:
    """The test, for matrices of one sorted pattern."""

    def __init__(self, layout: Layout, pattern: Pattern) -> None:
        self._layout, self._pattern = layout, pattern
        size, (rows, columns) = layout.blocks.size, pattern
        keys, wanted = rows * size + columns, columns * size + rows
        self._mirror = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        self._paired = keys[self._mirror] == wanted

    def signs(self, values: Values) -> Values | None:
        """±1 for each block, or None if no signs will do."""
        if self._ties(values, slice(None, None, len(values) // _SAMPLE + 1)) is None:
            return None
        if (ties := self._ties(values, slice(None))) is None:
            return None
        opposite = ((values > 0) != (values[self._mirror] > 0))[ties]
        owner, count = self._layout.owner, self._layout.blocks.count
        if not opposite.any():
            return np.ones(count)

        # Each block is two nodes, one for each sign. An entry ties the signs of its two blocks.
        rows, columns = (owner[part[ties]] for part in self._pattern)
        columns += count * opposite
        ends = np.append(rows, rows + count), np.append(columns, (columns + count) % (2 * count))
        graph = sp.csr_array((np.ones(len(ends[0]), bool), ends), (2 * count, 2 * count))
        plus, minus = connected_components(graph, directed=False)[1].reshape(2, count)
        return None if np.any(plus == minus) else np.where(plus < minus, 1.0, -1.0)

    def _ties(self, values: Values, part: slice) -> np.ndarray | None:
        """Which entries are as large as their transposes, or None if the others count."""
        size = np.abs(values[part])
        other = np.abs(values[self._mirror[part]]) * self._paired[part]
        unmatched = np.abs(size - other) > _ASYMMETRY * size
        asymmetric = (size * unmatched).sum() > _ASYMMETRY * size.sum()
        return None if asymmetric else ~unmatched & (size > 0)
