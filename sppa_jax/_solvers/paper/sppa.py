"""The paper's Algorithm 1: Newton's method on a sequence of penalty equations.

docs/paper.md says how the text is read where it leaves a choice.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._arrays import Scalar, Vector, all_finite, norm
from ..._checks import check_between
from ..._core.method import Verdict
from ..._core.problem import Iterate, Problem
from ..._linear import System
from ..._sets import Spectrum
from ..._sets.lifting import lift, lift_derivative
from ...smoothing import _check, _power, softplus
from .base import Published, failure

_EQUATIONS = 100
_STEPS_PER_EQUATION = 50
_EQUATION_TOL = 1e-6


class _Equation(NamedTuple):
    """The penalty equation H(x) = F(x) − αΦ⁻(μ, x)^σ = 0 that is being solved."""

    alpha: Scalar
    mu: Scalar
    number: Int[Array, ""]
    steps: Int[Array, ""]  # spent on it so far
    H: Vector  # at the present x


class _State(Iterate):
    equation: _Equation
    singular: Bool[Array, ""]


class SPPA(Published[_State, _Equation]):
    """The smoothing power penalty algorithm of Nguyen, Alcantara, Hao and Chen (2024).

    It solves F(x) − αΦ⁻(μ, x)^σ = 0 by full Newton steps, tests the residual, changes α or μ, and
    repeats. It is `STALLED` after 100 equations or at a singular Newton matrix. The error is of
    order `tau`, so lower `tau` and `mu0` together with `tol`.

    Numeric parameters may be traced, so that `vmap` can sweep them.

    Attributes:
        alpha0: The first penalty weight α.
        mu0: The first width μ of the smoothing.
        c1: The factor, above 1, by which α grows while x is outside the cone. μ returns to `mu0`.
        c2: The factor, below 1, by which μ shrinks otherwise.
        sigma: The power σ.
        tau: How far below 0 a spectral value may lie for x to count as inside.
        smoothing: A smoothing `phi(mu, t)` of max(0, −t).
    """

    alpha0: ArrayLike = 1e6
    mu0: ArrayLike = 1e-6
    c1: ArrayLike = 10
    c2: ArrayLike = 0.9
    sigma: ArrayLike = 1
    tau: ArrayLike = 1e-6
    smoothing: Callable[[Array, Array], Array] = eqx.field(default=softplus)

    default_steps: ClassVar[int] = _EQUATIONS * _STEPS_PER_EQUATION

    def __check_init__(self) -> None:
        check_between("alpha0", self.alpha0, 0)
        check_between("mu0", self.mu0, 0)
        check_between("c1", self.c1, 1)
        check_between("c2", self.c2, 0, 1)
        check_between("tau", self.tau, 0)
        _check(self.smoothing, self.sigma)

    def init(self, problem: Problem, x: Vector, y: Vector) -> _State:
        problem.geometry.require_cone("SPPA")
        alpha, mu = jnp.asarray(self.alpha0, x.dtype), jnp.asarray(self.mu0, x.dtype)
        H = self._evaluate(problem, alpha, mu, x, y)
        return _State(x, y, _Equation(alpha, mu, jnp.int32(0), jnp.int32(0), H), jnp.array(False))

    def examine(self, problem: Problem, state: _State) -> tuple[Verdict, _Equation]:
        assert problem.tol is not None
        geometry, x, y = problem.geometry, state.x, state.y
        mu0, c1, c2 = (jnp.asarray(value, x.dtype) for value in (self.mu0, self.c1, self.c2))
        depth = jnp.where(geometry.interval_blocks, 0, -Spectrum.of(geometry.blocks, x).low)
        outside = jnp.max(depth) > self.tau
        # A tighter `tol` could never be met if the equations were still solved to 1e-6.
        tol = jnp.minimum(problem.tol, _EQUATION_TOL)

        def finished(equation: _Equation) -> Array:
            return (norm(equation.H) < tol) | (equation.steps >= _STEPS_PER_EQUATION)

        def following(equation: _Equation) -> _Equation:
            alpha = jnp.where(outside, c1 * equation.alpha, equation.alpha)
            mu = jnp.where(outside, mu0, jnp.maximum(c2 * equation.mu, jnp.finfo(x.dtype).tiny))
            H = self._evaluate(problem, alpha, mu, x, y)
            return _Equation(alpha, mu, equation.number + 1, jnp.int32(0), H)

        # x may already solve the next equation, so several can pass without a step.
        unsolved = geometry.residual(x, y) >= problem.tol
        equation = lax.while_loop(
            lambda equation: unsolved & finished(equation) & (equation.number < _EQUATIONS),
            following,
            state.equation,
        )
        eligible = finished(state.equation) | (state.equation.steps == 0)
        # An α that has overflowed is the method's own dead end, and no fault of F.
        overflowed = jnp.isinf(equation.alpha)
        stuck = state.singular | overflowed | (equation.number >= _EQUATIONS)
        return Verdict(
            failure(jnp.where(overflowed, y, equation.H), stuck), eligible=eligible
        ), equation

    def step(self, problem: Problem, state: _State, work: _Equation) -> _State:
        alpha, mu = work.alpha, work.mu
        slope = lift_derivative(_power(self.smoothing, mu, self.sigma), problem.geometry, state.x)
        system = System(
            slope.map(lambda s: -alpha * s), slope.map(jnp.ones_like), jnp.ones_like(state.x)
        )
        dx = problem.jacobian(state.x).solve(system, -work.H)
        singular = ~all_finite(dx)
        x = jnp.where(singular, state.x, state.x + dx)
        y = problem.F(x)
        H = self._evaluate(problem, alpha, mu, x, y)
        return _State(x, y, work._replace(steps=work.steps + 1, H=H), singular)

    def _evaluate(
        self, problem: Problem, alpha: Scalar, mu: Scalar, x: Vector, y: Vector
    ) -> Vector:
        return y - alpha * lift(_power(self.smoothing, mu, self.sigma), problem.geometry, x)
