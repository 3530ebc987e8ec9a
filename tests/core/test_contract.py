"""The contract of docs/success.md, on inputs that tempt a solver to break it.

The families are those of benchmarks/deceptive_families.py. Single inputs share their programs.
"""

import deceptive_families as deceptive
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scaled_families import economy, runner
from tools import close

import sppa_jax as sj

COUNT = 64
# Part of these lie so far beyond their data that rounding hides it, and must fail.
LEAST_RIGHT = {
    "A faint leak": 0.5,
    "A thin wedge": 0.4,
    "A far target": 0.3,
    "A flat objective": 0.8,  # a gap of 1e-14 cannot tell the flattest from a facet
}


def is_quick(kind, precision):
    return precision == "float32" and kind.solve in (deceptive.equations, deceptive.orthant)


@pytest.mark.parametrize(
    ("name", "precision"),
    [
        pytest.param(name, precision, marks=[pytest.mark.slow] * (not is_quick(kind, precision)))
        for precision in ("float32", "float64")
        for name, kind in deceptive.KINDS.items()
    ],
)
def test_a_family_meets_the_contract(name, precision):
    found = deceptive.judge(deceptive.KINDS[name], precision, COUNT)
    assert not (found.untrue | found.silent | found.wrong_slope).any()
    assert not (found.inaccurate & found.unique).any()
    assert found.right.mean() >= LEAST_RIGHT.get(name, 0.9)


def one(solve, dtype, *data):
    """The watched entries, their slopes and the result, for a single member."""
    batch = tuple(np.tile(np.array(part, dtype), (COUNT, *[1] * np.ndim(part))) for part in data)
    return jax.tree.map(lambda field: np.asarray(field)[0], runner(solve)(batch))


def equation(form, dtype, parameters, start):
    index = list(deceptive.EQUATIONS).index(form)
    return one(deceptive.equations, dtype, index, parameters, start)


def test_an_arm_cannot_touch_what_is_out_of_its_reach():
    assert not equation("arm", "f4", [2, 2, 1, 1], [0.3, 0.5])[2].success


@pytest.mark.parametrize("level", 8 * np.logspace(-7, -6, 5))
def test_the_slope_of_an_expanded_cubic_is_right_or_flagged(level):
    _, slope, found = equation("cubic", "f4", [level, 0, 2, 0], [0, 0])
    assert found.success
    assert found.degenerate or abs(3 * slope[0] * np.cbrt(level) ** 2 - 1) < 0.05


def test_a_definite_matrix_has_no_certificate():
    M = 8 * np.eye(8) - 1 + np.diag(2.0**-16 * np.eye(8)[0])
    x, _, found = one(deceptive.orthant, "f4", M, -np.eye(8)[0])
    assert found.status != sj.Status.INFEASIBLE
    assert not found.success or abs(x[0] / 65536 - 1) < 0.1


@pytest.mark.slow
def test_a_steep_or_far_F_excuses_no_residual():
    assert not equation("parabola", "f8", [1, 0, 1e9, 0], [0, 0])[2].success
    x, _, found = equation("logarithm", "f8", [1.5, 0, 96, 0], [96 + 1e-12, 0])
    assert not found.success or abs(x[0] - 96 - np.exp(1.5)) < 1e-10


@pytest.mark.slow
def test_a_residual_that_only_tends_to_zero():
    assert not one(deceptive.one_cone, "f4", np.diag([0, 1, 0]), [2, -2, 2])[2].success


@pytest.mark.slow
def test_the_vertex_of_a_flat_objective():
    A = np.array([[5.0, 1, -1, -1], [1, 3, 1, 0], [1, 1, 5, -1], [-1, 1, 0, 4], [-6, -6, -5, -2]])
    vertex = np.array([3.0, 4, 2, 5])
    data = -A[0] - 2.0**-36 * A[1:4].sum(0), A, A @ vertex + [0, 0, 0, 0, 20]
    x, _, found = one(deceptive.linear_program, "f8", *data)
    assert found.success
    close(x, vertex, 1e-4)


@pytest.mark.slow
def test_a_wage_that_float32_cannot_resolve_is_not_vouched_for():
    wage, _, found = one(economy, "f4", 0.066520624, 0.29661819, 0.38677812, 1)
    error = abs(wage[0] / 320581 - 1)
    assert not found.success or not found.unique or found.x_error > error / 100


@pytest.mark.parametrize("batched", [True, False])
def test_a_staircase_of_rounding_is_noise_and_no_kink(batched):
    """exp(x) rounds to the level exactly, over a stretch far longer than a rounding of x."""

    def solve(level):
        return sj.solve(lambda x: jnp.exp(x) - level, sj.Cone(free=1))

    levels = 1 + 10.0 ** -np.arange(2, 11)
    found = (
        jax.vmap(solve)(levels)
        if batched
        else jax.tree.map(lambda *a: np.stack(a), *map(solve, levels))
    )
    error = np.abs(found.x[:, 0] / np.log1p(levels - 1) - 1)
    assert found.success.all() and not found.degenerate.any()
    assert np.all(found.x_error > error / 10) and np.all(found.x_error < 1e-13 / (levels - 1))


def test_a_plateau_is_not_unique():
    """As computed, tanh(x) is 1 from x = 9 on."""
    found = sj.solve(lambda x: jnp.tanh(x) - 1, sj.Cone(free=1), np.zeros(1, "f4"))
    assert found.success and found.y[0] == 0 and not found.unique


@pytest.mark.parametrize("kernels", ["1", "0"])
def test_unique_counts_directions_that_the_set_allows(kernels, monkeypatch):
    monkeypatch.setenv("SPPA_JAX_KERNELS", kernels)
    flat = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    M = np.stack([np.eye(3), flat, flat, np.diag([1.0, 1, 0]), np.diag([1.0, 1, 0])])
    q = np.array([[-1.0, 0, 2], [-1, -1, -1], [-1, -0.5, -1], [-1, -1, 0], [-1, -1, 1]])
    found = jax.jit(lambda M, q: sj.solve_batch(sj.Affine(M, q), sj.Cone(nonneg=3), recover=False))(
        M, q
    )
    assert found.success.all() and found.x_error.max() < 1e-7
    assert found.unique.tolist() == [True, False, True, False, True]
