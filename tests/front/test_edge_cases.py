"""Small problems with known answers, each chosen for a trap."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from tools import QB, XB

import sppa_jax as sj
from sppa_jax import Status

L3, I3 = sj.Cone([3]), np.eye(3)


@functools.cache
def _compiled(cone):
    return jit(lambda M, q: sj.solve(sj.Affine(M, q), cone))


def solve(M, q, cone=L3):
    return jax.device_get(_compiled(cone)(np.array(M, float), np.array(q, float)))


def assert_solves(solution, x):
    assert solution.status == Status.SOLVED and solution.success
    np.testing.assert_allclose(solution.x, x, rtol=1e-8, atol=1e-8 * np.abs(x).max())


@pytest.mark.parametrize("x0", [None, np.zeros(3)])
def test_a_complementary_start_is_not_a_solution(x0):
    solution = sj.solve(sj.Affine(I3, [1, 2, 0]), L3, x0)
    assert_solves(solution, [0.5, -0.5, 0])
    np.testing.assert_allclose(solution.y, [1.5, 1.5, 0], atol=1e-8)


def test_a_free_variable_is_not_clipped():
    assert_solves(solve(np.diag([4, 1, 1, 1]), [6, *QB], sj.Cone([3], free=1)), [-1.5, *XB])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_data_that_are_not_finite(bad):
    M = I3.copy()
    M[0, 2] = bad
    for solution in (solve(I3, [-1, bad, -4]), solve(M, QB)):
        assert solution.status == Status.NONFINITE and np.isfinite(solution.x).all()


@pytest.mark.parametrize("M", [np.diag([0, 1, 1]), -I3])
def test_no_solution(M):
    solution = solve(M, [-1, 2, 0])
    assert not solution.success and np.isfinite(solution.x).all()


def test_a_residual_that_vanishes_at_infinity():
    M, q = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 0.0]]), np.array([0, 0, 1.0])
    starts = np.array([[s / 2 + 2 * s**3, s / 2 - 2 * s**3, -2 * s**2] for s in (0, 1e2, 1e4, 1e6)])
    assert not solve(M, q).success
    assert not jit(jax.vmap(lambda x0: sj.solve(lambda x: M @ x + q, L3, x0)))(starts).success.any()


def test_a_bound_that_is_switched_off():
    both = sj.Cone([3, 1])
    assert_solves(solve(np.eye(4), [*QB, 1e20], both), [*XB, 0])
    assert solve(np.eye(4), [*QB, np.inf], both).status == Status.NONFINITE


@pytest.mark.parametrize(("m", "q"), [(1, 1e8), (1e8, 1), (1e-8, 1), (1e-12, 1e-12), (1, 1e-12)])
def test_large_and_small_data(m, q):
    assert_solves(solve(m * I3, q * QB), q / m * XB)


@pytest.mark.parametrize("m", [0, 1])
def test_an_offset_that_rounding_keeps_off_the_boundary(m):
    for tail in np.random.default_rng(0).normal(size=(20, 2)):
        solution = solve(m * I3, [np.linalg.norm(tail), *tail])
        assert solution.success and solution.residual < 1e-14


def test_a_zero_jacobian_at_the_start():
    run = jit(lambda c: sj.solve(lambda x: x**3 + c, sj.Cone(free=1, nonneg=1), np.zeros(2)))
    assert_solves(run(np.array([8.0, -27])), [-2, 3])


@pytest.mark.parametrize("start", [5.0, 0.0])
def test_a_map_that_is_undefined_outside_the_cone(start):
    x, slope = _logarithm(3.0, np.array([start]))
    np.testing.assert_allclose([x, slope], [np.exp(-3), -np.exp(-3)], rtol=1e-8)


@jit
@jax.value_and_grad
def _logarithm(c, x0):
    return sj.solve(lambda x: jnp.log(x) + c, sj.Cone(nonneg=1), x0).x[0]


def test_friction_that_vanishes():
    @jit
    @functools.partial(jax.jacfwd, has_aux=True)
    def force(mu):
        D = jnp.array([1, mu, mu])
        solution = sj.solve(sj.Affine(jnp.diag(D**2), D * QB), L3)
        return D * solution.x, (D * solution.x, solution)

    slope, (r, solution) = force(1e-3)
    assert solution.success
    np.testing.assert_allclose(r, 1.005 / (1 + 1e-6) * np.array([1, 6e-4, 8e-4]), rtol=1e-7)
    np.testing.assert_allclose(slope[0], 4.997985, rtol=1e-6)
    _, (r, solution) = force(0.0)
    assert solution.success and np.linalg.norm(solution.x[1:]) <= 1
    np.testing.assert_allclose(r, [1, 0, 0], atol=1e-9)


@pytest.mark.parametrize(("M", "q", "wrong"), [(np.eye(4), np.ones(4), 4), (I3, np.ones(1), 1)])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_sizes_that_do_not_match(M, q, wrong, wrap):
    with pytest.raises(ValueError, match=rf"\({wrong},\) but the cone covers 3"):
        wrap(lambda M, q: sj.solve(sj.Affine(M, q), L3))(M, q)
