"""The one Newton step, on x = P_μ(x − w·(F(x) + δ·(x − x₀))). A method chooses μ, δ and w.

With D the derivative of P_μ, it solves (I − D + w·D(J + δ)) dx = −(x − P_μ).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linear import System
from .._util.arrays import Flag, PerBlock, Scalar, Vector, epsilon, norm
from .problem import ScaledProblem


class Newton(NamedTuple):
    """The linearised equation, `system`·dx = −`phi`."""

    system: System
    phi: Vector
    resting: Bool[Array, " n"]  # the variables that are clearly at a bound or the apex

    @staticmethod
    def of(
        problem: ScaledProblem,
        y: Vector,
        mu: Scalar | None,
        delta: Array | float,
        weight: Array | float = 1,
        careful: Flag = True,
    ) -> "Newton":
        """`y` holds the weight and any pull already. `delta` and `weight` may differ by block."""
        D, E = problem.geometry.derivative(problem.x, y, mu)
        B = D.times(weight)
        A = E.map(jnp.add, B.times(delta))
        phi = problem.geometry.natural_map(problem.x, y, mu)
        return Newton(problem.system(A, B, careful), phi, problem.geometry.resting(D))

    def solve(self, problem: ScaledProblem) -> Vector:
        return problem.jacobian.solve(self.system, jnp.where(problem.active, -self.phi, 0))

    def move(self, problem: ScaledProblem, dx: Vector) -> Vector:
        """dx in the caller's units. Newton's method only nears a bound, so this goes there."""
        # Outside a box, the bound that holds x need not be the one that F pushes it to.
        beyond = problem.y - problem.natural if problem.geometry.bounded else problem.y
        to_rest = problem.given.geometry.rest(beyond) - problem.here.x
        return jnp.where(self.resting, to_rest, dx / problem.scale)


class Progress(NamedTuple):
    """The residual without the blocks that are down to rounding, as a huge one would dominate."""

    noise: PerBlock
    unsettled: Bool[Array, " k"]
    residual: Scalar
    relative: Scalar  # to the size of x and of the data in those blocks, and at most 1

    @staticmethod
    def of(problem: ScaledProblem, noise: PerBlock, natural: Vector) -> "Progress":
        blocks, least = problem.blocks, jnp.finfo(noise.dtype).tiny / epsilon(noise)
        error = blocks.norm1(natural)
        unsettled = (error > noise) | jnp.all(error <= noise)
        residual = jnp.maximum(norm(jnp.where(blocks.spread(unsettled), natural, 0)), least)
        sizes = jnp.maximum(blocks.norm1(problem.x), problem.data.by_block)
        relative = jnp.minimum(1, residual / norm(jnp.where(unsettled, sizes, 0)))
        return Progress(noise, unsettled, residual, relative)

    def merit(self, problem: ScaledProblem, phi: Vector) -> Scalar:
        """‖phi‖ over the blocks where it is more than rounding."""
        blocks = problem.blocks
        counted = jnp.where(blocks.spread(blocks.norm1(phi) <= self.noise), 0, phi)
        return self.residual * jnp.sqrt(jnp.sum(jnp.square(counted / self.residual)))


class Rates(NamedTuple):
    """μ and δ fall with the residual r and its relative size ρ, for a superlinear rate.

    The defaults took the fewest steps on the families of benchmarks/robustness.py.
    """

    smoothing: Any = 0.3  # μ is this much of r,
    exponent: Any = 0.5  # times ρ to this power,
    extra_blocks: Any = 0  # over the root of the number of blocks plus this
    proximal: Any = 0.05  # δ is this much of ρ

    def mu(self, progress: Progress) -> Scalar:
        count = len(progress.noise) + self.extra_blocks
        return self.smoothing * progress.residual * progress.relative**self.exponent / count**0.5

    def delta(self, progress: Progress) -> Scalar:
        return jnp.maximum(self.proximal * progress.relative, least_shift(progress.noise))


# A problem with few blocks saves steps by less smoothing, as long as all goes well.
QUICK = Rates(extra_blocks=8)


def least_shift(like: Array) -> float:
    """The δ that makes a singular system of order 1 solvable, well clear of its rounding."""
    return epsilon(like) ** 0.8
