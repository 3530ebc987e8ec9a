"""When an attempt of the default solver counts as stuck."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.newton import Progress
from ..._core.problem import Iterate, ScaledProblem
from ..._util.arrays import Flag, Scalar, Vector, epsilon
from .restarts import Attempt

GAIN = 0.8  # the fall in the residual that counts as progress
_GAIN_ADRIFT = 0.25  # the same while x grows, as a nonlinear F may merely fade with the distance
_DRIFT = 1.001  # the rise in x that counts as growing,
_STEADY = 0.95  # if it is this much of the rise before: on the way to a root, steps shrink
_GROWTH = 1.5  # the rise that counts as running off
_NEAR = 1e-2  # the relative residual of a point near a solution or a ray


class Watchdog(NamedTuple):
    """An attempt's record of progress."""

    first: Scalar  # its first residual; infinite before its first step
    record: Scalar  # the residual at its last progress
    idle: Scalar  # steps since then
    rise: Scalar  # of the largest entry of x, in the step before the last

    @staticmethod
    def start(like: Vector) -> "Watchdog":
        inf = jnp.full((), jnp.inf, like.dtype)
        return Watchdog(inf, inf, *[jnp.zeros_like(inf)] * 2)

    def drift(self, x: Vector, previous: Vector) -> tuple["Watchdog", Array]:
        """Note the last step, and tell whether x is adrift."""
        size, before = jnp.max(jnp.abs(x)), jnp.max(jnp.abs(previous))
        adrift = (size > _DRIFT * before) & (size - before > _STEADY * self.rise)
        return self._replace(rise=size - before), adrift

    def note(self, progress: Progress, merit: Scalar, by_merit: Flag, adrift: Flag) -> "Watchdog":
        """Count the iterate, by its residual or else by the method's own `merit`."""
        residual = progress.residual
        first = jnp.where(jnp.isfinite(self.first), self.first, residual)
        # Shrinking towards x = 0 with no gain in relative accuracy is progress only for a while.
        floor = jnp.where(progress.relative > _NEAR, epsilon(first) * first, 0)
        standing = jnp.where(by_merit, merit, jnp.maximum(residual, floor))
        progressed = standing < jnp.where(adrift, _GAIN_ADRIFT, GAIN) * self.record
        record = jnp.where(progressed | adrift, jnp.minimum(standing, self.record), self.record)
        return Watchdog(first, record, jnp.where(progressed, 0, self.idle + 1), self.rise)

    def excuse(
        self, problem: ScaledProblem, progress: Progress, plan: Attempt, new: Iterate
    ) -> "Watchdog":
        """Take back the count for a step to `new`, if that shows x to be on its way."""
        before, after = (jnp.sum(jnp.abs(x)) for x in (problem.x, problem.view(new)[0]))
        # An x that runs off may be heading for a certificate.
        running = problem.F.affine & (after > _GROWTH * before) & (progress.relative < _NEAR)
        # Along a chain, as of periods, the active set changes by a link or two in each step.
        advancing = (after > before) & (progress.residual < self.first)
        share = jnp.where(running, 1, jnp.where(advancing, plan.lenience, 0))
        resolved = problem.scaling.resolves(problem.given, problem.here.x)
        return self._replace(idle=self.idle - jnp.where(resolved, share, 0))
