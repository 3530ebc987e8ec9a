"""How near a point is to a solution: its infeasibility and its duality gap."""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._util.arrays import Flag, PerBlock, Scalar, epsilon
from .problem import ScaledProblem
from .standard import Standard

FLOOR = 1e-3  # terms so small beside the data set no standard of their own
CANCELLATION = 100  # the most by which an objective's terms may count for more than their sum
DUST = 2e-14  # entries of b below this are what a modelling tool's arithmetic leaves of a zero


class Optimality(Standard):
    """The optimality conditions of a program, whose primal variables come first."""

    @property
    @abc.abstractmethod
    def variables(self) -> int: ...

    @abc.abstractmethod
    def own_error(self, problem: ScaledProblem, violation: PerBlock) -> tuple[Scalar, Scalar]:
        """The rows' relative violation, and the size of b beside all the data."""

    @abc.abstractmethod
    def without_objective(self, drop: Flag) -> Self | None:
        """A quadratic program itself, without its objective if `drop`."""


def parts(problem: ScaledProblem) -> np.ndarray:
    """Masks of the groups of variables that can each be a certificate alone."""
    if not isinstance(problem.F, Optimality):
        return np.ones((1, problem.blocks.size), bool)
    primal = np.arange(problem.blocks.size) < problem.F.variables
    return np.stack([~primal, primal])


class Errors(NamedTuple):
    """Relative errors, weighted so that one tolerance serves them all."""

    infeasibility: Scalar  # with a floor that the largest data set
    own: Scalar  # of a program's rows and objective, by a standard that ignores loose bounds
    gap: Scalar


def errors(problem: ScaledProblem) -> Errors:
    """How far x and F(x) are from their cones, and the duality gap, in relative terms.

    The gap counts each violation times its multiplier, which is what it can take off an objective.
    """
    F, size = problem.F, problem.data.size
    floor = FLOOR * size
    x, y = problem.x / floor, problem.y / floor
    of_x, of_y, gaps = problem.geometry.scaled(jnp.full_like(x, 1 / floor)).violations(x, y)
    infeasibility = (of_x + of_y) * floor / jnp.clip(problem.block_terms(), floor, size)

    gap = jnp.sum(gaps)
    # An x that drifts along a ray of solutions has huge terms that cancel. They set no standard.
    terms = problem.offset / floor * x
    net = sum(jnp.abs(jnp.sum(jnp.where(part, terms, 0))) for part in parts(problem))
    gross, own, share = jnp.sum(jnp.abs(terms)), jnp.zeros_like(size), 1
    if isinstance(F, Optimality):
        own, share = F.own_error(problem, of_y * floor)
        # The rounding of those terms counts as error in the objective.
        own = jnp.maximum(own, (gap + epsilon(x) * gross) / (net + share * _least_objective(x)))
        own /= own_slack(x)
    value = jnp.minimum(gross, CANCELLATION * (net + share * FLOOR**-2))
    return Errors(jnp.max(infeasibility), own, gap / (share + value))


def _least_objective(like: Array) -> float:
    """The size below which an objective counts as zero, in units of FLOOR²·‖b‖·‖c‖."""
    return FLOOR**-2 if like.dtype == jnp.float32 else 1


def own_slack(like: Array) -> int:
    """How much looser a program's own standard is than the others."""
    return 10 if like.dtype == jnp.float32 else 100
