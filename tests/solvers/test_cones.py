"""Whole solves on exponential, power and semidefinite cones."""

import cones as benchmark
import jax
import jax.numpy as jnp
import numpy as np
import planted_cones
import pytest
import scipy.sparse as sp
from jax import jit, vmap
from tools import close

import sppa_jax as sj

pytestmark = pytest.mark.slow

MIXED = sj.Cone([3], nonneg=1, semidefinite=[3], exp=1, power=[0.3])


def planted(count, cone=MIXED):
    """M with a definite symmetric part, q, and x."""
    rng, n = np.random.default_rng(0), cone.size
    v, S = rng.normal(size=(count, n)), rng.normal(size=(count, n, n)) / n**0.5
    x, M = np.asarray(jit(vmap(cone.project))(v)), np.eye(n) / 2 + S - S.mT
    return M, x - v - np.einsum("bij,bj->bi", M, x), x


@pytest.mark.parametrize(
    ("name", "kind", "dtype"),
    [
        ("exponential", "nonlinear", np.float32),
        ("power", "skew", np.float64),
        ("semidefinite", "symmetric", np.float32),
    ],
)
def test_planted_monotone_problems(name, kind, dtype):
    solved, false, steps = planted_cones.tally(name, kind, 200, dtype)
    assert solved == 200 and false == 0 and steps <= 15


@pytest.mark.parametrize(
    "solver", [sj.InteriorPoint(), sj.Homotopy()], ids=lambda s: type(s).__name__
)
def test_other_solvers_on_a_nonlinear_F(solver):
    M, q, x = planted(8)
    found = sj.solve_batch(planted_cones.cubic, MIXED, args=(M, q - x**3), solver=solver)
    assert found.success.all()
    close(found.x, x, 1e-11)


def test_sparse_steps_and_their_gradient():
    (M,), (q,), (x,) = planted(1)

    def first(q):
        F = sj.Affine(sp.csr_array(M), q)
        return sj.solve(
            F, MIXED, solver=sj.ShiftedSPPA(linear="sparse"), recover=False
        ).x @ np.arange(16.0)

    value, gradient = jax.value_and_grad(first)(q)
    D = jax.jacfwd(MIXED.project)(x - M @ x - q)
    close(value, x @ np.arange(16), 1e-12)
    close(gradient, -np.arange(16) @ np.linalg.solve(np.eye(16) - D + D @ M, D), 1e-10)


def test_a_smoothed_gradient_is_that_of_the_central_path():
    """With F(x) = x − v, that point minimises ½‖x − v‖² + μ²f(x) for the barrier f."""
    cone, mu = sj.Cone(semidefinite=[2], exp=1, power=[0.3]), 0.2
    v = np.array([-1.0, 0.3, -0.5, 1, 0.5, 0.4, -0.5, 0.2, 1.5])

    def barrier(p):
        (a, b, c), (x, y, z), (u, v, w) = p.reshape(3, 3)
        terms = a * c - b * b / 2, y * jnp.log(z / y) - x, y, z, u**0.6 * v**1.4 - w * w
        return -jnp.sum(jnp.log(jnp.stack([*terms, u**0.7, v**0.3])))

    @jit
    def damped_newton(p):
        H, g = jnp.eye(9) / mu**2 + jax.hessian(barrier)(p), (p - v) / mu**2 + jax.grad(barrier)(p)
        step = jnp.linalg.solve(H, g)
        return p - step / (1 + jnp.sqrt(g @ step)), jnp.linalg.inv(H) / mu**2

    p = cone.identity()
    for _ in range(200):
        p, slope = damped_newton(p)
    found = jax.jacrev(lambda v: sj.solve(sj.Affine(np.eye(9), -v), cone, grad_smoothing=mu).x)(v)
    close(found, slope, 1e-8)


def test_a_matrix_among_named_parts():
    """Higham's example of a nearest correlation matrix."""
    G = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    found = benchmark.nearest_correlation(G)
    close(found.x["X"][0], [1, -0.8084, 0.1916, 0.1068], 1e-4)
    close(found.x["X"] @ found.y["X"], np.zeros((4, 4)), 1e-13)
    assert found.success and "SOLVED" in found.explain()
    with pytest.warns(sj.SolveWarning):
        short = benchmark.nearest_correlation(G + np.diag([0, 0, 0, 1e3]), max_steps=0)
    assert "F['X'][3, 3] = -1002" in short.explain()


def test_a_large_matrix_is_never_a_dense_block():
    G = benchmark.noisy_correlation(100)
    program = jit(lambda G: benchmark.nearest_correlation(G, recover=False)).lower(G).compile()
    found = program(G)
    assert found.success and program.memory_analysis().temp_size_in_bytes < 5e7
    X, Y = found.x["X"], found.y["X"]
    assert min(np.linalg.eigvalsh(X)[0], np.linalg.eigvalsh(Y)[0]) > -1e-10
    close(X @ Y, 0 * X, 1e-9)
    close(np.diag(X), np.ones(100), 1e-11)


