"""Derivatives of `conic.solve`, against differences of a solution found by NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import programs
import pytest
from jax import jit
from jax.experimental.sparse import BCOO
from programs import CONES, DUAL, M, N, Program
from tools import close, differences, solution

import sppa_jax as sj

SEEDS = 1, 3  # these have strictly complementary solutions and unique multipliers
WEIGHTS = np.random.default_rng(0).standard_normal(N + 2 * M + 1)


def outputs(found):
    return jnp.concatenate([found.x, found.z, found.s, found.objective[None]])


def directions():
    """One for each of P, c, A and b."""
    rng = np.random.default_rng(1)
    P, *others = (rng.standard_normal(shape) for shape in [(N, N), N, (M, N), M])
    return Program(P + P.T, *others)


def moved(p, theta):
    return Program(*(part + t * d for part, t, d in zip(p, theta, directions(), strict=True)))


def expected(seed):
    """The Jacobian of the outputs along the four directions."""
    base, x, z = programs.solvable(seed)
    cone = sj.Cone(DUAL.soc, free=N + DUAL.free, nonneg=DUAL.nonneg)

    def exact(theta):
        p = moved(base, theta)

        def F(v):
            return np.r_[p.P @ v[:N] + p.A.T @ v[N:] + p.c, p.b - p.A @ v[:N]]

        v, y = np.split(solution(F, cone, np.r_[x, z]), 2)
        return np.r_[v, y[N:], programs.objective(p, v[:N])]

    return differences(exact, np.zeros(4), step=1e-5)


@pytest.mark.slow
def test_forward_mode_with_sparse_data():
    def solve(theta):
        P, c, A, b = moved(programs.solvable(1)[0], theta)
        P, A = (BCOO((m.ravel(), np.argwhere(np.ones(m.shape))), shape=m.shape) for m in (P, A))
        return outputs(
            sj.conic.solve(P, c, A, b, **CONES, solver=sj.InteriorPoint(linear="sparse"))
        )

    close(jit(jax.jacfwd(solve))(np.zeros(4)), expected(1), 1e-7)


@pytest.mark.slow
def test_reverse_mode_in_a_batch_with_failures():
    good = [programs.solvable(seed) for seed in SEEDS]
    broken = good[0][0]._replace(A=np.full((M, N), np.nan))
    lanes = [good[0][0], good[1][0], programs.infeasible(0, 2), programs.unbounded(0, 2), broken]

    def loss(batch):
        found = jax.vmap(lambda p: sj.conic.solve(*p, **CONES))(batch)
        return jnp.sum(jax.vmap(outputs)(found) @ WEIGHTS), found

    gradient, found = jit(jax.grad(loss, has_aux=True))(
        Program(*map(np.stack, zip(*lanes, strict=True)))
    )
    names = [sj.Status(int(code)).name for code in found.status]
    assert names == ["SOLVED", "SOLVED", "INFEASIBLE", "UNBOUNDED", "NONFINITE"]
    for lane, seed in enumerate(SEEDS):
        close(found.x[lane], good[lane][1], 1e-8)
        slopes = [np.sum(g[lane] * d) for g, d in zip(gradient, directions(), strict=True)]
        close(slopes, WEIGHTS @ expected(seed), 1e-7)
    for part in gradient:
        assert not np.any(part[2:])


def test_the_optimal_value_has_a_subgradient_at_a_degenerate_vertex():
    A, c = -np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([1, 0.1])
    slope = jit(jax.grad(lambda b: sj.conic.solve(None, c, A, b, nonneg=3).objective))(np.zeros(3))
    # The subgradients are the segment from (−1, −0.1, 0) to (−0.9, 0, −0.1).
    assert -0.1 <= slope[2] <= 0
    close(slope[:2], -c - slope[2], 1e-8)


def test_the_curvature_of_the_optimal_value():
    def value(theta):  # min ½px² + cx with ax ≥ 1 is p/2a² + c/a
        p, c, a = theta[:, None]
        return sj.conic.solve(p[None], c, -a[None], -np.ones(1), nonneg=1).objective

    theta = np.array([2.0, 0.5, 1.5])
    exact = jax.hessian(lambda t: t[0] / 2 / t[2] ** 2 + t[1] / t[2])(theta)
    close(jit(jax.hessian(value))(theta), exact, 1e-7)
