"""Programs whose solutions are far from 1, which only a second attempt in other units solves."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from timing import without_kernels
from tools import close

import sppa_jax as sj
from sppa_jax.conic._boost import boosted, paired_entries, power_of_two
from sppa_jax.conic._inputs import Program

cp = pytest.importorskip("cvxpy")

TOL = {"f4": 2e-3, "f8": 1e-6}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "dtype", "most"),
    [(lambda run: run, "f4", 3e3), (lambda run: run, "f8", 1e7), (without_kernels, "f4", 3e3)],
    ids=["f4", "f8", "f4-jax"],
)
def test_the_epigraph_of_a_square_with_its_duals_and_slopes(way, dtype, most):
    x, t, a = cp.Variable(), cp.Variable(), cp.Parameter()
    layer = sj.cvxpy.Layer(cp.Problem(cp.Minimize(t), [x**2 <= t, x >= a]), [a], [t])

    def results(a):
        found = layer.solve(a)
        return (found.x[0], found.objective, found.duals[1]), found.success

    a = np.geomspace(0.3 / most, most, 80).astype(dtype)
    run = way(jax.jit(lambda a: jax.jvp(results, (a,), (np.ones(80, dtype),), has_aux=True)))
    values, slopes, success = run(a)
    assert success.all() and values[0].dtype == dtype
    close(np.stack(values) / [a * a, a * a, 2 * a], 1, TOL[dtype])
    close(np.stack(slopes) / [2 * a, 2 * a, 2 + 0 * a], 1, 10 * TOL[dtype])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "least", "most"), [("f4", 3, 3e3), ("f8", 1e2, 1e7)])
def test_the_same_as_a_dense_cone_program(dtype, least, most):
    A = np.array([[-1, 0], [0, -1], [0, -1], [-2, 0]], dtype)
    c, a = np.array([0, 1], dtype), np.round(np.geomspace(least, most, 200))
    b = (a[:, None] * [[-1, 0, 0, 0]] + [[0, 1, -1, 0]]).astype(dtype)
    found = jax.vmap(lambda b: sj.conic.solve(None, c, A, b, nonneg=1, soc=[3]))(b)
    assert found.success.all()
    close(found.x / np.c_[a, a * a], 1, TOL[dtype])
    close(found.s[:, 1:] / np.c_[a * a + 1, a * a - 1, 2 * a], 1, TOL[dtype])
    close(found.z / np.c_[2 * a, (1 + a * a) / 2, (1 - a * a) / 2, -a], 1, 10 * TOL[dtype])


@pytest.mark.slow
def test_cobb_douglas_with_prices_far_apart():
    x, price, budget = cp.Variable(4), cp.Parameter(4), cp.Parameter()
    weights = np.array([3, 5, 2, 7])
    problem = cp.Problem(cp.Maximize(cp.geo_mean(x, weights)), [price @ x <= budget])
    layer, prices = sj.cvxpy.Layer(problem, [price, budget], [x]), np.float32([20, 1, 2, 2e4])
    demand, pull = jax.vjp(lambda prices: layer(prices, np.float32(5e4))[0], prices)
    right = 5e4 * weights / 17 / prices
    close(demand / right, 1, 1e-3)
    close(pull(np.float32(1 / right))[0] * prices, -1, 1e-2)


@pytest.mark.slow
def test_beams_with_tiny_gains():
    """Three users need a signal ten times their interference and noise. Units do not matter."""
    W, H, noise = cp.Variable((4, 3)), cp.Parameter((3, 4)), cp.Parameter(1)
    heard = [
        cp.norm(cp.hstack([H[k] @ W[:, [j for j in range(3) if j != k]], noise]))
        <= H[k] @ W[:, k] / 10**0.5
        for k in range(3)
    ]
    problem = cp.Problem(cp.Minimize(cp.norm(W, "fro")), heard)
    H.value, noise.value = np.array([[0, -6, -5, 9], [-9, 6, 3, 0], [6, 6, -1, 2]]), np.array([0.3])
    close(problem.solve("CLARABEL"), 0.17117, 1e-5)
    unit = np.array([1e-7, 1e-5, 1, 1e5])
    values = np.multiply.outer(unit, H.value), np.outer(unit, noise.value)
    (found,) = sj.cvxpy.Layer(problem, [H, noise], [W])(*map(np.float32, values))
    close(found, np.stack([W.value] * 4), 2e-4)


@pytest.mark.slow
def test_a_root_and_a_reciprocal_of_any_size():
    """Here the first attempt may find nothing better than its start."""
    x, a, b = cp.Variable(), cp.Parameter(nonneg=True), cp.Parameter()
    sizes = np.geomspace(1e-4, 1e6, 21)
    problem = cp.Problem(cp.Minimize(a * cp.inv_pos(x) - cp.sqrt(x)), [x <= b])
    layer = sj.cvxpy.Layer(problem, [a, b], [x])
    found = layer.solve(np.float32(np.repeat([0, 1], 21)), np.float32(np.tile(sizes, 2)))
    assert found.success.all()
    close(found.x[0] / np.tile(sizes, 2), 1, TOL["f4"])


def test_a_sparse_boost_is_the_dense_one():
    """The pattern has a repeated index, padding, and entries without a partner."""
    indices = np.array([[0, 0], [1, 0], [2, 1], [1, 0], [2, 0], [3, 1], [5, 1], [4, 0], [6, 2]])
    A = BCOO((np.arange(1.0, 10), indices), shape=(6, 2))
    cone, b = sj.Cone([3, 2], free=2, nonneg=1), np.arange(6.0)
    beta = power_of_two(jax.numpy.array([3.0, -20.0]))
    assert beta.tolist() == [8, 2.0**-20]
    matrix = np.eye(6)
    for head, own in zip((1, 4), np.log(beta), strict=True):
        pair = slice(head, head + 2)
        matrix[pair, pair] = [[np.cosh(own), -np.sinh(own)], [-np.sinh(own), np.cosh(own)]]
    for given in (A, A.todense()):
        new = boosted(Program(None, np.zeros(2), given, b), cone, paired_entries(given, cone), beta)
        close(new.A @ np.eye(2), matrix @ A.todense(), 1e-14)
        close(new.b, matrix @ b, 1e-14)


@pytest.mark.slow
def test_a_huge_bound_on_a_square_is_not_lost_in_rounding():
    x, y, bound = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.sum_squares(x) <= bound])
    sizes, direction = np.geomspace(3e3, 1e7, 27)[:, None], np.array([[1, 2, -2]]) / 3
    given = np.float32(sizes * direction), np.float32(sizes[:, 0] ** 2 / 4)
    (found,) = sj.cvxpy.Layer(problem, [y, bound], [x])(*given)
    close(np.asarray(found) / sizes - direction / 2, 0, 2e-3)
