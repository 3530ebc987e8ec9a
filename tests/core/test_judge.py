"""The judge, the scaling, the step and the certificates, each alone. No solver is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from tools import QB, XB, close, differences

import sppa_jax as sj
from sppa_jax._core.certificate import Rays, certify
from sppa_jax._core.finish import Answer, Finishing, finish
from sppa_jax._core.judge import Evidence
from sppa_jax._core.newton import Newton
from sppa_jax._core.problem import Problem, ScaledProblem
from sppa_jax._front.inputs import normalise

L3, I3 = sj.Cone([3]), np.eye(3)


def posed(F, cone, x):
    F, geometry, x, *_ = normalise(F, cone, jnp.asarray(x, float), ())
    problem = Problem(F, geometry, None, "auto")
    return problem, problem.at(x)


def verdict(F, cone, x):
    """The backward error, and whether it means anything."""

    def run():
        evidence = Evidence(*posed(F, cone, x))
        return (error := evidence.backward_error()), evidence.is_sound(error, True)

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


def test_an_x_that_drowns_the_data_is_unsound():
    """This problem has no solution, but points that come ever closer."""
    s, M = 1e5, np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]])
    x = [s / 2 + 2 * s**3, s / 2 - 2 * s**3, -2 * s**2]
    error, sound = verdict(sj.Affine(M, np.array([0.0, 0, 1])), L3, x)
    assert error < 1e-14 and not sound


def test_data_reach_a_row_through_a_long_chain():
    M = 2 * np.eye(90) - np.eye(90, k=1) - np.eye(90, k=-1)
    q = np.r_[-1, np.full(89, 1e-30)]
    error, sound = verdict(sj.Affine(M, q), sj.Cone(free=90), np.linalg.solve(M, -q))
    assert error < 1e-15 and sound


def test_underflow_is_told_from_a_flat_F():
    assert verdict(lambda x: -jax.nn.relu(1 - x), sj.Cone([1]), [900]) == (0, True)
    assert verdict(lambda x: -jnp.exp(-x), sj.Cone([1]), [900]) == (0, False)


def test_the_forward_error_counts_only_what_is_unique():
    @jit
    def estimate(M, x):
        F = sj.Affine(M, -M @ np.ones(2))
        return Evidence(*posed(F, sj.Cone(free=2), x)).forward_error()[0]

    x = np.array([1.001, 0.999])
    assert 5e-4 < estimate(np.array([[1, 1], [1, 1 + 1e-9]]), x) < 2e-3
    assert estimate(np.ones((2, 2)), x) < 1e-8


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
        problem, answer = posed(F, cone, state.x)[0], Answer(state.x, np.inf)
        return finish(problem, state, answer, (state.x, np.inf), True)

    first, state = turn(Finishing.start(np.r_[0, XB] + 1e-8 * np.array([1, 3, -1, 1])))
    second, _ = turn(state)
    assert not first.solved and second.solved and second.point.x[0] == 0
    close(second.point.x[1:], XB, 1e-15)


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
