"""Sparse matrices: planted solutions, the dense path as a reference, and the automatic choice."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import jit
from jax.experimental.sparse import BCOO, BCSR
from tools import QB, XB, close, lowered, project, shapes

import sppa_jax as sj

pytestmark = pytest.mark.slow

CONE = sj.Cone([3, 2, 12, 4, 7], free=2, nonneg=3)
N = CONE.size
WEIGHTS = np.cos(np.arange(N))


def banded(n, below, above):
    return sp.diags_array([below, 3.0, above], offsets=[-1, 0, 1], shape=(n, n)).tocoo()


def planted(cone, M, seed):
    """A q and its solution. The two projections of any z are complementary."""
    z = np.random.default_rng(seed).normal(size=cone.size)
    x = project(cone, z)
    return x - z - M @ x, x


@functools.cache
def compiled(linear):
    """The solution, and the gradient of a sum of x in the stored values and in q."""

    def total(values, q, indices):
        F = sj.Affine(BCOO((values, indices), shape=(N, N)), q)
        solution = sj.solve(F, CONE, solver=sj.ShiftedSPPA(linear=linear))
        return WEIGHTS @ solution.x, solution

    return jit(jax.grad(total, (0, 1), has_aux=True))


def run(linear, M, q):
    """Padding gives every matrix the same number of entries, and so the same program."""
    spare = 7 * N - M.nnz
    indices = np.r_[np.column_stack(M.coords), np.full((spare, 2), N)].astype(np.int32)
    return compiled(linear)(np.r_[M.data, np.zeros(spare)], q, indices)[::-1]


def repeated_and_shuffled(M):
    order = np.random.default_rng(0).permutation(2 * M.nnz) % M.nnz
    return sp.coo_array((M.data[order] / 2, (M.row[order], M.col[order])), M.shape)


def saddle():
    """The free variables are multipliers: their rows are skew, with no diagonal."""
    M = banded(N, -1, -1).tolil()
    M[:2], M[:, :2] = 0, 0
    M[[0, 1], [11, 15]], M[[11, 15], [0, 1]] = 1, -1
    return M.tocoo()


MATRICES = {
    "symmetric": banded(N, -1, -1),
    "nonsymmetric": banded(N, -2, 1.5),
    "saddle": saddle(),
    "repeated": repeated_and_shuffled(banded(N, -2, 1.5)),
}
both_paths = pytest.mark.parametrize("linear", ["sparse", "krylov"])


@both_paths
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("seed", range(3))
def test_solution_and_gradient(linear, name, seed):
    M = MATRICES[name]
    q, x = planted(CONE, M, seed)
    solution, slopes = run(linear, M, q)
    assert solution.success
    close(solution.x, x, 1e-8)
    for slope, dense in zip(slopes, run("dense", M, q)[1], strict=True):
        close(slope, dense, 1e-7)


@both_paths
def test_a_singular_system(linear):
    M = banded(N, -1, -1).tolil()
    M[:2], M[:, :2] = 0, 0
    q, x = planted(CONE, M, 0)
    solution, slopes = run(linear, M.tocoo(), q)
    assert solution.success
    close(solution.x[2:], x[2:], 1e-8)
    close(slopes[1][2:], run("dense", M.tocoo(), q)[1][1][2:], 1e-6)


@both_paths
def test_failures_have_their_status_and_no_gradient(linear):
    M = MATRICES["symmetric"]
    q = planted(CONE, M, 0)[0]
    solution, slopes = run(linear, M, np.r_[np.nan, q[1:]])
    assert solution.status == sj.Status.NONFINITE and not np.any(np.concatenate(slopes))
    M = M.tolil()
    M[2], M[:, 2], q[2] = 0, 0, -1
    solution, slopes = run(linear, M.tocoo(), q)
    assert not solution.success and not np.any(np.concatenate(slopes))


@pytest.mark.parametrize("linear", ["auto", "sparse"])
@pytest.mark.newest
def test_with_a_failed_lane(linear):
    indices = np.tile(np.arange(3)[:, None], 2)

    def total(values, qs):
        M, solver = BCOO((values, indices), shape=(3, 3)), sj.ShiftedSPPA(linear=linear)
        solution = jax.vmap(lambda q: sj.solve(sj.Affine(M, q), sj.Cone([3]), solver=solver))(qs)
        return jnp.sum(jnp.where(solution.success, solution.x[:, 0], 0)), solution.x

    qs = np.array([QB, [-2, 0, 0], [np.nan, 0, 0]])
    slope, x = jit(jax.grad(total, has_aux=True))(np.ones(3), qs)
    close(x[:2], [XB, [2, 0, 0]], 1e-8)
    close(slope, [-3.5, -0.54, -0.96], 1e-7)


@pytest.mark.plain
def test_a_batch_of_matrices_in_float32():
    cone, M = sj.Cone([3] * 100), banded(300, -1, -1)
    q, x = planted(cone, M, 0)
    factors = np.array([[1], [2], [0.25]], np.float32)
    values, indices = factors * M.data.astype(np.float32), np.column_stack(M.coords)
    batch = jax.vmap(lambda values: BCOO((values, indices), shape=M.shape))(values)
    solution = jit(lambda M, q: sj.solve_batch(sj.Affine(M, q), cone))(batch, q.astype(np.float32))
    assert solution.success.all() and solution.x.dtype == np.float32
    close(solution.x * factors, np.tile(x, (3, 1)), 1e-4)


def test_one_huge_cone():
    """A dense block for this cone would take 20 GB."""
    cone, M = sj.Cone([50_000]), banded(50_000, -1, -1)
    q, x = planted(cone, M, 0)

    def square(q, M):
        x = sj.solve(sj.Affine(M, q), cone).x
        return x @ x, x

    slope, found = jit(jax.grad(square, has_aux=True))(q, BCOO.from_scipy_sparse(M))
    close(found, x, 1e-8)
    close(slope @ q, 2 * x @ x, 1e-8)  # x is homogeneous in q


@pytest.mark.parametrize(
    "store", [sp.csr_array, sp.csc_matrix, sp.dia_array, BCSR.from_scipy_sparse]
)
def test_each_storage_gives_the_same_map(store):
    M = MATRICES["nonsymmetric"]
    F = sj.Affine(store(M), np.ones(N))
    assert isinstance(F.M, BCOO)
    close(F(WEIGHTS), M @ WEIGHTS + 1, 1e-14)


def path_taken(f, *args):
    """Which linear algebra the program of `f` holds, and the size of its largest array."""
    text = lowered(f, *args)
    largest, on_host = max(map(np.prod, shapes(text))), "callback" in text
    return "sparse" if on_host else "dense" if largest >= len(args[0]) ** 2 else "krylov", largest


@pytest.mark.parametrize(
    ("n", "form", "linear", "expected"),
    [
        (200, "sparse", "auto", "dense"),
        (201, "sparse", "auto", "sparse"),
        (201, "full", "auto", "dense"),
        (201, "sparse", "dense", "dense"),
        (201, "sparse", "krylov", "krylov"),
        (4000, "callable", "auto", "dense"),
        (4001, "callable", "auto", "krylov"),
    ],
)
def test_the_choice_and_its_override(n, form, linear, expected):
    def solve(q):
        M = sp.csr_array(np.eye(n) + 1) if form == "full" else banded(n, -1, -1)
        F = (lambda x: x + q) if form == "callable" else sj.Affine(M, q)
        return sj.solve(F, sj.Cone([n]), solver=sj.ShiftedSPPA(linear=linear)).x

    assert path_taken(solve, np.ones(n))[0] == expected


def test_derivatives_stay_sparse():
    n = 3000
    M = BCOO.from_scipy_sparse(banded(n, -2, 1))

    def total(q, values):
        W = BCOO((values, M.indices), shape=M.shape)
        x = sj.solve(sj.Affine(W, q), sj.Cone([n // 2, *[3] * (n // 6)])).x
        return x.sum() + sj.contact.solve_coulomb(W, q, 0.5).x.sum()

    path, largest = path_taken(jax.grad(total, (0, 1)), np.ones(n), M.data)
    assert path == "sparse" and largest <= 10 * M.nse


def test_impossible_choices_are_named():
    with pytest.raises(ValueError, match=r"`linear` must be one of.*'qr'"):
        sj.ShiftedSPPA(linear="qr")
    with pytest.raises(ValueError, match="needs the pattern"):
        sj.solve(lambda x: x + QB, sj.Cone([3]), solver=sj.ShiftedSPPA(linear="sparse"))
    with pytest.raises(ValueError, match=r"1000000 unknowns.*krylov"):
        sj.solve(lambda x: x - 1, sj.Cone([10**6]), solver=sj.ShiftedSPPA(linear="dense"))
