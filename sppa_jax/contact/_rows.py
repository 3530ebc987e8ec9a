"""Which row of a contact problem is what, and which rows are in use."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float

from .._maps import Matrix
from .._sets import Blocks, Cone
from .._util.arrays import Vector


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rows:
    """`free` joints, `nonneg` limits and `count` contacts of `dim` rows each, in that order.

    Where the global form solves for v, the equations of motion of the `bodies` come before them.
    """

    free: int
    nonneg: int
    count: int
    dim: int
    bodies: int = 0

    @property
    def equations(self) -> int:
        return self.bodies + self.free

    @property
    def singles(self) -> int:
        """The number of rows before the contacts."""
        return self.equations + self.nonneg

    @property
    def blocks(self) -> Blocks:
        return Blocks((1,) * self.singles + (self.dim,) * self.count)

    @property
    def cone(self) -> Cone:
        return Cone([self.dim] * self.count, free=self.equations, nonneg=self.nonneg)

    def on_tangents(self, values: Float[Array, "k directions"]) -> Vector:
        """`values` in the tangential rows, and 1 in all others. One column may serve for all."""
        tangents = jnp.broadcast_to(values, (self.count, self.dim - 1))
        contacts = jnp.pad(tangents, ((0, 0), (1, 0)), constant_values=1)
        return jnp.pad(contacts.ravel(), (self.singles, 0), constant_values=1)

    def used(self, q: Vector) -> Bool[Array, " n"]:
        """The rows outside the slots that +inf marks. A joint cannot be marked."""
        heads = self.blocks.head(q)
        return self.blocks.spread((heads != jnp.inf) | (jnp.arange(len(heads)) < self.equations))

    def name(self, row: int) -> str:
        """The joint, limit or contact that owns an entry of r."""
        if row < self.free:
            return f"joint {row}"
        if row < self.free + self.nonneg:
            return f"limit {row - self.free}"
        return f"contact {(row - self.free - self.nonneg) // self.dim}"


def masked(matrix: Matrix, rows: Array | None, columns: Array) -> Matrix:
    """The matrix with zeros outside `rows`, if given, and `columns`. Its pattern stays."""
    if not isinstance(matrix, BCOO):
        keep = columns[None, :] if rows is None else rows[:, None] & columns[None, :]
        return jnp.where(keep, matrix, 0)
    if not matrix.nse:
        return matrix
    return BCOO(
        (_kept(matrix.data, matrix.indices, rows, columns), matrix.indices), shape=matrix.shape
    )


@jax.jit
def _kept(data: Array, indices: Array, rows: Array | None, columns: Array) -> Array:
    i, j = indices.T
    return jnp.where(columns[j] if rows is None else rows[i] & columns[j], data, 0)


def add_diagonal(matrix: Matrix, diagonal: Vector) -> Matrix:
    if not isinstance(matrix, BCOO):
        return matrix + jnp.diag(diagonal)
    places = jnp.arange(len(diagonal), dtype=matrix.indices.dtype)
    indices = jnp.concatenate([matrix.indices, jnp.stack([places, places], axis=1)])
    return BCOO((jnp.concatenate([matrix.data, diagonal]), indices), shape=matrix.shape)
