"""`conic.solve`: answers, certificates and refusals. Programs share a shape, to compile once."""

import csv
import functools

import jax
import numpy as np
import programs
import pytest
import scipy.sparse as sp
from jax import jit
from jax.experimental.sparse import BCOO
from programs import CONES, ROWS, M, N, Program
from tools import close, project

import sppa_jax as sj

SEEDS = range(12)


@jit
def dense(p):
    return sj.conic.solve(*p, **CONES)


@jit
def sparse(p):
    P, A = (BCOO.fromdense(matrix, nse=matrix.size) for matrix in (p.P, p.A))
    return sj.conic.solve(P, p.c, A, p.b, **CONES, solver=sj.InteriorPoint(linear="sparse"))


both = pytest.mark.parametrize("solve", [dense, sparse], ids=["dense", "sparse"])


@both
@pytest.mark.slow
def test_unique_solutions(solve):
    for seed in SEEDS:
        p, x, _ = programs.solvable(seed)
        found = solve(p)
        assert found.success
        assert found.steps < 20
        close(found.x, x, 1e-8)
        close(found.s, p.b - p.A @ x, 1e-8)
        close(found.objective, programs.objective(p, x), 1e-9)
        programs.check_optimal(p, np.asarray(found.x), np.asarray(found.z), 1e-8)


@both
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.plain
def test_linear_and_degenerate_programs(solve, rank, degenerate):
    for seed in SEEDS:
        p, x, _ = programs.solvable(seed, rank, degenerate)
        found = solve(p)
        assert found.success
        close(found.objective, programs.objective(p, x), 1e-7)
        programs.check_optimal(p, np.asarray(found.x), np.asarray(found.z), 1e-6)


@both
@pytest.mark.plain
def test_rounding_does_not_move_x_along_a_repeated_column(solve):
    """The two columns are alike in every way, so the central path gives them equal shares."""
    for seed in range(40):
        found = solve(programs.solvable(seed, 0, degenerate=True)[0])
        assert found.success
        assert abs(found.x[0] - found.x[-1]) < 10


@pytest.mark.plain
def test_against_clarabel():
    pytest.importorskip("clarabel")
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        G, A = programs.matrices(rng, rank=seed % 3)
        p = Program(G.T @ G, -A.T @ programs.inside(rng), A, programs.inside(rng))
        close(dense(p).objective, programs.by_clarabel(p).obj_val, 1e-7)


@both
@pytest.mark.plain
def test_badly_scaled_data(solve):
    for seed in SEEDS:
        (p, x, _), rng = programs.solvable(seed), np.random.default_rng(seed)
        rows, columns, cost = (10 ** rng.uniform(-5, 5, size) for size in (M, N, ()))
        for cone in ROWS:
            rows[cone] = rows[cone[0]]
        P, A = cost * np.outer(columns, columns) * p.P, np.outer(rows, columns) * p.A
        found = solve(Program(P, cost * columns * p.c, A, rows * p.b))
        assert found.success
        close(found.x * columns, x, 1e-6)


@both
@pytest.mark.parametrize("bound", [1e9, 1e20, np.inf])
@pytest.mark.plain
def test_loose_bounds_change_nothing(solve, bound):
    p, x, _ = programs.solvable(0)
    p.b[7:9] = bound
    found = solve(p)
    assert found.success
    close(found.x, x, 1e-8)
    np.testing.assert_allclose(found.s[7:9], bound, rtol=1e-6)


def in_a_box(c, rows, b, bound, dtype, curvature=(0, 0)):
    """Solve for two variables with two inequalities and |x| ≤ `bound`, in the shared shape."""
    P, A, rhs = np.diag(np.pad(curvature, (0, N - 2))), np.zeros((M, N)), np.zeros(M)
    A[3:9, :2], rhs[3:9] = np.r_[rows, np.eye(2), -np.eye(2)], np.r_[b, [bound] * 4]
    return dense(Program(*(part.astype(dtype) for part in (P, np.pad(c, (0, N - 2)), A, rhs))))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bound", [1e6, 1e10, 1e12, 1e14])
