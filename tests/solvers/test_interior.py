"""`InteriorPoint` on complementarity problems that are not programs."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from tools import close, project

import sppa_jax as sj

CONE = sj.Cone([3, 1, 2, 4], free=1, nonneg=2)
SOLVER = sj.InteriorPoint()


def planted(seed, rank=CONE.size):
    """A monotone matrix that is not symmetric, and a complementary pair."""
    rng = np.random.default_rng(seed)
    G, S = rng.standard_normal((rank, CONE.size)), rng.standard_normal((CONE.size, CONE.size))
    v = rng.standard_normal(CONE.size)
    return G.T @ G + S - S.T, project(CONE, v), project(CONE, v) - v


@jit
def affine(M, q, x0):
    return sj.solve(sj.Affine(M, q), CONE, x0, solver=SOLVER)


@pytest.mark.parametrize("rank", [0, 3, CONE.size])
def test_monotone_affine_problems(rank):
    for seed in range(10):
        M, x, y = planted(seed, rank)
        found = affine(M, y - M @ x, np.zeros(CONE.size))
        assert found.success
        close(found.y, M @ (found.x - x) + y, 1e-12)
        close(project(CONE, np.asarray(found.x - found.y)), found.x, 1e-8)


def test_a_near_start_saves_steps_and_a_far_one_does_no_harm():
    M, x, y = planted(0)
    cold, near, far = (affine(M, y - M @ x, x0) for x0 in (0 * x, x + 1e-4, 1e6 * (y - x)))
    for found in (cold, near, far):
        assert found.success
        close(found.x, x, 1e-8)
    assert near.steps <= 3 < cold.steps


def test_a_certificate():
    M, d, _ = planted(0)
    away = np.eye(CONE.size) - np.outer(d, d) / (d @ d)
    found = affine(away @ M @ away, -d, 0 * d)
    assert found.status == sj.Status.INFEASIBLE
    proof = np.asarray(found.certificate)
    close(project(CONE, proof), proof, 1e-12)
    close(project(CONE, away @ M.T @ away @ proof), 0 * d, 1e-6)
    assert proof @ d > 0.1


def test_a_nonlinear_monotone_map():
    def F(x, M, q):
        return M @ x + x**3 + jnp.exp(x) + q

    @jit
    def solve(M, x, y, x0):
        return sj.solve(F, CONE, x0, args=(M, y - F(x, M, 0)), solver=SOLVER)

    for seed in range(10):
        M, x, y = planted(seed, rank=2)
        for x0 in (0 * x, np.full_like(x, 3)):
            found = solve(M, x, y, x0)
            assert found.success
            close(found.x, x, 1e-8)


def test_a_map_that_explodes():
    a = np.logspace(1, 12, 12)[:, None] * [1, 0.5]
    found = sj.solve_batch(lambda x, a: jnp.exp(x) - a, sj.Cone(nonneg=2), args=(a,), solver=SOLVER)
    assert found.success.all()
    close(found.x, np.log(a), 1e-8)


def test_a_tolerance_is_met_or_the_solve_fails():
    M, x, y = planted(0)
    F = sj.Affine(M, y - M @ x)
    solve = jit(lambda tol: sj.solve(F, CONE, solver=SOLVER, tol=tol, history=True))
    rough, fine, impossible = map(solve, (1e-2, 1e-12, 1e-30))
    assert rough.success
    assert fine.success
    assert rough.steps < fine.steps
    assert fine.history[fine.steps] == fine.residual < 1e-12
    assert impossible.status == sj.Status.STALLED
    close(impossible.x, x, 1e-10)


def test_bounds_beside_a_cone():
    """The variables are at a lower bound, an upper one, between two, fixed, and free."""
    box = sj.Box([1, -np.inf, -2, 4, -np.inf], [3, 2, 5, 4, np.inf])
    x, y = np.r_[1, 2, 0.5, 4, -7, 5, 3, 4], np.r_[2, -1, 0, 9, 0, 10, -6, -8]
    mixed = sj.Product(box, sj.Cone([3]))
    run = jit(lambda M, q: sj.solve(sj.Affine(M, q), mixed, solver=SOLVER))
    for seed in range(10):
        M = planted(seed)[0][:8, :8]
        found = run(M, y - M @ x)
        assert found.success
        close(found.x, x, 1e-10)


def test_a_set_without_a_barrier_is_refused():
    with pytest.raises(TypeError, match="ConvexSet"):
        sj.solve(lambda x: x, sj.ConvexSet(jnp.tanh, 2), solver=SOLVER)
