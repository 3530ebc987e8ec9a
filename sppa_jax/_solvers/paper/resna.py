"""ReSNA, the regularised smoothing Newton method of Hayashi, Yamashita and Fukushima (2005).

With a slack s for F(x), it drives H = (x − P_μ(x − s), F(x) + εx − s) to zero while μ and ε fall.
The slack is eliminated from the Newton system, which leaves it n × n.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._core.method import Examination
from ..._core.problem import Iterate, Problem
from ..._core.search import backtrack
from ..._linear import System
from ..._sets import Geometry, Spectrum
from ..._util.arrays import Scalar, Vector, all_finite, norm, select
from ..._util.checks import check_between
from .base import Published, failure

_STAGES = 50
_STEPS_PER_STAGE = 50
_TRIALS = 51


class _Point(NamedTuple):
    x: Vector
    y: Vector  # F(x)
    slack: Vector

    def equations(self, geometry: Geometry, mu: Scalar | None, epsilon: ArrayLike) -> Array:
        """The two halves of H, as rows."""
        natural = geometry.natural_map(self.x, self.slack, mu)
        return jnp.stack([natural, self.y + epsilon * self.x - self.slack])

    def error(self, geometry: Geometry, mu: Scalar | None = None, epsilon: ArrayLike = 0) -> Scalar:
        return norm(self.equations(geometry, mu, epsilon).ravel())


class _Stage(NamedTuple):
    """Newton steps with μ and ε fixed, until ‖H‖ ≤ `target`."""

    mu: Scalar
    epsilon: Scalar
    target: Scalar
    ceiling: Scalar  # on μ and ε, falling geometrically
    number: Int[Array, ""]
    steps: Int[Array, ""]


class _State(Iterate):
    slack: Vector
    stage: _Stage
    singular: Bool[Array, ""]


class ReSNA(Published[_State, None]):
    """The paper's first baseline: a smoothing Newton method with regularisation.

    It tests the residual after each stage, and is `STALLED` after 50 stages, after 50 steps in
    one, or at a singular Newton matrix.

    Attributes:
        eta: The factor by which the accuracy asked of a stage tightens.
        eta_bar: The factor by which the ceiling on μ and ε falls.
        rho: The factor by which the line search shortens a step.
        sigma: The fraction of the predicted decrease that the line search asks for.
        kappa: μ and ε are at most `kappa` times the squared residual.
    """

    eta: ArrayLike = 0.01
    eta_bar: ArrayLike = 0.001
    rho: ArrayLike = 0.5
    sigma: ArrayLike = 0.4
    kappa: ArrayLike = 0.01

    default_steps: ClassVar[int] = _STAGES * _STEPS_PER_STAGE

    def __check_init__(self) -> None:
        check_between("eta", self.eta, 0, 1)
        check_between("eta_bar", self.eta_bar, 0, 1)
        check_between("rho", self.rho, 0, 1)
        check_between("sigma", self.sigma, 0, 0.5)
        check_between("kappa", self.kappa, 0)

    def init(self, problem: Problem, x: Vector, y: Vector) -> _State:
        point = _Point(x, y, y)
        error = point.error(problem.geometry)
        target = point.error(problem.geometry, error, error)
        stage = _Stage(error, error, target, error, jnp.int32(0), jnp.int32(0))
        return _State(*point, stage, jnp.array(False))

    def examine(self, problem: Problem, state: _State) -> tuple[Examination, None]:
        stage = state.stage
        stuck = state.singular | (stage.number >= _STAGES) | (stage.steps >= _STEPS_PER_STAGE)
        return Examination(failure(state.y, stuck), eligible=stage.steps == 0), None

    def step(self, problem: Problem, state: _State, work: None) -> _State:
        geometry, stage, dtype = problem.geometry, state.stage, state.x.dtype
        here = _Point(state.x, state.y, state.slack)
        H = here.equations(geometry, stage.mu, stage.epsilon)
        jacobian = problem.jacobian(here.x)
        D, E = geometry.derivative(here.x, here.slack, stage.mu)
        system = System(E.map(lambda e, d: e + stage.epsilon * d, D), D, jnp.ones_like(here.x))
        dx = jacobian.solve(system, -H[0] - D.mv(H[1]))
        ds = jacobian.mv(dx) + stage.epsilon * dx + H[1]
        singular = ~all_finite(dx)
        moot = singular | jnp.logical_not(problem.active)
        before = norm(H.ravel())

        def trial(length: Scalar) -> tuple[Array, tuple[_Point, Scalar]]:
            x = here.x + length * dx
            point = _Point(x, problem.F(x), here.slack + length * ds)
            error = point.error(geometry, stage.mu, stage.epsilon)
            decreased = error <= jnp.sqrt(1 - 2 * self.sigma * length) * before
            return moot | decreased | ((length == 1) & (error <= stage.target)), (point, error)

        rho = jnp.asarray(self.rho, dtype)
        _, (point, error) = backtrack(trial, lambda i: rho**i, _TRIALS, dtype)
        point = select(singular, here, point)
        continued = stage._replace(steps=stage.steps + 1)
        stage = select(error <= stage.target, self._following(geometry, stage, point), continued)
        return _State(*point, stage, singular)

    def _following(self, geometry: Geometry, stage: _Stage, point: _Point) -> _Stage:
        dtype = point.x.dtype
        eta, eta_bar, kappa = (jnp.asarray(v, dtype) for v in (self.eta, self.eta_bar, self.kappa))
        error, ceiling = point.error(geometry), eta_bar * stage.ceiling
        epsilon = jnp.minimum(kappa * error**2, ceiling)

        # Near the end μ stays well below the distance to the nearest kink, for a quadratic rate.
        spectrum = Spectrum.of(geometry.blocks, point.x - point.slack)
        distances = jnp.abs(jnp.stack([spectrum.low, spectrum.high]))
        kinks = (distances > 0) & ~geometry.interval_blocks[None, :]
        nearest = jnp.min(distances, where=kinks, initial=jnp.inf)
        mu = jnp.where(error < 0.5, jnp.fmin(epsilon, nearest * jnp.sqrt(error) / 2), epsilon)
        mu = jnp.maximum(mu, jnp.finfo(dtype).tiny)
        return _Stage(mu, epsilon, eta * stage.target, ceiling, stage.number + 1, jnp.int32(0))
