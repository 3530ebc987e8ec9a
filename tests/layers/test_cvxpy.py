"""The CVXPY solver, on CVXPY's own standard tests and on what those leave out."""

import importlib
import sys

import jax
import numpy as np
import pytest
import scipy.optimize
from tools import close

import sppa_jax as sj

pytestmark = pytest.mark.slow

cp = pytest.importorskip("cvxpy")
helpers = pytest.importorskip("cvxpy.tests.solver_test_helpers")

# The others need integers, another solver's package, or bounds kept apart from the constraints.
NOT_FOR_CONIC_SOLVERS = ("test_mi_", "test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr")
STANDARD = {
    name: getattr(group, name)
    for kind in ("LPs", "QPs", "SOCPs", "ECPs", "SDPs", "PCPs", "MixedCPs")
    for group in [getattr(helpers, f"StandardTest{kind}")]
    for name in vars(group)
    if name.startswith("test_") and not name.startswith(NOT_FOR_CONIC_SOLVERS)
}


@pytest.fixture(autouse=True)
def without_x64():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def projection(target=(-1.0, 3.0, 4.0)):
    x, q = cp.Variable(3), cp.Parameter(3, value=np.array(target))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - q) / 2 + 7), [cp.SOC(x[0], x[1:])]), x, q


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.parametrize("name", STANDARD)
def test_standard(name):
    STANDARD[name](solver=sj.cvxpy.Solver())


@pytest.mark.parametrize("name", ["test_lp_ineq_constraints", "test_lp_eq_constraints", "test_soc"])
def test_standard_certificates(name):
    if not hasattr(helpers, "StandardTestInfeasibleProblems"):
        pytest.skip("this CVXPY has no standard tests of certificates")
    getattr(helpers.StandardTestInfeasibleProblems, name)(sj.cvxpy.Solver())


@pytest.mark.parametrize("name", ["lp_bound_attr", "qp_bound_attr"])
def test_bounds_become_constraints(name):
    case = getattr(helpers, name)()
    case.solve(sj.cvxpy.Solver())
    case.verify_objective(7)
    case.verify_primal_values(7)


@pytest.mark.parametrize("use_quad_obj", [True, False])
def test_float64_values_and_stats(use_quad_obj):
    problem, x, _ = projection()
    close(problem.solve(solver=sj.cvxpy.Solver(), use_quad_obj=use_quad_obj), 16, 1e-9)
    close(x.value, [2, 1.2, 1.6], 1e-9)
    close(
        np.hstack([np.ravel(v) for v in problem.constraints[0].dual_value]), [3, -1.8, -2.4], 1e-9
    )
    stats = problem.solver_stats
    assert (problem.status, stats.solver_name) == (cp.OPTIMAL, "SPPA_JAX")
    assert stats.num_iters == stats.extra_stats.steps > 0
    assert stats.solve_time > 0


def test_warm_start():
    """Each call has a new solver, which must count as the same."""
    problem, x, q = projection()
    problem.solve(solver=sj.cvxpy.Solver())
    q.value = np.array([-1.001, 3.0, 4.0])
    steps = []
    for warm_start in (True, False):
        problem.solve(solver=sj.cvxpy.Solver(), warm_start=warm_start)
        close(x.value, 1.9995 * np.array([1, 0.6, 0.8]), 1e-9)
        steps.append(problem.solver_stats.num_iters)
    assert steps[0] < steps[1]


def test_options_of_solve_override_the_solver():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [x >= 0, cp.sum(x) <= 1])
    solver = sj.cvxpy.Solver(max_steps=1)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=solver)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 1)
    close(problem.solve(solver=solver, max_steps=None), 2, 1e-9)


def test_a_large_program_stays_sparse():
    target = np.random.default_rng(0).standard_normal(150)
    x = cp.Variable(150)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    problem.solve(solver=sj.cvxpy.Solver())
    close(x.value, np.maximum(target, 0), 1e-9)
    close(problem.constraints[0].dual_value, 2 * np.maximum(-target, 0), 1e-9)


