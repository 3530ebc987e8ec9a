"""One sparse system on the host: which factorisation solves it, and how accurately."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._sets import Blocks
from ...._sets.frames import Rows
from . import ldl, lu
from .assembly import Assembly, Layout, Terms, Values
from .blocks import Operator
from .refinement import MOST_STEPS, length, refine
from .singular import Pseudoinverse
from .symmetry import Symmetry

# Relative residuals: what refinement aims at, and what it must reach for LDLᵀ to be trusted.
_STEP_TARGET, _STEP_ACCEPTED = 1e-10, 1e-6
_ROUGH_TARGET, _ROUGH_ACCEPTED, _ROUGH_STEPS = 1e-7, 1e-2, 3
_CAREFUL_ACCEPTED = 1e-9
_FULL_TARGET, _FULL_ACCEPTED = 1e-14, 1e-7
_WEAK_PIVOT = 1e-4  # a scaled diagonal entry below this needs a shift to serve as a pivot
_LEAST_CUTOFF = 1e-9  # the least δ of `Pseudoinverse`, which divides a residual by it

# `_by_ldl` or `_by_lu`. It is unbound, as a cycle would keep the factors of a dropped workspace.
_Method = Callable[..., tuple[Values, float]]


class Request(NamedTuple):
    """The system A + B·SJS, where J has `values` at `indices`.

    `system` holds S, the direction and the three spectra of A and of B, and the frames of the
    blocks in `framed`.
    """

    blocks: Blocks
    indices: np.ndarray
    values: Values
    system: Values
    framed: tuple[Rows, ...] = ()


class Workspace:
    """The analysis of one pattern, and the factorisations of the last system that had it.

    Each is made when it is first needed. A result never depends on what was solved before.
    """

    def __init__(self, request: Request) -> None:
        self.indices, self._framed = request.indices.copy(), request.framed
        self._layout = Layout(request.blocks, request.framed)
        n = request.blocks.size
        rows, columns = self.indices.T
        entries = np.arange(len(rows))
        inside = (rows >= 0) & (rows < n) & (columns >= 0) & (columns < n)
        merged = Terms(rows, columns, entries, np.zeros_like(entries)).where(inside)
        self._G = Assembly(merged, n)
        self._symmetry = Symmetry(self._layout, self._G.pattern)
        self._values = self._system = None

    def fits(self, request: Request) -> bool:
        blocks = self._layout.blocks
        same_blocks = blocks is request.blocks or blocks == request.blocks
        same_blocks = same_blocks and self._framed == request.framed
        return same_blocks and np.array_equal(self.indices, request.indices)

    def load(self, request: Request) -> bool:
        """Take up the system of a request that `fits`, and tell whether it is finite."""
        G, n = self._G, request.blocks.size
        if self._values is None or not np.array_equal(self._values, request.values):
            self._values, self._system = request.values.astype(np.float64), None
            G.fill(self._values, np.ones(1))
            self._J, self._signs = G.matrix.data, self._symmetry.signs(G.matrix.data)
        if self._system is None or not np.array_equal(self._system, request.system):
            self._system = packed = request.system.astype(np.float64)
            layout = self._layout
            shapes = [places.shape for _, places, _ in layout.framed]
            ends = np.cumsum([n, 2 * (n + 3 * len(layout.of_columns)), *map(math.prod, shapes)])
            _, both, *frames, _ = np.split(packed, ends)
            frames = list(map(np.reshape, frames, shapes))
            self._A, self._B = (
                Operator(layout, part[:n], part[n:].reshape(3, -1), frames)
                for part in both.reshape(2, -1)
            )
            G.set(packed.take(G.pattern.rows) * self._J * packed.take(G.pattern.columns))
            self._finite = bool(np.isfinite(packed).all() and np.isfinite(G.matrix.data).all())
            self._ldl_factors = self._lu_factors = None
            self._inverses: dict[tuple[float, bytes], _Method | Pseudoinverse] = {}
        return self._finite

    def solve(self, rhs: Values, commuting: bool, careful: bool | None = None) -> Values:
        """A Newton step, or NaN if the system is singular.

        If `careful` is given, it asks for more accuracy than usual or allows less.
        """
        if self._signs is None or not commuting:
            return self._lu()(rhs, False)
        if careful is None or careful:
            v, error = self._by_ldl(rhs, False, _STEP_TARGET)
        else:
            v, error = self._by_ldl(rhs, False, _ROUGH_TARGET, _ROUGH_STEPS)
        accepted = _CAREFUL_ACCEPTED if careful else _ROUGH_ACCEPTED
        if error <= (_STEP_ACCEPTED if careful is None else accepted):
            return v
        other, other_error = self._by_lu(rhs, False, _STEP_TARGET)
        return other if other_error < error or np.isnan(error) else v

    def is_convex(self, duals: int) -> bool:
        """By Sylvester's law of inertia: LDLᵀ has no more negative pivots than its dual rows."""
        signs = np.where(np.arange(self._layout.blocks.count) < duals, -1.0, 1.0)
        # Shifting every block would hide the low modes of a fine discretisation.
        weak = np.abs(self._G.matrix.diagonal()[self._layout.blocks.starts]) < _WEAK_PIVOT
        weak = weak[self._layout.of_columns]
        self._ldl_factors = None  # their storage is used
        factors = self._symmetric.factorise(self._A, self._B, self._G, signs, weak)
        return factors.is_quasi_definite()

    def least_squares(self, rhs: Values, cutoff: float, transpose: bool, sizes: Values) -> Values:
        """The least-squares solution, with singular values below `cutoff` taken as zero."""
        if (key := (cutoff, sizes.tobytes())) not in self._inverses:
            self._inverses = {key: self._choose_inverse(cutoff, sizes)}
        inverse = self._inverses[key]
        if isinstance(inverse, Pseudoinverse):
            return inverse(rhs, transpose)
        return inverse(self, rhs, transpose, _FULL_TARGET)[0]

    def _choose_inverse(self, cutoff: float, sizes: Values) -> _Method | Pseudoinverse:
        """The cheapest method that is accurate. It is the same for every right-hand side."""
        probe = np.random.default_rng(0).standard_normal(self._layout.blocks.size)
        quick = [] if self._signs is None else [Workspace._by_ldl]
        for method in [*quick, Workspace._by_lu]:
            # Two steps of inverse iteration bring out the smallest singular value.
            v, error = method(self, probe, False, _STEP_TARGET)
            w, other_error = method(self, v / length(v), True, _STEP_TARGET)
            if error + other_error < _FULL_ACCEPTED and length(w) * cutoff < 1:
                return method
        matrix = self._general.matrix(self._A, self._B, self._G.matrix.data)
        position, owner = self._general.position, self._layout.owner
        return Pseudoinverse(matrix, position, owner, sizes, max(cutoff, _LEAST_CUTOFF))

    def _by_ldl(
        self, rhs: Values, transpose: bool, target: float, most_steps: int = MOST_STEPS
    ) -> tuple[Values, float]:
        assert self._signs is not None
        if self._ldl_factors is None:
            self._ldl_factors = self._symmetric.factorise(self._A, self._B, self._G, self._signs)
        return self._ldl_factors.refined(rhs, transpose, target, most_steps)

    def _by_lu(self, rhs: Values, transpose: bool, target: float) -> tuple[Values, float]:
        A, B, G, solver = self._A, self._B, self._G, self._lu()

        def product(v: Values) -> Values:
            return A.mv(v) + (G.transposed @ B.mv(v) if transpose else B.mv(G.matrix @ v))

        return refine(product, lambda r: solver(r, transpose), rhs, target)

    def _lu(self) -> lu.Factors:
        if self._lu_factors is None:
            self._lu_factors = self._general.factorise(self._A, self._B, self._G.matrix.data)
        return self._lu_factors

    @cached_property
    def _general(self) -> lu.General:
        return lu.General(self._layout, self._G.pattern)

    @cached_property
    def _symmetric(self) -> ldl.Symmetric:
        return ldl.Symmetric(self._layout, self._G.pattern)
