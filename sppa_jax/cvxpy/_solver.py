"""`conic.solve` as a solver for CVXPY: `problem.solve(solver=sppa_jax.cvxpy.Solver())`."""

import copy
import time
from typing import Any, ClassVar

import jax
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.constraints.exponential import ExpCone
from cvxpy.constraints.power import PowCone3D
from cvxpy.constraints.psd import SvecPSD
from cvxpy.constraints.second_order import SOC
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import defines, utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from .._results.solution import Status
from .._util.checks import as_matrix, check_options
from ..conic import ConicSolution
from ..conic._convexity import require_convex
from ._domain import into_domain
from ._standard_form import StandardForm, is_nearly_optimal, solve

_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
}
_OPTIONS = ("tol", "max_steps", "history", "linear")


class Solver(ConicSolver):
    """Solves CVXPY's convex problems, always in float64.

    Options go here or to `problem.solve`, which has the last word: `tol`, `max_steps` and `history`
    as in `sppa_jax.solve`, and `linear` as in `InteriorPoint`. Afterwards
    `problem.solver_stats.extra_stats` is the `ConicSolution` of CVXPY's standard form.
    """

    MIP_CAPABLE = False
    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        SOC,
        SvecPSD,
        ExpCone,
        PowCone3D,
    ]
    EXP_CONE_ORDER: ClassVar[list[int]] = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = _checked(options)
        # `perspective` looks the solver up by its name, even if it was passed as an instance.
        known: dict[str, Any] = defines.SOLVER_MAP_CONIC
        if self.name() not in known:
            known[self.name()] = plain = copy.copy(self)
            plain._options = {}

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps its compilation and the last solution only for an equal solver."""
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "SPPA_JAX"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "@misc{sppa_jax, title = {sppa\\_jax: cone complementarity in JAX}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> tuple[ConicSolution, np.ndarray, str, float]:
        """The solution in NumPy arrays, the x for CVXPY, its status, and the seconds taken."""
        began = time.perf_counter()
        # CVXPY has used this option already, but passes it on.
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        options = self._options | _checked(given)
        cache = {} if solver_cache is None else solver_cache
        dims, P = data[self.DIMS], data.get(settings.P)
        if P is not None:
            require_certified(P)
        program = P, data[settings.C], data[settings.A], data[settings.B]
        form = StandardForm(*program, dims.zero, **cones_of(dims))
        solution = solve(form, cache.get(self.name()) if warm_start else None, options)
        if solution.status == Status.UNBOUNDED:
            solution = _if_feasible(solution, form, options)
        if solution.success:
            cache[self.name()] = np.concatenate([solution.x, solution.z])
        if verbose:
            print(solution, Status(int(solution.status)).message, sep="\n")
        x, status = np.asarray(solution.x), _status(form, solution)
        if status in (settings.OPTIMAL, settings.OPTIMAL_INACCURATE):
            x = into_domain(form, x)
        return solution, x, status, time.perf_counter() - began

    def invert(self, solution: Any, inverse_data: Any) -> Solution:
        found, x, status, seconds = solution
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(found.steps),
            settings.EXTRA_STATS: found,
        }
        duals = dual_values(found.z, inverse_data)
        if status in settings.SOLUTION_PRESENT:
            value = float(found.objective) + inverse_data[settings.OFFSET]
            return Solution(status, value, {inverse_data[self.VAR_ID]: x}, duals, stats)
        failure = failure_solution(status, stats)
        if status == settings.INFEASIBLE:
            failure.dual_vars = duals
        return failure


def cones_of(dims: Any) -> dict[str, Any]:
    """CVXPY's cones as arguments of `Cone`, without its equations."""
    lists = {"soc": dims.soc, "semidefinite": dims.psd, "power": dims.p3d}
    return {"nonneg": dims.nonneg, "exp": dims.exp} | {k: tuple(v) for k, v in lists.items()}


def dual_values(z: Any, inverse_data: Any) -> dict[int, Any]:
    """The multipliers, by the id of each constraint of the standard form."""
    constraints = inverse_data[Solver.EQ_CONSTR] + inverse_data[Solver.NEQ_CONSTR]
    return utilities.get_dual_values(z, utilities.extract_dual_value, constraints)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    check_options("SPPA_JAX", options, _OPTIONS)
    return options


def require_certified(P: Any) -> None:
    """Raise unless P is convex to CVXPY's tolerance, which a false `psd_wrap` can break."""
    slack = 2 * settings.EIGVAL_TOL * max(abs(P).max(), 1)
    with jax.enable_x64(True):
        require_convex(as_matrix("P", P + slack * sp.eye_array(P.shape[0]), on_host=True))


def _if_feasible(
    unbounded: ConicSolution, form: StandardForm, options: dict[str, Any]
) -> ConicSolution:
    """`unbounded` if the constraints can be met, and otherwise the attempt to meet them.

    A ray of descent alone does not show that there is a point to start from.
    """
    attempt = solve(form._replace(P=None, c=np.zeros_like(form.c)), None, options)
    return unbounded if attempt.success else attempt


def _status(form: StandardForm, found: ConicSolution) -> str:
    code = Status(int(found.status))
    if code in (Status.STALLED, Status.MAX_STEPS) and is_nearly_optimal(form, found):
        return settings.OPTIMAL_INACCURATE
    # Without an objective, as in DQCP's bisection, CVXPY would take any point for a feasible one.
    if code == Status.MAX_STEPS and (form.P is not None or form.c.any()):
        return settings.USER_LIMIT
    return _STATUSES.get(code, settings.SOLVER_ERROR)
