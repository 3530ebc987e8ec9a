"""What `solve` returns and reports, for each kind of map and set."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from tools import QB, XB, two_orders

import sppa_jax as sj
from sppa_jax import Status

pytestmark = [pytest.mark.plain, pytest.mark.newest]

L3, I3 = sj.Cone([3]), np.eye(3)
BASE, INFEASIBLE = sj.Affine(I3, QB), sj.Affine(np.diag([0.0, 1, 1]), np.array([-1.0, 2, 0]))


def test_a_solution_prints_and_has_its_fields():
    solution = sj.solve(BASE, L3)
    np.testing.assert_allclose(solution.y, XB + QB, rtol=1e-8)
    assert abs(solution.residual - L3.residual(solution.x, solution.y)) < 1e-15
    assert solution.history is None and not solution.degenerate and not solution.certificate.any()
    assert repr(solution).startswith("Solution(SOLVED, steps=")
    assert "2 SOLVED" in repr(jax.tree.map(lambda a: jnp.stack([a, a]), solution))


def test_integers_and_lists_are_promoted():
    solution = sj.solve(sj.Affine(np.eye(3, dtype=int), [-1, -3, -4]), L3, [1, 0, 0])
    np.testing.assert_allclose(solution.x, XB, rtol=1e-8)


def test_a_failure_warns_or_raises_with_a_remedy():
    with pytest.warns(sj.SolveWarning, match="INFEASIBLE.*Check the signs") as caught:
        assert not sj.solve(INFEASIBLE, L3).success
    assert caught[0].filename == __file__
    with pytest.raises(RuntimeError, match="INFEASIBLE"):
        sj.solve(INFEASIBLE, L3, throw=True)
    assert all(status.message for status in Status)


def test_throw_raises_under_jit_whichever_field_is_used():
    steps = eqx.filter_jit(lambda F: sj.solve(F, L3, throw=True).steps)
    assert steps(BASE) > 0
    with pytest.raises((RuntimeError, ValueError), match="INFEASIBLE"):
        jax.block_until_ready(steps(INFEASIBLE))


def test_tol_budget_history_and_warm_start():
    run = jit(lambda x0, tol: sj.solve(BASE, L3, x0, tol=tol, max_steps=3, history=True))
    loose, tight, warm = run(np.zeros(3), 0.1), run(np.zeros(3), 1e-300), run(XB, 1e-12)
    assert loose.success and loose.residual < 0.1 and loose.steps < 3
    assert loose.history[loose.steps] == loose.residual and np.isnan(loose.history[-1])
    assert tight.status == Status.MAX_STEPS and tight.steps == 3
    assert tight.history[0] == pytest.approx(np.linalg.norm(XB))
    assert tight.residual == tight.history.min()
    assert warm.success and warm.steps == 0


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_tensor_is_contracted_on_all_axes_but_the_first(order):
    rng = np.random.default_rng(order)
    A = 0.05 * rng.normal(size=(3,) * order)
    A[(np.arange(3),) * order] += 1
    x = np.array([4, 1.8, 2.4])
    q = -np.einsum(A, range(order), *(part for i in range(1, order) for part in (x, [i])))
    solution = jit(lambda q: sj.solve(sj.Tensor(A, q), L3, np.ones(3)))(q)
    np.testing.assert_allclose(solution.x, x, rtol=1e-8)


def test_a_box_clips_a_separable_problem():
    lower = np.array([0, -np.inf, 1, -np.inf, -1, -1e30, 5])
    upper = np.array([np.inf, 0, 1, np.inf, 1, 1e30, 6])
    run = jit(lambda t, lower: sj.solve(lambda x: (x - t) ** 3 + x - t, sj.Box(lower, upper)))
    for target in (-3.0, 0.5, 7.0):
        np.testing.assert_allclose(run(target, lower).x, np.clip(target, lower, upper), atol=1e-8)
    assert run(0.5, lower + 2).status == Status.NONFINITE  # the box is empty


def test_a_product_of_a_box_and_a_cone_can_be_infeasible():
    both = sj.Product(sj.Box([0.0], [1.0]), L3)
    run = jit(lambda M: sj.solve(sj.Affine(M, np.array([-2, *QB])), both))
    np.testing.assert_allclose(run(np.eye(4)).x, [1, *XB], rtol=1e-8)
    assert run(np.diag([1.0, 0, 1, 1])).status == Status.INFEASIBLE


def test_a_problem_without_variables():
    solution = sj.solve(sj.Affine(np.zeros((0, 0)), np.zeros(0)), sj.Cone())
    assert solution.success and solution.x.shape == (0,)


def test_a_fresh_function_is_not_compiled_again_and_sees_its_new_data(caplog):
    def solve(q):
        return sj.solve(lambda x: jax.nn.relu(x) - jax.nn.relu(-x) + q, L3).x

    solve(QB)
    with jax.log_compiles():
        np.testing.assert_allclose(solve(2 * QB), 2 * XB, rtol=1e-8)
        assert "_solve" not in caplog.text
        sj.solve(lambda x: jax.nn.relu(x) + jnp.minimum(x, 0) + QB, L3)
    assert "_solve" in caplog.text


@pytest.mark.parametrize("rank", [0, 2])
def test_bounds_far_beyond_the_data(rank):
    rng = np.random.default_rng(rank)
    B, q = rng.normal(size=(48, 6, rank)), rng.normal(size=(48, 6))
    M, bound = B @ B.mT, 10.0 ** np.repeat([2, 4, 6], 16)[:, None] * np.ones(6)
    found = jax.device_get(_within(M, q, bound))
    y = np.einsum("bij,bj->bi", M, found.x) + q
    assert found.success.all()
    np.testing.assert_allclose(np.clip(y, found.x - bound, found.x + bound), 0, atol=1e-7)


@jit
@jax.vmap
def _within(M, q, bound):
    return sj.solve(sj.Affine(M, q), sj.Box(-bound, bound))


def test_a_cusp_that_feeds_other_rows():
    def x(q):
        def F(x):
            return x + x**1.5 + q + 0.1 * jnp.sqrt(x[1]) + jnp.linalg.norm(x[1:])

        solution = sj.solve(F, sj.Cone(nonneg=3))
        return solution.x[0], solution

    value, slope, curvature, solution = jit(two_orders(x))(np.array([-2.0, 1, 1]))
    assert solution.success
    np.testing.assert_allclose([value, slope[0], curvature[0, 0]], [1, -0.4, -0.048], atol=1e-6)


def test_lists_do_not_force_float64():
    def solutions():
        F = sj.Affine(I3.astype("f4"), [-1.0, -3, -4])
        batch = sj.Affine(F.M, jnp.stack([F.q, F.q]))
        return sj.solve(F, L3).x, sj.solve_batch(batch, L3, [1.0, 0, 0]).x

    assert [x.dtype for x in jax.eval_shape(solutions)] == [np.float32] * 2


def test_homotopy_finds_the_equilibria_of_bimatrix_games():
    rng = np.random.default_rng(0)
    A, B = rng.uniform(1, 10, (2, 6, 8, 8))
    # Each player's weights have a multiplier, which makes them sum to 1.
    sums = np.broadcast_to(np.kron(np.eye(2), np.ones(8)), (6, 2, 16))
    costs = np.block([[np.ones_like(A), A], [B.mT, np.ones_like(A)]])
    M, q = np.block([[costs, -sums.mT], [sums, np.zeros((6, 2, 2))]]), np.r_[np.zeros(16), -1, -1]
    options = {"solver": sj.Homotopy(), "tol": 1e-9}
    run = jit(lambda M: sj.solve_batch(sj.Affine(M, q), sj.Cone(nonneg=18), **options))
    solution = jax.device_get(run(M))
    assert solution.success.all()
    first, second = np.split(solution.x[:, :16], 2, axis=1)
    for costs, own, other in [(A, first, second), (B.mT, second, first)]:
        pure = np.einsum("bij,bj->bi", costs, other)
        np.testing.assert_allclose(np.sum(own * pure, axis=1), pure.min(axis=1), rtol=1e-7)


def test_homotopy_passes_a_local_minimum_of_the_residual():
    problem = sj.problems.classic("Billups")
    solution = jit(lambda: sj.solve(problem.F, sj.Box(0, [9]), solver=sj.Homotopy()))()
    assert solution.success and solution.x[0] == pytest.approx(1 + 1.01**0.5)


def test_importing_leaves_jax_alone():
    script = """
import jax
before = dict(jax.config.values)
import sppa_jax as sj
sj.conic, sj.contact, sj.io, sj.nn, sj.problems, sj.Cone([3])
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # which raises once a back end has started
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
