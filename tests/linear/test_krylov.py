"""The matrix-free path on a nonlinear F. test_sparse.py runs it on stored matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from tools import JB, QB, XB, close, differences, lowered, project, shapes

import sppa_jax as sj

pytestmark = pytest.mark.slow

CONE = sj.Cone([3] * 1400 + [500], free=20, nonneg=100)
WEIGHTS = np.cos(np.arange(CONE.size))


def chain(xp, x, stiffness):
    return stiffness * (2.05 * x - 1.2 * xp.roll(x, 1) - 0.8 * xp.roll(x, -1)) + 0.1 * x**3


def total(stiffness, q):
    solution = sj.solve(lambda x: chain(jnp, x, stiffness) + q, CONE)
    return jnp.sum(WEIGHTS * solution.x), solution


compiled = jit(jax.value_and_grad(total, has_aux=True))


def planted(stiffness):
    z = np.random.default_rng(0).normal(size=CONE.size)
    x = project(CONE, z)
    return x - z - chain(np, x, stiffness), x


@pytest.mark.parametrize("stiffness", [1.0, 30.0])
def test_a_large_nonlinear_problem_and_its_gradient(stiffness):
    q, x = planted(stiffness)
    (_, solution), slope = compiled(stiffness, q)
    assert solution.success
    close(solution.x, x, 1e-8)
    expected = differences(lambda t: compiled(float(t[0]), q)[0][0], np.array([stiffness]), 1e-5)
    close(slope, expected[0], 1e-5)


def test_no_callback_no_matrix_and_full_precision():
    text = lowered(compiled, 1.0, np.ones(CONE.size))
    assert "callback" not in text and max(map(np.prod, shapes(text))) <= 100 * CONE.size
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_a_singular_system_that_nothing_moves_has_a_zero_gradient():
    """The least-squares solve then has a right-hand side of 0, where lineax 0.1.0 gives NaN."""

    def loss(q):
        F = sj.Affine(jnp.diag(jnp.array([1.0, 0, 1])), q)
        solution = sj.solve(F, sj.Cone(free=2, nonneg=1), solver=sj.ShiftedSPPA(linear="krylov"))
        return solution.x, solution.success

    slopes, success = jit(jax.jacrev(loss, has_aux=True))(np.array([-1.0, 0, 1]))
    assert success
    close(slopes, np.diag([-1.0, 0, 0]), 1e-12)


def test_forward_mode_in_a_float32_batch_with_a_failed_lane():
    def projection(q):
        solver = sj.ShiftedSPPA(linear="krylov")
        solution = sj.solve(lambda x: x + q, sj.Cone([3]), solver=solver)
        return solution.x, solution

    qs = np.array([QB, [np.nan, 0, 0], [-2, 0, 0]], np.float32)
    slope, solution = jit(jax.vmap(jax.jacfwd(projection, has_aux=True)))(qs)
    assert solution.success.tolist() == [True, False, True] and slope.dtype == np.float32
    close(solution.x[::2], [XB, [2, 0, 0]], 1e-4)
    close(slope, [JB, 0 * JB, -np.eye(3)], 1e-4)