def test_no_constraints():
    x = cp.Variable(2)
    close(cp.Problem(cp.Minimize(cp.sum_squares(x) + x[0])).solve(sj.cvxpy.Solver()), -0.25, 1e-9)
    assert cp.Problem(cp.Maximize(x[0])).solve(sj.cvxpy.Solver()) == np.inf


def test_a_ray_without_a_feasible_point_is_infeasible():
    x = cp.Variable(2)
    for upper, status in [(0, cp.INFEASIBLE), (0.999, cp.INFEASIBLE), (2, cp.UNBOUNDED)]:
        problem = cp.Problem(cp.Minimize(x[0]), [x[1] >= 1, x[1] <= upper])
        problem.solve(solver=sj.cvxpy.Solver())
        assert problem.status == status


def test_lopsided_cones():
    x, y = cp.Variable(), cp.Variable()
    cases = [(cp.Maximize(cp.sqrt(x)), [x <= b], b**0.5) for b in (1e-12, 2.5e7, 1e10, 1e14)]
    cases += [(cp.Minimize(x**p), [x >= b], b**p) for p, b in ((4, 1e3), (4, 1e4), (8, 30.0))]
    cases += [(cp.Minimize(y), [x**2 <= y, x >= 1e7], 1e14)]
    cases += [(cp.Minimize(cp.inv_pos(x)), [x <= 1e6], 1e-6)]
    for objective, rows, value in cases:
        problem = cp.Problem(objective, rows)
        close(problem.solve(solver=sj.cvxpy.Solver()) / value, 1, 1e-7)
        assert problem.status == cp.OPTIMAL
    problem = cp.Problem(cp.Minimize(x**4), [x >= 1e3])
    problem.solve(solver=sj.cvxpy.Solver())
    close(problem.constraints[0].dual_value, 4e9, 1e-6)
    assert cp.Problem(cp.Minimize(x), [x**2 <= -1e-3]).solve(sj.cvxpy.Solver()) == np.inf


def test_the_objective_has_a_value_at_the_apex_of_a_quotient():
    """A path takes the shorter of two edges, and the other's squared length is 0/0."""
    step, flow = cp.Variable((2, 2)), cp.Variable(2)
    cost = cp.quad_over_lin(step[0], flow[0]) + cp.quad_over_lin(step[1], flow[1])
    rows = [cp.sum(flow) == 1, step[0] == flow[0] * np.array([3, 4])]
    rows += [step[1] == flow[1] * np.array([6, 1])]
    for closed, value in [([], 25), ([flow[0] == 0], 37), ([flow[0] <= 0, flow >= 0], 37)]:
        problem = cp.Problem(cp.Minimize(cost), rows + closed)
        close(problem.solve(solver=sj.cvxpy.Solver()), value, 1e-7)
        assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("power", [1.5, 1.6, 2.5])
@pytest.mark.parametrize("barred", [None, "equation", "bound"])
def test_the_objective_has_a_value_where_a_power_ends(power, barred):
    """A long-only portfolio with costs of trading leaves most assets out."""
    w, returns = cp.Variable(3), cp.Parameter(3)
    rows = [w >= 0, cp.sum(w) == 1]
    rows += {None: [], "equation": [w[0] == 0], "bound": [w[0] <= 0]}[barred]
    problem = cp.Problem(cp.Maximize(returns @ w - 0.1 * cp.sum(w**power)), rows)
    for returns.value in np.random.default_rng(0).normal(size=(8, 3)) / 4:
        value = problem.solve(solver=sj.cvxpy.Solver())
        assert problem.status == cp.OPTIMAL and abs(w.value.sum() - 1) < 1e-9

        def weights(price):
            gain = np.maximum(returns.value - price, 0) * [barred is None, 1, 1]
            return (gain / (0.1 * power)) ** (1 / (power - 1))

        best = weights(scipy.optimize.brentq(lambda price: weights(price).sum() - 1, -9, 9))
        close(value, returns.value @ best - 0.1 * np.sum(best**power), 1e-8)


