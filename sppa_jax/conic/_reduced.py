"""The Newton system of a dense program, reduced to its primal variables.

With H = B⁻¹A for the multipliers, they are eliminated by dz = H⁻¹(B⁻¹r + A dx). That leaves
P + AᵀH⁻¹A, for one small Cholesky factorisation. H is kept above √eps, since rounding would
otherwise swamp the small terms of that sum, so the result is right to about √eps.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._lanes import Limit, cached_lanes, chunked, lapack_lanes, rarely
from .._linear.base import Jacobian, System
from .._linear.dense import Dense
from .._linear.factors import Factors, lu_limit
from .._sets import BlockDiagonal
from .._util.arrays import Vector, dot, epsilon, largest_magnitude


class Reduced(Jacobian):
    """[[P, Aᵀ], [−A, 0]]. The whole matrix is built only where the reduction is not reliable."""

    F: Any  # a `Saddle`

    def mv(self, v: Vector) -> Vector:
        return self.F.product(v)

    def rmv(self, v: Vector) -> Vector:
        sign = jnp.where(jnp.arange(len(v)) < self.F.A.shape[1], 1, -1).astype(v.dtype)
        return sign * self.F.product(sign * v)

    def diagonal(self) -> Vector:
        P, (m, n) = self.F.P, self.F.A.shape
        return jnp.pad(jnp.zeros(n, self.F.q.dtype) if P is None else jnp.abs(_diagonal(P)), (0, m))

    def largest_terms(self, v: Vector) -> Vector:
        P, A = self.F.P, self.F.A
        x, z = jnp.split(v, [A.shape[1]])
        primal = largest_magnitude(A * z[:, None], axis=0)
        if P is not None:
            primal = jnp.maximum(primal, largest_magnitude(P * x[:, None], axis=0))
        return jnp.concatenate([primal, largest_magnitude(A * x[None, :], axis=1)])

    def magnitudes(self, v: Vector, transpose: bool = False) -> Vector:
        return _magnitudes(dataclasses.replace(self.F, scales=None), v)

    def batch_limit(self) -> Limit:
        (m, n), q = self.F.A.shape, self.F.q
        held = (max(m, n) + 1) * (n + 1) * q.dtype.itemsize // 2
        return Limit(min(cached_lanes(held, summed=q.size), lapack_lanes(n, cholesky=True)))

    def factorise(self, system: System) -> Callable[[Vector], Vector]:
        if not system.commuting or system.careful is True or self.F.A.size == 0:
            return _whole(self.F).factorise(system)
        P, A, eps = self.F.P, self.F.A, epsilon(system.unit)
        n = A.shape[1]
        primal, dual = jnp.split(system.unit, [n])
        # Single rows and cones are kept apart, since rows of one kind are quick to weigh.
        sizes = system.A.blocks.sizes
        first = next((i for i, size in enumerate(sizes) if size > 1), len(sizes))
        runs = [(a, b) for a, b in [(n, first), (first, len(sizes))] if a < b]
        held, moving = ([m.between(*run) for run in runs] for m in (system.A, system.B))
        pairs = zip(held, moving, strict=True)
        inverse = [a.map(lambda a, b: 1 / (a + eps**0.5 * b), b) for a, b in pairs]
        weights = [b.map(jnp.multiply, i) for b, i in zip(moving, inverse, strict=True)]

        scaled = dual[:, None] * A * primal[None, :]
        weighted = _apply(weights, scaled)
        # XLA would fold the transposition into a product that runs at half the speed.
        matrix = dot(lax.optimization_barrier(scaled.T), weighted)
        matrix += jnp.diag(system.A.typical()[:n] / system.B.typical()[:n])
        if P is not None:
            matrix += primal[:, None] * P * primal[None, :]
        factor = Factors(matrix, definite=True)
        reliable = jnp.min(factor.pivots / jnp.maximum(_diagonal(matrix), 1)) > eps**0.75

        # One trace of the fallback serves every right-hand side.
        @jax.jit
        def unless_unreliable(quick: Vector, rhs: Vector) -> Vector:
            redo, limit = (system.careful | ~reliable) & jnp.any(rhs != 0), lu_limit(len(rhs))
            return rarely(redo, lambda: _whole(self.F).solve(system, rhs), quick, limit=limit)

        def solve(rhs: Vector) -> Vector:
            dz = _apply(inverse, rhs[n:, None])[:, 0]
            dx = factor.solve(rhs[:n] / system.B.typical()[:n] - dot(dz, scaled))
            return unless_unreliable(jnp.concatenate([dx, dz + dot(weighted, dx)]), rhs)

        return solve

    def solve(self, system: System, rhs: Vector) -> Vector:
        reducible = system.commuting and system.careful is not True
        return self.factorise(system)(rhs) if reducible else _whole(self.F).solve(system, rhs)

    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        def solve(rhs: Vector) -> Vector:
            return _whole(self.F).least_squares(system, rhs, cutoff, transpose)

        return chunked(solve, rhs, limit=lu_limit(len(rhs)))


@jax.jit  # a solve calls it in many places, and so traces and lowers it once
def _magnitudes(F: Any, v: Vector) -> Vector:
    F = dataclasses.replace(F, P=None if F.P is None else jnp.abs(F.P), A=jnp.abs(F.A))
    return jnp.abs(F.product(jnp.abs(v)))


def _diagonal(matrix: Array) -> Vector:
    """Two operations, where `jnp.diagonal` lowers to forty."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def _whole(F: Any) -> Dense:
    return Dense(F._jacobian(F.q))


def _apply(parts: list[BlockDiagonal], matrix: Array) -> Array:
    """The product with the block diagonal matrix of `parts`."""
    rows = jnp.split(matrix, [part.blocks.size for part in parts[:-1]])
    return jnp.concatenate(
        [
            part.matmul(own) if own.shape[1] > 1 else part.mv(own[:, 0])[:, None]
            for part, own in zip(parts, rows, strict=True)
        ]
    )
