"""First attempts as compiled kernels: the default solver's on a dense `Affine` over a `Cone`, and
on a CPU the interior-point method's on a cone program.

A CPU's kernel solves and judges the easy members of a batch. A GPU's only proposes an x, for the
judge here. The driver takes every other member from its start, as it would without the kernel.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compat import Traced, isolated
from .._core import barrier, finish, gap, judge
from .._core import problem as scaled
from .._core.driver import assess, drive, meets_tol
from .._core.inspection import no_rows
from .._core.method import Solver
from .._core.newton import least_shift
from .._core.problem import Problem, Scaling
from .._core.tolerances import rounding, tolerances
from .._kernels.base import Propose
from .._kernels.cpu import CpuKernels, calls
from .._lanes import Limit
from .._lanes.capacity import handed_lanes, rare_lanes
from .._lanes.chunks import in_chunks, redo
from .._lanes.staging import Lanes, stage
from .._linear import batch_limit, choose, saddle
from .._maps import Affine
from .._results.solution import Solution, Status
from .._sets import geometry
from .._util.arrays import Vector, all_finite, epsilon, frozen
from .interior import method, start
from .shifted import method as shifted
from .shifted import restarts, watchdog

_Member = tuple[Solver, Problem, Vector]

_LARGEST = 1000  # beyond this, LAPACK's threads are worth more than the kernel's savings
# A kernel's polish gives up at its first poor step, so it is worth starting a step later.
_POLISH = method.POLISH / 10
# A member that needs more steps or shorter ones would keep those beside it waiting.
_LIMITS = {"attempt_steps": 50, "trials": 8, "finishing_steps": 3}
_PROPOSER_FINISHING = 12  # a GPU's are inexact, and a member that it leaves costs far more
# Threshold pivoting. Diagonal pivots keep the residual of Gauss-Jordan elimination small on a
# matrix that is nearly singular and semidefinite.
_FAVOUR = 100
_MARGIN = 0.75  # a proposal aims so far below a threshold, since the judge rounds otherwise


def suits(solver: Solver, problem: Problem, x0: Vector) -> bool:
    F = problem.F
    if type(solver) is method.InteriorPoint:
        return problem.linear == "auto" and F._entries is not None
    return (
        type(solver) is shifted.ShiftedSPPA
        and type(F) is Affine
        and eqx.is_array(F.M)
        and not problem.geometry.bounded
        and 0 < x0.size <= _LARGEST
        and choose(F, x0, problem.linear) == "dense"
    )


@isolated
def attempt(
    solver: Solver, problem: Problem, x0: Vector, max_steps: int, alone: bool = False
) -> Solution:
    """`drive`, after the kernel if there is one. With that `alone`, what it leaves has failed."""
    zero, no, count = jnp.zeros((), x0.dtype), jnp.array(False), jnp.int32(Status.MAX_STEPS)
    like = Solution(x0, x0, count, no, zero, count, no, None, x0, zero, None, no_rows())

    def schedule(lanes: Lanes) -> Solution:
        def only_read(solution: Solution) -> Solution:
            return jax.tree.map(
                lambda read, part: part if read else jnp.zeros_like(part), lanes.read, solution
            )

        def by_driver(member: _Member, _: Any) -> Solution:
            return Traced(lambda: only_read(drive(*member, max_steps, False)))()

        def by_kernel(member: _Member, _: Any) -> Solution:
            assert first is not None
            found = first(*member[1:], bool(lanes.read.degenerate or lanes.read.x_error))
            return dataclasses.replace(only_read(found), success=found.success)

        if (first := _first_attempt(lanes, problem, x0, max_steps)) is None:
            return lanes.blank() if alone else lanes.run(by_driver)
        # A CPU's kernel needs no working memory, and a chunk would be a copy.
        solutions = lanes.run(by_kernel) if lanes.cpu else in_chunks(lanes, by_kernel)
        if alone:
            return solutions
        width = handed_lanes(limit) if lanes.cpu else rare_lanes(False, lanes.size)
        return redo(lanes, by_driver, ~solutions.success, solutions, width)

    limit: Limit = batch_limit(problem.F, x0, problem.linear)
    return stage(schedule, like, frozen((solver, problem, x0)))


def _first_attempt(
    lanes: Lanes, problem: Problem, x0: Vector, max_steps: int
) -> Callable[[Problem, Vector, bool], Solution] | None:
    """What the kernels make of a member like this, with or without `assess`, if they take it.

    It runs at lowering, so it may read only the shapes of its arguments.
    """
    if isinstance(lanes.kernels, CpuKernels):
        return functools.partial(_solved_on_cpu, max_steps)
    if type(problem.F) is not Affine:
        return None
    settings = proposer_settings(x0, max_steps)
    psd, judged = problem.F._psd, problem.tol is None
    propose = lanes.kernels.proposer(_sizes(problem), x0.dtype, psd, judged, **settings)
    return propose and functools.partial(_judged_proposal, propose)


def _solved_on_cpu(max_steps: int, problem: Problem, x0: Vector, assessed: bool) -> Solution:
    F = problem.F
    given = F._offset(x0, x0, x0), x0, problem.tol, _sizes(problem)
    if (entries := F._entries) is not None:
        assert F._scales is not None
        settings = _polish_settings(x0), _path_settings(x0)
        found = calls.program(entries, F._scales, *given, *settings, max_steps, assessed)
    else:
        assert isinstance(F, Affine)
        found = calls.affine(F.M, *given, _settings(x0), max_steps, F.psd, assessed)
    return _solution(*found)


def _judged_proposal(propose: Propose, problem: Problem, x0: Vector, assessed: bool) -> Solution:
    F, where = problem.F, problem.geometry
    assert isinstance(F, Affine)
    x, scales, steps = propose(F.M, F.q, x0, problem.tol)
    here = problem.at(x if problem.tol is not None else where.project(x))
    residual, solved = problem.residual(here), (steps >= 0) & all_finite(here.x + here.y)
    if problem.tol is not None:
        # The scales are only a choice of units here, and finding them again would read M twice.
        scaling = Scaling.by(scales, where, F.q)
        solved &= meets_tol(problem, here, residual, scaling)
    else:
        evidence = judge.Evidence(problem, here)
        scaling, error = evidence.problem.scaling, evidence.backward_error()
        solved = evidence.is_sound(error, solved & (error <= rounding(x)))
    figures = assess((problem, here, scaling)) if assessed else (jnp.array(False), residual)
    return _solution(solved, here.x, here.y, steps, residual, *figures)


def _solution(
    solved: Array, x: Vector, y: Vector, steps: Array, residual: Array, at_kink: Array, error: Array
) -> Solution:
    status = jnp.where(solved, Status.SOLVED, Status.MAX_STEPS).astype(jnp.int32)
    outcome = status, solved, residual, steps, at_kink
    return Solution(x, y, *outcome, None, jnp.zeros_like(x), error, furthest_rows=no_rows())


def _sizes(problem: Problem) -> list[int]:
    return np.where(problem.geometry.interval_blocks, 0, problem.geometry.blocks.sizes).tolist()


def _settings(like: Any) -> dict[str, float]:
    first, tol = restarts.FIRST, tolerances(like)
    return {
        "smoothing": first.rates.smoothing,
        "extra_blocks": first.rates.extra_blocks,
        "proximal": first.rates.proximal,
        "least_shift": least_shift(like),
        "resting": geometry.RESTING,
        "slack": first.slack,
        "decay": first.decay,
        "tie": shifted.TIE,
        "gain": watchdog.GAIN,
        "patience": first.patience,
        "review": tol.review,
        "rounding": rounding(like),
        "visible": tol.visible,
        "kink": tol.kink,
        "far": scaled.FAR,
        "epsilon": epsilon(like),
        "cancelled": finish.CANCELLED,
        "near_zero": judge.NEAR_ZERO,
        "unresolved": judge.UNRESOLVED,
        **_LIMITS,
    }


def proposer_settings(like: Vector, max_steps: int) -> dict[str, float]:
    return _settings(like) | {
        "attempt_steps": min(_LIMITS["attempt_steps"], max_steps),
        "finishing_steps": _PROPOSER_FINISHING,
        "max_steps": min(_LIMITS["attempt_steps"] + _PROPOSER_FINISHING, max_steps),
        "margin": _MARGIN,
        "favour": _FAVOUR,
        "null_shift": finish.null_shift(like),
        "long_step": tolerances(like).long_step,
    }


def _polish_settings(like: Array) -> dict[str, float]:
    """The kernel computes in float64, but cannot undo the rounding of float32 data."""
    double, own = _settings(np.broadcast_to(0.0, like.shape)), _settings(like)
    rounded = {name: own[name] for name in ("epsilon", "visible", "kink", "least_shift")}
    rounded["rounding"] = max(double["rounding"], epsilon(like))
    rounded["review"] = max(double["review"], 8 * epsilon(like))
    return double | rounded | {"gain": method.CONVERGING, "patience": 1}


def _path_settings(like: Array) -> dict[str, float]:
    return {
        "polish": _POLISH,
        "floor": gap.FLOOR,
        "cancellation": gap.CANCELLATION,
        "to_boundary": barrier.TO_BOUNDARY,
        "patience": method.PATIENCE,
        "warm_mu": start.WARM_MU,
        "warm_power": start.WARM_POWER,
        "warm_reach": start.WARM_REACH,
        "regularisation": saddle.SHIFT,
        "gap": tolerances(like).gap,
        "dust": gap.DUST,
    }
