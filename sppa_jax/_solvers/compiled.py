"""First attempts as compiled kernels: the default solver's on a dense `Affine` over a `Cone`, and
the interior-point method's on a cone program.

A kernel solves and judges the easy members of a batch. The driver takes every other from its
start, as it would without the kernel.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Vector, epsilon, frozen
from .._compat import Traced, isolated
from .._core import barrier, finish, gap, judge
from .._core import problem as scaled
from .._core.driver import drive
from .._core.inspection import no_rows
from .._core.method import Solver
from .._core.newton import least_shift
from .._core.problem import Problem
from .._core.tolerances import rounding, tolerances
from .._kernels import calls
from .._lanes import Limit
from .._lanes.capacity import handed_lanes
from .._lanes.chunks import redo
from .._lanes.staging import Lanes, stage
from .._linear import batch_limit, choose, saddle
from .._maps import Affine
from .._sets import geometry
from .._solution import Solution, Status
from . import restarts, shifted, watchdog
from .interior import method, start

_Member = tuple[Solver, Problem, Vector]

_LARGEST = 1000  # beyond this, LAPACK's threads are worth more than the kernel's savings
# A kernel's polish gives up at its first poor step, so it is worth starting a step later.
_POLISH = method.POLISH / 10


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

        def by_kernel(member: _Member, _: Any) -> tuple[Array, Solution]:
            assess = bool(lanes.read.degenerate or lanes.read.x_error)
            solution = _by_kernel(*member[1:], max_steps, assess)
            return ~solution.success, only_read(solution)

        if not lanes.compiled:
            return lanes.blank() if alone else lanes.run(by_driver)
        left, solutions = lanes.run(by_kernel)
        return solutions if alone else redo(lanes, by_driver, left, solutions, handed_lanes(limit))

    limit: Limit = batch_limit(problem.F, x0, problem.linear)
    return stage(schedule, like, frozen((solver, problem, x0)))


def _by_kernel(problem: Problem, x0: Vector, max_steps: int, assess: bool) -> Solution:
    F, where = problem.F, problem.geometry
    sizes = np.where(where.interval_blocks, 0, where.blocks.sizes).tolist()
    given = F._offset(x0, x0, x0), x0, problem.tol, sizes
    if (entries := F._entries) is not None:
        assert F._scales is not None
        settings = _polish_settings(x0), _path_settings(x0)
        found = calls.program(entries, F._scales, *given, *settings, max_steps, assess)
    else:
        assert isinstance(F, Affine)
        found = calls.affine(F.M, *given, _settings(x0), max_steps, F.psd, assess)
    return Solution(
        found.x,
        found.y,
        status=jnp.where(found.solved, Status.SOLVED, Status.MAX_STEPS).astype(jnp.int32),
        success=found.solved,
        residual=found.residual,
        steps=found.steps,
        degenerate=found.degenerate,
        history=None,
        certificate=jnp.zeros_like(x0),
        x_error=found.x_error,
        furthest_rows=no_rows(),
    )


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