def test_a_gaussians_precision_by_minimize():
    S = np.array([[2.0, 0.6], [0.6, 1.0]])
    found = sj.minimize(
        lambda X: jnp.sum(S * X) - jnp.log(X[0, 0] * X[1, 1] - X[0, 1] ** 2),
        np.eye(2),
        within=sj.Semidefinite(2),
    )
    assert found.success
    close(found.x, np.linalg.inv(S), 1e-10)


def test_certificates_and_warm_starts_of_programs():
    """Minimise cᵀ(x, z, t) with exp(x) ≤ z, [[t, x], [x, 1]] ⪰ 0, and bounds on x and z."""
    A = -np.array(
        [[1, 0, 0], [0, -1, 0], [0, 0, 1], [2**0.5, 0, 0], [0] * 3, [1, 0, 0], [0] * 3, [0, 1, 0]]
    )

    @jit
    @vmap
    def solve(c, most, x0):
        b = jnp.array([-1, most, 0, 0, 1, 0, 1, 0])
        return sj.conic.solve(None, c, A, b, nonneg=2, semidefinite=[2], exp=1, x0=x0, history=True)

    c, most = np.array([[0, 1, 1], [0, 1, 1], [0, 1, -1.0]]), np.array([5, 2, 5.0])
    found = solve(c, most, np.zeros((3, 11)))
    assert found.status.tolist() == [sj.Status.SOLVED, sj.Status.INFEASIBLE, sj.Status.UNBOUNDED]
    close(found.x[0], [1, np.e, 1], 1e-12)
    u, v, w = found.z[1, 5:]
    assert np.abs(A.T @ found.z[1]).max() < 1e-9 and -u * np.exp(v / u - 1) <= w * (1 + 1e-9)
    close(found.x[2], [0, 0, 1], 1e-6)
    start = np.tile(np.r_[found.x[0], found.z[0]], (3, 1))
    again = solve(c[:1] * [[1], [1.001], [1.2]], np.full(3, 5.0), start)
    assert again.success.all() and again.steps[0] <= 1 and again.steps.max() < found.steps[0]


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_large_solution_is_no_proof_of_infeasibility(dtype):
    """Minimise t + u + w with eˣ ≤ t, x ≥ a, [[u, o], [o, e]] ⪰ 0, y³ ≤ w and y ≥ b."""
    A = np.zeros((11, 5), dtype)
    A[[0, 1, 2, 5, 7, 8, 10], [0, 3, 2, 0, 1, 4, 3]] = -1

    def solve(a, e, b, o):
        rhs = jnp.stack([-a, -b, 0, o * 2**0.5, e, 0, 1, 0, 0, 1, 0])
        cones = {"nonneg": 2, "semidefinite": [2], "exp": 1, "power": [1 / 3]}
        return sj.conic.solve(None, np.array([0, 1, 1, 0, 1], dtype), A, rhs, **cones)

    a, e, b, o = data = np.ones((4, 11), dtype)
    e[:6], a[6:9], b[9], o[10] = [-1, -0.01, 1, 3e-3, 1e-6, 1e-9], [11, 15, 30], 1e3, 1e3
    found = jax.device_get(vmap(solve)(*data))
    assert np.array_equal(found.status == sj.Status.INFEASIBLE, e < 0)
    assert found.success[[2, 3, 6]].all()
    close((found.objective / (np.exp(a) + o * o / e + b**3))[found.success], 1, 1e-4)
    u, v, w = found.z[:2, 2:5].T
    assert np.all((u >= 0) & (w > 0) & (v * v / 2 <= u * w + 1e-12))


def test_a_wide_block_and_its_gradient():
    """The largest eigenvalue of C is the least t with tI − C ⪰ 0, and its multiplier is vvᵀ."""
    (i, j), C = np.triu_indices(20), benchmark.noisy_correlation(20)
    weights = np.where(i == j, 1, 2**0.5)

    def top(C):
        A = sp.csr_array(-1.0 * (i == j)[:, None])
        return sj.conic.solve(None, [1.0], A, -C[i, j] * weights, semidefinite=[20]).z @ np.cos(
            i + j
        )

    def by_eigh(C):
        v = jnp.linalg.eigh(jnp.triu(C) + jnp.triu(C, 1).T)[1][:, -1]
        return v[i] * v[j] * weights @ np.cos(i + j)

    for found, right in zip(*(jax.value_and_grad(f)(C) for f in (top, by_eigh)), strict=True):
        close(found, right, 1e-9)


@pytest.mark.parametrize(
    ("name", "most_steps"),
    [
        ("beck751", 14),
        ("gp_dave_1", 36),
        ("HMCR-n20-m400", 25),
        ("control1", 40),
        ("infp1", 15),
        ("infd1", 15),
    ],
)
@pytest.mark.filterwarnings("ignore::sppa_jax.SolveWarning")
def test_public_files(data_dir, name, most_steps):
    path, expected = benchmark.listed()[name]
    found, steps = benchmark.ours(sj.io.load(path))
    assert benchmark.is_right(found, expected) and steps <= most_steps
