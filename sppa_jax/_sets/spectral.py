"""The Jordan algebra of second-order cones: spectral decompositions and the operators on them.

A block z = (z₀, z̄) is λ₁u₁ + λ₂u₂ with λ₁,₂ = z₀ ∓ ‖z̄‖ and u₁,₂ = (1, ∓w)/2, where w = z̄/‖z̄‖.
On the axis, and in blocks of size 1, λ₁ = λ₂ and w is taken as zero.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._util.arrays import PerBlock, Vector, dot
from .blocks import Blocks
from .frames import Framed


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


class BlockDiagonal(eqx.Module):
    """A symmetric matrix with eigenvalue `low` on u₁, `high` on u₂ and `rest` elsewhere, by block.

    Each block is a multiple of the identity plus rank two. Derivatives of spectral functions,
    arrow matrices and Nesterov-Todd scalings all have this form. Where `direction` is zero, the
    three eigenvalues must be equal. Blocks of other kinds are `framed`, which replaces this form.
    """

    blocks: Blocks
    direction: Vector
    low: PerBlock
    high: PerBlock
    rest: PerBlock
    framed: tuple[Framed, ...] = eqx.field(default=(), kw_only=True)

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
        framed = tuple(
            Framed(
                own.rows, own.frame, values[own.rows.owners(self.blocks)][..., None] * own.values
            )
            for own in self.framed
        )
        spectra = (values * part for part in (self.low, self.high, self.rest))
        return BlockDiagonal(self.blocks, self.direction, *spectra, framed=framed)

    def root(self) -> "BlockDiagonal":
        """The square root of a matrix that is positive semidefinite but for rounding."""
        return self.map(lambda values: jnp.sqrt(jnp.maximum(values, 0)))

    def largest(self) -> PerBlock:
        """Each block's largest eigenvalue, for a projection's derivative."""
        largest = jnp.maximum(self.low, self.high)
        for own in self.framed:
            largest = largest.at[own.rows.owners(self.blocks)].set(jnp.max(own.values, -1))
        return largest

    def typical(self) -> Vector:
        """For each variable, the eigenvalue that its block has most often, if it is not framed."""
        return self.blocks.spread(self.rest)

    def between(self, start: int, stop: int) -> "BlockDiagonal":
        """The blocks from `start` up to `stop`, where those before them have size 1."""
        blocks = Blocks(self.blocks.sizes[start:stop])
        spectra = (part[start:stop] for part in (self.low, self.high, self.rest))
        inside = (own for own in self.framed if start <= own.rows.owners(self.blocks).min() < stop)
        framed = tuple(dataclasses.replace(own, rows=own.rows.moved(-start)) for own in inside)
        direction = self.direction[start : start + blocks.size]
        return BlockDiagonal(blocks, direction, *spectra, framed=framed)

    def packed(self) -> Vector:
        """The direction and the three spectra, as the host and the kernels read them.

        Each spectrum goes on with the eigenvalues of the framed blocks.
        """
        more = [own.values.ravel() for own in self.framed]
        return jnp.concatenate(
            [self.direction, self.low, *more, self.high, *more, self.rest, *more]
        )

    def frames(self) -> list[Vector]:
        """The U of each framed block, by rows."""
        return [own.frame.matrices().ravel() for own in self.framed]

    def eigenvalues(self) -> Vector:
        """The diagonal in the frame of `turn`."""
        blocks = self.blocks
        low, high, rest = map(blocks.spread, (self.low, self.high, self.rest))
        values = jnp.where(blocks.is_head, low, jnp.where(blocks.is_second, high, rest))
        for own in self.framed:
            values = own.rows.put(values, own.values)
        return values

    def turn(self, v: Vector, back: bool = False) -> Vector:
        """Uᵀv or Uv, for an orthogonal frame U that makes this matrix diagonal.

        On a cone it begins with u₁ and u₂. A Householder reflection takes w to the second axis.
        """
        blocks, w, second, turned = self.blocks, self.direction, self.blocks.is_second, v
        if blocks.widest > 1:
            first = blocks.sum(jnp.where(second, w, 0))
            sign = jnp.where(first < 0, -1, 1).astype(v.dtype)
            mirror = w + jnp.where(second, blocks.spread(sign), 0)
            turns = blocks.spread(blocks.norm1(w) > 0)

            def reflect(v: Vector) -> Vector:
                return v - mirror * blocks.spread(blocks.sum(mirror * v) / (1 + jnp.abs(first)))

            def mix(v: Vector) -> Vector:
                head, other = blocks.head(v), blocks.sum(jnp.where(second, v, 0))
                other = other if back else sign * other
                pair = head + other, sign * (head - other) if back else head - other
                low, high = (blocks.spread(own * 0.5**0.5) for own in pair)
                return jnp.where(blocks.is_head, low, jnp.where(second, high, v))

            turned = jnp.where(turns, reflect(mix(v)) if back else mix(reflect(v)), v)
        for own in self.framed:
            turn = own.frame.turn_back if back else own.frame.turn
            turned = own.rows.put(turned, turn(own.rows.take(v)))
        return turned

    def map(self, f: Callable[..., Array], *others: "BlockDiagonal") -> "BlockDiagonal":
        """Apply `f` to the eigenvalues of this matrix and of `others`, which share its frame."""
        spectra = [(m.low, m.high, m.rest) for m in (self, *others)]
        groups = zip(*(m.framed for m in (self, *others)), strict=True)
        framed = tuple(first.map(f, *rest) for first, *rest in groups)
        mapped = _spectra(self.blocks, *map(f, *spectra))
        return BlockDiagonal(self.blocks, self.direction, *mapped, framed=framed)

    def mv(self, v: Vector) -> Vector:
        product = self._mv(v)
        for own in self.framed:
            product = own.rows.put(product, own.mv(own.rows.take(v)))
        return product

    def matmul(self, matrix: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """The product with a matrix, in O(nm) on second-order cones."""
        return jax.vmap(self.mv, 1, 1)(matrix) if self.framed else self._matmul(matrix)

    def dense(self, terms: bool = False) -> Float[Array, "n n"]:
        """The matrix, or with `terms` the size of each entry's rounding error, over eps."""
        matrix = self._dense()
        for own in self.framed:
            index = own.rows.index
            matrix = matrix.at[index[..., None], index[..., None, :]].set(own.matrices(terms))
        return jnp.abs(matrix) if terms else matrix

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
