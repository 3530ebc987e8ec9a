"""The first attempt for a nonlinear F, by the CPU's affine kernel on its linearisations.

XLA evaluates F and J. The kernel scales Jz + (F − Jx) and takes one step on it. In the end it
judges x by that too, and the judge's probes confirm the tangent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.judge import Sensitivity
from .._core.judge.probes import probe
from .._core.problem import Iterate, Problem
from .._core.search import backtrack, ever_shorter
from .._kernels.cpu.calls import Found
from .._lanes import run_loop
from .._linear import batch_limit
from .._linear.dense import Dense
from .._util.arrays import Count, Flag, Scalar, Vector, all_finite, epsilon, reciprocal, select
from .shifted.restarts import FIRST
from .shifted.watchdog import GAIN

_STEPPING, _ARRIVED, _SOLVED, _LEFT = range(4)
_TRIALS = 8  # a lane that needs a shorter step is left to the driver
_SLACK = 3  # the kernel descends on a scaled and smoothed residual, and this one may rise meanwhile


class _Lane(NamedTuple):
    here: Iterate
    residual: Scalar
    record: Scalar  # the residual at the last progress
    idle: Count
    steps: Count
    phase: Count
    sensitivity: Sensitivity


def attempt(
    kernel: Callable[[Array, Vector, Vector, int, bool], Found],
    problem: Problem,
    x0: Vector,
    max_steps: int,
    assess: bool,
) -> tuple[Iterate, Array, Count, Scalar, Sensitivity]:
    """The last iterate, whether it is a solution, the steps, the residual and the sensitivity.

    `kernel(M, q, x, steps, assess)` goes on from x for at most so many steps.
    """
    reviews = assess or problem.tol is None

    def start() -> _Lane:
        here, zero = problem.at(problem.geometry.project(x0)), jnp.int32(0)
        residual, nothing = problem.residual(here), Sensitivity.of_failure(x0)
        return _Lane(here, residual, residual, zero, zero, jnp.int32(_STEPPING), nothing)

    def step(lane: _Lane, J: Dense, q: Vector) -> _Lane:
        found = kernel(J.matrix, q, lane.here.x, 1, False)

        def trial(length: Scalar) -> tuple[Array, tuple[Iterate, Scalar, Array]]:
            new = problem.at(found.x + (1 - length) * (lane.here.x - found.x))
            residual = problem.residual(new)
            lower = found.solved | (residual <= _SLACK * lane.record)
            return (lower & all_finite(new.y)) | broken, (new, residual, length == 1)

        broken = (
            ~all_finite(found.x)
            | (lane.phase != _STEPPING)
            | (lane.steps + found.steps > problem.steps_allowed(max_steps))
        )
        moved, (new, residual, whole) = backtrack(trial, ever_shorter, _TRIALS, x0.dtype)
        gained, moved = residual < GAIN * lane.record, moved & ~broken
        idle = jnp.where(gained, 0, lane.idle + 1)
        arrived = found.solved & whole & (problem.tol is None or residual < problem.tol)
        phase = jnp.where(idle < FIRST.patience, _STEPPING, _LEFT)
        arrived &= idle <= FIRST.patience
        phase = jnp.where(arrived, _ARRIVED if reviews else _SOLVED, phase)
        record, steps = jnp.where(gained, residual, lane.record), lane.steps + found.steps
        stepped = _Lane(
            new, residual, record, idle, steps, phase.astype(jnp.int32), lane.sensitivity
        )
        return select(moved, stepped, lane._replace(phase=jnp.int32(_LEFT)))

    def review(lane: _Lane, J: Dense, q: Vector) -> _Lane:
        found = kernel(J.matrix, q, lane.here.x, 0, assess)
        (x, y), own = (lane.here.x, lane.here.y), Sensitivity(*found[-3:])
        confirmed = found.solved
        if problem.tol is None:
            terms = J.magnitudes(x) + jnp.abs(q)
            errors = problem.geometry.backward_error(x, y, terms, jnp.abs(x))
            probed = probe(problem, lane.here, J, terms, errors, found.solved)
            # Only the judge can tell whether a row without terms has underflowed.
            confirmed &= probed.at_noise & jnp.all((terms > 0) | (x == 0))
            noisier = 1 + jnp.max(probed.noise * reciprocal(terms)) / epsilon(x)
            own = Sensitivity(own.degenerate | probed.curved, own.x_error * noisier, own.unique)
        phase = jnp.where(found.solved, jnp.where(confirmed, _SOLVED, _LEFT), _STEPPING)
        return lane._replace(phase=phase.astype(jnp.int32), sensitivity=own)

    def turn(lane: _Lane, reviewing: Flag, _: Flag) -> _Lane:
        J = problem.jacobian(lane.here.x)
        assert isinstance(J, Dense)
        given = lane, J, lane.here.y - J.mv(lane.here.x)
        return step(*given) if reviewing is False else lax.cond(reviewing, review, step, *given)

    def phases(lane: _Lane) -> tuple[Array, Array]:
        return lane.phase == _STEPPING, lane.phase == _ARRIVED

    def finish(lane: _Lane) -> tuple[Iterate, Array, Count, Scalar, Sensitivity]:
        return lane.here, lane.phase == _SOLVED, lane.steps, lane.residual, lane.sensitivity

    limit = batch_limit(problem.F, x0, problem.linear)
    return run_loop(start, phases, turn, finish, reviews, limit)
