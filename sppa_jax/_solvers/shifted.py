"""The default solver: the paper's penalty equation, shifted by a multiplier estimate.

F(x) − αΦ⁻(μ, x − F(x)/α) = 0 is the same as x = P_μ(x − F(x)/α). It is exact at μ = 0 for every
α, so α need not grow and carries each block's scale instead. docs/method.md has the details.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._arrays import PerBlock, Scalar, Vector, all_finite, epsilon, norm
from .._core import accuracy
from .._core.certificate import Ray, is_far
from .._core.driver import RUNNING, Problem, Solver, State, Verdict
from .._core.search import backtrack, ever_shorter
from .._lanes import rarely
from .._linear import Jacobian, System, block_scales, by_variable
from .._sets import Geometry
from .._solution import Status
from . import recovery

_EXPLOSION = 100  # the most that one step may multiply the size of F by


class ShiftedState(State):
    scale: PerBlock  # √α; 0 where no scale is known yet
    data: accuracy.DataNorms  # as last measured
    mu: Scalar
    reference: Scalar  # the decaying maximum that the line search must stay below
    attempt: Int[Array, ""]
    first: Scalar  # the attempt's first residual; infinite before its first step
    record: Scalar  # the residual at its last progress
    idle: Scalar  # steps since then
    data_norm: Scalar  # the size of the data at the start of the solve


class ShiftedWork(NamedTuple):
    """The iterate in scaled variables, as the test of success saw it."""

    jacobian: Jacobian
    block_scale: PerBlock
    scale: Vector
    geometry: Geometry
    x: Vector
    y: Vector
    natural: Vector
    unsettled: Bool[Array, " n"]  # the blocks whose residual is more than rounding
    terms: PerBlock
    noise: PerBlock
    data: accuracy.DataNorms
    resolved: Bool[Array, ""]


class Newton(NamedTuple):
    """The linearised equation, `system`·dx = −`phi`."""

    system: System
    phi: Vector
    mu: Scalar
    residual: Scalar
    relative: Scalar


class ShiftedSPPA(Solver[ShiftedState, ShiftedWork]):
    """A smoothing Newton method that scales itself, and restarts when it stops making progress.

    Without a `tol` its test of success is relative. `linear` chooses how Newton systems are
    solved: "dense", "sparse", "krylov", or "auto" to go by the size and storage of F.
    """

    default_tol: ClassVar[float | None] = None
    default_steps: ClassVar[int] = 600

    def init(self, problem: Problem, x: Vector, y: Vector) -> ShiftedState:
        scale = jnp.zeros(problem.geometry.blocks.count, x.dtype)
        zero, inf = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
        data = accuracy.DataNorms(scale, zero, zero)
        if problem.F.affine:
            scale = _scales(problem, problem.jacobian(x), x, y)
            factor = by_variable(scale, problem.geometry.blocks)
            offset = problem.F._offset(x, y, y) / factor
            data = accuracy.DataNorms.of(problem.geometry.scaled(factor), offset)
        return ShiftedState(x, y, scale, data, inf, zero, jnp.int32(0), inf, inf, zero, zero)

    def examine(self, problem: Problem, state: ShiftedState) -> tuple[Verdict, ShiftedWork]:
        F, blocks = problem.F, problem.geometry.blocks
        jacobian = problem.jacobian(state.x)
        block_scale = state.scale if F.affine else _rescale(problem, state, jacobian)
        scale = by_variable(block_scale, blocks)
        geometry, x, y = problem.geometry.scaled(scale), state.x * scale, state.y / scale
        offset = F._offset(state.x, state.y, jacobian.mv(state.x)) / scale
        data = state.data if F.affine else accuracy.DataNorms.of(geometry, offset)

        natural = geometry.natural_map(x, y, problem.target_mu)
        error = blocks.norm1(natural)
        if problem.tol is None:
            # A free variable is no term of its own residual, and its scale may be a poor guess.
            counted = ~geometry.free | (F._scales is not None)
            terms = accuracy.term_sizes(jacobian, geometry, state.x, scale, counted)
        else:
            terms = blocks.sum(jnp.abs(x) + jnp.abs(y - offset))  # cheaper, and only steers μ
        noise = accuracy.rounding(geometry, x, y, terms)
        if problem.target_mu is not None:
            data = data._replace(largest=data.largest + problem.target_mu)
        eligible = resolved = accuracy.is_resolved(x, data)
        if problem.tol is None:
            allowed = accuracy.allowance(terms, noise, data)
            eligible &= jnp.all(error <= allowed)
            noise = jnp.minimum(noise, allowed)

        failure = jnp.where(state.attempt < recovery.ATTEMPT_COUNT, RUNNING, Status.STALLED)
        certificate = None
        if F.affine:

            def certify() -> tuple[Array, Vector]:
                ray = Ray.along(x, jacobian, offset, geometry, scale)
                return ray.proves(data, ~resolved | (state.attempt > 2)), ray.certificate(scale)

            nothing = jnp.array(False), jnp.zeros_like(x)
            proven, certificate = rarely(is_far(x, data), certify, nothing)
            failure = jnp.where(proven, Status.INFEASIBLE, failure)

        unsettled = blocks.spread((error > noise) | jnp.all(error <= noise))
        work = ShiftedWork(
            jacobian,
            block_scale,
            scale,
            geometry,
            x,
            y,
            natural,
            unsettled,
            terms,
            noise,
            data,
            resolved,
        )
        return Verdict(eligible, failure, certificate), work

    def step(self, problem: Problem, state: ShiftedState, work: ShiftedWork) -> ShiftedState:
        newton = self.prepare(problem, state, work)
        solve = functools.partial(work.jacobian.solve, newton.system)
        return self.advance(problem, state, work, newton, solve)

    def admits(self, problem: Problem, state: ShiftedState) -> Bool[Array, ""]:
        scale = by_variable(state.scale, problem.geometry.blocks)
        return accuracy.is_resolved(state.x * scale, state.data)

    def prepare(self, problem: Problem, state: ShiftedState, work: ShiftedWork) -> Newton:
        """Choose μ and δ, and linearise the smoothed equation."""
        geometry, blocks = work.geometry, work.geometry.blocks
        plan = recovery.constants(state.attempt, work.x)
        eps = epsilon(work.x)
        least = jnp.finfo(work.x.dtype).tiny / eps

        # Blocks that are down to rounding take no part, or a huge one would drown the others.
        residual = jnp.maximum(norm(jnp.where(work.unsettled, work.natural, 0)), least)
        sizes = jnp.maximum(blocks.norm1(work.x), work.data.by_block)
        size = norm(jnp.where(blocks.head(work.unsettled), sizes, 0))
        relative = jnp.minimum(1, residual / size)
        mu = (
            plan.smoothing
            * residual
            * relative**plan.mu_exponent
            / (blocks.count + plan.extra_blocks) ** 0.5
        )
        mu = jnp.maximum(jnp.minimum(mu, state.mu) if problem.F.affine else mu, least)
        mu = jnp.maximum(mu, jnp.where(plan.descent > 0, plan.descent * state.mu, 0))
        mu = mu if problem.target_mu is None else jnp.hypot(mu, problem.target_mu)
        proximal = jnp.maximum(plan.proximal * relative, eps**0.8)

        D, E = geometry.derivative(work.x, work.y, mu)
        A = E.map(lambda e, d: e + proximal * d, D)
        # Slow progress may be due to a false promise of symmetry.
        careful = (state.attempt > 0) | (problem.F._psd & (state.idle >= 3))
        system = System(A, D, 1 / work.scale, careful)
        return Newton(system, geometry.natural_map(work.x, work.y, mu), mu, residual, relative)

    def advance(
        self,
        problem: Problem,
        state: ShiftedState,
        work: ShiftedWork,
        newton: Newton,
        solve: Callable[[Vector], Vector],
    ) -> ShiftedState:
        """Search along the Newton direction, or start the next attempt if this one is stuck."""
        geometry, blocks, scale = work.geometry, work.geometry.blocks, work.scale
        plan = recovery.constants(state.attempt, work.x)
        dx = solve(jnp.where(problem.active, -newton.phi, 0)) / scale
        if problem.target_mu is None:
            bound = jnp.where(state.y > 0, problem.geometry.lower, problem.geometry.upper)
            bound = jnp.where(geometry.interval_variables, bound, 0)
            dx = jnp.where(accuracy.is_resting(newton.system.B), bound - state.x, dx)

        residual = newton.residual
        first = jnp.where(jnp.isfinite(state.first), state.first, residual)
        # Shrinking towards x = 0 with no gain in relative accuracy is progress only for a while.
        floor = jnp.where(newton.relative > 1e-2, epsilon(dx) * first, 0)
        standing = jnp.maximum(residual, floor)
        progressed = standing < 0.8 * state.record
        idle = jnp.where(progressed, 0, state.idle + 1)
        restart = problem.active & ((idle >= plan.patience) | ~all_finite(dx))
        data_norm = jnp.where(state.data_norm > 0, state.data_norm, work.data.largest)
        data_norm = jnp.where(jnp.isfinite(data_norm), data_norm, 0)

        def next_start() -> Vector:
            size = jnp.where(data_norm > 0, data_norm, 1)
            fresh = recovery.starting_point(state.attempt + 1, geometry, size) / scale
            near = (newton.relative < 1e-3) & all_finite(dx)
            resumes = recovery.constants(state.attempt + 1, size).resumes > 0
            return jnp.where(resumes & near, state.x, fresh)

        start, move = rarely(restart, next_start, state.x), jnp.where(restart, 0, dx)

        def merit(phi: Vector) -> Scalar:
            counted = jnp.where(blocks.spread(blocks.norm1(phi) <= work.noise), 0, phi)
            return residual * jnp.sqrt(jnp.sum(jnp.square(counted / residual)))

        slack = jnp.where(jnp.isfinite(state.first), 1, plan.slack)
        reference = jnp.maximum(slack * merit(newton.phi), state.reference)
        extent = jnp.sum(jnp.abs(work.x) + jnp.abs(work.y)) + data_norm

        def trial(length: Scalar) -> tuple[Array, tuple[Vector, Vector]]:
            x = start + length * move
            y = problem.F(x)
            value = merit(geometry.natural_map(x * scale, y / scale, newton.mu))
            lower = all_finite(y) & (value <= 1.001 * reference)
            if not problem.F.affine:
                # The residual is blind to an F that explodes into the cone, as exp(x) can.
                lower &= jnp.sum(jnp.abs(y / scale)) <= _EXPLOSION * extent
            return lower | restart | jnp.logical_not(problem.active), (x, y)

        found, (x, y) = backtrack(trial, ever_shorter, 20, dx.dtype)
        # An x that grows steadily may be on its way to a certificate, so the attempt waits for it.
        diverging = problem.F.affine & found & work.resolved & (newton.relative < 1e-2)
        diverging &= jnp.sum(jnp.abs(x * scale)) > 1.5 * jnp.sum(jnp.abs(work.x))
        descending = (plan.descent > 0) & (newton.mu > residual)
        return ShiftedState(
            x=jnp.where(found, x, state.x),
            y=jnp.where(found, y, state.y),
            scale=work.block_scale,
            data=state.data if problem.F.affine else work.data,
            mu=jnp.where(
                restart, recovery.first_mu(state.attempt + 1, geometry, data_norm), newton.mu
            ),
            reference=jnp.where(restart, 0, plan.decay * reference),
            attempt=state.attempt + restart.astype(jnp.int32),
            first=jnp.where(restart, jnp.inf, first),
            record=jnp.where(restart, jnp.inf, jnp.where(progressed, standing, state.record)),
            idle=jnp.where(restart, 0, idle - (diverging | descending).astype(idle.dtype)),
            data_norm=data_norm,
        )


def _scales(problem: Problem, jacobian: Jacobian, x: Vector, y: Vector) -> PerBlock:
    """√α for each block. A variable with a constant F takes it from the bound it heads for."""
    geometry, blocks = problem.geometry, problem.geometry.blocks
    scale = block_scales(problem.F, jacobian, blocks, x, y)
    if not geometry.bounded:
        return scale
    own = jnp.sqrt(jnp.abs(y)) / jnp.sqrt(jnp.abs(jnp.where(y > 0, geometry.lower, geometry.upper)))
    constant = (jacobian.largest_terms(jnp.ones_like(x)) == 0) & (own > 0) & jnp.isfinite(own)
    return jnp.where(blocks.head(constant), blocks.head(own), scale)


def _rescale(problem: Problem, state: ShiftedState, jacobian: Jacobian) -> PerBlock:
    """Move √α halfway, geometrically, to the scale of the present Jacobian.

    It never lags far behind, since success is judged in these units.
    """
    target = _scales(problem, jacobian, state.x, state.y)
    known = (target > 0) & jnp.isfinite(target)
    blend = (state.scale > 0) & jnp.isfinite(state.first)
    moved = jnp.where(blend, jnp.sqrt(state.scale) * jnp.sqrt(target), target)
    return jnp.where(known, jnp.clip(moved, target / 10, target * 10), state.scale)
