"""Seeded properties of the default solver: scale invariance, independent lanes, true success."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import jit
from tools import project

import sppa_jax as sj
from sppa_jax import Status

CONE = sj.Cone([3, 4, 2], free=1, nonneg=2)
SIZES, N, LANES = [1, 1, 1, 3, 4, 2], CONE.size, 8
MAPS = {
    "affine": sj.Affine,
    "psd": functools.partial(sj.Affine, psd=True),
    "callable": lambda M, q: lambda x: M @ x + q,
}

every_map = pytest.mark.parametrize("kind", MAPS)
seeds = st.integers(0, 2**32)


@functools.cache
def _compiled(kind):
    return jit(jax.vmap(lambda M, q, x0: sj.solve(MAPS[kind](M, q), CONE, x0)))


def solve(kind, M, q, x0=None):
    return jax.device_get(_compiled(kind)(M, q, np.zeros_like(q) if x0 is None else x0))


def planted(rng, rank=N, shift=0.0, skew=0.0):
    """Monotone problems M, q, and a solution of each."""
    B, C = rng.normal(size=(LANES, N, rank)), rng.normal(size=(LANES, N, N))
    M = B @ B.mT / N + shift * np.eye(N) + skew * (C - C.mT)
    z = rng.normal(size=(LANES, N))
    x, y = (np.array([project(CONE, each) for each in side]) for side in (z, -z))
    y[:, : CONE.free] = 0
    return M, y - np.einsum("bij,bj->bi", M, x), x


def residuals(M, q, x):
    M, q, x = (np.asarray(a, np.longdouble) for a in (M, q, x))
    z = x - np.einsum("bij,bj->bi", M, x) - q
    return np.abs(x - np.array([project(CONE, each) for each in z])).max(axis=1)


@pytest.mark.parametrize(
    ("kind", "dtype", "accuracy"),
    [*((kind, "f8", 1e-8) for kind in MAPS), ("affine", "f4", 1e-4), ("callable", "f4", 1e-4)],
)
@given(seed=seeds, of_F=st.sampled_from([-12, 0, 12]), of_x=st.sampled_from([-10, 0, 10]))
def test_rescaling_changes_neither_verdict_nor_accuracy(kind, dtype, accuracy, seed, of_F, of_x):
    rng = np.random.default_rng(seed)
    M, q, x = planted(rng, shift=1, skew=0 if kind == "psd" else 0.2)
    units = np.repeat(10 ** rng.uniform(-5, 5, (LANES, len(SIZES))), SIZES, axis=1)
    rows, columns = 10.0**of_F * units, units / 10.0**of_x
    M, q = rows[:, :, None] * M * columns[:, None, :], rows * q
    solution = solve(kind, M.astype(dtype), q.astype(dtype))
    assert solution.success.all() and solution.x.dtype == dtype
    assert np.all(np.abs(solution.x * columns - x).max(1) < accuracy * np.abs(x).max(1))


@every_map
@given(seed=seeds, rank=st.integers(0, N), skew=st.sampled_from([0, 1e-3, 1]))
def test_a_monotone_problem_with_a_solution_is_solved(kind, seed, rank, skew):
    """With a skew part, `psd=True` is a false promise."""
    M, q, _ = planted(np.random.default_rng(seed), rank, skew=skew)
    solution = solve(kind, M, q)
    assert solution.success.all() and residuals(M, q, solution.x).max() < 1e-7


@every_map
@settings(max_examples=10)
@given(seed=seeds, rank=st.integers(1, N), start=st.sampled_from([0, 1e3, 1e14]))
def test_success_implies_a_small_residual(kind, seed, rank, start):
    """Most of these problems are not monotone, and many have no solution."""
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(LANES, N, rank)) @ rng.normal(size=(LANES, rank, N))
    M[::2] = M[::2] @ M[::2].mT
    q, x0 = rng.normal(size=(2, LANES, N))
    M[0], q[0] = (part[0] for part in planted(rng, shift=1)[:2])
    solution = solve(kind, M, q, start * x0)
    assert solution.success[0]
    assert np.isfinite(solution.x).all()
    assert np.all(residuals(M, q, solution.x)[solution.success] < 1e-5)


@every_map
@settings(max_examples=10)
@given(seed=seeds)
def test_bad_lanes_leave_the_others_alone(kind, seed):
    M, q, _ = planted(np.random.default_rng(seed), rank=8)
    before = solve(kind, M, q)
    M[0, 1, 2], q[1, 3] = np.nan, np.inf
    M[2], q[2] = 0, -1
    M[3] *= -1
    after = solve(kind, M, q)
    assert not after.success[:3].any()
    for field in ("x", "y", "steps", "status"):
        np.testing.assert_array_equal(getattr(after, field)[4:], getattr(before, field)[4:])


@pytest.mark.parametrize("kind", ["affine", "psd"])
@given(seed=seeds)
def test_infeasibility_comes_with_a_certificate(kind, seed):
    rng = np.random.default_rng(seed)
    M, q, _ = planted(rng, rank=6, skew=0 if kind == "psd" else 0.2)
    d = np.array([project(CONE, each) for each in rng.normal(size=(LANES, N))])
    d /= np.linalg.norm(d, axis=1, keepdims=True)
    away = np.eye(N) - d[:, :, None] * d[:, None, :]
    M, q = away @ M @ away, np.einsum("bij,bj->bi", away, q) - d
    solution = solve(kind, M, q)
    assert np.all(solution.status == Status.INFEASIBLE)
    for matrix, offset, proof in zip(M, q, solution.certificate, strict=True):
        margin = -offset @ proof
        assert margin > 0
        assert np.abs(project(CONE, proof) - proof).max() < 1e-12
        assert np.abs(project(CONE, matrix.T @ proof)).max() < 1e-8 * margin


@every_map
def test_one_huge_block_hides_no_error_in_the_others(kind):
    M, q, x = planted(np.random.default_rng(0), shift=1)
    M[:, 0, 1:] = M[:, 1:, 0] = 0
    q = np.array([project(CONE, -each) for each in q]) - np.einsum("bij,bj->bi", M, x)
    q[:, 0] = 0
    plain = solve(kind, M, q)
    q[:, 0] = 1e18
    huge = solve(kind, M, q)
    assert plain.success.all() and huge.success.all()
    np.testing.assert_allclose(huge.x[:, 1:], plain.x[:, 1:], atol=1e-8)


def test_an_exponential_that_explodes_into_the_cone_is_no_false_success():
    rng = np.random.default_rng(0)
    M, z = rng.normal(size=(2, 300, N, N)) * 0.7
    x = np.array([project(CONE, each) for each in z[:, 0] * 1.5])

    def F(x, M, q):
        return M.T @ jnp.exp(M @ x) + 0.01 * x + q

    q = x - 1.5 * z[:, 0] - jax.vmap(F)(x, M, 0 * x)
    solution = jit(lambda M, q: sj.solve_batch(F, CONE, args=(M, q)))(M, q)
    assert solution.success.all()
    for found, expected in zip(solution.x, x, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3)
