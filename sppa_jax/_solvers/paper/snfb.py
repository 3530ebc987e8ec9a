"""SNFB, a squared smoothing Newton method on the Fischer-Burmeister function.

With a slack s for F(x) and w = √(x² + s² + 2μ²e) in the Jordan algebra, it drives μ,
φ = x + s − w and F(x) − s to zero together. The slack is eliminated from the Newton system.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ..._core.method import Examination
from ..._core.problem import Iterate, Problem
from ..._core.search import backtrack
from ..._linear import System
from ..._sets import BlockDiagonal, Geometry, Spectrum
from ..._sets.spectral import jordan_product
from ..._util.arrays import Scalar, Vector, all_finite, norm, select
from ..._util.checks import check_between
from .base import Published, failure

_TRIALS = 50


class _Point(NamedTuple):
    x: Vector
    y: Vector  # F(x)
    slack: Vector
    mu: Scalar
    w: Vector
    error: Scalar  # ‖(μ, φ, F(x) − s)‖

    @staticmethod
    def at(geometry: Geometry, x: Vector, y: Vector, slack: Vector, mu: Scalar) -> "_Point":
        blocks = geometry.blocks
        squares = jordan_product(blocks, x, x) + jordan_product(blocks, slack, slack)
        # Rounding can take a spectral value of the squares below zero.
        w = Spectrum.of(blocks, squares).apply(lambda t: jnp.sqrt(jnp.maximum(t, 0) + 2 * mu**2))
        phi = jnp.where(geometry.interval_variables, slack, x + slack - w)
        return _Point(x, y, slack, mu, w, norm(jnp.concatenate([mu[None], phi, y - slack])))


class _State(Iterate):
    point: _Point
    stuck: Bool[Array, ""]


class SNFB(Published[_State, None]):
    """The paper's second baseline, after Chen, Sun and Sun (2003).

    The paper does not give its parameters, so these are our own and the step counts differ from
    the printed ones. It is `STALLED` when a line search fails or a Newton matrix is singular.

    Attributes:
        mu0: The first width μ of the smoothing.
        gamma: A step aims μ at `gamma`·`mu0`·min(1, squared error). Needs `gamma`·`mu0` < 1.
        delta: The factor by which the line search shortens a step.
        sigma: The fraction of the predicted decrease that the line search asks for.
    """

    mu0: ArrayLike = 1.0
    gamma: ArrayLike = 0.2
    delta: ArrayLike = 0.5
    sigma: ArrayLike = 1e-4

    default_steps: ClassVar[int] = 100

    def __check_init__(self) -> None:
        check_between("mu0", self.mu0, 0)
        check_between("gamma", self.gamma, 0, 1)
        check_between("gamma * mu0", self.gamma * self.mu0, 0, 1)
        check_between("delta", self.delta, 0, 1)
        check_between("sigma", self.sigma, 0, 0.5)

    def init(self, problem: Problem, x: Vector, y: Vector) -> _State:
        point = _Point.at(problem.geometry, x, y, y, jnp.asarray(self.mu0, x.dtype))
        return _State(x, y, point, jnp.array(False))

    def examine(self, problem: Problem, state: _State) -> tuple[Examination, None]:
        return Examination(failure=failure(state.y, state.stuck)), None

    def step(self, problem: Problem, state: _State, work: None) -> _State:
        geometry, here, dtype = problem.geometry, state.point, state.x.dtype
        x, y, slack, mu, w, error = here
        aim, delta = jnp.asarray(self.gamma * self.mu0, dtype), jnp.asarray(self.delta, dtype)
        dmu = aim * jnp.minimum(1, error) ** 2 - mu

        def arrow(z: Vector, if_free: int) -> BlockDiagonal:
            z = jnp.where(geometry.interval_variables, if_free, z)
            return Spectrum.of(geometry.blocks, z).arrow()

        # The linearised φ = 0 times w: (w − x) ∘ dx + (w − s) ∘ ds = 2μ·dμ·e − w ∘ φ.
        A, B = arrow(w - x, if_free=0), arrow(w - slack, if_free=1)
        rhs = 2 * mu * dmu * geometry.identity() - jordan_product(geometry.blocks, w, x + slack - w)
        rhs = jnp.where(geometry.interval_variables, -slack, rhs) - B.mv(y - slack)
        jacobian = problem.jacobian(x)
        dx = jacobian.solve(System(A, B, jnp.ones_like(x), commuting=False), rhs)
        ds = jacobian.mv(dx) + y - slack
        singular = ~all_finite(dx)
        moot = singular | jnp.logical_not(problem.active)

        def trial(length: Scalar) -> tuple[Array, _Point]:
            moved = x + length * dx
            point = _Point.at(
                geometry, moved, problem.F(moved), slack + length * ds, mu + length * dmu
            )
            allowed = jnp.sqrt(1 - 2 * self.sigma * (1 - aim) * length) * error
            return moot | (point.error <= allowed), point

        found, point = backtrack(trial, lambda i: delta**i, _TRIALS, dtype)
        stuck = singular | ~found
        point = select(stuck, here, point)
        return _State(point.x, point.y, point, stuck)
