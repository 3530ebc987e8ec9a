"""The judge, the scaling, the step and the certificates, each alone. No solver is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from tools import QB, XB, close, differences

import sppa_jax as sj
from sppa_jax._core.certificate import Rays, certify
from sppa_jax._core.finish import Finishing, finish
from sppa_jax._core.judge import Evidence, Reason, accept, sensitivity
from sppa_jax._core.newton import Newton
from sppa_jax._core.problem import Problem, ScaledProblem
from sppa_jax._front.inputs import normalise
from sppa_jax._front.solve import prepare

L3, I3 = sj.Cone([3]), np.eye(3)


def posed(F, cone, x):
    F, geometry, x, *_ = normalise(F, cone, jnp.asarray(x, float), ())
    problem = Problem(F, geometry, None, "auto")
    return problem, problem.at(x)


def evidence_at(F, cone, x):
    evidence = Evidence(ScaledProblem.afresh(*posed(F, cone, x)))
    return evidence, evidence.newton(True, evidence.error < 1e-14)


def verdict(F, cone, x):
    """The backward error, and the reason of the ruling."""

    def run():
        evidence, newton = evidence_at(F, cone, x)
        return evidence.error, accept(evidence, newton, True).reason

    return jax.device_get(jit(run)())


@pytest.mark.parametrize("neighbour", [1.0, 1e18])
def test_the_backward_error_is_oettli_and_pragers_at_any_scale(neighbour):
    rng = np.random.default_rng(0)
    M, (q, x) = rng.normal(size=(4, 4)), rng.normal(size=(2, 4))
    expected = np.max(np.abs(M @ x + q) / (np.abs(M) @ np.abs(x) + np.abs(q)))
    rows, columns = 10 ** rng.uniform(-6, 6, (2, 4))
    whole = np.diag([0.0, 0, 0, 0, 1])
    whole[:4, :4] = rows[:, None] * M * columns
    F = sj.Affine(whole, np.r_[rows * q, -neighbour])
    close(verdict(F, sj.Cone(free=5), np.r_[x / columns, neighbour])[0], expected, 1e-12)


def test_a_variable_rests_only_if_it_is_exactly_at_its_bound():
    def F(x):
        return jnp.tanh(x - 2) + 2

    assert verdict(F, sj.Cone([1]), [0])[0] == 0
    assert min(verdict(F, sj.Cone([1]), [x])[0] for x in (1e-30, 43)) > 0.9


def test_a_stiff_row_excuses_no_soft_one_in_its_cone():
    M = np.diag([1e12, 1, 1])
    F = sj.Affine(M, np.array([1, -0.6, -0.8]) - M @ XB)
    assert verdict(F, L3, XB)[0] < 1e-15
    assert verdict(F, L3, [3, 2.4, 1.8])[0] > 0.01


def test_an_x_that_hides_the_data_is_refused():
    """This problem has no solution, but points that come ever closer."""
    s, M = 1e5, np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]])
    x = [s / 2 + 2 * s**3, s / 2 - 2 * s**3, -2 * s**2]
    error, reason = verdict(sj.Affine(M, np.array([0.0, 0, 1])), L3, x)
    assert error < 1e-14 and reason == Reason.DATA_HIDDEN


def test_data_reach_a_row_through_a_long_chain():
    M = 2 * np.eye(90) - np.eye(90, k=1) - np.eye(90, k=-1)
    q = np.r_[-1, np.full(89, 1e-30)]
    error, reason = verdict(sj.Affine(M, q), sj.Cone(free=90), np.linalg.solve(M, -q))
    assert error < 1e-15 and reason == Reason.ROUNDING


def test_underflow_is_told_from_a_flat_F():
    assert verdict(lambda x: -jax.nn.relu(1 - x), sj.Cone([1]), [900]) == (0, Reason.ROUNDING)
    assert verdict(lambda x: -jnp.exp(-x), sj.Cone([1]), [900]) == (0, Reason.UNDERFLOW)


@pytest.mark.parametrize(
    ("F", "x", "reason"),
    [
        (lambda x: (x - 1e9) ** 2 + 1, 1e9 + 1, Reason.RESIDUAL),
        (lambda x: (x - 1e9) ** 2 + 1e-14, 1e9 + 2**-22, Reason.RESIDUAL),  # Kantorovich
        (lambda x: (x - 1e9) ** 2, 1e9 + 2**-22, Reason.ROUNDING),
        (lambda x: jnp.sin(x) - 2, 1e17, Reason.RESIDUAL),
        (lambda x: jnp.log(x - 96) - 1.5, 96 + 1e-12, Reason.RESIDUAL),
        (lambda x: jnp.exp(x) - 1 - 1e-6, np.log1p(1e-6), Reason.NOISE),
        (lambda x: jnp.exp(x) - 1 - 1e-6, 1.000001 * np.log1p(1e-6), Reason.RESIDUAL),
    ],
)
def test_a_nonlinear_F_is_measured(F, x, reason):
    assert verdict(F, sj.Cone(free=1), [x])[1] == reason


def test_a_wave_that_nearly_touches_zero_has_no_root():
    @jit
    @jax.vmap
    def reasons(x):
        problem = prepare(lambda x: jnp.sin(x) + 1.001, sj.Cone(free=1), x[None], ()).problem
        evidence = Evidence(ScaledProblem.afresh(problem, problem.at(x[None])))
        return evidence.error, accept(evidence, evidence.newton(True, True), True).reason

    troughs = (2 * np.logspace(2, 6, 300).round() - 0.5) * np.pi
    error, reason = reasons(np.add.outer(troughs, np.linspace(-0.3, 0.3, 61)).ravel().astype("f4"))
    assert np.mean(error < 5e-7) > 0.2 and np.all(reason == Reason.RESIDUAL)


def test_an_x_far_along_a_boundary_must_be_determined():
    """With the first M the residual only tends to 0. With the second, x is the one solution."""
    x = np.array([np.hypot(1e8, 2), 2, -1e8])
    y = 2 * x * [1, -1, -1] / x[0]
    for M, reason in [
        (np.diag([0.0, 1, 0]), Reason.RUNS_OFF),
        (np.array([[1.0, 0, 1], [0, 1, 0], [1, 0, 1 + 1e-8]]), Reason.ROUNDING),
    ]:
        assert verdict(sj.Affine(M, y - M @ x), L3, x)[1] == reason


@jit
def estimate(M, q, x):
    return sensitivity(*evidence_at(sj.Affine(M, q), sj.Cone(nonneg=2), x), None, True)


def test_the_forward_error_counts_only_what_is_unique():
    x, nearly = np.array([1.001, 0.999]), np.array([[1, 1], [1, 1 + 1e-9]])
    found = estimate(nearly, -nearly.sum(1), x)
    assert 5e-4 < found.x_error < 2e-3 and found.unique
    found = estimate(np.ones((2, 2)), np.full(2, -2.0), x)
    assert found.x_error < 1e-8 and not found.unique


@pytest.mark.parametrize(("corner", "q", "unique"), [(0, 0, False), (0, 1, True), (1, 0, True)])
def test_a_variable_at_its_bound_is_unique_if_it_cannot_leave(corner, q, unique):
    found = estimate(np.diag([1.0, corner]), np.array([-1.0, q]), np.array([1.0, 0]))
    assert found.unique == unique


def test_scaling_follows_the_units_of_each_block():
    rng, cone = np.random.default_rng(0), sj.Cone([3, 2], nonneg=1)
    M, q = np.eye(6) + 0.1 * rng.normal(size=(6, 6)), rng.normal(size=6)

    @jit
    def seen(units):
        F = sj.Affine(units[:, None] * M * units[None, :], units * q)
        problem = ScaledProblem.afresh(*posed(F, cone, np.zeros(6)))
        return jax.vmap(problem.mv, out_axes=1)(np.eye(6)), problem.offset

    plain, other = seen(np.ones(6)), seen(np.repeat([1e-7, 1e9, 1e3], [1, 3, 2]))
    assert np.abs(plain[0]).max(1).min() > 0.5 and np.abs(plain[0]).max() < 2
    close(other[0], plain[0], 1e-12)
    close(other[1], plain[1], 1e-12)


def test_the_step_linearises_the_smoothed_equation():
    rng, cone = np.random.default_rng(1), sj.Product(sj.Box([0.0], [1.0]), L3)
    M, (q, x) = np.eye(4) + 0.3 * rng.normal(size=(4, 4)), rng.normal(size=(2, 4))
    mu, delta, weight = 0.1, 0.3, 2.0

    @jit
    def run(dx):
        problem = ScaledProblem.afresh(*posed(sj.Affine(M, q), cone, x))
        newton = Newton.of(problem, weight * problem.y, mu, delta, weight)
        y = weight * (problem.y + problem.mv(dx) + delta * dx)
        return problem.geometry.natural_map(problem.x + dx, y, mu), newton.solve(problem)

    phi, step = run(np.zeros(4))
    close(differences(lambda dx: run(dx)[0], np.zeros(4), 1e-4) @ step, -phi, 1e-9)


def test_finishing_puts_x_on_its_active_set():
    cone, F = sj.Cone([3], nonneg=1), sj.Affine(np.eye(4), np.r_[2, QB])

    @jit
    def turn(state):
        return finish(*evidence_at(F, cone, state.x), state, 0.0, True)

    first, state = turn(Finishing.at(np.r_[0, XB] + 1e-8 * np.array([1, 3, -1, 1])))
    state = state._replace(x=cone.project(state.x))
    assert not first.final and turn(state)[0].final and state.x[0] == 0
    close(state.x[1:], XB, 1e-15)


@pytest.mark.parametrize(("corner", "proven"), [(0.0, True), (1e-30, False)])
def test_a_far_solution_has_no_certificate(corner, proven):
    @jit
    def run(M):
        F = sj.Affine(M, np.array([-1.0, -4]))
        problem = ScaledProblem.afresh(*posed(F, sj.Cone(free=2), np.zeros(2)))
        return certify(problem, Rays(np.array([[-2.0, 1]]) * problem.scale[None], True, True))

    found, d = run(np.array([[1, 0], [2, corner]]))
    assert found == proven
    close(d, np.array([-2, 1]) / 5**0.5, 1e-12)
