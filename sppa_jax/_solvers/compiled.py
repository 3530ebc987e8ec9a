"""First attempts as compiled kernels: the default solver's on a dense `Affine` over a `Cone`, and
on a CPU the interior-point method's on a cone program.

A CPU's kernel solves and judges the easy members of a batch. A GPU's only proposes an x, for the
judge here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from .._core import barrier, finish, gap
from .._core import problem as scaled
from .._core.driver import meets_tol
from .._core.inspection import furthest_rows, no_rows
from .._core.judge import Evidence, Reason, Sensitivity, accept, sensitivity
from .._core.judge.accept import far_out
from .._core.judge.evidence import NEAR_ZERO
from .._core.judge.sensitivity import NEARLY_SINGULAR
from .._core.method import Solver
from .._core.newton import least_shift
from .._core.problem import Iterate, Problem, ScaledProblem, Scaling
from .._core.tolerances import rounding, tolerances
from .._kernels import Kernels
from .._kernels.base import Propose
from .._kernels.cpu import CpuKernels, calls
from .._lanes import when
from .._linear import choose, saddle
from .._maps import Affine
from .._results.solution import Solution, Status
from .._sets import geometry
from .._util.arrays import Vector, all_finite, epsilon, select
from . import linearised
from .interior import method, path, start
from .shifted import method as shifted
from .shifted import restarts, watchdog

# The solution from a start, with or without its sensitivity.
Kernel = Callable[[Problem, Vector, bool], Solution]

_LARGEST = 1000  # beyond this, LAPACK's threads are worth more than the kernel's savings
_LARGEST_LINEARISED = 72  # beyond this, copying and scaling J in each step costs more than it saves
# A kernel's polish gives up at its first poor step, so it is worth starting a step later.
_POLISH = method.POLISH / 10
# A member that needs more steps or shorter ones would keep those beside it waiting.
_ATTEMPT_STEPS, _TRIALS, _FINISHING_STEPS = 50, 8, 5
_PROPOSER_FINISHING = 12  # a GPU's are inexact, and a member that it leaves costs far more
# Threshold pivoting. Diagonal pivots keep the residual of Gauss-Jordan elimination small on a
# matrix that is nearly singular and semidefinite.
_FAVOUR = 100
_MARGIN = 0.75  # a proposal aims so far below a threshold, since the judge rounds otherwise
_LONG_STEP = 3e-3  # in float32, a proposal follows a proximal step of this size by an exact one


def kernel_for(
    kernels: Kernels, solver: Solver, problem: Problem, x0: Vector, max_steps: int
) -> Kernel | None:
    """The kernel that takes a problem of these shapes, if there is one."""
    F, cpu = problem.F, isinstance(kernels, CpuKernels)
    if type(solver) is method.InteriorPoint:
        known = all(group.kernel_code() for group in problem.geometry.cone_groups)
        suits = cpu and known and problem.linear == "auto" and F._structure.entries
        return functools.partial(_solved_on_cpu, max_steps) if suits else None
    plain = not (problem.geometry.bounded or problem.geometry.groups)
    if type(solver) is not shifted.ShiftedSPPA or problem.standard or not plain:
        return None
    sparse = isinstance(F._structure.stored, BCOO)
    if sparse or x0.size > _LARGEST or choose(F, x0, problem.linear) != "dense":
        return None
    if not isinstance(F, Affine):
        suits = cpu and x0.size <= _LARGEST_LINEARISED
        return functools.partial(_linearised, max_steps) if suits else None
    if cpu:
        return functools.partial(_solved_on_cpu, max_steps)
    settings = proposer_settings(x0, max_steps)
    propose = kernels.proposer(_sizes(problem), x0.dtype, F.psd, problem.tol is None, **settings)
    return propose and functools.partial(_judged_proposal, propose, max_steps)


def _linearised(max_steps: int, problem: Problem, x0: Vector, assess: bool) -> Solution:
    def kernel(M: Array, q: Vector, x: Vector, steps: int, assess: bool) -> calls.Found:
        given = M, q, x, problem.tol, _sizes(problem)
        return calls.affine(*given, _settings(x0), steps, problem.F._structure.psd, assess)

    most = min(max_steps, _ATTEMPT_STEPS)
    return _solution(problem, x0, max_steps, *linearised.attempt(kernel, problem, x0, most, assess))


def _solved_on_cpu(max_steps: int, problem: Problem, x0: Vector, assess: bool) -> Solution:
    F, own = problem.F, problem.F._structure
    assert own.offset is not None
    given = own.offset(), x0, problem.tol, _sizes(problem)
    if own.entries is not None and own.scales is not None:
        settings = _polish_settings(x0), _path_settings(x0)
        options = max_steps, assess, _framed(problem)
        found = calls.program(own.entries(), own.scales(), *given, *settings, *options)
    else:
        assert isinstance(F, Affine)
        found = calls.affine(F.M, *given, _settings(x0), max_steps, F.psd, assess)
    outcome = found.solved, found.steps, found.residual, Sensitivity(*found[-3:])
    return _solution(problem, x0, max_steps, Iterate(found.x, found.y), *outcome)


def _judged_proposal(
    propose: Propose, max_steps: int, problem: Problem, x0: Vector, assess: bool
) -> Solution:
    F, where, ruling = problem.F, problem.geometry, None
    assert isinstance(F, Affine)
    x, scales, steps = propose(F.M, F.q, x0, problem.tol)
    here = problem.at(x if problem.tol is not None else where.project(x))
    residual, solved = problem.residual(here), (steps >= 0) & all_finite(here.x + here.y)
    # With a `tol` the scales are only a choice of units, and finding them would read M twice.
    scaling = None if problem.tol is None else Scaling.by(scales, where, F.q)
    evidence = Evidence(ScaledProblem.afresh(problem, here, scaling))
    newton = evidence.newton(True, True)
    if problem.tol is None:
        ruling = accept(evidence, newton, solved)
        solved = ruling.reason == Reason.ROUNDING
    else:
        solved &= meets_tol(problem, here, residual, scaling)
    found = sensitivity(evidence, newton, ruling, solved) if assess else Sensitivity.of_failure(x)
    return _solution(problem, x0, max_steps, here, solved, jnp.maximum(steps, 0), residual, found)


def _solution(
    problem: Problem,
    x0: Vector,
    max_steps: int,
    here: Iterate,
    solved: Array,
    steps: Array,
    residual: Array,
    found: Sensitivity,
) -> Solution:
    status, rows = jnp.int32(Status.SOLVED), no_rows()
    if not problem.recover:  # no driver will replace a failure

        def failed() -> tuple[Any, ...]:
            start = problem.at(jnp.where(jnp.isfinite(x0), x0, 0))
            before = problem.residual(start)
            gained = all_finite(here.x + here.y) & (residual < before)
            last, least = select(gained, (here, residual), (start, before))
            why = jnp.where(steps < max_steps, Status.NOT_RECOVERED, Status.MAX_STEPS)
            why = jnp.where(all_finite(x0 + last.y), why, Status.NONFINITE).astype(jnp.int32)
            nothing = Sensitivity.of_failure(x0)
            return why, last, least, furthest_rows(problem, last), nothing

        status, here, residual, rows, found = when(
            ~solved, failed, (status, here, residual, rows, found)
        )
    outcome = here.x, here.y, status, solved, residual, steps, found.degenerate
    certificate = jnp.zeros_like(x0) if problem.F.affine else None
    return Solution(*outcome, None, certificate, found.x_error, None, rows, found.unique)


def _sizes(problem: Problem) -> list[int]:
    return np.where(problem.geometry.interval_blocks, 0, problem.geometry.blocks.sizes).tolist()


def _framed(problem: Problem) -> list[calls.Framed]:
    table = []
    for group in problem.geometry.cone_groups:
        owners, code = group.rows.owners(problem.geometry.blocks), group.kernel_code()
        assert code is not None
        table += map(calls.Framed, *np.broadcast_arrays(owners, *code))
    return table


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
        "far_out": far_out(like),
        "epsilon": epsilon(like),
        "cancelled": finish.CANCELLED,
        "near_zero": NEAR_ZERO,
        "unresolved": tol.unresolved,
        "nearly_singular": NEARLY_SINGULAR,
        "attempt_steps": _ATTEMPT_STEPS,
        "trials": _TRIALS,
        "finishing_steps": _FINISHING_STEPS,
    }


def proposer_settings(like: Vector, max_steps: int) -> dict[str, float]:
    return _settings(like) | {
        "attempt_steps": min(_ATTEMPT_STEPS, max_steps),
        "finishing_steps": _PROPOSER_FINISHING,
        "max_steps": min(_ATTEMPT_STEPS + _PROPOSER_FINISHING, max_steps),
        "margin": _MARGIN,
        "favour": _FAVOUR,
        "null_shift": finish.null_shift(like),
        "long_step": _LONG_STEP if like.dtype == jnp.float32 else np.inf,
    }


def _polish_settings(like: Array) -> dict[str, float]:
    """The kernel computes in float64, but cannot undo the rounding of float32 data."""
    double, own = _settings(np.broadcast_to(0.0, like.shape)), _settings(like)
    rounded = {key: own[key] for key in ("epsilon", "visible", "kink", "least_shift", "unresolved")}
    rounded["rounding"] = max(double["rounding"], epsilon(like))
    rounded["review"] = max(double["review"], method.LEAST_ERROR * epsilon(like))
    return double | rounded | {"gain": method.CONVERGING, "patience": 1}


def _path_settings(like: Array) -> dict[str, float]:
    return {
        "polish": _POLISH,
        "floor": gap.FLOOR,
        "cancellation": gap.CANCELLATION,
        "to_boundary": barrier.TO_BOUNDARY,
        "short_step": path.SHORT_STEP,
        "patience": method.PATIENCE,
        "warm_mu": start.WARM_MU,
        "warm_power": start.WARM_POWER,
        "warm_reach": start.WARM_REACH,
        "regularisation": saddle.SHIFT,
        "gap": tolerances(like).gap,
        "dust": gap.DUST,
    }
