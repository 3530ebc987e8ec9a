"""High friction, large mass ratios, and motions that are not unique."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contact_tools import condensed, violation
from jax import jit, lax
from mechanisms import FRAME, boxes, tripping
from tools import close

import sppa_jax as sj
from sppa_jax.contact import solve_coulomb, solve_coulomb_global


def cube(v):
    """W and q of a cube of mass 2 and side 0.2 on the floor."""
    M, H = boxes([2.0], np.full(3, 0.1))
    return condensed(M, H, M @ v, np.zeros(12))


def test_a_fast_cube_trips_over_its_front_edge():
    solution = solve_coulomb(*cube([5, 0, -0.01, 0, 0, 0]), 2.0)
    spin = 0.1 * (5 - 0.01) / (4 / 3 * 0.02)
    impulse = 2 * np.array([0.1 * spin + 0.01, 0.1 * spin - 5, 0])
    close(solution.x.reshape(2, 2, 3).sum(1), [impulse, np.zeros(3)], 1e-9)


def test_high_friction():
    for seed in range(200):
        W, q, friction = tripping(seed)
        solution = solve_coulomb(W, q, friction)
        assert violation(W, q, np.full((4, 2), friction), solution.x) < 1e-8, seed


@pytest.mark.parametrize(("spin", "unique"), [(0, True), (8, False)])
def test_explain_tells_whether_the_motion_is_unique(spin, unique):
    W, q = cube([1, 0, -0.1, 0, 0, spin])
    text = solve_coulomb(W, q, 0.3).explain()
    assert "contact 0, contact 1, contact 2, contact 3 are redundant" in text
    assert ("The motion does not depend" in text) == unique
    assert "\n" not in solve_coulomb(W + 1e-4 * np.eye(12), q, 0.3).explain()


def test_explain_names_the_rows_in_conflict():
    J = np.vstack([FRAME, np.eye(3)[[0, 1, 2]], np.eye(3)[[1, 0, 2]], -np.eye(3)])
    with pytest.warns(sj.SolveWarning):
        text = solve_coulomb(J @ J.T, np.r_[1, 0, 0, -1, 0, 0, 1, 0, 0, -1, 0, 0], 0.1).explain()
    assert "contact 1: r = (" in text or "contact 3: r = (" in text
    assert "compliance" in text and "contact 0" not in text and "float32" not in text


def heavy_on_light(ratio, dtype):
    M, H = boxes([1, ratio], np.full(3, 0.1))
    v = 0.02 * np.array([0, 0, -1, 0, 0, 0, 0.25, 0, -1, 0, 0, 0])
    return [np.asarray(part, dtype) for part in (*condensed(M, H, M @ v, np.zeros(24)), 0.6)]


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1e2, 1e3, 1e4, 1e6, 1e8])
def test_a_mass_ratio_is_resolved_or_named(ratio):
    def floor(solution):
        return solution.x[:12:3].sum() / (0.02 * (1 + ratio))

    close(floor(solve_coulomb(*heavy_on_light(ratio, float))), 1, 1e-6)
    if ratio <= 1e3:
        close(floor(solve_coulomb(*heavy_on_light(ratio, np.float32))), 1, 1e-3)
        return
    with pytest.warns(sj.SolveWarning, match="mass ratio.*float64"):
        solution = solve_coulomb(*heavy_on_light(ratio, np.float32))
    # A copy is all that `jit` returns.
    for result in (solution, jax.tree.map(jnp.copy, solution)):
        assert not result.success
        assert "mass ratio" in result.explain() and "float64" in result.explain()


HALF, DT = np.array([0.1, 0.08, 0.05]), 0.01
CORNERS = HALF * np.array([(x, y, z) for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)])
INERTIA = (HALF @ HALF - HALF**2) / 3


def rotation(angles):
    """The Cayley transform."""
    half = jnp.cross(jnp.eye(3), angles[None, :] / 2)
    return jnp.linalg.solve(jnp.eye(3) - half, jnp.eye(3) + half)


def landing(s, velocity, tilt):
    """The miss of a box thrown at a floor and a stop. s changes its speed and the friction."""

    def step(state, _):
        position, R, v, r = state
        inertia, arms = (R * INERTIA[None, :]) @ R.T, CORNERS @ R.T
        M = jax.scipy.linalg.block_diag(jnp.eye(3), inertia)
        forces = jnp.r_[0, 0, -9.81, -jnp.cross(v[3:], inertia @ v[3:])]
        corners = jax.vmap(lambda arm: jnp.hstack([FRAME, jnp.cross(arm[None, :], FRAME)]))(arms)
        H = jnp.vstack([-jnp.eye(6)[:1], corners.reshape(24, 6)]).T
        gaps = position[2] + arms[:, 2]
        gaps = jnp.outer(jnp.where(gaps < 0.06, gaps, jnp.inf), jnp.ones(3)).at[:, 1:].set(0)
        w, f = jnp.r_[1 - position[0], gaps.ravel()] / DT, M @ v + DT * forces
        solution = solve_coulomb_global(M, H, f, w, 0.5 + 0.3 * s, r, nonneg=1, compliance=1e-4)
        v = jnp.linalg.solve(M, H @ solution.x + f)
        return (position + DT * v[:3], rotation(DT * v[3:]) @ R, v, solution.x), solution.success

    v = velocity + s * np.array([1, 0.5, 0, 0, 0, 0])
    start = jnp.array([0, 0, 0.25]), rotation(tilt), v, jnp.zeros(25)
    (position, *_), solved = lax.scan(step, start, length=100)
    return jnp.sum((position[:2] - np.array([0.7, 0.2])) ** 2), solved.all()


@pytest.mark.slow
def test_compliance_gives_a_tumbling_box_the_slope_of_differences():
    @jit
    def with_slope(s, *throw):
        return jax.jvp(lambda s: landing(s, *throw), (s,), (1.0,), has_aux=True)

    rng = np.random.default_rng(0)
    speeds = [rng.uniform(*span, 32) for span in [(1, 2.5), (-0.5, 0.5), (0, 1)]]
    velocities = np.column_stack([*speeds, 2 * rng.normal(size=(32, 3))])
    agreeing = 0
    for throw in zip(velocities, 0.3 * rng.normal(size=(32, 3)), strict=True):
        misses, slopes, solved = np.transpose([with_slope(s, *throw) for s in (-1e-6, 0.0, 1e-6)])
        assert solved.all()
        difference = (misses[2] - misses[0]) / 2e-6
        agrees = abs(slopes[1] - difference) <= 1e-3 * abs(difference)
        # Otherwise a contact changes its state within the difference, and the slope jumps.
        assert agrees or abs(slopes[2] - slopes[0]) > 1e-3 * abs(difference)
        agreeing += agrees
    assert agreeing >= 30
