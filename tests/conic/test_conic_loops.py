"""What a cone program meets in a loop or a network: warm starts, float32 and padding."""

import control_loops
import jax
import numpy as np
import programs
import pytest
from timing import without_kernels
from tools import close

import sppa_jax as sj

pytestmark = pytest.mark.slow

both_ways = pytest.mark.parametrize("way", [lambda run: run, without_kernels], ids=["usual", "jax"])


@both_ways
@pytest.mark.parametrize(
    ("build", "most"), [(control_loops.landing, 197), (control_loops.cart, 160)]
)
def test_the_last_plan_saves_steps(way, build, most):
    loop = build()
    plan, steps = way(control_loops.planner(loop)), []
    for state, x0 in control_loops.drive(loop, plan):
        warm, cold = plan(state, x0), plan(state, 0 * x0)
        assert warm.success and cold.success
        close(warm.x, cold.x, 1e-7)
        steps.append([warm.steps, cold.steps])
    warm, cold = np.sum(steps, axis=0)
    assert warm <= 0.75 * cold and cold <= most
    if build is control_loops.cart:  # one bound becomes active
        old, state = plan(loop.state, 0 * x0), loop.state + np.array([0.03, 0])
        warm, cold = plan(state, np.r_[old.x, old.z]), plan(state, 0 * x0)
        assert ((old.s > old.z) != (cold.s > cold.z))[60:].any()
        assert warm.steps <= 0.75 * cold.steps


@both_ways
def test_a_poor_start_costs_at_most_two_steps(way):
    solve = way(jax.jit(jax.vmap(lambda p, x0: sj.conic.solve(*p, **programs.CONES, x0=x0))))
    drawn = [programs.solvable(seed, seed % 2 * programs.N) for seed in range(32)]
    data, x, z = jax.tree.map(lambda *parts: np.stack(parts), *drawn)
    exact = np.c_[x, z]
    cold, noise = solve(data, 0 * exact), np.random.default_rng(0).normal(size=exact.shape)
    for size in (1e-3, 0.1, 1, 1e3, 1e12):
        warm = solve(data, exact + size * noise)
        assert warm.success.all() and (warm.steps <= cold.steps + 2).all()
        assert size > 0.1 or warm.steps.sum() < 0.75 * cold.steps.sum()


def test_a_solution_is_a_start_and_a_certificate_is_none():
    p = programs.solvable(0)[0]
    cold = sj.conic.solve(*p, **programs.CONES)
    assert sj.conic.solve(*p, **programs.CONES, x0=cold).steps <= 1
    with pytest.warns(sj.SolveWarning):
        proof = sj.conic.solve(*programs.infeasible(0, programs.N), **programs.CONES)
    assert sj.conic.solve(*p, **programs.CONES, x0=proof).steps == cold.steps


def with_slopes(way, zero, nonneg):
    """For a float32 batch: the result, and the derivative of x along (dc, db)."""

    def one(P, c, A, b, dc, db):
        def solve(c, b):
            found = sj.conic.solve(P, c, A, b, zero=zero, nonneg=nonneg)
            return found.x, found

        return jax.jvp(solve, (c, b), (dc, db), has_aux=True)[:0:-1]

    run = way(jax.jit(jax.vmap(one)))
    return lambda *data: run(*(np.float32(part) for part in data))


@both_ways
def test_float32_with_a_heavy_slack(way):
    """min ½‖u − wish‖² + ½·weight·d² with |u| ≤ 1 and a·u + d ≥ level > ‖a‖₁, so u = sign(a)."""
    rng, count = np.random.default_rng(0), 80
    a, wish = rng.normal(size=(2, count, 2))
    d, weight = rng.uniform(0.1, 1, count), np.repeat([1e4, 1e6], count // 2)
    P = np.eye(3) * np.c_[np.ones((count, 2)), weight][:, None]
    A = np.tile(np.r_[-np.ones((1, 3)), np.eye(2, 3), -np.eye(2, 3)], (count, 1, 1))
    A[:, 0, :2] = -a
    b, db = np.c_[-d - np.abs(a).sum(axis=1), np.ones((count, 4))], rng.normal(size=(count, 5))
    found, dx = with_slopes(way, 0, 5)(P, np.c_[-wish, 0 * d], A, b, np.ones((count, 3)), db)
    assert found.success.all()
    close(found.x, np.c_[np.sign(a), d], 1e-4)
    du = np.where(a > 0, db[:, 1:3], -db[:, 3:])
    close(dx, np.c_[du, -db[:, 0] - np.sum(a * du, axis=1)], 1e-3)


@both_ways
def test_float32_with_loose_bounds_and_offset_costs(way):
    """Linear programs with a known vertex, whose first row has a multiplier of up to 300."""
    rng, count, n = np.random.default_rng(0), 90, 5
    A, x = rng.normal(size=(count, 12, n)), rng.normal(size=(count, n))
    A[:, :n] += 3 * np.eye(n)
    z, s = rng.uniform(0.2, 1, (2, count, 12))
    z[:, n:], s[:, :n], s[:, -2:] = 0, 0, np.repeat([1e3, 1e6, 1e20], count // 3)[:, None]
    z[::2, 0] *= 300
    c, b, db = (
        -np.einsum("kij,ki->kj", A, z),
        np.einsum("kij,kj->ki", A, x) + s,
        rng.normal(size=s.shape),
    )
    found, dx = with_slopes(way, 1, 11)(np.zeros((count, n, n)), c, A, b, x, db)
    assert found.success.all()
    close(found.x, x, 1e-4)
    close(dx, np.linalg.solve(A[:, :n], db[:, :n, None])[..., 0], 1e-3)


def test_unused_cones_are_off_and_no_kink():
    """The point nearest to (3, 4) in a disc and a half-plane, where each may be absent."""
    A = np.array([[1.0, 0], [0, 0], [-1, 0], [0, -1]])

    def nearest(A, b):
        found = sj.conic.solve(np.eye(2), np.array([-3.0, -4]), A, b, nonneg=1, soc=[3])
        return found.x.sum(), found

    A, b = np.stack([A] * 3), np.array([[np.inf, 1, 0, 0], [2, np.inf, 0, 0], [np.inf] * 4])
    A[2] = np.nan
    (dA, db), found = jax.jit(jax.vmap(jax.grad(nearest, (0, 1), has_aux=True)))(A, b)
    assert found.success.all() and not found.degenerate.any()
    close(found.x, [[0.6, 0.8], [2, 4], [3, 4]], 1e-12)
    close(db[:, :2], [[0, 1.4], [1, 0], [0, 0]], 1e-12)
    assert not dA[2].any() and not found.z[1:, 1:].any()
    assert found.s[1].tolist() == [0, np.inf, 0, 0]
