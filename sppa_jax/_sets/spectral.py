"""The Jordan algebra of second-order cones: spectral decompositions and the operators on them.

A block z = (z₀, z̄) is λ₁u₁ + λ₂u₂ with λ₁,₂ = z₀ ∓ ‖z̄‖ and u₁,₂ = (1, ∓w)/2, where w = z̄/‖z̄‖.
On the axis, and in blocks of size 1, λ₁ = λ₂ and w is taken as zero.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._util.arrays import PerBlock, Vector, dot
from .blocks import Blocks


def jordan_product(blocks: Blocks, x: Vector, y: Vector) -> Vector:
    """x ∘ y = (⟨x, y⟩, x₀ȳ + y₀x̄) in each block."""
    tail = blocks.spread(blocks.head(x)) * y + blocks.spread(blocks.head(y)) * x
    return blocks.join(blocks.sum(x * y), tail)


def _spectra(
    blocks: Blocks, low: PerBlock, high: PerBlock, rest: PerBlock
) -> tuple[PerBlock, PerBlock, PerBlock]:
    """A block of size 2 has no third eigenvalue. The smaller of the others stands in, so that an
    extreme value there cannot swamp them in rounding."""
    planar = np.array(blocks.sizes) == 2
    if planar.any():
        rest = jnp.where(planar, jnp.where(jnp.abs(low) < jnp.abs(high), low, high), rest)
    return low, high, rest


class DenseBlock(eqx.Module):
    """A symmetric block without structure, and its eigenvectors, which have no derivative."""

    start: int = eqx.field(static=True)
    matrix: Float[Array, "m m"]
    frame: Float[Array, "m m"]

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.matrix))

    def map(self, f: Callable[..., Array], *others: "DenseBlock") -> "DenseBlock":
        frame = self.frame
        values = f(*(jnp.sum(frame * dot(m.matrix, frame), axis=0) for m in (self, *others)))
        return DenseBlock(self.start, dot(frame * values[None, :], frame.T), frame)


class BlockDiagonal(eqx.Module):
    """A symmetric matrix with eigenvalue `low` on u₁, `high` on u₂ and `rest` elsewhere, by block.

    Each block is a multiple of the identity plus rank two. Derivatives of spectral functions,
    arrow matrices and Nesterov-Todd scalings all have this form. Where `direction` is zero, the
    three eigenvalues must be equal. The `dense_blocks` replace theirs, as a `ConvexSet` needs.
    """

    blocks: Blocks
    direction: Vector
    low: PerBlock
    high: PerBlock
    rest: PerBlock
    dense_blocks: tuple[DenseBlock, ...] = eqx.field(default=(), kw_only=True)

    @staticmethod
    def diagonal(values: Vector) -> "BlockDiagonal":
        blocks = Blocks((1,) * len(values))
        return BlockDiagonal(blocks, jnp.zeros_like(values), values, values, values)

    def constant(self, values: PerBlock | Array | float) -> "BlockDiagonal":
        """A multiple of I in each block, in this frame."""
        return self.map(jnp.ones_like).times(values)

    def times(self, values: PerBlock | Array | float) -> "BlockDiagonal":
        """Each block times a number."""
        values = jnp.broadcast_to(jnp.asarray(values, self.rest.dtype), self.rest.shape)
        dense = tuple(
            DenseBlock(own.start, values[self.blocks.owner[own.start]] * own.matrix, own.frame)
            for own in self.dense_blocks
        )
        spectra = (values * part for part in (self.low, self.high, self.rest))
        return BlockDiagonal(self.blocks, self.direction, *spectra, dense_blocks=dense)

    def root(self) -> "BlockDiagonal":
        """The square root of a matrix that is positive semidefinite but for rounding."""
        return self.map(lambda values: jnp.sqrt(jnp.maximum(values, 0)))

    def largest(self) -> PerBlock:
        """Each block's largest eigenvalue, for a projection's derivative. 1 if it is dense."""
        dense = np.isin(self.blocks.starts, [block.start for block in self.dense_blocks])
        return jnp.where(dense, 1, jnp.maximum(self.low, self.high))

    def typical(self) -> Vector:
        """For each variable, the eigenvalue that its block has most often."""
        return self.blocks.spread(self.rest)

    def between(self, start: int, stop: int) -> "BlockDiagonal":
        """The blocks from `start` up to `stop`, where those before them have size 1."""
        blocks = Blocks(self.blocks.sizes[start:stop])
        spectra = (part[start:stop] for part in (self.low, self.high, self.rest))
        return BlockDiagonal(blocks, self.direction[start : start + blocks.size], *spectra)

    def packed(self) -> Vector:
        """The direction and the three spectra, as the host and the kernels read them."""
        if self.dense_blocks:
            raise ValueError(
                'A ConvexSet has dense blocks, which linear="sparse" cannot hold. '
                'Use linear="dense" or linear="krylov".'
            )
        return jnp.concatenate([self.direction, self.low, self.high, self.rest])

    def map(self, f: Callable[..., Array], *others: "BlockDiagonal") -> "BlockDiagonal":
        """Apply `f` to the eigenvalues of this matrix and of `others`, which share its frame."""
        spectra = [(m.low, m.high, m.rest) for m in (self, *others)]
        groups = zip(*(m.dense_blocks for m in (self, *others)), strict=True)
        dense = tuple(first.map(f, *rest) for first, *rest in groups)
        mapped = _spectra(self.blocks, *map(f, *spectra))
        return BlockDiagonal(self.blocks, self.direction, *mapped, dense_blocks=dense)

    def mv(self, v: Vector) -> Vector:
        return self._with_dense_blocks(self._mv(v), v)

    def matmul(self, matrix: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """The product with a matrix, in O(nm) on cones."""
        return self._with_dense_blocks(self._matmul(matrix), matrix)

    def dense(self) -> Float[Array, "n n"]:
        matrix = self._dense()
        for block in self.dense_blocks:
            matrix = matrix.at[block.rows, block.rows].set(block.matrix)
        return matrix

    def _with_dense_blocks(self, product: Array, factor: Array) -> Array:
        for block in self.dense_blocks:
            product = product.at[block.rows].set(dot(block.matrix, factor[block.rows]))
        return product

    def _mv(self, v: Vector) -> Vector:
        blocks, w = self.blocks, self.direction
        if blocks.widest == 1:
            return self.rest * v
        head, along = blocks.head(v), blocks.sum(w * v)
        low = (self.low - self.rest) * (head - along) / 2
        high = (self.high - self.rest) * (head + along) / 2
        return blocks.spread(self.rest) * v + blocks.join(low + high, blocks.spread(high - low) * w)

    def _matmul(self, matrix: Float[Array, "n m"]) -> Float[Array, "n m"]:
        blocks = self.blocks
        if blocks.widest == 1 or not blocks.uniform:
            return jax.vmap(self._mv, in_axes=1, out_axes=1)(matrix)
        rows = matrix.reshape(blocks.count, blocks.widest, -1)
        if blocks.narrow:
            return dot(self._stacked(), rows).reshape(matrix.shape)
        w = self.direction.reshape(blocks.count, blocks.widest, 1)
        head, along = rows[:, :1], dot(w.mT, rows)
        low = (self.low - self.rest)[:, None, None] * (head - along) / 2
        high = (self.high - self.rest)[:, None, None] * (head + along) / 2
        update = jnp.where(blocks.is_head.reshape(w.shape), low + high, (high - low) * w)
        return (self.rest[:, None, None] * rows + update).reshape(matrix.shape)

    def rank_two(self) -> tuple[tuple[PerBlock, Vector], tuple[PerBlock, Vector]]:
        """Pairs (c, u) such that each block is rest·I + Σ c·uuᵀ."""
        axis = jnp.asarray(self.blocks.is_head, self.direction.dtype)
        return (
            ((self.low - self.rest) / 2, axis - self.direction),
            ((self.high - self.rest) / 2, axis + self.direction),
        )

    def _dense(self) -> Float[Array, "n n"]:
        blocks = self.blocks
        eye = jnp.eye(blocks.size, dtype=bool)
        matrix = jnp.where(eye, blocks.spread(self.rest)[None, :], 0)
        if blocks.widest == 1:
            return matrix
        if blocks.narrow:
            own = np.eye(blocks.count, dtype=bool)[:, None, :, None]
            return jnp.where(own, self._stacked()[:, :, None, :], 0).reshape(matrix.shape)
        low, high = (jnp.outer(blocks.spread(c) * u, u) for c, u in self.rank_two())
        if blocks.count == 1:
            return matrix + low + high
        owner = jnp.asarray(blocks.owner)
        return matrix + jnp.where(owner[:, None] == owner[None, :], low + high, 0)

    def _stacked(self) -> Float[Array, "k w w"]:
        """The blocks, which are of one size."""
        width = self.blocks.widest
        terms = [self.rest[:, None, None] * np.eye(width, dtype=self.rest.dtype)[None]]
        for c, u in self.rank_two():
            terms.append(c[:, None, None] * u.reshape(-1, width, 1) * u.reshape(-1, 1, width))
        # XLA would fuse plain additions into the loop over the whole matrix, and repeat them there.
        return jnp.stack(terms).sum(axis=0)


class Spectrum(eqx.Module):
    """A vector as its spectral values `low` ≤ `high` and the unit `direction` w of its tails."""

    blocks: Blocks
    direction: Vector
    low: PerBlock
    high: PerBlock

    @staticmethod
    def of(blocks: Blocks, z: Vector) -> "Spectrum":
        if blocks.widest == 1:
            return Spectrum(blocks, jnp.zeros_like(z), z, z)
        head, tail = blocks.head(z), blocks.tail(z)
        radius = blocks.norm(tail)
        direction = tail / blocks.spread(jnp.where(radius == 0, 1, radius))
        return Spectrum(blocks, direction, head - radius, head + radius)

    def combine(self, low: PerBlock, high: PerBlock) -> Vector:
        """The vector in this frame that has other spectral values."""
        tail = self.blocks.spread((high - low) / 2) * self.direction
        return self.blocks.join((low + high) / 2, tail)

    def apply(self, g: Callable[[Array], Array]) -> Vector:
        """The spectral function g(λ₁)u₁ + g(λ₂)u₂."""
        return self.combine(g(self.low), g(self.high))

    def operator(self, low: PerBlock, high: PerBlock, rest: PerBlock) -> BlockDiagonal:
        """The matrix in this frame that has these eigenvalues."""
        return BlockDiagonal(self.blocks, self.direction, *_spectra(self.blocks, low, high, rest))

    def arrow(self) -> BlockDiagonal:
        """The matrix of v ↦ z ∘ v."""
        return self.operator(self.low, self.high, (self.low + self.high) / 2)

    def quadratic(self) -> BlockDiagonal:
        """The quadratic representation, v ↦ 2z ∘ (z ∘ v) − (z ∘ z) ∘ v."""
        return self.operator(self.low**2, self.high**2, self.low * self.high)
