"""SPPA, ReSNA and SNFB: their statuses and parameters, and the paper's error bound."""

import pickle
from functools import cache
from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from paper_solutions import SOLUTIONS

import sppa_jax as sj
from sppa_jax import Status

each_method = pytest.mark.parametrize("method", [sj.SPPA, sj.ReSNA, sj.SNFB])

CONE = sj.Cone([3], free=1, nonneg=1)
M, Q = np.diag([4.0, 1, 1, 1, 1]), np.array([6.0, 2, -1, -3, -4])
X = np.array([-1.5, 0, 3, 1.8, 2.4])


@cache
def program(method):
    return jit(lambda M, q, x0: sj.solve(sj.Affine(M, q), CONE, x0, solver=method()))


def solve(method, M=M, q=Q, x0=None):
    return jax.device_get(program(method)(M, q, np.zeros(5) if x0 is None else x0))


@each_method
def test_free_variables_half_lines_and_cones(method):
    rng = np.random.default_rng(0)
    y = M @ X + Q
    for _ in range(10):
        B, C = rng.normal(size=(2, 5, 5))
        coupled = B @ B.T + C - C.T + np.eye(5)
        solution = solve(method, coupled, y - coupled @ X)
        assert solution.status == Status.SOLVED and solution.residual < 1e-6
        np.testing.assert_allclose(solution.x, X, atol=1e-5)


@each_method
def test_a_solution_as_the_start_takes_no_step(method):
    solution = solve(method, x0=X)
    assert solution.status == Status.SOLVED and solution.steps == 0


@each_method
def test_nan_in_the_data_is_named(method):
    assert solve(method, q=Q * [1, 1, np.nan, 1, 1]).status == Status.NONFINITE


@each_method
def test_a_singular_newton_matrix_stalls_at_the_last_iterate(method):
    # ReSNA's regularisation keeps its matrix regular, so it runs out of stages instead.
    solution = solve(method, M * [0, 1, 1, 1, 1])
    assert solution.status == Status.STALLED and np.all(np.isfinite(solution.x))
    assert method is sj.ReSNA or solution.steps == 1


@each_method
@pytest.mark.parametrize("diagonal", [[1, 1, 0, 1, 1], [1, 1, -1, -1, -1]])
def test_a_problem_without_a_solution_fails(method, diagonal):
    solution = solve(method, np.diag(diagonal) * 1.0, np.array([0.0, 1, -1, 2, 0]))
    assert solution.status in (Status.STALLED, Status.MAX_STEPS)
    assert np.all(np.isfinite(solution.x))


@each_method
def test_lanes_end_separately_in_float32(method):
    def lane(x0):
        options = {"solver": method(), "tol": 1e-3, "max_steps": 3, "history": True}
        return sj.solve(
            lambda x: jnp.exp(x) - 1 + 0 * jnp.log(x + 5), sj.Cone(free=1), x0, **options
        )

    # Newton's method on eˣ − 1 gains only 1 a step from afar, and F is NaN below −5.
    solution = jax.device_get(jit(jax.vmap(lane))(np.float32([[0.01], [3], [-6]])))
    assert list(solution.status) == [Status.SOLVED, Status.MAX_STEPS, Status.NONFINITE]
    assert solution.x.dtype == np.float32 and abs(solution.x[0, 0]) < 1e-3
    assert list(np.isfinite(solution.history).sum(axis=1)) == [solution.steps[0] + 1, 4, 0]


def test_snfb_takes_the_steps_of_an_independent_implementation():
    problem = sj.problems.paper("SOCNCP2")
    run = jit(lambda x0: sj.solve(problem.F, problem.cone, x0, solver=sj.SNFB()))
    for start, steps in [(0.0, 7), (1.0, 22), (-1.0, 9)]:
        solution = run(np.full(5, start))
        assert solution.success and solution.steps == steps
        np.testing.assert_allclose(solution.x, SOLUTIONS["SOCNCP2"], atol=1e-5)


@cache
def tunable_sppa():
    """SPPA on SOCLCP4 with a user's own smoothing, and with traced parameters."""
    problem = sj.problems.paper("SOCLCP4")

    def phi(mu, t):
        return mu * jnp.logaddexp(0, -t / mu)

    def run(tol, **parameters):
        solver = sj.SPPA(smoothing=phi, **parameters)
        return sj.solve(problem.F, problem.cone, solver=solver, tol=tol)

    run = jit(run)
    printed = {"alpha0": 1e6, "mu0": 1e-6, "sigma": 1.0, "tau": 1e-6}
    return lambda tol, **changes: run(tol, **printed | changes)


def test_sppa_is_as_accurate_as_tau_allows():
    assert tunable_sppa()(1e-6).steps == 33  # as printed
    assert tunable_sppa()(1e-10).status == Status.STALLED
    tight = tunable_sppa()(1e-10, mu0=1e-10, tau=1e-10)
    assert tight.success
    np.testing.assert_allclose(tight.x, SOLUTIONS["SOCLCP4"], atol=1e-9)


def test_sppa_is_an_argument_of_jit_and_takes_powers_below_1():
    problem = sj.problems.paper("SOCLCP3")
    run = jit(lambda solver, x0: sj.solve(problem.F, problem.cone, x0, solver=solver))
    steps = {"printed": 0, "matched": 0}
    for sigma, start in product((0.1, 0.25, 0.5, 0.75, 0.9, 0.99), (0.0, 1.0, -1.0)):
        for name, alpha0 in [("printed", 1e6), ("matched", 10 ** (6 * sigma))]:
            solution = run(sj.SPPA(sigma=sigma, alpha0=alpha0), np.full(5, start))
            assert solution.success, (sigma, alpha0, start)
            np.testing.assert_allclose(solution.x, SOLUTIONS["SOCLCP3"], atol=1e-5)
            steps[name] += solution.steps
    assert 2 * steps["matched"] < steps["printed"]