@pytest.mark.plain
def test_loose_bounds_excuse_no_error(dtype, bound):
    decided = 0
    for c, rows, b, objective in [
        ([0, 1], [[0, 0], [-3, -2]], [-1, 2], np.inf),
        ([0, -1], [[-2, -2], [1, 1]], [1, -2], np.inf),
        ([1, 1], [[-2, -1], [2, 1]], [0, -1], np.inf),
        ([2, 3], [[-2, -3], [-3, 2]], [-1, 3], 1),
        ([2, -1], [[-1, -2], [0, 3]], [2, 1], -17 / 3),
        ([-2, 1], [[2, -1], [0, 3]], [2, 3], -2),
    ]:
        found = in_a_box(c, rows, b, bound, dtype)
        if found.status != sj.Status.STALLED or (dtype == np.float64 and bound <= 1e10):
            rtol = 2e-3 if dtype == np.float32 else 1e-5
            np.testing.assert_allclose(found.objective, objective, rtol=rtol)
            decided += 1
    assert decided >= (3 if dtype == np.float32 else 5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.plain
def test_slight_curvature_is_not_unbounded(dtype):
    for slight in 10.0 ** -np.arange(2, 14):
        for rows, curvature in [([3, -3], [slight, slight]), ([-1, -1], [1, slight])]:
            found = in_a_box([-2, -2], [rows, [0, 0]], [1, 1], np.inf, dtype, curvature)
            np.testing.assert_allclose(found.objective, -np.sum(2 / np.array(curvature)), 1e-3)


@both
@pytest.mark.parametrize("rank", [0, 3, N])
@pytest.mark.plain
def test_certificates(solve, rank):
    for seed in SEEDS:
        p = programs.infeasible(seed, rank)
        programs.check_infeasible(p, solve(p), 1e-6)
        p = programs.unbounded(seed, rank)
        programs.check_unbounded(p, solve(p), 1e-6)


@both
@pytest.mark.parametrize(("slope", "may_stall"), [(1e-4, False), (1e-6, False), (1e-7, True)])
@pytest.mark.plain
def test_a_gentle_slope_is_no_solution(solve, slope, may_stall):
    """Below a millionth of the data, rounding begins to hide the certificates."""
    for seed in range(24):
        rng = np.random.default_rng(seed)
        (G, A), d = programs.matrices(rng, rank=3), rng.standard_normal(N)
        G, A = (part - np.outer(part @ d, d) / (d @ d) for part in (G, A))
        c = -A.T @ programs.inside(rng) - slope * d / np.linalg.norm(d)
        status = solve(Program(G.T @ G, c, A, programs.inside(rng))).status
        assert status == sj.Status.UNBOUNDED or (may_stall and status == sj.Status.STALLED)


@both
@pytest.mark.plain
def test_equations_that_barely_conflict(solve):
    p, _, _ = programs.solvable(0, degenerate=True)
    p.b[2] += 1e-4
    programs.check_infeasible(p, solve(p), 1e-6)


@both
@pytest.mark.plain
def test_data_that_cannot_be_solved(solve):
    p, _, _ = programs.solvable(0)
    assert solve(p._replace(P=-p.P)).status == sj.Status.NONCONVEX
    for name in Program._fields:
        broken = getattr(p, name).copy()
        broken.flat[0] = np.nan
        found = solve(p._replace(**{name: broken}))
        assert found.status == sj.Status.NONFINITE
        assert np.isfinite(found.x).all()


@pytest.mark.plain
def test_float32():
    def solve(p):
        return dense(Program(*(part.astype(np.float32) for part in p)))

    for seed in SEEDS:
        p, x, _ = programs.solvable(seed)
        found = solve(p)
        assert found.success
        assert found.x.dtype == found.z.dtype == found.objective.dtype == np.float32
        close(found.x, x, 1e-4)
    programs.check_infeasible(p := programs.infeasible(0, 0), solve(p), 1e-3)
    programs.check_unbounded(p := programs.unbounded(0, 0), solve(p), 1e-3)


@pytest.mark.plain
def test_no_constraints():
    solve = jit(lambda P, c: sj.conic.solve(P, c, None, None))
    found = solve(np.array([[2.0, 1.0], [1.0, 2.0]]), np.array([-3.0, 0.0]))
    close(np.r_[found.x, found.objective], [2, -1, -3], 1e-10)
    found = solve(np.diag([1.0, 0.0]), np.array([1.0, 2.0]))
    assert found.status == sj.Status.UNBOUNDED
    close(found.x, [0, -0.5], 1e-8)


@pytest.mark.plain
def test_a_linear_program_outside_jit():
    A = sp.csr_array([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0], [0.0, 1.0]])
    solve = functools.partial(sj.conic.solve, None, [-1, -2], A, nonneg=4)
    found = solve([3, 0, 0, 2])
    close(np.r_[found.x, found.z], [1, 2, 1, 0, 0, 1], 1e-10)
    assert f"SOLVED, steps={found.steps}, objective=-5," in repr(found)
    close(solve([2, 0, 0, 2]).x, [0, 2], 1e-8)  # three constraints meet at this vertex
    with pytest.warns(sj.SolveWarning, match="INFEASIBLE"):
        solve([-1, 0, 0, 2])
    with pytest.raises(RuntimeError, match="INFEASIBLE"):
        solve([-1, 0, 0, 2], throw=True)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"c": None}, TypeError, "`c` must be a vector"),
        ({"b": None}, TypeError, "given together"),
        ({"c": np.ones((2, 2))}, ValueError, "use jax.vmap"),
        ({"c": np.ones(2) * 1j}, TypeError, "must be real"),
        ({"A": np.ones((2, 3))}, ValueError, "Transpose it"),
        ({"P": np.eye(3)}, ValueError, r"needs shape \(2, 2\)"),
        ({"P": np.tri(2)}, ValueError, "must be symmetric"),
        ({"P": sp.csr_array(np.tri(2))}, ValueError, "must be symmetric"),
        ({"P": -BCOO.fromdense(np.eye(2))}, ValueError, "not convex"),
        ({"P": -sp.eye_array(2)}, ValueError, "not convex"),
        ({"P": np.array([[1.0, 2.0], [2.0, 1.0]])}, ValueError, "not convex"),
        ({"nonneg": 2}, ValueError, "3 rows but the cones cover 2"),
        ({"zero": -1}, ValueError, "at least 0"),
        ({"x0": np.ones(2)}, ValueError, "x and z joined have 5"),
        ({"eps": 1e-3}, TypeError, "but got eps"),
        ({"soc": 3}, TypeError, "must list the sizes"),
    ],
)
@pytest.mark.plain
def test_refusals(change, error, message):
    given = {"P": None, "c": np.ones(2), "A": np.ones((3, 2)), "b": np.ones(3), "nonneg": 3}
    with pytest.raises(error, match=message):
        sj.conic.solve(**given | change)


