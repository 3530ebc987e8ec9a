"""What the paper's three methods share: its tolerance, and how they give up."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._core.method import RUNNING, S, Solver, W
from ..._core.problem import Problem
from ..._results.solution import Status
from ..._sets import Geometry
from ..._util.arrays import Flag, Vector, all_finite


class Published(Solver[Problem, S, W]):
    """A method for cones that stops on the absolute residual, and never scales or restarts."""

    default_tol: ClassVar[float | None] = 1e-6

    def check_set(self, geometry: Geometry) -> None:
        geometry.require_second_order(type(self).__name__)


def failure(value: Vector, stuck: Flag) -> Int[Array, ""]:
    """`NONFINITE` if the `value` of the method's equation is not finite, `STALLED` if `stuck`.

    A singular Newton matrix counts as stuck, since nothing is wrong with F or the data.
    """
    return jnp.where(all_finite(value), jnp.where(stuck, Status.STALLED, RUNNING), Status.NONFINITE)
