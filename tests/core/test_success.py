"""SOLVED is true, and so is its derivative, where scale hides the answer.

The families are those of benchmarks/scaled_families.py. Single inputs share their programs.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scaled_families as scaled
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import jit
from scipy.sparse.linalg import spsolve
from tools import close

import sppa_jax as sj

COUNT = 64
QUICK = ("Beside a huge neighbour", "Stiff rows inside a cone", "A stiff row on its boundary")
HIDDEN = "Scales, a shift and a neighbour"
# Where x lies far beyond the data, failure is still common.
LEAST_SOLVED = {"A solution far beyond the data": 0.3}


def case(*values, slow=True):
    return pytest.param(*values, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(
    ("name", "precision"),
    [
        case(name, precision, slow=name not in QUICK or precision == "float64")
        for name, kind in scaled.KINDS.items()
        for precision in kind.precisions
    ],
)
def test_a_family_has_no_false_claim(name, precision):
    found = scaled.judge(scaled.KINDS[name], precision, COUNT)
    assert not found.false.any()
    assert found.right.mean() >= LEAST_SOLVED.get(name, 0.95)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_scales_a_shift_and_a_neighbour_hide_nothing(precision, seed):
    found = scaled.judge(scaled.KINDS[HIDDEN], precision, COUNT, seed)
    assert not found.false.any() and found.right.mean() >= 0.95


@settings(max_examples=10)
@given(seed=st.integers(0, 2**32), name=st.sampled_from(QUICK[1:]))
def test_scales_within_one_cone_hide_nothing(seed, name):
    found = scaled.judge(scaled.KINDS[name], "float32", COUNT, seed)
    assert found.right.all() and np.all(found.x_error >= found.error / 10)


def one(solve, dtype, *data):
    """The watched entries, their slopes and the result, for a single member."""
    batch = tuple(np.tile(np.array(part, dtype), (COUNT, *[1] * np.ndim(part))) for part in data)
    return jax.tree.map(lambda field: np.asarray(field)[0], scaled.runner(solve)(batch))


ROOT2 = 2**-0.5
KNOWN = {
    "S1": (scaled.saturating, "f8", (2, 0.5, 1e8), [2 + np.arctanh(0.5)], [4 / 3]),
    "S4": (scaled.economy, "f8", (0.15, 0.15, 0.5, 1e4), [33040.5], None),
    "S5": (
        scaled.in_one_cone,
        "f8",
        (np.diag([1, 1, 1e-10]), [-3, -1, -1e-10], [0, 0, 1]),
        [3, 1, 1],
        [0, 0, -1e10],
    ),
    "S6": (
        scaled.in_one_cone,
        "f4",
        (np.diag([1e6, 1, 1]), [-3e6, -1, -1], [0, 0, 1]),
        [3, 1, 1],
        [0, 0, -1],
    ),
    "S7": (scaled.far_disc, "f8", ([1e6, 1e6], [1000003, 1000004]), [0.6, 0.8], [0.128, -0.096]),
    "S8": (
        scaled.plants,
        "f4",
        ([3, 4, 12], [0.01, 0.004, 0.003], [70, 90, 40], 7200),
        [0, 80, 0],
        None,
    ),
    "S9": (scaled.equations, "f8", ([[1, 2], [3, 6 + 2**-20]], [3, 9 + 2**-20]), [1, 1], [1, 1]),
    "S12": (
        scaled.high_power,
        "f4",
        (4.558e-11, [20.906, 21.652]),
        [4.558e-11 ** (1 / 7), 1],
        None,
    ),
    "D3, denoising": (scaled.denoise, "f8", ([3, -2, 0], 1e-6), [3, -2, 0], [-ROOT2, ROOT2, 0]),
    "D3, simplex": (
        scaled.simplex,
        "f4",
        ([300.1, 300.4, 300.9, 300.9, 302, 302],),
        [0.65, 0.35, 0, 0, 0, 0],
        [0.5, -0.5, 0, 0, 0, 0],
    ),
}


@pytest.mark.parametrize("name", [case(name, slow=name != "S6") for name in KNOWN])
def test_known_inputs(name):
    solve, dtype, data, x, slope = KNOWN[name]
    got, got_slope, found = one(solve, dtype, *data)
    tol = 1e-3 if dtype == "f4" else 1e-5
    assert found.success and found.degenerate == (name == "S8")  # its idle plants are at a kink
    close(got, x, tol)
    if slope is not None:
        close(got_slope, slope, tol)


@pytest.mark.slow
def test_economies_whose_wage_is_far_from_the_start():
    """F is undefined at the origin, and the first steps leave the box."""
    for tax in (0, 0.5, 2):
        for money in (1, 1e2, 1e4, 1e6):
            wage, _, found = one(scaled.economy, "f8", 0.15, 0.15, tax, money)
            assert found.success and np.abs(found.y[:5]).max() < 1e-8 * money * wage[0]


def test_s2_has_no_solution():
    assert not one(scaled.saturating, "f4", 1, 2, 1e4)[2].success


@pytest.mark.slow
@pytest.mark.parametrize("power", [20, 23])
def test_s10_a_far_solution_is_not_infeasible(power):
    x = np.array([1, 2.0 ** (power + 1)])
    got, _, found = one(scaled.equations, "f8", [[1, 0], [2, 2.0**-power]], [1, 4])
    assert found.status == sj.Status.STALLED or (found.success and np.allclose(got, x, rtol=1e-8))


@pytest.mark.slow
@pytest.mark.parametrize("least", [30, 100, 1000])
def test_s10_a_thin_cone_is_not_infeasible(least):
    """Minimise t with t ≥ s², s ≥ x² and x ≥ `least`."""
    A = -np.array([[0, 0, 1], *[[1, 0, 0]] * 2, [0, 2, 0], *[[0, 1, 0]] * 2, [0, 0, 2]], float)
    b = np.array([-least, 1, -1, 0, 1, -1, 0], float)
    found = _program(A, b)
    assert found.status == sj.Status.STALLED or abs(found.objective / least**4 - 1) < 1e-5


@jit
def _program(A, b):
    return sj.conic.solve(None, np.eye(3)[0], A, b, nonneg=1, soc=[3, 3])


@pytest.mark.slow
def test_d1_an_ill_conditioned_derivative_without_a_matrix():
    n = 5000
    q = -1 + 0.1 * np.cos(np.arange(n))

    def total(q):
        def F(x):
            padded = jnp.pad(x, 1)
            return (2 + 1e-6) * x - padded[2:] - padded[:-2] + q

        found = sj.solve(F, sj.Cone(nonneg=n))
        return found.x.sum(), found

    slope, found = jit(jax.grad(total, has_aux=True))(q)
    M = sp.diags_array([-1, 2 + 1e-6, -1], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    assert found.success
    close(slope, -spsolve(M, np.ones(n)), 1e-6)


@pytest.mark.slow
def test_a_barrier_whose_terms_cancel_in_float32():
    def walls(x):
        return 3000 / (3 - x) - 3000 / (3 + x) - 2

    found = jit(lambda: sj.solve(walls, sj.Box(np.float32([-3]), np.float32([3]))))()
    assert found.success and abs(found.x[0] / 0.003 - 1) < 1e-3


@pytest.mark.slow
def test_a_huge_entry_in_the_column_of_a_resting_variable():
    run = jit(
        lambda entry: sj.solve(
            sj.Affine(jnp.eye(2).at[1, 0].set(entry), [1, -1]), sj.Cone(nonneg=2)
        )
    )
    for entry in (1e7, 1e8):
        found = run(entry)
        assert found.success
        close(found.x, [0, 1], 1e-12)


@pytest.mark.slow
def test_homotopy_is_believed_on_road_networks():
    data, total, _ = scaled.draw_roads(np.random.default_rng(0), 8, False)
    found, flows = jit(jax.vmap(lambda *data: scaled.roads(0, *data, solver=sj.Homotopy())))(*data)
    assert found.success.any() and np.all(found.success | (found.residual > 1e-9))
    close(flows[found.success], total[np.asarray(found.success)], 1e-6)


@pytest.mark.slow
def test_a_multiple_root_at_zero():
    found = jit(lambda: sj.solve(lambda x: x**3 - np.array([0, 1]), sj.Cone(free=2), [1.0, 2]))()
    assert found.success
    close(found.x, [0, 1], 1e-12)


@pytest.mark.slow
def test_a_far_origin_excuses_no_error_in_the_objective():
    """One of these nearly has two solutions, so that its active set is slow to show."""
    found = scaled.judge(scaled.KINDS["Rectangles far from the origin"], "float64", 1000)
    assert found.right.all() and found.error.max() < 1e-5


@pytest.mark.slow
def test_a_derivative_that_float32_cannot_resolve_is_flagged():
    """In one of these the limit on risk barely holds, so that its system is nearly singular."""
    assert scaled.judge(scaled.KINDS["Portfolios"], "float32", 1000).right.all()


@pytest.mark.slow
def test_no_gap_excuses_an_error_in_equations():
    assert not scaled.judge(scaled.KINDS["Nearly parallel equations"], "float64", 1000).false.any()
