"""Coulomb friction in local form, against closed forms and the law itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import jit
from jax.experimental.sparse import BCOO
from tools import close, differences

import sppa_jax as sj
from sppa_jax.contact import solve_coulomb, solve_coulomb_global

COUNT = 4


def violation(W, q, friction, r):
    """How far r is from separating, sticking or sliding at the worst contact, relative to q."""
    u = (W @ r + q).reshape(len(friction), -1) / np.abs(q).max()
    r = np.reshape(r, u.shape) * abs(W).max() / np.abs(q).max()
    force, slip = np.linalg.norm(r[:, 1:], axis=1), np.linalg.norm(u[:, 1:], axis=1)
    outside = np.maximum(np.maximum(force - friction * r[:, 0], -r[:, 0]), 0)
    separates = np.maximum(np.linalg.norm(r, axis=1), -u[:, 0])
    sticks = np.linalg.norm(u, axis=1)
    opposed = r[:, 1:] + (friction * r[:, 0] / np.where(slip > 0, slip, 1))[:, None] * u[:, 1:]
    slides = np.maximum(np.abs(u[:, 0]), np.linalg.norm(opposed, axis=1))
    return np.max(outside + np.min([separates, sticks, slides], axis=0))


def random_problem(seed, dim, rank=None, skew=0.0):
    """Contacts on a body with `rank` freedoms, which could all open, so a solution exists."""
    rng, n = np.random.default_rng(seed), COUNT * dim
    H = rng.normal(size=(n, rank or 2 * n))
    H[::dim, 0] = 1 + np.abs(H[::dim, 0])
    H[np.arange(n) % dim > 0, 0] = 0
    W = H @ (np.eye(H.shape[1]) + skew * rng.normal(size=2 * H.shape[1:])) @ H.T
    return W, H @ rng.normal(size=H.shape[1]), rng.uniform(0.1, 1.2, COUNT)


def planted(dim):
    """A nonsymmetric problem whose contacts stick, slide, separate and slide, and its r."""
    W, _, friction = random_problem(0, dim, skew=0.02)
    d = np.array([0.6, -0.8]) if dim == 3 else np.ones(1)
    r = np.r_[2, 0.5 * friction[0] * d, 1, -friction[1] * d, 0, 0 * d, 3, 3 * friction[3] * d]
    u = np.r_[0, 0 * d, 0, 9 * d, 5, 4 * d, 0, -7 * d]
    return W, u - W @ r, friction, r


@functools.cache
def compiled(dim):
    """The solution, and the Jacobians of (r, u) in W, q and friction."""

    def outputs(W, q, friction, x0):
        solution = solve_coulomb(W, q, friction, x0, dim=dim)
        return jnp.concatenate([solution.x, solution.y]), solution

    return jit(jax.jacrev(outputs, (0, 1, 2), has_aux=True))


def run(W, q, friction, x0=None):
    x0 = np.zeros_like(q) if x0 is None else x0
    return compiled(len(q) // COUNT)(W, q, friction, x0)[::-1]


both_dims = pytest.mark.parametrize("dim", [2, 3])


@both_dims
def test_each_state_of_a_contact(dim):
    W, q, friction, r = planted(dim)
    solution, _ = run(W, q, friction)
    assert solution.success and not solution.degenerate
    close(solution.x, r, 1e-8)
    close(solution.y, W @ r + q, 1e-8)


@both_dims
@pytest.mark.parametrize(("rank", "skew"), [(None, 0), (None, 0.02), (6, 0), (3, 0), (6, 1e-3)])
def test_random_problems_obey_the_law(dim, rank, skew):
    for seed in range(40):
        problem = random_problem(seed, dim, rank, skew)
        solution, _ = run(*problem)
        assert solution.success, seed
        assert violation(*problem, solution.x) < 1e-7, seed


@both_dims
def test_derivatives_match_differences(dim):
    data = planted(dim)[:3]
    directions = [np.random.default_rng(1).normal(size=part.shape) for part in data]

    def outputs(t):
        solution, _ = run(*(a + s * d for a, s, d in zip(data, t, directions, strict=True)))
        return np.r_[solution.x, solution.y]

    pairs = zip(run(*data)[1], directions, strict=True)
    slopes = [np.tensordot(jacobian, d, d.ndim) for jacobian, d in pairs]
    close(np.transpose(slopes), differences(outputs, np.zeros(3)), 1e-6)


@both_dims
@pytest.mark.parametrize("friction", [0, 1e-12, 1e-3, 0.3])
def test_sliding_particles_and_the_derivative_from_the_right(dim, friction):
    d = np.array([0.6, 0.8]) if dim == 3 else np.ones(1)
    q = np.tile(np.r_[-2, 5 * d], COUNT)
    solution, slopes = run(np.eye(len(q)), q, np.full(COUNT, float(friction)))
    assert solution.success
    close(solution.x, np.tile(np.r_[2, -2 * friction * d], COUNT), 1e-8)
    close(slopes[2][: len(q)], np.kron(np.eye(COUNT), np.r_[0, -2 * d][:, None]), 1e-7)


def test_friction_zero_beside_friction():
    W, q, friction, _ = planted(3)
    moved = np.array([1.0, 1, 0, 0])
    friction = friction * (1 - moved)
    solution, slopes = run(W, q, friction)
    assert violation(W, q, friction, solution.x) < 1e-8
    r = [run(W, q, friction + h * moved)[0].x for h in (0, 1e-4, 2e-4)]
    close(slopes[2][: len(q)] @ moved, (4 * r[1] - 3 * r[0] - r[2]) / 2e-4, 1e-5)


@pytest.mark.parametrize(("stiff", "fast"), [(1e8, 1), (1e-8, 1), (1, 1e-18), (1e-6, 1e9)])
def test_units_do_not_matter(stiff, fast):
    W, q, friction, r = planted(3)
    solution, _ = run(stiff * W, fast * q, friction)
    assert solution.success
    close(solution.x * stiff / fast, r, 1e-8)


@both_dims
def test_warm_starts(dim):
    W, q, friction, r = planted(dim)
    assert run(W, q, friction, r)[0].steps == 0
    assert run(W, 1.001 * q, friction, r)[0].steps < run(W, 1.001 * q, friction)[0].steps
    for start in (-r, 1e12 * np.ones_like(r)):
        solution, _ = run(W, q, friction, start)
        assert solution.success
        close(solution.x, r, 1e-8)


def test_a_wedged_body_has_no_solution():
    normals = np.array([1.0, 0, -1, 0, 0, 0, 0, 0])
    W = np.outer(normals, normals) + np.diag(1 - normals**2)
    solution, slopes = run(W, -(normals**2), np.full(COUNT, 0.5))
    assert not solution.success and np.isfinite(solution.x).all()
    assert not any(np.any(slope) for slope in slopes)


def test_failed_lanes_leave_the_others_alone_in_float32():
    W, q, friction, r = planted(3)
    qs, frictions = np.tile(q, (4, 1)), np.tile(friction, (4, 1))
    qs[1, 0], frictions[2, 1], qs[3] = np.nan, -0.1, 2 * q

    def loss(W, qs, frictions):
        solution = jax.vmap(solve_coulomb, (None, 0, 0))(W, qs, frictions)
        return jnp.sum(jnp.where(solution.success[:, None], solution.x, 0)), solution

    data = (a.astype(np.float32) for a in (W, qs, frictions))
    gradient, solution = jit(jax.grad(loss, has_aux=True))(*data)
    assert solution.x.dtype == solution.y.dtype == gradient.dtype == np.float32
    assert solution.status.tolist() == [0, sj.Status.NONFINITE, sj.Status.NONFINITE, 0]
    close(solution.x[::3], [r, 2 * r], 1e-4)
    close(gradient, 3 * run(W, q, friction)[1][0][: len(q)].sum(0), 1e-4)


def test_sparse_matches_dense():
    W, q, friction, r = planted(3)
    matrix, solver = BCOO.fromdense(W), sj.ShiftedSPPA(linear="sparse")

    def total(values, q, friction):
        W = BCOO((values, matrix.indices), shape=matrix.shape)
        solution = solve_coulomb(W, q, friction, solver=solver, tol=1e-11)
        return solution.x.sum(), solution

    slopes, solution = jit(jax.grad(total, (0, 1, 2), has_aux=True))(matrix.data, q, friction)
    assert solution.success and solution.residual < 1e-11
    close(solution.x, r, 1e-9)
    for slope, dense in zip(slopes, run(W, q, friction)[1], strict=True):
        close(slope, dense[: len(q)].sum(0).ravel(), 1e-7)


def bodies(coupled):
    """M, H, f, w and friction. A `coupled` M is one wide block, which is not eliminated."""
    rng = np.random.default_rng(2)
    M = 3 * np.eye(16) + np.eye(16, k=1) + np.eye(16, k=-1)
    M = M if coupled else np.kron(np.eye(4), M[:4, :4])
    H = rng.normal(size=(16, 12)) * (rng.random((16, 12)) < 0.5)
    return M, H, rng.normal(size=16), np.tile([-1.0, 0.5, 0.2], COUNT), np.full(COUNT, 0.4)


@pytest.mark.parametrize(
    ("store", "coupled"), [(np.asarray, True), (sp.csr_array, False), (sp.csr_array, True)]
)
@pytest.mark.slow
def test_global_form_matches_local_form(store, coupled):
    M, H, f, w, friction = bodies(coupled)

    def total(f):
        solution = solve_coulomb_global(store(M), store(H), f, w, friction)
        return solution.x.sum(), solution

    slope, solution = jit(jax.grad(total, has_aux=True))(f)
    mobility = H.T @ np.linalg.inv(M)
    local, slopes = run(mobility @ H, mobility @ f + w, friction)
    assert solution.success and np.any(local.x)
    close(solution.x, local.x, 1e-8)
    close(solution.y, local.y, 1e-8)
    close(slope, slopes[1][: len(w)].sum(0) @ mobility, 1e-7)


@both_dims
def test_no_contacts(dim):
    none = np.zeros(0)
    for solution in (
        solve_coulomb(np.zeros((0, 0)), none, 0.5, dim=dim),
        solve_coulomb(sp.csr_array((0, 0)), none, none, dim=dim),
        solve_coulomb_global(np.eye(2), np.zeros((2, 0)), np.ones(2), none, 0.5, dim=dim),
    ):
        assert solution.success and solution.x.shape == solution.y.shape == (0,)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"dim": 7}, ValueError, "from 2 to 6"),
        ({"dim": 1}, ValueError, "`nonneg`"),
        ({"free": -1}, ValueError, "`free`"),
        ({"nonneg": 1.0}, TypeError, "`nonneg`"),
        ({"free": 4, "nonneg": 3}, ValueError, "6 entries.*need 7"),
        ({"free": 2}, ValueError, "leave 4.*dim=4"),
        ({"free": 3, "q": np.r_[0, np.inf, np.ones(4)]}, ValueError, "joint 1"),
        ({"friction": np.ones((2, 3))}, ValueError, r"\(2, 2\)"),
        ({"friction": [[1, 1], [1, -1]]}, ValueError, "zero or positive"),
        ({"compliance": -1e-3}, ValueError, "`compliance` must be zero or positive"),
        ({"compliance": np.ones(2)}, ValueError, r"`compliance`.*\(6,\)"),
        ({"compliance": None}, TypeError, "`compliance`"),
        ({"q": np.ones(4), "W": np.eye(4)}, ValueError, "4 entries.*dim=2"),
        ({"q": np.ones((2, 6))}, ValueError, "vmap"),
        ({"W": np.eye(3)}, ValueError, r"\(3, 3\).*\(6, 6\)"),
        ({"W": 1j * np.eye(6)}, TypeError, "real"),
        ({"x0": np.ones(3)}, ValueError, "`x0`"),
        ({"friction": -0.1}, ValueError, "zero or positive"),
        ({"friction": np.ones(3)}, ValueError, "2 contacts"),
        ({"friction": None}, TypeError, "`friction`"),
        ({"tol": -1.0}, ValueError, "`tol`"),
    ],
)
def test_mistakes_are_named(change, error, message):
    with pytest.raises(error, match=message):
        solve_coulomb(**{"W": np.eye(6), "q": np.ones(6), "friction": 0.5, **change})


def test_a_transposed_h_is_named():
    M, H, *rest = bodies(coupled=False)
    with pytest.raises(ValueError, match=r"`H` has shape \(12, 16\).*\(16, 12\)"):
        solve_coulomb_global(M, H.T, *rest)


@pytest.mark.parametrize(
    "name", ["BoxesStack1-i100000-32.hdf5.dat", "fc2d_granularflowonwall_07002_00801.dat"]
)
@pytest.mark.slow
def test_public_files(data_dir, name):
    problem = sj.io.load(data_dir / "contact" / name)
    W, q, friction = BCOO.from_scipy_sparse(problem.W), problem.q, problem.friction
    solution = jit(functools.partial(solve_coulomb, dim=problem.dim))(W, q, friction)
    assert solution.success
    assert violation(problem.W, q, friction, np.asarray(solution.x)) < 1e-6
