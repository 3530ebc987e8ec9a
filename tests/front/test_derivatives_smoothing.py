"""`grad_smoothing`, against the central path as SciPy finds it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from tools import blocks, close, root, two_differences, two_orders

import sppa_jax as sj

CONE = sj.Cone([3], free=1, nonneg=1)
_rng = np.random.default_rng(0)
COUPLED = 2 * np.eye(5) + _rng.uniform(-0.5, 0.5, (5, 5))
DQ, DM = _rng.normal(size=5), _rng.normal(size=(5, 5))

# M, x and y. With M = I the central path stays on the axis.
POINTS = {
    "regular": (COUPLED, [1, 0, 1, 0.6, 0.8], [0, 1, 1, -0.6, -0.8]),
    "kink": (COUPLED, [1, 0, 1, 0.6, 0.8], [0, 0, 0, 0, 0]),
    "axis": (np.eye(5), [1, 1, 1, 0, 0], [0, 0, 0, 0, 0]),
    "origin": (np.eye(5), [0, 0, 0, 0, 0], [0, 0, 0, 0, 0]),
}


def data(theta, M, q):
    return M + theta[1] * DM, q + theta[0] * DQ


@jit
@two_orders
def smoothed(theta, M, q, mu, x_unit, y_unit):
    M, q = data(theta, M, q)
    F = sj.Affine(y_unit[:, None] * M / x_unit[None, :], y_unit * q)
    sol = sj.solve(F, CONE, grad_smoothing=mu * jnp.sqrt(x_unit[0] * y_unit[0]))
    return jnp.r_[sol.x / x_unit, sol.y / y_unit], sol


@functools.cache
def central_path(point, mu):
    M, x, y = map(np.array, POINTS[point])

    def centre(theta, mu, start):
        A, q = data(theta, M, y - M @ x)

        def equation(v):
            (_, *vs), (free, *ws) = blocks(CONE, v), blocks(CONE, A @ v + q)
            pairs = zip(vs, ws, strict=True)
            products = [np.r_[a @ b - mu**2, a[0] * b[1:] + b[0] * a[1:]] for a, b in pairs]
            return np.concatenate([free, *products])

        v = root(equation, start)
        return np.r_[v, A @ v + q]

    # Follow the path down from far inside the cone, since the equation has other roots outside.
    start = 10 * np.array([0, 1, 1, 0, 0.0])
    for step in np.geomspace(10, mu, 40):
        start = centre(np.zeros(2), step, start)[:5]
    assert start[1] > 0 and start[2] > np.linalg.norm(start[3:])
    return two_differences(lambda theta: centre(theta, mu, start), np.zeros(2), 2e-3 * mu)


UNITS = {
    "plain": (1, 1),
    "small F": (1, 1e-12),
    "large x": (1e10, 1),
    "by cone": (np.array([1, 1e4, 1e-4, 1e-4, 1e-4]), np.array([1, 1e-4, 1e4, 1e4, 1e4])),
}


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("mu", [1.0, 0.1, 0.01])
@pytest.mark.parametrize("point", POINTS)
def test_exact_value_with_the_derivatives_of_the_central_path(point, mu, units):
    M, x, y = map(np.array, POINTS[point])
    scales = [unit * np.ones(5) for unit in UNITS[units]]
    value, slope, curvature, sol = smoothed(np.zeros(2), M, y - M @ x, mu, *scales)
    _, expected_slope, expected_curvature = central_path(point, mu)
    assert sol.success
    close(value, np.r_[x, y], 1e-8)
    close(slope, expected_slope, 1e-7)
    close(curvature, expected_curvature, 1e-5)


def test_a_failed_solve_has_no_smoothed_derivative_either():
    _, *derivatives, sol = smoothed(np.zeros(2), COUPLED, np.full(5, np.nan), 0.1, *np.ones((2, 5)))
    assert not sol.success
    for derivative in derivatives:
        np.testing.assert_array_equal(derivative, 0)


def test_a_box_under_vmap():
    """A bound far from the other is a half-line, where x = (√(q² + 4μ²) − q)/2 for F = x + q."""
    box = sj.Box(np.array([0, -np.inf, 1, -np.inf]), np.array([np.inf, 0, 1, np.inf]))

    def total(q):
        return jax.vmap(lambda q: sj.solve(lambda x: x + q, box, grad_smoothing=0.3).x)(q).sum()

    q = np.array([-1, 0, 2, np.nan])[:, None] * np.ones(4)
    bend = q[:, 0] / np.sqrt(q[:, 0] ** 2 + 4 * 0.3**2)
    expected = np.stack([(bend - 1) / 2, -(bend + 1) / 2, 0 * bend, 0 * bend - 1], axis=1)
    close(jit(jax.grad(total))(q), np.nan_to_num(expected), 1e-8)
