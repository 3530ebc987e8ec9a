"""`conic.solve` as a solver for CVXPY: `problem.solve(solver=sppa_jax.cvxpy.Solver())`."""

import time
import warnings
from typing import Any, ClassVar

import jax
import numpy as np

from . import conic
from ._checks import check_options
from ._solution import SolveWarning, Status
from ._solvers import InteriorPoint
from .conic._padding import pad

try:
    from cvxpy import settings
    from cvxpy.constraints.second_order import SOC
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'sppa_jax.cvxpy needs CVXPY. Install the extra: pip install "sppa-jax[cvxpy]".',
        name=error.name,
    ) from error

__all__ = ["Solver"]

_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_STEPS: settings.USER_LIMIT,
}
_OPTIONS = ("tol", "max_steps", "history", "linear")


class Solver(ConicSolver):
    """Solves CVXPY's linear, quadratic and second-order cone programs, always in float64.

    Options go here or to `problem.solve`, which has the last word: `tol`, `max_steps` and `history`
    as in `sppa_jax.solve`, and `linear` as in `InteriorPoint`. Afterwards
    `problem.solver_stats.extra_stats` is the `ConicSolution` of CVXPY's standard form.
    """

    MIP_CAPABLE = False
    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC]

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = _checked(options)

    def name(self) -> str:
        return "SPPA_JAX"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "@misc{sppa_jax, title = {sppa\\_jax: second-order cone complementarity in JAX}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> tuple[conic.ConicSolution, float]:
        """The solution in NumPy arrays, and the seconds that it took."""
        began = time.perf_counter()
        # CVXPY has used this option already, but passes it on.
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        options = self._options | _checked(given)
        cache = {} if solver_cache is None else solver_cache
        solution = _solve(data, cache.get(self.name()) if warm_start else None, options)
        if solution.status == Status.UNBOUNDED:
            solution = _if_feasible(solution, data, options)
        if solution.success:
            cache[self.name()] = np.concatenate([solution.x, solution.z])
        if verbose:
            print(solution, Status(int(solution.status)).message, sep="\n")
        return solution, time.perf_counter() - began

    def invert(self, solution: Any, inverse_data: Any) -> Solution:
        found, seconds = solution
        status = _STATUSES.get(Status(int(found.status)), settings.SOLVER_ERROR)
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(found.steps),
            settings.EXTRA_STATS: found,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(found.z, utilities.extract_dual_value, constraints)
        if status in settings.SOLUTION_PRESENT:
            value = float(found.objective) + inverse_data[settings.OFFSET]
            return Solution(status, value, {inverse_data[self.VAR_ID]: found.x}, duals, stats)
        failure = failure_solution(status, stats)
        if status == settings.INFEASIBLE:
            failure.dual_vars = duals
        return failure


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    check_options("SPPA_JAX", options, _OPTIONS)
    return options


def _if_feasible(
    unbounded: conic.ConicSolution, data: dict[str, Any], options: dict[str, Any]
) -> conic.ConicSolution:
    """`unbounded` if the constraints can be met, and otherwise the attempt to meet them.

    A ray of descent alone does not show that there is a point to start from.
    """
    bare = data | {settings.P: None, settings.C: np.zeros_like(data[settings.C])}
    attempt = _solve(bare, None, options)
    return unbounded if attempt.success else attempt


def _solve(
    data: dict[str, Any], start: np.ndarray | None, options: dict[str, Any]
) -> conic.ConicSolution:
    dims, linear = data[ConicSolver.DIMS], options.get("linear", "auto")
    options = {name: value for name, value in options.items() if name != "linear"}
    program = data.get(settings.P), data[settings.C], data[settings.A], data[settings.B]
    padded = pad(*program, dims.zero, dims.nonneg, tuple(dims.soc), allowed=linear == "auto")
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)  # CVXPY reports the status in its own way
        solver = InteriorPoint(linear=linear)
        x0 = padded.start(start)
        solution = conic.solve(*padded.program, **padded.cones, x0=x0, solver=solver, **options)
        return padded.trim(jax.tree.map(np.array, solution))
