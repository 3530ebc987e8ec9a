"""Sparse matrices whose pattern is worked out once, and whose values change at every step."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._sets import Blocks
from ...._sets.frames import Rows

Values = np.ndarray

_WIDEST_WHOLE = 4  # a block up to this size is narrow, and needs no extra variables


class Pattern(NamedTuple):
    """The positions of a matrix's entries."""

    rows: np.ndarray
    columns: np.ndarray


class Terms(NamedTuple):
    """For each i, left[`left`[i]]·right[`right`[i]] is added at (`rows`[i], `columns`[i])."""

    rows: np.ndarray
    columns: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @staticmethod
    def of_product(left: Pattern, right: Pattern, inner: int) -> "Terms":
        """The terms of a product of two matrices. `right` is sorted by row, and has `inner`."""
        bounds = np.searchsorted(right.rows, np.arange(inner + 1))
        which, other = ranges(bounds[left.columns], np.diff(bounds)[left.columns])
        return Terms(left.rows[which], right.columns[other], which, other)

    @staticmethod
    def of_constant(left: Pattern, first: int, one: int) -> "Terms":
        """Entries taken as they are from left[`first`:], given that right[`one`] is 1."""
        count = len(left.rows)
        return Terms(*left, first + np.arange(count), np.full(count, one))

    def where(self, keep: np.ndarray) -> "Terms":
        return Terms(*(part[keep] for part in self))


def join(*parts: Any) -> Any:
    """Several `Pattern`s, or several `Terms`, as one."""
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


class Assembly:
    """Sums `Terms` into the entries of a square matrix, sorted by row and then by column.

    Attributes:
        matrix: The result of the last `fill` or `set`.
        transposed: Its transpose, which shares its values.
    """

    def __init__(self, terms: Terms, size: int) -> None:
        keys = terms.rows.astype(np.int64) * size + terms.columns
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        first = np.flatnonzero(np.diff(keys, prepend=-1))
        self.pattern = Pattern(*np.divmod(keys[first], size))
        bounds = np.searchsorted(self.pattern.rows, np.arange(size + 1))
        self.matrix = _compressed(self.pattern.columns, bounds, size)
        self.transposed = self.matrix.T
        self._left = terms.left[order]
        # Row e of this matrix holds the left factors of entry e, so one product sums them all.
        self._width = int(terms.right.max(initial=0)) + 1
        self._sums = _compressed(terms.right[order], np.append(first, len(keys)), self._width)

    def fill(self, left: Values, right: Values) -> None:
        left.take(self._left, out=self._sums.data, mode="clip")
        self.set(self._sums @ right[: self._width])

    def set(self, values: Values) -> None:
        self.matrix.data = self.transposed.data = values


def _compressed(columns: np.ndarray, bounds: np.ndarray, width: int) -> sp.csr_array:
    layout = columns.astype(np.int32), bounds.astype(np.int32)
    return sp.csr_array((np.zeros(len(columns)), *layout), (len(bounds) - 1, width))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with starts[i] ≤ j < starts[i] + lengths[i]."""
    which = np.repeat(np.arange(len(starts)), lengths)
    return which, np.arange(len(which)) + (starts - np.cumsum(lengths) + lengths)[which]


class Layout:
    """Which blocks enter a matrix whole, and which as a diagonal with extra rows and columns.

    Attributes:
        place: Each variable's position in its block.
        entries: The pattern of a block diagonal matrix: full in narrow blocks, else diagonal.
        diagonal: Where the diagonal is among `entries`.
        wide: The blocks that are not narrow.
        members: Their variables.
        slot: For each member, the position of its block in `wide`.
        first_members: Where each wide block starts among the members.
        in_spectra: Where each variable's eigenvalue is among the three spectra, joined.
        by_size: For each size of narrow cone, their variables and their places among `entries`,
            with the cones on the last axis.
        framed: For each group of blocks that bring their frames, and so enter whole, their
            variables, their places among `entries`, and their columns in the spectra.
        of_columns: The block of each column of the spectra.
    """

    def __init__(self, blocks: Blocks, framed: tuple[Rows, ...]) -> None:
        self.blocks, self.owner = blocks, blocks.owner.astype(np.intp)
        owner, sizes, variables = self.owner, np.bincount(self.owner), np.arange(blocks.size)
        self.place = variables - blocks.starts[owner]
        groups = [rows.index.reshape(-1, rows.size) for rows in framed]
        grouped = np.concatenate([variables[:0], *(index.ravel() for index in groups)])
        self.of_columns = np.append(np.arange(blocks.count), owner[grouped])
        is_framed = np.isin(np.arange(blocks.count), owner[grouped])
        narrow = (sizes <= _WIDEST_WHOLE) | is_framed
        self.is_diagonal = blocks.widest == 1 and not framed
        whole = narrow[owner]
        starts = np.where(whole, blocks.starts[owner], variables)
        self.entries = Pattern(*ranges(starts, np.where(whole, sizes[owner], 1)))
        self.diagonal = np.flatnonzero(self.entries.rows == self.entries.columns)
        self.wide, self.members = np.flatnonzero(~narrow), np.flatnonzero(~whole)
        self.slot = np.searchsorted(self.wide, owner[self.members])
        self.first_members = np.flatnonzero(self.place[self.members] == 0)
        spectrum = np.where(whole, np.minimum(self.place, 2), 2)
        self.in_spectra = spectrum * len(self.of_columns) + owner
        self.in_spectra[grouped] = blocks.count + np.arange(len(grouped))
        self.framed = []
        for index in groups:
            size = index.shape[1]
            places = self.diagonal[index[:, :1, None]] + np.arange(size**2).reshape(size, size)
            self.framed.append((index, places, self.in_spectra[index]))
        self.by_size = []
        for size in range(2, _WIDEST_WHOLE + 1):
            if len(heads := blocks.starts[(sizes == size) & ~is_framed]):
                places = self.diagonal[heads] + np.arange(size**2).reshape(size, size, 1)
                self.by_size.append((heads + np.arange(size)[:, None], places))

    def extra(self, index: int) -> np.ndarray:
        """For each member, the position of its block's extra variable number `index`."""
        return self.blocks.size + index * len(self.wide) + self.slot


def minimum_degree(pattern: Pattern, size: int) -> np.ndarray:
    """The position of each variable in an order that keeps the fill of a factorisation low.

    QDLDL's approximate minimum degree sets dense rows aside, where SuperLU's own ordering takes
    quadratic time. It comes only with a factorisation, so it is given a dominant diagonal.
    """
    low, high = np.minimum(*pattern), np.maximum(*pattern)
    upper = sp.csc_array((np.ones(len(low)), (low, high)), (size, size))
    upper += (len(low) + 1) * sp.eye_array(size, format="csc")
    import qdldl

    return np.argsort(qdldl.Solver(upper, upper=True).factors()[2])
