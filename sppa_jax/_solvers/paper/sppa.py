"""The paper's Algorithm 1: Newton's method on a sequence of penalty equations.

docs/paper.md says how the text is read where it leaves a choice.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._core.method import Examination
from ..._core.problem import Iterate, Problem
from ..._linear import System
from ..._sets import BlockDiagonal, Geometry, Spectrum
from ..._sets.lifting import ScalarFunction, lift, lift_derivative
from ..._util.arrays import Scalar, Vector, all_finite, is_concrete, norm
from ..._util.checks import check_between
from ...smoothing import _check, _power, _Smoothing, chks, softplus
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


class _Static(eqx.Module):
    """A function as a pytree without leaves. Unlike `jax.tree_util.Partial`, it hashes by value."""

    phi: _Smoothing = eqx.field(static=True)

    def __call__(self, mu: Array, t: Array) -> Array:
        return self.phi(mu, t)


def _as_pytree(smoothing: _Smoothing) -> _Smoothing:
    """A plain function is a leaf, which `jax.jit` would refuse. A module keeps its arrays."""
    is_function = callable(smoothing) and jax.tree_util.all_leaves([smoothing])
    return _Static(smoothing) if is_function else smoothing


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
        sigma: The power σ. Below 1, `alpha0=10 ** (6 * sigma)` saves steps, and `chks` needs
            that and `c2=0.1`.
        tau: How far below 0 a spectral value may lie for x to count as inside.
        smoothing: A smoothing `phi(mu, t)` of max(0, −t): a function or an equinox module.
    """

    alpha0: ArrayLike = 1e6
    mu0: ArrayLike = 1e-6
    c1: ArrayLike = 10
    c2: ArrayLike = 0.9
    sigma: ArrayLike = 1
    tau: ArrayLike = 1e-6
    smoothing: _Smoothing = eqx.field(default=softplus, converter=_as_pytree)

    default_steps: ClassVar[int] = _EQUATIONS * _STEPS_PER_EQUATION

    def __check_init__(self) -> None:
        check_between("alpha0", self.alpha0, 0)
        check_between("mu0", self.mu0, 0)
        check_between("c1", self.c1, 1)
        check_between("c2", self.c2, 0, 1)
        check_between("tau", self.tau, 0)
        _check(self.smoothing, self.sigma)
        if self._phi not in (softplus, chks):
            _check_sign(self._phi)

    @property
    def _phi(self) -> _Smoothing:
        """The smoothing as it was given."""
        return self.smoothing.phi if isinstance(self.smoothing, _Static) else self.smoothing

    def init(self, problem: Problem, x: Vector, y: Vector) -> _State:
        alpha, mu = jnp.asarray(self.alpha0, x.dtype), jnp.asarray(self.mu0, x.dtype)
        H = self._evaluate(problem, alpha, mu, x, y)
        return _State(x, y, _Equation(alpha, mu, jnp.int32(0), jnp.int32(0), H), jnp.array(False))

    def examine(self, problem: Problem, state: _State) -> tuple[Examination, _Equation]:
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
        # An α that has overflowed stalls the method, and is no fault of F.
        overflowed = jnp.isinf(equation.alpha)
        stuck = state.singular | overflowed | (equation.number >= _EQUATIONS)
        status = failure(jnp.where(overflowed, y, equation.H), stuck)
        return Examination(status, eligible=eligible), equation

    def step(self, problem: Problem, state: _State, work: _Equation) -> _State:
        alpha, mu = work.alpha, work.mu
        penalty, geometry = _power(self._phi, mu, self.sigma), problem.geometry
        sigma = jnp.asarray(self.sigma, mu.dtype)
        secant = _secant_ratio(penalty, sigma, geometry, state.x, state.y / alpha)
        slope = lift_derivative(penalty, geometry, state.x).map(jnp.multiply, secant)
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
        return y - alpha * lift(_power(self._phi, mu, self.sigma), problem.geometry, x)


def _secant_ratio(
    penalty: ScalarFunction, sigma: Scalar, geometry: Geometry, x: Vector, wanted: Vector
) -> BlockDiagonal:
    """The penalty's secant slope over its tangent slope, for σ < 1 and λ < 0. Elsewhere it is 1.

    There φ^σ is concave, so Newton's step overshoots into the cone, where the penalty is flat, and
    the iterates cycle. The secant ends where the penalty is `wanted`, r times its present value.
    Its ratio (1 − r)/(σ(1 − r^(1/σ))) tends to 1 with r, so convergence stays quadratic.
    """
    blocks, spectrum = geometry.blocks, Spectrum.of(geometry.blocks, x)
    head, along = blocks.head(wanted), blocks.sum(spectrum.direction * wanted)
    values = jnp.stack([spectrum.low, spectrum.high])
    r = jnp.maximum(jnp.stack([head - along, head + along]) / penalty(values), 0)
    ratio = jnp.expm1(jnp.log(r)) / (sigma * jnp.expm1(jnp.log(r) / sigma))
    low, high = jnp.where((sigma < 1) & (values < 0) & (r < 1), ratio, 1)
    return spectrum.operator(low, high, high)


def _check_sign(phi: _Smoothing) -> None:
    """Refuse a smoothing of max(0, t), or a negated one. Traced weights are not compared."""
    with jax.ensure_compile_time_eval():
        outside, inside = (jnp.asarray(phi(jnp.array(0.1), jnp.array(t))) for t in (-1.0, 1.0))
        if is_concrete(outside) and outside <= abs(inside):
            raise ValueError(
                "`smoothing` must be near max(0, −t), so near 1 at t = −1 and near 0 at t = 1, but "
                f"at mu = 0.1 it gives {outside:.3g} and {inside:.3g}. Check its signs."
            )
