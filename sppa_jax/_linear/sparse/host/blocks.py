"""`BlockDiagonal` for the host, where calling JAX from inside a callback could deadlock."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .assembly import Layout, Values


class Operator:
    """A block diagonal matrix with the rows of `spectra` as its eigenvalues low, high and rest.

    `frames` has the U of each group in `layout.framed`.
    """

    def __init__(
        self, layout: Layout, direction: Values, spectra: Values, frames: list[Values]
    ) -> None:
        self.layout, self.direction, self.spectra, self.frames = layout, direction, spectra, frames

    def with_spectra(self, spectra: Values) -> "Operator":
        return Operator(self.layout, self.direction, spectra, self.frames)

    @cached_property
    def axes(self) -> Values:
        """The unit eigenvectors of `low` and `high`, as two rows."""
        head = self.layout.blocks.is_head
        return np.array([head - self.direction, head + self.direction]) * 0.5**0.5

    @cached_property
    def _parts(self) -> tuple[Values, Values]:
        """The diagonal, and `axes` times what their eigenvalues add to it, by variable."""
        owner, spectra = self.layout.owner, self.spectra
        return spectra[2].take(owner), (spectra[:2] - spectra[2]).take(owner, axis=1) * self.axes

    def mv(self, v: Values) -> Values:
        starts, owner = self.layout.blocks.starts, self.layout.owner
        if self.layout.is_diagonal:
            return self.spectra[2] * v
        diagonal, weighted = self._parts
        along = np.add.reduceat(self.axes * v, starts, axis=1).take(owner, axis=1)
        product = diagonal * v + weighted[0] * along[0] + weighted[1] * along[1]
        for (index, _, columns), U in zip(self.layout.framed, self.frames, strict=True):
            turned = self.spectra.take(columns) * np.einsum("cij,ci->cj", U, v[index])
            product[index] = np.einsum("cij,cj->ci", U, turned)
        return product

    def entries(self) -> Values:
        """The values at `layout.entries`. Wide blocks lack their part of rank two."""
        rows, columns = self.layout.entries
        diagonal, weighted = self._parts
        low, high = weighted.take(rows, axis=1) * self.axes.take(columns, axis=1)
        wide = self.layout.diagonal[self.layout.members]
        low[wide] = high[wide] = 0
        low[self.layout.diagonal] += diagonal
        values = low + high
        for (_, places, columns), U in zip(self.layout.framed, self.frames, strict=True):
            values[places] = U * self.spectra.take(columns)[:, None] @ U.mT
        return values

    def rank_two(self) -> tuple[Values, Values]:
        """U and V, two rows each over `layout.members`, such that a wide block lacks UᵀV."""
        return self.wide_axes, self._parts[1][:, self.layout.members]

    def frame(self) -> Values:
        """The values at `layout.entries` of an orthogonal Q that makes narrow blocks diagonal.

        Its first rows are the eigenvectors of `low` and `high`. The others come from the
        Householder reflection that takes the tail's first axis to the direction, up to sign.
        """
        values = np.ones(len(self.layout.entries.rows))
        for variables, entries in self.layout.by_size:
            size, tail = len(variables), self.direction[variables[1:]]
            block = np.zeros((size, size, tail.shape[1]))
            block[:2, 0], block[1, 1:] = 0.5**0.5, 0.5**0.5 * tail
            block[0, 1:] = -block[1, 1:]
            mirror = tail.copy()
            mirror[0] += np.copysign(1, tail[0])
            block[2:, 1:] = np.eye(size)[2:, 1:, None] - tail[1:, None] * mirror / np.abs(mirror[0])
            block[:, :, ~tail.any(axis=0)] = np.eye(size)[:, :, None]
            values[entries] = block
        for (_, places, _), U in zip(self.layout.framed, self.frames, strict=True):
            values[places] = U.mT
        return values

    def eigenvalues(self) -> Values:
        """The diagonal in that frame, which is `rest` in wide blocks."""
        if self.layout.is_diagonal:
            return self.spectra[2]
        return self.spectra.take(self.layout.in_spectra)

    def turned(self) -> Callable[[Values], Values]:
        """The product with this matrix in that frame."""
        layout, diagonal = self.layout, self.eigenvalues()
        if not len(layout.wide):
            return lambda v: diagonal * v
        members, slot, axes = layout.members, layout.slot, self.wide_axes
        gaps = self.spectra[:2, layout.wide] - self.spectra[2, layout.wide]

        def product(v: Values) -> Values:
            along = np.add.reduceat(axes * v.take(members), layout.first_members, axis=1)
            low, high = (gaps * along).take(slot, axis=1) * axes
            result = diagonal * v
            result[members] += low + high
            return result

        return product

    @cached_property
    def wide_axes(self) -> Values:
        """`axes`, over `layout.members`."""
        members = self.layout.members
        head, direction = self.layout.blocks.is_head.take(members), self.direction.take(members)
        return np.array([head - direction, head + direction]) * 0.5**0.5
