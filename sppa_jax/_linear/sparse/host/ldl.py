"""A + BG by an LDLᵀ factorisation, where G is symmetric up to a sign for each block.

With H = B⁻¹A and Σ those signs, Σ(G + H) is symmetric. If G is monotone and H positive it is also
quasi-definite, so it has an LDLᵀ factorisation in any order, without pivoting.

H's eigenvalues can be 0 and ∞ in one block, and no sum of them survives rounding. So a narrow
block is turned to the frame in which H is diagonal. A wide block enters as rest·I, with an extra
variable for each of its other two eigenvalues.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .assembly import Assembly, Layout, Pattern, Terms, Values, join
from .blocks import Operator
from .refinement import Linear, refine

# Without pivoting, a pivot of size δ leaves rounding of eps/δ in later ones, so δ is added to H.
# The pivot of a null space is itself δ, and rounding would cancel it unless δ² is a few times eps.
_REGULARISATION = 3e-8
_LARGEST = 1e30  # stands in for an infinite eigenvalue of H


class Symmetric:
    """The pattern and the symbolic factorisation, which depend on G's pattern alone."""

    def __init__(self, layout: Layout, pattern: Pattern) -> None:
        n, owner = layout.blocks.size, layout.owner
        self.layout, self.size = layout, n + 2 * len(layout.wide)
        self._lower = np.flatnonzero(owner[pattern.rows] >= owner[pattern.columns])
        lower = Pattern(*(part[self._lower] for part in pattern))
        self._row_blocks = owner[lower.rows]

        # Q(QG)ᵀ, of which the transposed lower triangle is what QDLDL reads.
        first, self._half, self._turns = len(layout.entries.rows), None, None
        if layout.by_size or layout.framed:
            half = Terms.of_product(layout.entries, lower, n)
            self._half = Assembly(half._replace(rows=half.columns, columns=half.rows), n)
            turned = Terms.of_product(layout.entries, self._half.pattern, n)
            turned = turned._replace(rows=turned.columns, columns=turned.rows)
            turn = sp.csr_array((np.ones(first), layout.entries), (n, n))
            self._turns, one = (turn, turn.T), len(self._half.pattern.rows)
        else:
            one = len(lower.rows)
            turned = Terms(*lower, np.zeros(one, int), np.arange(one))
        diagonal = np.arange(self.size)
        alone = join(
            Pattern(diagonal, diagonal), *(Pattern(layout.extra(i), layout.members) for i in (0, 1))
        )
        terms = join(
            turned.where(turned.rows >= turned.columns), Terms.of_constant(alone, first, one)
        )
        self._assembly = Assembly(terms, self.size)
        self._solver = None

    def factorise(
        self, A: Operator, B: Operator, G: Assembly, sign: Values, weak: np.ndarray | bool = True
    ) -> "Factors":
        """An approximate solver, valid until the next call. It shifts the `weak` blocks."""
        layout, total = self.layout, A.spectra + B.spectra
        spectra = A.spectra / np.maximum(B.spectra, total / _LARGEST) + weak * _REGULARISATION
        extras = []
        if len(wide := layout.wide):
            # An extra variable may be eliminated early, which sums its block after all.
            cap = np.maximum(spectra[:, wide].min(axis=0), 1) / _REGULARISATION
            spectra[:, wide] = np.minimum(spectra[:, wide], cap)
            # A block of H is rest·I + Σ c·uuᵀ. Eliminating −1/c from beside u puts that term back.
            gaps = spectra[:2, wide] - spectra[2, wide]
            border = np.sqrt(np.abs(gaps))[:, layout.slot] * A.wide_axes
            extras = [*(-np.copysign(1, gaps) * sign[wide]), *border]

        frame, by_variable = A.frame(), sign.take(layout.owner)
        lower = G.matrix.data.take(self._lower) * sign.take(self._row_blocks)
        if self._half is not None and self._turns is not None:
            self._turns[0].data = self._turns[1].data = frame
            self._half.fill(frame, lower)
            lower = self._half.matrix.data
        diagonal = by_variable * A.with_spectra(spectra).eigenvalues()
        self._assembly.fill(np.concatenate([frame, diagonal, *extras]), np.append(lower, 1))
        upper = self._assembly.transposed
        self._solver = self._solver or _Solver(upper)
        solver = self._solver if self._solver.update(upper) else None
        signs = np.concatenate([by_variable, *extras[:2]])
        return Factors(solver, self._turns, signs, A, B, G)