@pytest.mark.plain
def test_the_dense_path_holds_no_callback():
    assert "callback" not in str(dense.trace(programs.solvable(0)[0]).jaxpr)


@pytest.mark.parametrize("name", ["QE226.mat", "nql30.cbf.gz"])
@pytest.mark.slow
def test_files(data_dir, name):
    with (data_dir / "MANIFEST.tsv").open() as lines:
        rows = {row["file"]: row for row in csv.DictReader(lines, delimiter="\t")}
    p = sj.io.load(data_dir / "conic" / name)
    found = jit(p.solve)()
    assert found.success
    close(found.objective, float(rows[f"conic/{name}"]["objective"]), 1e-6)
    dual = sj.Cone(p.soc, free=p.zero, nonneg=p.nonneg)
    close(project(dual, p.A @ np.asarray(found.x) - p.b), np.zeros(dual.size), 1e-6)


@pytest.mark.slow
def test_a_program_without_data_is_solved_by_zero():
    """A projection layer meets it whenever its input is 0."""
    eye, c = np.eye(3, dtype="f4"), np.float32([[0, 0, 0], [-1, 2, 0]])
    found = jax.vmap(lambda c: sj.conic.solve(eye, c, -eye, 0 * c, nonneg=3))(c)
    assert found.success.all() and found.degenerate[0]
    close(found.x, [[0, 0, 0], [1, 0, 0]], 1e-6)
