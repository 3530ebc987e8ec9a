"""A + BG by a pivoting LU factorisation, for any G.

A wide block of A or B is a multiple of I plus UᵀV, of rank two. It enters as that multiple, with
two extra variables t = Vv for A and two, t = VGv, for B.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from .assembly import Assembly, Layout, Pattern, Terms, Values, join, minimum_degree
from .blocks import Operator
from .keeper import Keeper

# The diagonal is the pivot while it is this large beside its column, which keeps the order's fill.
_PIVOT_THRESHOLD = 0.01


class General:
    """The pattern and the order of the extended matrix, which depend on G's pattern alone."""

    def __init__(self, layout: Layout, pattern: Pattern) -> None:
        n, members = layout.blocks.size, layout.members
        self.size = n + 4 * len(layout.wide)
        extras = np.arange(n, self.size)
        on_g = join(layout.entries, *(Pattern(layout.extra(i), members) for i in (0, 1)))
        alone = join(
            layout.entries,
            *(Pattern(layout.extra(i), members) for i in (2, 3)),
            *(Pattern(members, layout.extra(i)) for i in range(4)),
            Pattern(extras, extras),
        )
        terms = join(
            Terms.of_product(on_g, pattern, n),
            Terms.of_constant(alone, first=len(on_g.rows), one=len(pattern.rows)),
        )
        position = minimum_degree(Pattern(terms.rows, terms.columns), self.size)
        self.position = position[:n]
        # SuperLU reads columns, so the transpose is assembled.
        terms = terms._replace(rows=position[terms.columns], columns=position[terms.rows])
        self._assembly = Assembly(terms, self.size)
        self._factors = Factors(self.position)

    def factorise(self, A: Operator, B: Operator, g: Values) -> "Factors":
        """The solver, which is valid until the next call."""
        return self._factors.factorise(self.matrix(A, B, g))

    def matrix(self, A: Operator, B: Operator, g: Values) -> sp.csc_array:
        """The extended matrix, in which variable i has the row and the column `position[i]`."""
        left = [B.entries(), A.entries()]
        if extras := self.size - len(self.position):
            (a_u, a_v), (b_u, b_v) = A.rank_two(), B.rank_two()
            left = [left[0], *b_v, left[1], *a_v, *b_u, *a_u, np.full(extras, -1.0)]
        self._assembly.fill(np.concatenate(left), np.append(g, 1))
        return self._assembly.transposed


class Factors:
    """The LU factors of the last matrix given, as a solver for the variables at `position`."""

    def __init__(self, position: np.ndarray) -> None:
        self._position, self._keeper = position, Keeper()

    def factorise(self, matrix: sp.csc_array) -> "Factors":
        self._keeper.replace(lambda: _superlu(matrix))
        return self

    def __call__(self, rhs: Values, transpose: bool) -> Values:
        """The solution, or NaN if the matrix is singular."""
        if self._keeper.value is None:
            return np.full_like(rhs, np.nan)
        extended = np.zeros(self._keeper.value.shape[0])
        extended[self._position] = rhs
        return self._keeper.value.solve(extended, "T" if transpose else "N")[self._position]


def _superlu(matrix: sp.csc_array) -> SuperLU | None:
    try:
        return splu(matrix, "NATURAL", _PIVOT_THRESHOLD, relax=1, panel_size=4)
    except RuntimeError:
        return None