def test_perspective():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    cost = cp.perspective(cp.sum_squares(x), s) + s - 3 * x[0]
    problem = cp.Problem(cp.Minimize(cost), [s <= 2])
    close(problem.solve(solver=sj.cvxpy.Solver()), -2.5, 1e-9)
    close(np.r_[x.value, s.value], [3, 0, 2], 1e-9)


def test_duals_of_a_rotated_cone_and_of_a_complex_equation():
    x = cp.Variable(3)
    rows = [cp.RSOC(x[0], 1, x[1:]), x[1] + 1j * x[2] == 3 + 4j]
    close(cp.Problem(cp.Minimize(x[0]), rows).solve(solver=sj.cvxpy.Solver()), 12.5, 1e-9)
    close(np.hstack(rows[0].dual_value), [1, 12.5, -3, -4], 1e-9)
    close(rows[1].dual_value, -3 - 4j, 1e-9)


def test_nearly_dependent_rows():
    """An inequality is −1/3 of an equation to 8 digits, and both are active."""
    rows = np.array([[0.6, -1.3, 0.2], [-0.2, 0.43333333, -0.06666667]])
    b, c, x = np.array([0.9, -0.30001]), np.array([4.0, 7, -5]), cp.Variable(3)
    best = np.linalg.lstsq(rows, b + rows @ c)[0] - c
    objective = cp.Minimize(cp.sum_squares(x) / 2 + c @ x)
    problem = cp.Problem(objective, [rows[0] @ x == b[0], rows[1] @ x <= b[1]])
    close(problem.solve(solver=sj.cvxpy.Solver()), best @ best / 2 + c @ best, 1e-3)
    assert problem.status == cp.OPTIMAL

    y = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y)), [y[0] == 1, 2 * y[0] + y[1] / 2**20 == 4])
    problem.solve(solver=sj.cvxpy.Solver())
    close(y.value / np.array([1, 2**21]), 1, 1e-6)


def test_convexity_has_cvxpys_tolerance():
    x, Q = cp.Variable(3), np.array([[1, 1, 0], [1, 1, 0], [0, 0, -1e-12]])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q)), [x >= 1, x <= 2])
    close(problem.solve(solver=sj.cvxpy.Solver()), 4, 1e-9)
    lie = cp.Minimize(cp.quad_form(x, cp.psd_wrap(np.diag([1, 1, -1e-3]))))
    with pytest.raises(ValueError, match="not convex"):
        cp.Problem(lie, [cp.abs(x) <= 1]).solve(solver=sj.cvxpy.Solver())


def test_an_infimum_that_is_not_attained_is_inaccurate():
    y = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.inv_pos(y)), [y >= 1])
    with pytest.warns(UserWarning, match="inaccurate"):
        assert 0 < problem.solve(solver=sj.cvxpy.Solver()) < 1e-4
    assert problem.status == cp.OPTIMAL_INACCURATE


@pytest.mark.filterwarnings("ignore:Solver failed", "ignore:Solution may be inaccurate")
def test_bisection_takes_only_a_feasible_point_for_one():
    x, y = cp.Variable(), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(-cp.sqrt(x) / y), [1 + x <= y])
    close(problem.solve(qcp=True, solver=sj.cvxpy.Solver()), -0.5, 1e-5)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(0), [x >= 1, x <= 0]).solve(sj.cvxpy.Solver(max_steps=1))


def test_refusals():
    with pytest.raises(TypeError, match=r"options tol, .*but got eps"):
        sj.cvxpy.Solver(eps=1e-3)
    with pytest.raises(TypeError, match="max_steps"):
        projection()[0].solve(solver=sj.cvxpy.Solver(), max_iters=3)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True)))).solve(solver=sj.cvxpy.Solver())


def test_a_missing_cvxpy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    for name in [name for name in sys.modules if name.startswith("sppa_jax.cvxpy")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ImportError, match=r"sppa-jax\[cvxpy\]"):
        importlib.import_module("sppa_jax.cvxpy")
