"""Kinds of problem that have a solution, but that Newton's method alone does not solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from jax import jit, lax
from tools import close

import sppa_jax as sj


def each(solve, *data):
    """One member after another, which compiles sooner than `vmap`."""
    return jax.device_get(jit(lambda data: lax.map(lambda own: solve(*own), data))(data))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_power_law_compliances(dtype):
    """The slope is infinite at the apex, and some solutions are 1e-12 from it."""
    rng, cone = np.random.default_rng(0), sj.Cone([3] * 8)
    G, q = rng.normal(size=(24, 12)) / 4, rng.normal(size=(2000, 24)).astype(dtype)
    W, p = (G @ G.T).astype(dtype), np.resize([2 / 3, 1 / 2, 1 / 3, 1 / 4], 2000).astype(dtype)

    def F(x, q, p):
        r = x.reshape(8, 3)
        return W @ x + q + 3 * jnp.c_[r[:, 0] ** p, r[:, 1:] / 10].ravel()

    found = each(lambda q, p: sj.solve(F, cone, args=(q, p)), q, p)
    assert found.success.sum() >= 1998
    x, y = found.x[found.success], jax.vmap(F)(found.x, q, p)[found.success]
    close(jax.vmap(cone.project)(x - y), x, 1e-5 if dtype == "f4" else 1e-13)
    assert np.any((x[:, ::3] > 0) & (x[:, ::3] < 1e-10))


def games(count):
    rng = np.random.default_rng(0)
    return rng.integers(-99, 100, (count, 6, 6)) / 10, rng.integers(0, 11, (count, 6, 6)) / 10


def regret(A, B, x, y):
    """The most that either player could gain alone."""
    x, y = x / x.sum(1, keepdims=True), y / y.sum(1, keepdims=True)
    rows, columns = np.einsum("bij,bj->bi", A, y), np.einsum("bij,bi->bj", B, x)
    return np.maximum(rows.max(1) - np.sum(x * rows, 1), columns.max(1) - np.sum(y * columns, 1))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "way"), [("f4", "solver"), ("f8", "fallback")])
def test_bimatrix_games_as_linear_complementarity_problems(dtype, way):
    def solve(A, B):
        M = jnp.block([[0 * A, A.max() + 1 - A], [(B.max() + 1 - B).T, 0 * A]])
        F = sj.Affine(M, -np.ones(12, dtype))
        return sj.solve(F, sj.Cone(nonneg=12), **{way: sj.Homotopy()})

    A, B = games(512)
    found = each(solve, A.astype(dtype), B.astype(dtype))
    assert found.success.all()
    close(regret(A, B, found.x[:, :6], found.x[:, 6:]), 0, 1e-4 if dtype == "f4" else 1e-12)


@pytest.mark.slow
def test_bimatrix_games_by_nash():
    def solve(A, B):
        costs = {"x": lambda s: -s["x"] @ A @ s["y"], "y": lambda s: -s["x"] @ B @ s["y"]}
        sums = [(lambda s: [s["x"].sum(), s["y"].sum()], sj.Box(1, 1))]
        start = dict.fromkeys("xy", np.full(6, 1 / 6))
        options = {"within": sj.Box(0, np.inf), "subject_to": sums, "fallback": sj.Homotopy()}
        return sj.nash(costs, start, **options)

    A, B = games(256)
    found = each(solve, A, B)
    assert found.success.all()
    close(regret(A, B, found.x["x"], found.x["y"]), 0, 1e-12)


@pytest.mark.parametrize("dtype", ["f4", pytest.param("f8", marks=pytest.mark.slow)])
def test_a_negligible_diagonal_entry_sets_no_scale(dtype):
    """M is skew but for vvᵀ, and two entries of v are tiny."""
    rng, cone = np.random.default_rng(0), sj.Cone([1, 1, 2, 3, 3, 3, 4, 7])
    S, v, z = rng.normal(size=(200, 24, 24)) / 3, *rng.normal(size=(2, 200, 24))
    v[:, :2] *= 10 ** -rng.uniform(0, 10, (200, 2))
    M, x = S - S.mT + v[:, :, None] * v[:, None] / 25, np.asarray(jax.vmap(cone.project)(z))
    q = x - z - np.einsum("bij,bj->bi", M, x)
    found = each(lambda M, q: sj.solve(sj.Affine(M, q), cone), M.astype(dtype), q.astype(dtype))
    assert found.success.all() and found.steps.mean() < 20
    close(np.median(np.abs(found.x - x).max(1)), 0, 1e-4 if dtype == "f4" else 1e-12)


def netlib(path):
    """min cᵀx with Ax = b and lo ≤ x ≤ hi, as c, A and b of a cone program, and its equations."""
    held = scipy.io.loadmat(path, simplify_cells=True)
    held = held.get("Problem", held)
    held |= held.get("aux", {})
    b, c, lo, hi = (np.ravel(held[name]).astype(float) for name in ("b", "c", "lo", "hi"))
    identity, below, above = sp.eye_array(len(c), format="csr"), lo > -1e20, hi < 1e20
    A = sp.vstack([sp.csr_array(held["A"], dtype=float), -identity[below], identity[above]])
    return c, A, np.r_[b, -lo[below], hi[above]], len(b)


@pytest.mark.slow
def test_a_linear_program_with_huge_multipliers(data_dir):
    c, A, b, zero = netlib(data_dir / "lp/netlib_agg.mat")
    found = sj.conic.solve(None, c, A, b, zero=zero, nonneg=len(b) - zero)
    assert found.success
    close(found.objective / -3.5991767287e7, 1, 1e-7)


@pytest.mark.slow
def test_a_certificate_whose_entries_span_many_decades(data_dir):
    c, A, b, zero = netlib(data_dir / "lp/netlib_klein1.mat")
    with pytest.warns(sj.SolveWarning, match="INFEASIBLE"):
        z = np.asarray(sj.conic.solve(None, c, A, b, zero=zero, nonneg=len(b) - zero).z)
    assert b @ z < 0 and z[zero:].min() >= 0
    assert np.all(np.abs(A.T @ z) <= 1e-13 * (abs(A).T @ np.abs(z)))
