"""The Newton system around a symmetric semidefinite Jacobian, solved without pivoting."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._arrays import Scalar, Vector, epsilon
from .._lanes.chunks import lanes_last
from .base import System

# Up to this size LAPACK's cost for each call is more than that of the arithmetic.
_TINY = 8


class Definite:
    """A + BJ = B(J + B⁻¹A) for symmetric J, where only J's diagonal blocks change.

    Rounding in a block of B⁻¹A swamps J unless the block's eigenvalues are within 1/√eps of each
    other, so B is raised to that ratio. A result is right to about √eps, and is NaN if the matrix
    is not positive definite.
    """

    def __init__(self, scaled: Float[Array, "n n"], system: System) -> None:
        eps = epsilon(scaled)
        floor = jnp.maximum(jnp.maximum(system.B.low, system.B.high) * eps**0.5, eps**2)
        self.inverse = system.B.map(lambda b: 1 / jnp.maximum(b, floor))
        self.matrix = scaled + system.A.map(jnp.multiply, self.inverse).dense()

    def solve_once(self, rhs: Vector) -> Vector:
        """The solution, for a caller that has no use for the factor."""
        solve = lanes_last(_by_cholesky, _by_elimination) if len(rhs) <= _TINY else _by_cholesky
        return solve(self.matrix, self.inverse.mv(rhs))


class Cholesky(Definite):
    def __init__(self, scaled: Float[Array, "n n"], system: System) -> None:
        super().__init__(scaled, system)
        self.factor = lower_factor(self.matrix)

    def solve(self, rhs: Vector) -> Vector:
        return cho_solve((self.factor, True), self.inverse.mv(rhs))

    def solve_transposed(self, rhs: Vector) -> Vector:
        return self.inverse.mv(cho_solve((self.factor, True), rhs))

    def least_pivot(self) -> Scalar:
        return jnp.min(jnp.diagonal(self.factor)) ** 2


def lower_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    # The transpose is the same matrix, already in LAPACK's column-major order.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _by_cholesky(matrix: Float[Array, "n n"], rhs: Vector) -> Vector:
    return cho_solve((lower_factor(matrix), True), rhs)


def _by_elimination(
    matrix: Float[Array, "n n *lanes"], rhs: Float[Array, " n *lanes"]
) -> Float[Array, " n *lanes"]:
    """Gaussian elimination written out, so that each operation runs over all the lanes."""

    def eliminate() -> Array:
        columns, rows, x = jnp.concatenate([matrix, rhs[None]]), [], []
        for _ in range(len(rhs)):
            pivot = columns[:1, 0]
            rows.append(columns[1:, 0] / jnp.where(pivot > 0, pivot, jnp.nan))
            columns = columns[1:, 1:] - rows[-1][:, None] * columns[:1, 1:]
        for row in reversed(rows):
            x.insert(0, row[-1] - sum(row[i] * known for i, known in enumerate(x)))
        return jnp.stack(x)

    # XLA fuses nothing across a `cond`. Without one it assembles the matrix again for each pivot.
    return lax.cond(jnp.all(jnp.isnan(rhs[0])), lambda: jnp.full_like(rhs, jnp.nan), eliminate)
