"""The Newton system solved from products alone: no factorisation, and no host callback."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._lanes import when
from .._maps import Map
from .._util.arrays import Scalar, Vector, all_finite, epsilon, norm
from .base import Jacobian, System
from .gmres import Linear, least_norm, minimise_residual

# The relative residual of a Newton step: as a rule, and when it is to be careful.
_STEP_TARGET, _CAREFUL_TARGET = 1e-4, 1e-8
_LEAST_TARGET = 10  # in roundings, which a product leaves anyway
# A solution by GMRES may leave this power of eps, and must be this factor within 1/cutoff.
_SOLVED_POWER, _REGULAR_MARGIN = 0.6, 10
_STEP_CYCLES, _FULL_CYCLES, _LEAST_SQUARES_STEPS = 200, 2000, 20_000

_COLOURS = 7  # a prime, so that the stride of a block or a grid is seldom a multiple
_SWEEPS = 4  # of the estimate of the diagonal, each scaled by the last


class Krylov(Jacobian):
    """A Jacobian that is only ever multiplied with."""

    def factorise(self, system: System) -> Callable[[Vector], Vector]:
        product, precondition = partial(system.mv, self._product()), self._preconditioner(system)

        def solve(rhs: Vector) -> Vector:
            target = jnp.where(system.careful, _CAREFUL_TARGET, _STEP_TARGET)
            target = jnp.maximum(target, _LEAST_TARGET * epsilon(rhs)).astype(rhs.dtype)
            unit, size = _normalise(rhs)
            v = minimise_residual(product, precondition, unit, target, _STEP_CYCLES)
            return jnp.where(jnp.any(v != 0) | (size == 0), size * v, jnp.nan)

        return solve

    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        product = partial(system.mv, self._product())
        if transpose:
            product = _transposed(product, rhs)
        eps, (unit, size) = epsilon(rhs), _normalise(rhs)
        target = _LEAST_TARGET * eps
        v = minimise_residual(product, self._preconditioner(system), unit, target, _FULL_CYCLES)

        # A system that this leaves unsolved, or solves with a huge v, is singular.
        error, length = norm(unit - product(v)), norm(v)
        solved = error <= eps**_SOLVED_POWER + target * length
        solved &= _REGULAR_MARGIN * cutoff * length < 1
        singular = ~solved & all_finite(error)
        unit = jnp.where(singular, unit, 0)
        v = when(singular, lambda: least_norm(product, unit, cutoff, _LEAST_SQUARES_STEPS), v)
        return jnp.where(all_finite(error), size * v, jnp.nan)

    def _product(self) -> Linear:
        """`mv`, for use in a loop."""
        return self.mv

    def _preconditioner(self, system: System) -> Linear:
        """The inverse of the system with each block of SJS taken as a multiple of I.

        That is exact in all that the cones contribute, however ill-conditioned. The multiple is the
        size of the block's rows, because a skew J has no diagonal.
        """
        A, B, unit = system.A, system.B, system.unit
        size = A.blocks.mean(unit * self.largest_terms(unit))
        size = jnp.where(size > 0, size, 1)
        if system.commuting:
            return A.map(lambda a, b: 1 / (a + b), B.times(size)).mv
        diagonal = jnp.abs(A.typical()) + jnp.abs(B.times(size).typical())
        return lambda v: v / jnp.where(diagonal > 0, diagonal, 1)


class Stored(Krylov):
    """A dense or sparse matrix, whose entries are known exactly."""

    held: Jacobian

    def mv(self, v: Vector) -> Vector:
        return self.held.mv(v)

    def rmv(self, v: Vector) -> Vector:
        return self.held.rmv(v)

    def diagonal(self) -> Vector:
        return self.held.diagonal()

    def largest_terms(self, v: Vector) -> Vector:
        return self.held.largest_terms(v)

    def magnitudes(self, v: Vector, transpose: bool = False) -> Vector:
        return self.held.magnitudes(v, transpose)


class MatrixFree(Krylov):
    """F′(x) as forward-mode products, with its entries estimated from a few fixed probes.

    Each probe holds random signs on the variables of one colour. An estimate is exact in a row
    whose entries all have different colours, as in a narrow band. Entries of one colour add up like
    a random walk, so m equal ones pass for one that is about √m times as large.
    """

    F: Map
    x: Vector
    finite: Bool[Array, " n"]  # the rows without an infinite slope; the others count as zero

    def __init__(self, F: Map, x: Vector) -> None:
        self.F, self.x = F, x
        self.finite = jnp.isfinite(jax.jvp(F, (x,), (jnp.ones_like(x),))[1])

    def mv(self, v: Vector) -> Vector:
        return self._product()(v)

    def rmv(self, v: Vector) -> Vector:
        return _transposed(self._product(), v)(v)

    def diagonal(self) -> Vector:
        # Probes are scaled by the last estimate, or large variables would drown small neighbours.
        def sweep(_: int, estimate: Vector) -> Vector:
            largest = jnp.max(estimate)
            weights = lax.rsqrt(
                jnp.where(estimate > 0, estimate, jnp.where(largest > 0, largest, 1))
            )
            probes, images = self._probe(weights)
            return jnp.abs(jnp.sum(probes * images, axis=0)) / weights

        return lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(self.x))

    def largest_terms(self, v: Vector) -> Vector:
        return jnp.max(jnp.abs(self._probe(v)[1]), axis=0)

    def magnitudes(self, v: Vector, transpose: bool = False) -> Vector:
        return jnp.sum(jnp.abs(self._probe(v, transpose)[1]), axis=0)

    def _product(self) -> Linear:
        tangent = jax.linearize(self.F, self.x)[1]
        return lambda v: jnp.where(self.finite, tangent(v), 0)

    def _probe(
        self, weights: Vector, transpose: bool = False
    ) -> tuple[Float[Array, "k n"], Float[Array, "k n"]]:
        """The probes, and the products with them after they are multiplied by `weights`."""
        n = len(weights)
        signs = jnp.asarray(np.random.default_rng(0).choice(np.array([-1, 1], np.int8), n))
        own = jnp.arange(n)[None, :] % _COLOURS == jnp.arange(_COLOURS)[:, None]
        probes = jnp.where(own, signs[None, :], 0).astype(weights.dtype)
        product = self.rmv if transpose else self._product()
        return probes, jax.vmap(product)(probes * weights[None, :])


def _normalise(v: Vector) -> tuple[Vector, Scalar]:
    size = norm(v)
    return v / jnp.where(size == 0, 1, size), size


def _transposed(product: Linear, like: Vector) -> Linear:
    return lambda v: jax.linear_transpose(product, like)(v)[0]
