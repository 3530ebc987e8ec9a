"""The Newton system of a program with far more rows than variables, as a large matrix block gives.

In the frame of the system each multiplier has its own equation, a·dz − b·Ã dx = r. Those with a
near 0 hold x as constraints, and there are about n of them at most. So the n stiffest stay, and the
others are eliminated, which leaves a system of size 2n that is as accurate as the whole one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linear.base import System
from .._linear.dense import Dense
from .._sets import BlockDiagonal
from .._util.arrays import Vector, dot, epsilon
from ._reduced import Reduced

_Solve = Callable[[Vector], Vector]


class Condensed(Reduced):
    def factorise(self, system: System) -> _Solve:
        small = _Small(self.F, system)
        once = functools.partial(small.solve, small.jacobian.factorise(small.system), False)
        return _refined(once, functools.partial(system.mv, self.mv))

    def solve(self, system: System, rhs: Vector) -> Vector:
        return self.factorise(system)(rhs)

    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        small = _Small(self.F, system)

        def inner(rhs: Vector) -> Vector:
            return small.jacobian.least_squares(small.system, rhs, cutoff, transpose)

        product = (system.rmv, self.rmv) if transpose else (system.mv, self.mv)
        return _refined(
            functools.partial(small.solve, inner, transpose), functools.partial(*product)
        )(rhs)


class _Small:
    """The system in x and the multipliers that are kept."""

    def __init__(self, F: Any, system: System) -> None:
        self.n = n = F.A.shape[1]
        primal, dual = jnp.split(system.unit, [n])
        (a_x, a), (self.b_x, b) = (jnp.split(m.eigenvalues(), [n]) for m in (system.A, system.B))
        self.turn = system.B.between(n, system.B.blocks.count).turn
        self.rows = rows = jax.vmap(self.turn, 1, 1)(dual[:, None] * F.A * primal[None, :])
        stiffness = jnp.nan_to_num(b * jnp.sum(rows * rows, axis=1) / a)
        self.kept = kept = lax.top_k(stiffness, n)[1]
        # Where multipliers are not unique, more than n rows are stiff. Refinement undoes the floor.
        self.inverse = (1 / jnp.maximum(a, epsilon(a) ** 0.5 * b)).at[kept].set(0)
        self.weights = b * self.inverse

        schur = dot(rows.T, self.weights[:, None] * rows)
        if F.P is not None:
            schur += primal[:, None] * F.P * primal[None, :]
        self.jacobian = Dense(
            jnp.block([[schur, rows[kept].T], [-rows[kept], jnp.zeros_like(schur)]])
        )
        A, B = (
            BlockDiagonal.diagonal(jnp.append(*own))
            for own in ((a_x, a[kept]), (self.b_x, b[kept]))
        )
        self.system = System(A, B, jnp.ones(2 * n, a.dtype))

    def solve(self, inner: _Solve, transpose: bool, rhs: Vector) -> Vector:
        top, r = rhs[: self.n], self.turn(rhs[self.n :])
        if transpose:
            top += dot(self.weights * r, self.rows)
        else:
            top -= self.b_x * dot(self.inverse * r, self.rows)
        dx, kept = jnp.split(inner(jnp.append(top, r[self.kept])), 2)
        if transpose:
            dz = self.inverse * (r - dot(self.rows, self.b_x * dx))
        else:
            dz = self.inverse * r + self.weights * dot(self.rows, dx)
        return jnp.append(dx, self.turn(dz.at[self.kept].set(kept), back=True))


def _refined(once: _Solve, product: _Solve) -> _Solve:
    """`once`, and one step of iterative refinement."""

    def solve(rhs: Vector) -> Vector:
        return lax.fori_loop(0, 2, lambda _, v: v + once(rhs - product(v)), jnp.zeros_like(rhs))

    return solve
