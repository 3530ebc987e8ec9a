"""Joints, limits, elliptic friction, unused slots and compliance.

Every problem is padded to one layout, so that all share a compiled program.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from contact_tools import condensed, violation
from jax import jit
from jax.experimental.sparse import BCOO
from mechanisms import FRAME, mixed
from tools import close

import sppa_jax as sj
from sppa_jax.contact import solve_coulomb, solve_coulomb_global

FREE, NONNEG, COUNT, DIM = 3, 2, 4, 6
ROWS = {"free": FREE, "nonneg": NONNEG}
FIRST = FREE + NONNEG
SIZE = FIRST + COUNT * DIM
GRAVITY, DT = 9.81, 0.01

coulomb = functools.partial(solve_coulomb, dim=DIM, **ROWS)


@jit
def run(W, q, friction, compliance, x0):
    return coulomb(W, q, friction, x0, compliance=compliance)


def impact(M, v, joints=(), limits=(), gaps=(), contacts=(), friction=(), compliance=0.0):
    """The velocity after one step and the reactions, from rows of the constraint Jacobian."""
    J, w = np.zeros((SIZE, len(v))), np.r_[np.zeros(FREE), np.full(SIZE - FREE, np.inf)]
    coefficients = np.zeros((COUNT, DIM - 1))
    for i, row in enumerate(joints):
        J[i] = row
    for i, (row, gap) in enumerate(zip(limits, gaps, strict=True)):
        J[FREE + i], w[FREE + i] = row, gap / DT
    for i, rows in enumerate(contacts):
        start = FIRST + i * DIM
        J[start : start + len(rows)], w[start : start + DIM] = rows, 0
        coefficients[i, : len(friction)] = friction
    W, q = condensed(M, J.T, M @ v, w)
    solution = run(W, q, coefficients, np.full(SIZE, compliance), np.zeros(SIZE))
    assert solution.success
    return v + np.linalg.solve(M, J.T @ solution.x), np.asarray(solution.x)


RADIUS, MASS = 0.05, 0.3
INERTIA = 0.4 * MASS * RADIUS**2
BALL = np.diag([MASS] * 3 + [INERTIA] * 3)
# The normal, two directions of sliding, spinning, and two of rolling.
UNDER_BALL = np.block([[FRAME, np.cross([0, 0, -RADIUS], FRAME)], [0 * FRAME, FRAME]])


def ball_motion(v, friction, steps):
    for _ in range(steps):
        falling = v - DT * GRAVITY * np.eye(6)[2]
        v, _ = impact(BALL, falling, contacts=[UNDER_BALL], friction=friction)
        yield v


def test_a_spinning_ball_stops():
    spin = np.eye(6)[5]
    lost = 0.002 * MASS * GRAVITY * DT / INERTIA * np.arange(1, 31)
    motion = list(ball_motion(4 * spin, [0.8, 0.8, 0.002, 1e-4, 1e-4], 30))
    assert lost[-2] > 4
    close(motion, np.outer(np.maximum(4 - lost, 0), spin), 1e-9)


def test_a_rolling_ball_stops():
    """Rolling friction shares the cone with the force that slows the ball, which so creeps."""
    sliding, rolling, weight = 0.8, 0.004, MASS * GRAVITY * DT
    v = np.array([0.1, 0, 0, 0, 0.1 / RADIUS, 0])

    def step(v):
        def after(angle):
            force, torque = -weight * sliding * np.sin(angle), -weight * rolling * np.cos(angle)
            return v + np.r_[force / MASS, 0, 0, 0, (torque - RADIUS * force) / INERTIA, 0]

        def misalignment(angle):
            speed, spin = after(angle)[[0, 4]]
            return sliding * (speed - RADIUS * spin) * np.cos(angle) - rolling * spin * np.sin(
                angle
            )

        return after(scipy.optimize.brentq(misalignment, -1, 1, xtol=1e-15))

    motion = np.array(list(ball_motion(v, [sliding, sliding, 0, rolling, rolling], 20)))
    slowing = rolling * weight / (MASS * RADIUS + INERTIA / RADIUS)
    np.testing.assert_allclose(-np.diff(motion[2:15, 0]), slowing, rtol=1e-2)
    close(motion[:15], [v := step(v) for _ in range(15)], 1e-9)
    close(motion[18:], np.zeros((2, 6)), 1e-12)


@pytest.mark.parametrize("friction", [(0.2, 0.9), (0.0, 0.9), (0.01, 0.03), (0.5, 0.5)])
def test_a_block_on_a_grooved_floor(friction):
    """The slip afterwards is planted. Maximal dissipation gives the impulse that leads to it."""
    slip, friction = np.array([0.6, -0.3]), np.array(friction)
    impulse = -2 * friction**2 * slip / np.linalg.norm(friction * slip)
    v, r = impact(np.eye(3), np.r_[slip - impulse, -2], contacts=[FRAME], friction=friction)
    close(v, np.r_[slip, 0], 1e-10)
    close(r[FIRST : FIRST + 3], np.r_[2, impulse], 1e-10)


def test_a_block_sticks_across_smooth_grooves_and_slides_along_them():
    v, _ = impact(np.eye(3), np.array([3, 0.5, -1]), contacts=[FRAME], friction=[0, 0.9])
    close(v, [3, 0, 0], 1e-10)


@pytest.mark.parametrize(("speed", "gap", "after"), [(-2, 0, 0), (-2, 5e-3, -0.5), (1, 0, 1)])
def test_a_pendulum_at_its_limit(speed, gap, after):
    along, across = np.array([0.6, -0.8]), np.array([0.8, 0.6])
    before = speed * across + 0.3 * along
    v, r = impact(2 * np.eye(2), before, joints=[along], limits=[across], gaps=[gap])
    close(v, after * across, 1e-10)
    close(r[[0, FREE]], [-0.6, 2 * (after - speed)], 1e-10)


def test_a_closed_chain():
    """A parallelogram: two cranks and a coupler, whose two masses can only move as one."""
    crank, across = np.array([0.6, 0.8]), np.array([0.8, -0.6])
    rods = [np.r_[crank, 0, 0], np.r_[0, 0, crank], [1, 0, -1, 0]]
    before = np.array([1.0, -2, 0.5, 3])
    v, _ = impact(np.diag([1.0, 1, 3, 3]), before, joints=rods)
    close(v, np.tile(across * (across @ (before[:2] + 3 * before[2:])) / 4, 2), 1e-10)


def test_redundant_joints_share_the_load_by_their_compliance():
    rods, before = [[1.0, 0]] * 3, np.array([3.0, 1])
    close(impact(np.eye(2), before, joints=rods)[0], [0, 1], 1e-10)
    v, r = impact(np.eye(2), before, joints=rods, compliance=0.5)
    close(r[:FREE], np.full(3, -3 / 3.5), 1e-10)
    close(v, [1.5 / 3.5, 1], 1e-10)


def local(seed, **sizes):
    *bodies, friction, compliance = mixed(seed, FREE, NONNEG, COUNT, DIM, **sizes)
    return *condensed(*bodies), friction, compliance


@pytest.mark.parametrize(
    ("dtype", "stiffer", "tol"),
    [(float, 1, 1e-8), (float, 4, 1e-8), pytest.param(np.float32, 1, 1e-3, marks=pytest.mark.slow)],
)
def test_random_problems_with_every_kind_of_row(dtype, stiffer, tol):
    solved = 0
    for seed in range(100):
        W, q, friction, compliance = local(seed)
        data = W, q, stiffer * friction, compliance, np.zeros(SIZE)
        solution = run(*(part.astype(dtype) for part in data))
        assert solution.x.dtype == solution.y.dtype == dtype
        if solution.success:
            solved += 1
            assert violation(W + np.diag(compliance), q, data[2], solution.x, **ROWS) < tol, seed
    assert solved >= 99


def test_an_unused_slot_is_not_read():
    W, q, friction, compliance = local(20)
    unused = np.isnan(compliance)
    assert unused[FREE:FIRST].any() and unused[FIRST:].any()
    solution = run(W, q, friction, compliance, np.where(unused, np.nan, 0))
    assert solution.success and not solution.degenerate and not solution.x[unused].any()
    assert np.array_equal(solution.y[unused], np.where(q == np.inf, np.inf, 0)[unused])
    assert "NaN" not in solution.explain()
    filled = [np.where(np.isnan(part), -7.0, part) for part in (W, q, friction, compliance)]
    again = run(*filled, np.where(unused, 5, solution.x))
    assert again.steps <= 1
    close(again.x, solution.x, 1e-12)


def test_what_is_left_of_a_stopped_motion_may_underflow():
    """It shrinks by a rounding at every step, while another ball rolls on."""
    M, rows = np.kron(np.eye(2), BALL), np.kron(np.eye(2), UNDER_BALL)
    falling = np.r_[0, 0, -0.05, 0, 0, 0, 0.2, 0, -0.05, 0, 4, 0]
    contacts = {"contacts": np.split(rows, 2), "friction": [0.6, 0.6, 0.004, 1e-3, 1e-3]}
    expected, _ = impact(M, falling, **contacts)
    for size in 10.0 ** -np.arange(20, 310, 4):
        rest = size * np.r_[1, -3, 0, 2, 1, 1e-15, np.zeros(6)]
        close(impact(M, falling + rest, **contacts)[0], expected, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [1e20, np.finfo("f4").max])
def test_a_distant_contact_changes_no_other(gap):
    q = np.array([-1, 3, 4, gap, 0, 0, np.inf, 0, 0], "f4")
    solution = sj.contact.solve_coulomb(np.eye(9, dtype="f4"), q, 0.5)
    close(solution.x, np.r_[1, -0.3, -0.4, np.zeros(6)], 1e-5)
    assert solution.y[3] == q[3]


def test_all_slots_unused():
    v, r = impact(np.eye(2), np.ones(2))
    assert v.tolist() == [1, 1] and not r.any()


@pytest.mark.parametrize(
    ("part", "index", "value"),
    [(1, 0, np.inf), (1, FREE, -np.inf), (1, FIRST + 1, np.inf), (2, 0, -1), (3, 0, -1)],
)
def test_what_marks_no_slot_fails(part, index, value):
    data = [np.eye(SIZE), -np.ones(SIZE), np.ones((COUNT, DIM - 1)), np.zeros(SIZE)]
    data[part][index] = value
    solution = run(*data, np.zeros(SIZE))
    assert solution.status == sj.Status.NONFINITE and np.isfinite(solution.x).all()


@jit
def gradients(data, weights):
    def loss(data):
        solution = run(*data, jnp.zeros(SIZE))
        return weights[0] @ solution.x + weights[1] @ jnp.nan_to_num(solution.y, posinf=0)

    return jax.grad(loss)(data)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_derivatives_in_all_data(seed):
    """Zeros of friction and compliance move too, so the differences are one-sided."""
    data, rng = local(seed, freedoms=2 * SIZE), np.random.default_rng(seed)
    data[2][0, :2] *= 30  # a contact that sticks
    weights = rng.normal(size=(2, SIZE))
    for part, gradient in enumerate(gradients(data, weights)):
        assert not gradient[np.isnan(data[part])].any()
        # From 0 the response to several coefficients of one contact is not linear.
        changes = np.eye(gradient.size) if part == 2 else [rng.random(gradient.size)]
        for change in np.reshape(changes, (-1, *gradient.shape)):

            def loss(t, part=part, change=change):
                moved = [a + t * change if i == part else a for i, a in enumerate(data)]
                solution = run(*moved, np.zeros(SIZE))
                return np.sum(weights * np.nan_to_num([solution.x, solution.y], posinf=0))

            slope = (4 * loss(1e-7) - 3 * loss(0) - loss(2e-7)) / 2e-7
            close(np.sum(gradient * change), slope, 1e-4)


@pytest.mark.slow
def test_torsional_friction_has_a_derivative_from_0():
    W, q = np.eye(SIZE), np.r_[np.zeros(FREE), np.full(SIZE - FREE, np.inf)]
    q[FIRST : FIRST + DIM] = -5, 3, 0, 2, 0, 0
    friction = np.tile([1.0, 1, 0, 0, 0], (COUNT, 1))
    spin = np.outer([0, 1], np.eye(SIZE)[FIRST + 3])
    close(gradients((W, q, friction, np.zeros(SIZE)), spin)[2][0], [0, 0, -4, 0, 0], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "blocks", "coupled"])
def test_global_form_matches_local_form(form):
    """Sparse data are condensed where M has small blocks, and otherwise solved for v too."""
    M, H, f, w, friction, compliance = mixed(9, FREE, NONNEG, COUNT, DIM, freedoms=40)
    if form != "blocks":
        M += 0.2 * (np.eye(40, k=1) + np.eye(40, k=-1))
    store = np.asarray if form == "dense" else sp.csr_array
    solver = sj.ShiftedSPPA(linear="sparse" if form == "coupled" else "auto")
    weights = np.random.default_rng(0).normal(size=SIZE)

    def loss(f, friction, compliance):
        options = {"compliance": compliance, "solver": solver, "dim": DIM, **ROWS}
        solution = solve_coulomb_global(store(M), store(H), f, w, friction, **options)
        return weights @ solution.x, solution

    slopes, solution = jit(jax.grad(loss, (0, 1, 2), has_aux=True))(f, friction, compliance)
    data = *condensed(M, H, f, w), friction, compliance
    expected = run(*data, np.zeros(SIZE))
    assert solution.success
    np.testing.assert_allclose([solution.x, solution.y], [expected.x, expected.y], atol=1e-8)
    _, by_q, *others = gradients(data, np.outer([1, 0], weights))
    for slope, local in zip(
        slopes, [np.linalg.solve(M, np.nan_to_num(H) @ by_q), *others], strict=True
    ):
        close(slope, local, 1e-7)


@pytest.mark.slow
def test_a_sparse_batch_with_different_slots():
    dim = 4
    problems = [mixed(seed, 1, 1, 2, dim) for seed in range(20)]
    parts = [(*condensed(*bodies), friction) for *bodies, friction, _ in problems]
    W, q, friction = map(np.stack, zip(*parts, strict=True))
    indices = np.argwhere(np.ones(W.shape[1:]))

    def solve(W, q, friction):
        W = BCOO((W.ravel(), indices), shape=W.shape)
        return solve_coulomb(W, q, friction, dim=dim, free=1, nonneg=1, compliance=1e-3)

    solutions = jit(jax.vmap(solve))(W, q, friction)
    assert solutions.success.all()
    for (W, *rest), r in zip(parts, solutions.x, strict=True):
        assert violation(W + 1e-3 * np.eye(len(W)), *rest, r, free=1, nonneg=1) < 1e-8
