"""The one linear system that every method solves, and what a Jacobian must offer to solve it."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._sets import BlockDiagonal
from .._util.arrays import Vector
from .conjugate import is_positive

_PENALTY = 1e3  # κ of `is_convex` by products, whose number grows with its root
# A pivot, or the growth of one solution, can overstate the least singular value. So a system is
# trusted as regular only if that estimate is above this power of the cutoff.
REGULAR_POWER = 0.75


class System(eqx.Module):
    """The matrix A + B·SJS around a Jacobian J, with S = diag(`unit`).

    `A` and `B` are block diagonal, and `unit` = 1/√α is constant on each block. If `commuting`,
    they share a frame and are positive semidefinite with A + B definite, so the system is
    SJS + B⁻¹A in a form that stays bounded as B becomes singular.

    `careful` asks for the most reliable factorisation, and not the fastest. `sizes`
    are those of the unknowns, if known, by which a singular system is told from a regular one.
    """

    A: BlockDiagonal
    B: BlockDiagonal
    unit: Vector
    careful: Bool[Array, ""] | bool = True
    sizes: Vector | None = eqx.field(default=None, kw_only=True)
    commuting: bool = eqx.field(static=True, default=True)

    def carefully(self) -> "System":
        return dataclasses.replace(self, careful=True)

    def typical_sizes(self) -> Vector:
        """`sizes`, with the least in place of any that is not known."""
        if (sizes := self.sizes) is None:
            return jnp.ones_like(self.unit)
        least = jnp.min(sizes, where=sizes > 0, initial=jnp.max(sizes))
        return jnp.where(sizes > 0, sizes, jnp.where(least > 0, least, 1))

    def mv(self, jacobian: Callable[[Vector], Vector], v: Vector) -> Vector:
        """The product with v, given v ↦ Jv."""
        return self.A.mv(v) + self.B.mv(self.unit * jacobian(self.unit * v))

    def rmv(self, transposed: Callable[[Vector], Vector], v: Vector) -> Vector:
        """The transposed product with v, given v ↦ Jᵀv."""
        return self.A.mv(v) + self.unit * transposed(self.unit * self.B.mv(v))


class Jacobian(eqx.Module):
    """F′(x), held dense, sparse or as products. Nothing here is differentiated."""

    @abc.abstractmethod
    def mv(self, v: Vector) -> Vector:
        """Jv."""

    @abc.abstractmethod
    def rmv(self, v: Vector) -> Vector:
        """Jᵀv."""

    @abc.abstractmethod
    def diagonal(self) -> Vector:
        """|Jᵢᵢ|, or an estimate."""

    @abc.abstractmethod
    def largest_terms(self, v: Vector) -> Vector:
        """The largest |Jᵢⱼvⱼ| of each row i, or an estimate."""

    @abc.abstractmethod
    def magnitudes(self, v: Vector, transpose: bool = False) -> Vector:
        """|J|·|v|, or |J|ᵀ·|v|, or an estimate."""

    @abc.abstractmethod
    def factorise(self, system: System) -> Callable[[Vector], Vector]:
        """The solver of `system`, for any number of right-hand sides.

        Its result may be inexact, and is not finite if the factorisation broke down.
        """

    def solve(self, system: System, rhs: Vector) -> Vector:
        """`factorise(system)(rhs)`, which can be cheaper for a single right-hand side."""
        return self.factorise(system)(rhs)

    def shifted(self, system: System, shift: Vector) -> tuple["Jacobian", System]:
        """The system with SJS + diag(`shift`). Here each block takes the mean of its shifts."""
        A = system.A.map(jnp.add, system.B.times(system.B.blocks.mean(shift)))
        return self, dataclasses.replace(system, A=A)

    def is_convex(self, system: System, duals: int) -> Bool[Array, ""]:
        """Whether A + B½(H + κCᵀC)B½ is positive definite for a large κ, in a commuting `system`.

        SJS is [[0, C], [−Cᵀ, H]] with `duals` rows in C, and H is symmetric wherever B is not 0.
        """
        root, unit = system.B.root().mv, system.unit
        dual = np.arange(len(unit)) < duals

        def G(v: Vector) -> Vector:
            return root(unit * self.mv(unit * root(v)))

        def product(v: Vector) -> Vector:
            image = G(v)
            forces = G(jnp.where(dual, _PENALTY * image, 0)) if duals else 0
            return jnp.where(dual, 0, system.A.mv(v) + image - forces)

        start = np.where(dual, 0, np.random.default_rng(0).normal(size=len(dual)))
        return is_positive(product, jnp.asarray(start, unit.dtype))

    @abc.abstractmethod
    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        """Solve a commuting `system`, or its transpose, to full accuracy.

        The system has entries of order 1 and may be singular: singular values below `cutoff`
        count as zero, and the result is then a least-squares solution.
        """
