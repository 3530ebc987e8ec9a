"""A primal-dual Newton step that stays inside the set, in the form of the smoothed one.

With a slack s inside the dual cone, it aims at σ times the present F(x) − s, and at
x ∘ s = σ·(their mean product)·e. It needs one solve, so a method can take it in place of
`Newton`'s on the same factorisation code.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._sets import Geometry
from .._sets.kinds.scaling import Slack, net
from .._sets.nesterov_todd import NesterovTodd, enter
from .._util.arrays import Scalar, Vector, select
from .newton import Newton, least_shift
from .problem import ScaledProblem

TO_BOUNDARY = 0.99  # the share of the way to the boundary that a step may go
# σ is the larger of these times (1 − the last step's length)², and times √min(1, 10ρ) for the
# relative residual ρ. They solved the most of benchmarks/equilibria.py's road networks.
_AFTER_SHORT_STEP, _FAR_FROM_SOLUTION = 0.8, 0.3
_ENTRY = 0.5  # the length that the move into the set counts as


class Aim(NamedTuple):
    """The right-hand sides of ds = J dx + `gain` and W²dx + ds = −`g`, and the duality gap."""

    gain: Vector
    g: Slack
    gap: Scalar


class Barrier(NamedTuple):
    """What a method carries from one step to the next, or a step's change of that."""

    slack: Slack  # in the caller's units
    length: Scalar  # of the last step, and 0 until x has entered the set

    @staticmethod
    def blank(geometry: Geometry) -> "Barrier":
        slack = jnp.zeros((1 + geometry.bounded, geometry.blocks.size), geometry.lower.dtype)
        return Barrier(slack, jnp.zeros((), slack.dtype))

    def no_aim(self) -> Aim:
        zeros = jnp.zeros_like(self.slack)
        return Aim(zeros[0], zeros, jnp.zeros_like(self.length))

    def newton(self, problem: ScaledProblem, relative: Scalar) -> tuple[Newton, Aim]:
        scaling = self._scaling(problem)
        far = _FAR_FROM_SOLUTION * jnp.sqrt(jnp.minimum(10 * relative, 1))
        sigma = jnp.maximum(_AFTER_SHORT_STEP * (1 - self.length) ** 2, far)
        g = scaling.correct(None, sigma * scaling.gap / scaling.degree.astype(far.dtype))
        gain = (1 - sigma) * self.mismatch(problem, problem.here.y)
        system, resting = problem.system(scaling.A, scaling.B), jnp.zeros(len(gain), bool)
        return Newton(system, scaling.weigh(net(g) + gain), resting), Aim(gain, g, scaling.gap)

    def direction(
        self, problem: ScaledProblem, dx: Vector, aim: Aim, margin: Scalar
    ) -> tuple[Vector, "Barrier"]:
        """The longest move of x and of the barrier. The first goes into the set, by `margin`."""
        ds, rate = self._scaling(problem).slack_step(dx, problem.mv(dx) + aim.gain, aim.g)
        length = TO_BOUNDARY / jnp.maximum(rate, TO_BOUNDARY)
        first = (
            *enter(problem.geometry, problem.x, margin, margin**2),
            jnp.full_like(length, _ENTRY),
        )
        dx, ds, length = select(self.length == 0, first, (length * dx, length * ds, length))
        return dx / problem.scale, Barrier(ds * problem.scale[None], length)

    def after(self, change: "Barrier", fraction: Scalar) -> "Barrier":
        return Barrier(self.slack + fraction * change.slack, fraction * change.length)

    def mismatch(self, problem: ScaledProblem, y: Vector) -> Vector:
        """F(x) − s, scaled. A fixed variable allows any F."""
        return jnp.where(problem.geometry.fixed, 0, (y - net(self.slack)) / problem.scale)

    def _scaling(self, problem: ScaledProblem) -> NesterovTodd:
        slack = self.slack / problem.scale[None]
        return NesterovTodd(problem.geometry, problem.x, slack, least_shift(slack))
