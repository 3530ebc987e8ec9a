"""One step along the central path: Mehrotra's predictor-corrector with Nesterov-Todd scaling.

The iterate is x and a slack s, both inside the cone, and s tends to y = F(x). The scaling W is the
one with Wx = W⁻¹s = λ. A step aims at λ ∘ λ = σμe and at σ times the present y − s:

    ds = J dx + (1 − σ)(y − s),    W²dx + ds = −g,    g = s + W(λ \\ (second-order term − σμe)).

An infeasible problem has no such path, and the steps get short or x runs off. For an affine F on a
cone it then moves to the homogeneous embedding of Andersen and Ye, which adds the pair τ, κ:

    s = Mx + qτ,    κ = −xᵀMx/τ − qᵀx.

That always has a path, at the price of a third solve. Dividing by τ after each step keeps τ = 1,
so x is still an iterate of the problem itself, and runs off along a certificate if there is no
solution. Where rounding stops its growth, plain steps take over again and sharpen its direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.barrier import TO_BOUNDARY
from ..._core.problem import ScaledProblem
from ..._core.search import backtrack, ever_shorter
from ..._lanes import when
from ..._sets.kinds.scaling import Slack, net
from ..._sets.nesterov_todd import NesterovTodd
from ..._util.arrays import Flag, Scalar, Vector, all_finite, norm

Solve = Callable[[Vector], Vector]

# The embedding begins after a step shorter than this, or one that is so many times as large as x.
SHORT_STEP, _DIVERGING = 0.1, 10
_NO_STEP = 1e-4  # a shorter step counts as none
_TRIALS = 15  # of the line search for a nonlinear F


class PathPoint(NamedTuple):
    """An iterate. `s` is zero on free variables. `kappa` is 0 before the embedding, −1 after."""

    x: Vector
    y: Vector
    s: Slack
    kappa: Scalar

    def scaled(self, scale: Vector) -> "PathPoint":
        return PathPoint(self.x * scale, self.y / scale, self.s / scale[None], self.kappa)


class Path:
    """The equations of the path, linearised at `point`. They work in the variables √α·x, F/√α."""

    def __init__(
        self, problem: ScaledProblem, point: PathPoint, shift: Scalar, careful: Flag
    ) -> None:
        self.problem, self.point = problem, point.scaled(problem.scale)
        # The shift serves redundant equations.
        self.scaling = NesterovTodd(problem.geometry, self.point.x, self.point.s, shift)
        self.system = problem.system(self.scaling.A, self.scaling.B, careful)

    def predictor_residual(self) -> Vector:
        return self.scaling.weigh(self.point.y)

    def ray(self, solve: Solve, active: Flag) -> Vector:
        """The direction in which x runs off, by a step of inverse iteration with J + W².

        That direction is nearly a null vector, so the step removes the bounded part of x.
        """
        x = self.point.x / jnp.max(jnp.abs(self.point.x))
        return solve(jnp.where(active, self.scaling.weigh(x), 0))

    def follow(
        self, solve: Solve, predictor: Vector, active: Flag
    ) -> tuple[PathPoint, Bool[Array, ""]]:
        """The next iterate, and whether there is one. `predictor` undoes `predictor_residual`."""
        x, y, s, mark = self.point
        scaling, embedded, kappa = self.scaling, active & (mark > 0), jnp.maximum(mark, 0)
        mu = (scaling.gap + kappa) / (scaling.degree + embedded.astype(x.dtype))
        embed = self._embedding(solve, embedded)

        u, dtau, dkappa = embed(predictor, kappa, 1)
        rate, second = scaling.predict(u + dtau * x)
        sigma = (1 - 1 / jnp.maximum(self._rate(rate, dtau, dkappa), 1)) ** 3

        g, gain = scaling.correct(second, sigma * mu), (1 - sigma) * (y - net(s))
        u = solve(jnp.where(active, -scaling.weigh(net(g) + gain), 0))
        u, dtau, dkappa = embed(u, kappa + dtau * dkappa - sigma * mu, 1 - sigma)
        dx = u + dtau * x
        linear = self.problem.mv(u) + dtau * y + gain
        ds, rate = scaling.slack_step(dx, linear, g)
        longest = TO_BOUNDARY / jnp.maximum(self._rate(rate, dtau, dkappa), TO_BOUNDARY)

        def at(length: Scalar) -> PathPoint:
            tau = 1 + length * dtau
            there = (x + length * dx) / tau / self.problem.scale
            slack = (s + length * ds) / tau * self.problem.scale[None]
            return PathPoint(there, self.problem.F(there), slack, (kappa + length * dkappa) / tau)

        if not self.problem.F.affine:
            return self._search(lambda fraction: at(fraction * longest), active)
        new = at(longest)
        diverging = jnp.max(jnp.abs(longest * dx)) > _DIVERGING * jnp.max(jnp.abs(x))
        switch = (mark == 0) & (mu > 0) & ((longest < SHORT_STEP) | diverging)
        switch &= not self.problem.geometry.bounded
        moved = all_finite(new.y - net(new.s)) & (switch | (longest > _NO_STEP))
        mark = jnp.where(switch, mu, jnp.where(embedded, new.kappa, mark))
        return new._replace(kappa=mark), moved

    def _embedding(
        self, solve: Solve, embedded: Flag
    ) -> Callable[[Vector, Scalar, Scalar | int], tuple[Vector, Scalar, Scalar]]:
        """A function that turns the step u at fixed τ into dx − x·dτ, dτ and dκ.

        The first is u − v·dτ, where v = x + (J + W²)⁻¹q, and the equation for κ gives dτ. That sum
        cancels near a solution, so v is found as (J + W²)⁻¹(y + s).
        """
        x, y, s, kappa = self.point
        v = slope = jnp.zeros_like(x)

        def column() -> tuple[Vector, Vector]:
            rhs = jnp.where(embedded, self.scaling.weigh(y + net(s)), 0)
            return solve(rhs), y + self.problem.rmv(x)

        if self.problem.F.affine and not self.problem.geometry.bounded:
            v, slope = when(jnp.asarray(embedded), column, (v, slope))
        gap = jnp.sum(x * y)

        def embed(u: Vector, g: Scalar, share: Scalar | int) -> tuple[Vector, Scalar, Scalar]:
            dtau = jnp.sum(slope * u) + share * (gap + kappa) - g
            dtau = jnp.where(embedded, dtau / (kappa - gap + jnp.sum(slope * v)), 0)
            return u - dtau * v, dtau, jnp.where(embedded, -g - kappa * dtau, 0)

        return embed

    def _rate(self, of_cones: Scalar, dtau: Scalar, dkappa: Scalar) -> Scalar:
        """The reciprocal of the step length at which the iterate meets the boundary."""
        kappa = jnp.where(self.point.kappa > 0, self.point.kappa, 1)
        return jnp.maximum(of_cones, -jnp.minimum(dtau, dkappa / kappa))

    def _search(
        self, at: Callable[[Scalar], PathPoint], active: Flag
    ) -> tuple[PathPoint, Bool[Array, ""]]:
        """Shorten the step until the curvature of F no longer undoes it."""
        geometry, scale = self.problem.geometry, self.problem.scale

        def merit(point: PathPoint) -> Scalar:
            gap = NesterovTodd(geometry, point.x, point.s, 0).gap
            return norm(jnp.where(geometry.fixed, 0, point.y - net(point.s))) + jnp.sqrt(gap)

        def trial(fraction: Scalar) -> tuple[Array, PathPoint]:
            new = at(fraction)
            return (merit(new.scaled(scale)) < merit(self.point)) | jnp.logical_not(active), new

        found, new = backtrack(trial, ever_shorter, _TRIALS, self.point.x.dtype)
        return new, found