@pytest.mark.slow
def test_a_power_below_1_keeps_the_quadratic_rate():
    # The first equation is x + 2 − √−x = 0, nearly. Its root is −1, and a residual of 1.5 ends it.
    solver = sj.SPPA(sigma=0.5, alpha0=1.0)
    F = sj.Affine(np.eye(1), np.array([2.0]))
    solution = jit(lambda x0: sj.solve(F, sj.Cone(nonneg=1), x0, solver=solver, tol=1.5))(
        np.array([-100.0])
    )
    assert solution.success and solution.steps <= 5
    np.testing.assert_allclose(solution.x, -1, atol=1e-6)


class Widened(eqx.Module):
    factor: jax.Array

    def __call__(self, mu, t):
        return sj.smoothing.softplus(self.factor * mu, t)


def test_a_smoothing_keeps_its_weights_and_a_function_is_no_leaf():
    def built(factor):
        return jax.tree.leaves(sj.SPPA(smoothing=Widened(factor)).smoothing)

    assert jit(built)(2.0) == [2.0] and built(jnp.array(3.0)) == [3.0]
    solver = sj.SPPA(smoothing=sj.smoothing.chks)
    assert solver.smoothing(1.0, 0.0) == 1 and solver != sj.SPPA()
    assert {solver, pickle.loads(pickle.dumps(solver))} == {sj.SPPA(smoothing=sj.smoothing.chks)}


@pytest.mark.parametrize(("outer", "inner"), [(1, -1), (-1, 1), (-1, -1)])
def test_a_smoothing_with_a_wrong_sign_is_refused(outer, inner):
    def build():
        sj.SPPA(smoothing=lambda mu, t: outer * mu * jnp.logaddexp(0, -inner * t / mu))

    for call in (build, jit(build)):
        with pytest.raises(ValueError, match=r"max\(0, −t\).*Check its signs"):
            call()


@cache
def penalised_solution():
    """x(μ, α) of SOCLCP4, from the penalty equation as a system in free variables."""
    problem = sj.problems.paper("SOCLCP4")

    def H(x, alpha, mu, sigma):
        return problem.F(x) - alpha * sj.smoothing.penalty(problem.cone, mu, x, sigma=sigma)

    def run(x0, *args):
        solution = sj.solve(H, sj.Cone(free=7), x0, args=args, tol=1e-7)
        return solution.x, solution.success

    return jit(run)


@pytest.mark.parametrize("sigma", [0.5, 1.0, 2.0])
def test_error_falls_at_the_rate_of_theorem_3_5(sigma):
    """‖x* − x(μ, α)‖ ≤ C/α^(1/ξσ) for small μ, and SOCLCP4 is strongly monotone, so ξ = 2."""
    # The rate is asymptotic: α starts well above the size of A.
    alphas, x, errors = 30 * 10 ** (sigma * np.arange(5)), np.zeros(7), []
    for alpha in alphas:
        mu = 1e-3 * alpha ** (-1 / sigma)
        x, success = penalised_solution()(x, alpha, mu, sigma)
        assert success
        errors.append(np.linalg.norm(x - np.array(SOLUTIONS["SOCLCP4"])))
    rates = -np.diff(np.log(errors)) / np.diff(np.log(alphas))
    assert np.all(rates >= 1 / (2 * sigma))


@pytest.mark.parametrize("sigma", [1.0, 2.0])
def test_sppa_solves_the_penalty_equation(sigma):
    # The tolerance is so loose that the first equation's solution is accepted.
    first = tunable_sppa()(1.0, alpha0=100.0, mu0=1e-2, sigma=sigma)
    x, success = penalised_solution()(np.zeros(7), 100.0, 1e-2, sigma)
    assert first.success and success
    np.testing.assert_allclose(first.x, x, atol=1e-6)


@each_method
def test_a_box_is_refused(method):
    with pytest.raises(TypeError, match=f"{method.__name__} handles second-order cones only"):
        sj.solve(sj.Affine(M, Q), sj.Box(np.zeros(5), 1), solver=method())


@pytest.mark.parametrize(
    ("method", "name", "value", "error"),
    [
        (sj.SPPA, "alpha0", 0, ValueError),
        (sj.SPPA, "alpha0", np.inf, ValueError),
        (sj.SPPA, "mu0", np.nan, ValueError),
        (sj.SPPA, "c1", 1, ValueError),
        (sj.SPPA, "c2", 1.5, ValueError),
        (sj.SPPA, "sigma", -1, ValueError),
        (sj.SPPA, "sigma", np.ones(2), ValueError),
        (sj.SPPA, "tau", "small", TypeError),
        (sj.SPPA, "smoothing", "chks", TypeError),
        (sj.SPPA, "linear", "lu", ValueError),
        (sj.ReSNA, "sigma", 0.5, ValueError),
        (sj.ReSNA, "rho", None, TypeError),
        (sj.SNFB, "mu0", 5, ValueError),
        (sj.SNFB, "delta", 1, ValueError),
    ],
)
def test_bad_parameters_are_named(method, name, value, error):
    with pytest.raises(error, match=f"{name}` must be"):
        method(**{name: value})
