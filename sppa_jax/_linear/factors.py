"""Dense factorisations, each in the form that its platform batches well."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from .._kernels.base import Square
from .._lanes import Limit, lapack_lanes, per_platform
from .._lanes.capacity import unsplit_lanes
from .._lanes.chunks import in_chunks
from .._lanes.staging import Lanes, stage
from .._util.arrays import Vector, all_finite, dot, epsilon

_TINY = 8  # up to this size LAPACK's cost for each call is more than that of the arithmetic
_SVD_COST = 20  # in LU factorisations
_SWEEPS = 30  # Jacobi's method converges quadratically, and seldom needs over 12


class Factors:
    """Cholesky's factor of a `definite` matrix, and otherwise LU's, with pivoting.

    Without definiteness, Cholesky's `pivots` and solutions are NaN.
    """

    def __init__(self, matrix: Square, definite: bool = False) -> None:
        n, dtype, self.definite = len(matrix), matrix.dtype, definite

        def by_library(cpu: bool, matrix: Square, _: Any) -> tuple[Array, Vector]:
            if definite:
                return (factor := _cholesky(matrix)), jnp.diagonal(factor) ** 2
            factors, rows = (_lu_on_cpu if cpu else _lu)(matrix)
            return jnp.vstack([factors, rows.astype(matrix.dtype)]), jnp.abs(jnp.diagonal(factors))

        def schedule(lanes: Lanes) -> Any:
            if kernel := lanes.kernels.factors(n, dtype, definite):
                return lanes.run(lambda matrix, _: kernel.factorise(matrix))
            limit = Limit(cpu=lapack_lanes(n, cholesky=definite))
            return in_chunks(lanes, functools.partial(by_library, lanes.cpu), limit)

        shapes = (n + (not definite), n), (n,)
        like: Any = tuple(jax.ShapeDtypeStruct(shape, matrix.dtype) for shape in shapes)
        self._packed, self.pivots = stage(schedule, like, matrix)

    def solve(self, rhs: Vector) -> Vector:
        definite, n, dtype = self.definite, len(rhs), rhs.dtype

        def by_library(packed: Array, rhs: Vector) -> Vector:
            if definite:
                return cho_solve((packed, True), rhs)
            return _substitute(packed[:-1], packed[-1].astype(jnp.int32), rhs)

        def schedule(lanes: Lanes) -> Array:
            if kernel := lanes.kernels.factors(n, dtype, definite):
                return lanes.run(kernel.substitute)
            columns = lanes.columns if isinstance(lanes.columns, int) else n
            return in_chunks(lanes, by_library, Limit(cpu=unsplit_lanes(n * n * columns)))

        return stage(schedule, rhs, self._packed, rhs)


def lu_limit(n: int) -> Limit:
    return Limit(cpu=lapack_lanes(n))


def _lu(matrix: Square) -> tuple[Square, Array]:
    factors, _, rows = lax.linalg.lu(matrix)
    return factors, rows


def _lu_on_cpu(matrix: Square) -> tuple[Square, Array]:
    """JAX swaps two entries at a time, which on a CPU costs as much as small factors do."""
    factors, pivots, _ = lax.linalg.lu(matrix)

    def swap(rows: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = pair
        return jnp.where(rows == i, j, jnp.where(rows == j, i, rows)), None

    rows = jnp.arange(len(matrix), dtype=pivots.dtype)
    return factors, lax.scan(swap, rows, (rows, pivots), reverse=True, unroll=8)[0]


def _substitute(factors: Square, rows: Array, rhs: Vector) -> Vector:
    permuted = rhs.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    lower = solve_triangular(factors, permuted, lower=True, unit_diagonal=True)
    return solve_triangular(factors, lower)


def solve_once(assemble: Callable[[Any], Square], parts: Any, rhs: Vector) -> Vector:
    """The solution by LU of `assemble(parts)`, which is built a chunk at a time."""

    def bordered(member: Any, _: Any) -> Vector:
        # As an extra column, the right-hand side is permuted and eliminated by LAPACK itself,
        # which halves the time of a small solve.
        lu = lax.linalg.lu(jnp.concatenate([assemble(member[0]), member[1][:, None]], axis=1))[0]
        return lax.linalg.triangular_solve(lu[:, :-1], lu[:, -1:], left_side=True)[:, 0]

    def square(member: Any, _: Any) -> Vector:
        # On a GPU, jaxlib batches only square matrices.
        return _substitute(*_lu(assemble(member[0])), member[1])

    return per_platform(
        lambda lanes: bordered if lanes.cpu else square, rhs, (parts, rhs), limit=lu_limit(len(rhs))
    )


def _cholesky(matrix: Square) -> Square:
    """The lower factor, which is NaN unless the matrix is positive definite."""
    # The transpose is the same matrix, already in LAPACK's column-major order.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def solve_definite(matrix: Square, rhs: Vector) -> Vector:
    """The solution without pivoting, which is NaN unless the matrix is positive definite."""

    def by_cholesky(member: tuple[Square, Vector], _: Any = None) -> Vector:
        return cho_solve((_cholesky(member[0]), True), member[1])

    def schedule(lanes: Lanes) -> Array:
        if not lanes.cpu or lanes.size == 1:
            return lanes.run(by_cholesky)
        matrices, columns = lanes.run(lambda member, _: member)
        return _eliminate(jnp.moveaxis(matrices, 0, -1), columns.T).T

    return stage(schedule, rhs, (matrix, rhs)) if len(rhs) <= _TINY else by_cholesky((matrix, rhs))


def _eliminate(matrix: Float[Array, "n n lanes"], rhs: Float[Array, "n lanes"]) -> Array:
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


def svd_limit(n: int) -> Limit:
    return Limit(cpu=lapack_lanes(n, cost=_SVD_COST))


def least_norm(matrix: Square, rhs: Vector, cutoff: Array) -> Vector:
    """The least-squares solution of least norm, with singular values below `cutoff` taken as 0."""

    def choose(lanes: Lanes) -> Callable[[Square, Any], tuple[Square, Vector, Square]]:
        # Above n = 32, jaxlib takes a GPU's SVDs one at a time.
        return _library_svd if lanes.cpu or lanes.size == 1 else _jacobi_svd

    # LAPACK's SVD may not return on NaN, which a failed lane can hold.
    matrix, like = jnp.where(all_finite(matrix), matrix, 0), (matrix, rhs, matrix)
    left, values, right = per_platform(choose, like, matrix, limit=svd_limit(len(rhs)))
    inverse = jnp.where(values > cutoff * jnp.max(values, initial=1), 1 / values, 0)
    return dot(inverse * dot(rhs, left), right)


def _library_svd(matrix: Square, _: Any) -> tuple[Square, Vector, Square]:
    left, values, right = jnp.linalg.svd(matrix)
    return left, values, right


def _jacobi_svd(matrix: Square, _: Any) -> tuple[Square, Vector, Square]:
    """Hestenes's one-sided Jacobi method in Brent and Luk's parallel order. Values are unsorted.

    Rotations of [A, I] make the rows of A orthogonal, which leaves [ΣVᵀ, Uᵀ].
    """
    n, eps = len(matrix), epsilon(matrix)
    half = max(-(-n // 2), 2)
    rows = jnp.pad(
        jnp.hstack([matrix, jnp.eye(n, dtype=matrix.dtype)]), [(0, 2 * half - n), (0, 0)]
    )
    negligible = jnp.sum(matrix * matrix) * (eps / n) ** 2

    def rotate(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        top, bottom, moved = carry
        u, v = top[:, :n], bottom[:, :n]
        a, b, c = (jnp.sum(product, axis=1, keepdims=True) for product in (u * u, v * v, u * v))
        turn = (jnp.abs(c) > n**0.5 * eps * jnp.sqrt(a * b)) & (jnp.minimum(a, b) > negligible)
        zeta = (b - a) / (2 * c)
        tan = jnp.where(turn, jnp.copysign(1, zeta) / (jnp.abs(zeta) + jnp.hypot(1, zeta)), 0)
        cos = lax.rsqrt(1 + tan * tan)
        top, bottom = cos * (top - tan * bottom), cos * (bottom + tan * top)
        # A round-robin tournament: every pair of rows meets once in a sweep.
        top, bottom = (
            jnp.vstack([top[:1], bottom[:1], top[1:-1]]),
            jnp.vstack([bottom[1:], top[-1:]]),
        )
        return top, bottom, moved | jnp.any(turn)

    def sweep(carry: Any) -> Any:
        return *lax.fori_loop(0, 2 * half - 1, rotate, (*carry[:2], False)), carry[3] + 1

    first = rows[:half], rows[half:], True, 0
    top, bottom, _, _ = lax.while_loop(lambda carry: carry[2] & (carry[3] < _SWEEPS), sweep, first)
    scaled, left = jnp.split(jnp.vstack([top, bottom])[:n], 2, axis=1)
    values = jnp.linalg.norm(scaled, axis=1)
    return left.T, values, scaled / jnp.where(values > 0, values, 1)[:, None]
