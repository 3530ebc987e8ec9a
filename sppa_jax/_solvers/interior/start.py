"""The first point of the path: beside the origin, or beside a start that the caller gives."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.problem import DataNorms, ScaledProblem
from ..._core.scaling import intercept
from ..._core.search import backtrack, ever_shorter
from ..._sets.nesterov_todd import enter
from ..._util.arrays import Scalar, Vector, all_finite, epsilon
from .path import PathPoint

_GROWTH = 100  # the most by which F at the first point may exceed F at the start
_TRIALS = 20  # of the search for such a point
# Where y is far inside the cone, as at a loose bound, s starts this share as far in, and x less.
_DEPTH_SHARE = 0.1
# A start with the relative residual ρ gets μ = WARM_MU·ρ^WARM_POWER. With less, a change of the
# active set takes short steps. From WARM_REACH on, the origin is the safer start. These took the
# fewest steps on control loops and random programs, without costing any start two steps.
WARM_MU, WARM_POWER, WARM_REACH = 0.15, 0.65, 0.3


def cold_point(problem: ScaledProblem) -> PathPoint:
    """A point beside the origin, or for a nonlinear F the start, as far in as the data's size."""
    F, geometry, x, y = problem.F, problem.given.geometry, problem.here.x, problem.here.y
    if F.affine:
        x, y = geometry.origin, intercept(F, problem.jacobian, x, y)
    else:
        one = jnp.ones((), x.dtype)
        x = geometry.project(x)
        start = problem.given.at(x + jnp.where(all_finite(y), 0, enter(geometry, x, one, one)[0]))
        x, y, problem = start.x, start.y, ScaledProblem.afresh(problem.given, start)
    scale, geometry = problem.scale, problem.geometry
    size = DataNorms.of(geometry, y / scale).size
    stretch = jnp.maximum(_DEPTH_SHARE * geometry.depth(y / scale) / size, 1)
    stretch = jnp.where(jnp.isinf(geometry.upper), stretch, 1)
    move, slack = enter(geometry, x * scale, size / stretch, size**2)

    def inside(length: Scalar | int) -> tuple[Array, tuple[Vector, Vector]]:
        there = x + length * move / scale
        value = F(there)
        tame = jnp.abs(value / scale) <= _GROWTH * jnp.max(jnp.abs(y / scale), initial=size)
        return jnp.all(tame), (there, value)

    # An F that grows fast, as exp(x) does, would take a step for each factor of e to come back.
    _, first = inside(1) if F.affine else backtrack(inside, ever_shorter, _TRIALS, x.dtype)
    return PathPoint(*first, slack * scale[None], jnp.zeros_like(size))


def warm_point(problem: ScaledProblem) -> tuple[PathPoint, Bool[Array, ""], Scalar]:
    """A centred point beside x, whether it is worth having, and the relative residual of x."""
    geometry, scale, size = problem.geometry, problem.scale, problem.data.size
    level = jnp.maximum(jnp.max(jnp.abs(problem.natural)) / size, epsilon(size))
    mu = size * WARM_MU * level**WARM_POWER
    x, s = geometry.centred(problem.x, problem.y, mu)
    x, s = x / scale, s * scale
    return PathPoint(x, problem.F(x), s[None], jnp.zeros_like(size)), level < WARM_REACH, level