class Factors:
    """A factorised system. It works in the turned frame, where A and B are cheap to apply.

    Without a `solver` the factorisation failed, and every result is NaN. `signs` are those of the
    variables and then of the extra ones.
    """

    def __init__(
        self, solver: Any, turns: Any, signs: Values, A: Operator, B: Operator, G: Assembly
    ) -> None:
        self._solver: Any = solver
        self._turns, self._sign, self._G = turns, signs[: A.layout.blocks.size], G
        self._negative = np.sum(signs < 0)
        self._padding = np.zeros(2 * len(A.layout.wide))
        total = A.spectra + B.spectra
        parts = A, B, A.with_spectra(1 / total), A.with_spectra(A.spectra / total)
        self._products: list[Linear] = [part.turned() for part in parts]

    def is_quasi_definite(self) -> bool:
        """Whether the matrix has the inertia of its signs."""
        return self._solver is not None and np.sum(self._solver.pivots() <= 0) == self._negative

    def refined(
        self, rhs: Values, transpose: bool, target: float, most_steps: int
    ) -> tuple[Values, float]:
        """The solution and its relative residual, as from `refine`."""
        if self._solver is None:
            return np.full_like(rhs, np.nan), np.nan
        (A, B, normalise, share), sign = self._products, self._sign
        matrix = self._G.transposed if transpose else self._G.matrix

        def G(v: Values) -> Values:
            return self._turn(matrix @ self._turn(v, back=True))

        def product(v: Values) -> Values:
            return A(v) + (G(B(v)) if transpose else B(G(v)))

        # With A + B = I, (A + BG)⁻¹ = A + (G + H)⁻¹(I + A − GA), where B⁻¹ no longer appears.
        def solve(rhs: Values) -> Values:
            if transpose:
                w = sign * self._invert(rhs)
                return normalise(w + share(rhs + w - G(w)))
            rhs = normalise(rhs)
            held = share(rhs)
            return held + self._invert(sign * (rhs + held - G(held)))

        v, error = refine(product, solve, self._turn(rhs), target, most_steps)
        return self._turn(v, back=True), error

    def _turn(self, v: Values, back: bool = False) -> Values:
        return v if self._turns is None else self._turns[back] @ v

    def _invert(self, rhs: Values) -> Values:
        return self._solver.solve(np.concatenate([rhs, self._padding]))[: len(rhs)]


class _Solver:
    """QDLDL's analysis of a pattern, and the factors of the last matrix that had it."""

    def __init__(self, upper: sp.csc_array) -> None:
        import qdldl

        # The constructor refuses a zero pivot, so it gets the identity.
        values = np.zeros(upper.nnz)
        values[upper.indptr[1:] - 1] = 1
        self._qdldl: Any = qdldl.Solver(
            sp.csc_array((values, upper.indices, upper.indptr)), upper=True
        )
        order = self._qdldl.factors()[2]
        self._last = np.arange(len(order)) == order[-1]
        self._reciprocal, self.solve = 1.0, self._qdldl.solve

    def update(self, upper: sp.csc_array) -> bool:
        """Factorise, and tell whether that succeeded.

        At a zero pivot QDLDL stops in silence, and keeps the rest of the old factors. Reading the
        pivots copies L, so it is done only if a solve shows that the last one has not changed.
        """
        self._qdldl.update(upper, upper=True)
        before, (self._reciprocal,) = self._reciprocal, self.solve(1.0 * self._last)[self._last]
        return self._reciprocal != before or bool(self.pivots().all())

    def pivots(self) -> Values:
        return self._qdldl.factors()[1]
