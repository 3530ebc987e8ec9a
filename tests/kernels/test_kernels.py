"""The CPU's solves beside NumPy and the judge. `.ci/kernels` runs them under sanitizers."""

import functools

import deceptive_families as deceptive
import families
import jax
import jax.numpy as jnp
import numpy as np
import programs
import pytest
import scaled_families as scaled
from jax import jit, vmap
from jax.experimental.sparse import BCOO
from planted import mixed, planted, spoil_every_other
from tools import close, project

import sppa_jax as sj
from sppa_jax._core.judge import Evidence, Reason, accept, sensitivity
from sppa_jax._core.problem import ScaledProblem
from sppa_jax._front.solve import prepare
from sppa_jax._kernels.cpu import calls
from sppa_jax._sets.cone import Multipliers
from sppa_jax.conic._inputs import Program
from sppa_jax.conic._ordering import elimination_order
from sppa_jax.conic._saddle import SparseSaddle
from sppa_jax.conic._solve import _conditions, run

pytestmark = pytest.mark.usefixtures("cpu_kernels")

precisions = pytest.mark.parametrize("dtype", ["f8", "f4"])
TOL = {"f8": 1e-9, "f4": 2e-3}
# Sizes on both sides of a tile, a register, a panel, and the change from lanes to lone problems.
SHAPES = [(1, 1), (2, 35), (5, 3), (13, 17), (33, 19), (70, 1), (97, 9), (150, 2)]


@functools.cache
def runner(cone, psd, tol=None, axis=0):
    def one(M, q, x0):
        return sj.solve(sj.Affine(M, q, psd=psd), cone, x0, tol=tol, recover=False)

    run = jit(vmap(one, (axis, 0, 0)))
    return lambda M, q, x0=None: jax.device_get(run(M, q, np.zeros_like(q) if x0 is None else x0))


def ruling(F, cone, x):
    """The judge's reason and sensitivity. Two orders of operations may differ by a rounding."""
    problem = prepare(F, cone, x, ()).problem
    evidence = Evidence(ScaledProblem.afresh(problem, problem.at(problem.geometry.project(x))))
    evidence.error -= np.finfo(x.dtype).eps
    newton = evidence.newton(True, True)
    ruled = accept(evidence, newton, True)
    return ruled.reason, sensitivity(evidence, newton, ruled, True)


@functools.cache
def judge(cone):
    return jit(vmap(lambda M, q, x: ruling(sj.Affine(M, q), cone, x)))


def accepted_only_if_judged(cone, M, q, psd=False):
    found = runner(cone, psd)(M, q)
    reason, own = jax.device_get(judge(cone)(M, q, found.x))
    assert np.all(reason[found.success] == Reason.ROUNDING)
    # Both estimate rounding at random, so they may differ beside a threshold.
    clear = (own.x_error < 1e-4) | (own.x_error > 10) | ~own.unique
    assert np.mean((found.degenerate != own.degenerate) & clear & found.success) <= 0.02
    assert np.mean((found.unique != own.unique) & clear & found.success) <= 0.02
    return found


@precisions
@pytest.mark.parametrize("psd", [True, False])
@pytest.mark.parametrize(("n", "count"), SHAPES)
def test_planted_solutions_are_found(n, count, psd, dtype):
    cone = mixed(n)
    M, q, x = planted(cone, count, psd, dtype)
    found = runner(cone, psd)(M, q)
    assert found.success.all() and found.steps.max() <= 10
    close(found.x, x, 100 * np.finfo(dtype).eps)
    close(found.y, np.einsum("bij,bj->bi", M, x) + q, 1000 * np.finfo(dtype).eps)
    if dtype == "f4":
        error = np.abs(found.x - x) / np.where(x == 0, 1, np.abs(x))
        assert np.all(found.x_error >= error.max(1) / 10)


def test_a_tolerance_a_shared_matrix_and_a_warm_start():
    cone = mixed(13)
    M, q, _ = planted(cone, 21, False, "f8")
    run = runner(cone, False, 1e-7, None)
    cold = run(M[0], q)
    y = cold.x @ M[0].T + q
    residual = np.abs(cold.x - [project(cone, z) for z in cold.x - y]).max(1)
    assert (
        cold.success.all() and np.all(residual <= cold.residual + 1e-14) and residual.max() < 1e-7
    )
    assert not run(M[0], q, cold.x).steps.any()
    assert run(M[0], 1.01 * q, cold.x).steps.max() == 2 < cold.steps.min()


@precisions
def test_a_nonlinear_F_by_its_linearisations(dtype):
    cone = mixed(13)
    M, q, x = planted(cone, 301, False, dtype)
    q, noise = (q - 0.1 * x**3).astype(dtype), np.where(np.arange(301) % 3, 0, 1e3).astype(dtype)
    q[1] = np.nan

    @jit
    @vmap
    def both(M, q, noise):
        def F(x):
            return M @ x + 0.1 * x**3 + (jax.lax.optimization_barrier(q + x + noise) - noise - x)

        found = sj.solve(F, cone, recover=False)
        return found, ruling(F, cone, found.x)[0]

    found, reason = jax.device_get(both(M, q, noise))
    assert (
        found.status[1] == sj.Status.NONFINITE
        and np.delete(found.success, 1)[np.delete(noise, 1) == 0].all()
    )
    assert np.all(reason[found.success] <= Reason.NOISE) and found.steps[noise == 0].max() <= 12
    error = (np.abs(found.x - x).max(1) / np.abs(x).max(1))[found.success]
    assert error.max() < TOL[dtype] and np.all(found.x_error[found.success] >= error / 10)


@functools.cache
def affine_families():
    return {each.name: each for each in families.families(203) if each.F is families.affine}


@precisions
def test_it_accepts_nothing_that_the_judge_refuses(dtype):
    for name, family in affine_families().items():
        M, q = (part.astype(dtype) for part in family.data)
        cone = sj.Cone([family.width] * (q.shape[1] // family.width))
        for psd in (False, True):  # a promise that most of the families break
            found = accepted_only_if_judged(cone, M, q, psd)
            assert not (family.kind == "infeasible" and found.success.any()), name
            assert name != "Full rank" or found.success.mean() > 0.97
            assert not (name == "Skew" and psd and found.success.any())


@precisions
@pytest.mark.parametrize("draw", [scaled.draw_stiff_rows, scaled.draw_stiff_edge])
def test_stiff_rows_hide_no_error(draw, dtype):
    (M, q, _), x, _ = draw(np.random.default_rng(0), 1001, dtype == "f4")
    found = accepted_only_if_judged(sj.Cone([3]), M.astype(dtype), q.astype(dtype))
    error = (np.abs(found.x - x) / np.abs(x).max(1, keepdims=True)).max(1)[found.success]
    assert len(error) > 200 and error.max() < TOL[dtype]
    assert np.all(found.x_error[found.success] >= error / 10)


@precisions
@pytest.mark.parametrize("psd", [True, False])
def test_extreme_and_broken_members_are_left_alone_and_touch_no_other(psd, dtype):
    cone, info = mixed(13), np.finfo(dtype)
    M, q, x = planted(cone, 601, psd, dtype)
    clean = runner(cone, psd)(M, q)
    odd, growth = np.arange(1, len(q), 2), spoil_every_other(M, q)
    found = accepted_only_if_judged(cone, M, q, psd)
    np.testing.assert_array_equal(found.x[::2], clean.x[::2])
    assert not found.success[odd[:39]].any() and not found.success[odd[-39:]].any()
    for each in (found, runner(cone, psd, float(info.tiny))(M, q)):
        kept = each.success[odd]
        close((each.x[odd] / growth[:, None])[kept], x[odd][kept], TOL[dtype])
    assert found.success[odd].any()


@precisions
@pytest.mark.parametrize(
    ("draw", "cone"),
    [
        (deceptive.draw_laplacian, sj.Cone(nonneg=8)),
        (deceptive.draw_faint_leak, sj.Cone(nonneg=8)),
        (deceptive.draw_ridge, sj.Cone(nonneg=8)),
        (deceptive.draw_huge_multiplier, sj.Cone([3, 3], nonneg=2)),
        (deceptive.draw_asymptote, sj.Cone([3])),
    ],
)
def test_deceptive_problems_are_judged_alike(draw, cone, dtype):
    truth = draw(np.random.default_rng(1), 500, dtype == "f4")
    found = accepted_only_if_judged(cone, *(part.astype(dtype) for part in truth.data))
    assert found.success.any() == (truth.x is not None)
    if truth.x is not None:
        error = np.abs(found.x - truth.x).max(1) / np.abs(truth.x).max(1)
        attainable = np.maximum(2 * np.finfo(dtype).eps * truth.condition, TOL[dtype])
        assert np.all((error <= attainable) | ~found.success | ~found.unique)


@precisions
def test_badly_scaled_programs_are_accepted_only_if_judged(dtype):
    @jit
    @vmap
    def both(c, A, b):
        program, cone = Program(None, c, A, b), sj.Cone(free=4, nonneg=5)
        found = run(program, cone, None, True, {"recover": False})
        F = _conditions(program, cone, None, "auto")
        return found.success, ruling(F, cone, jnp.concatenate([found.x, found.z]))[0]

    rng = np.random.default_rng(0)
    for draw in (deceptive.draw_flat_objective, deceptive.draw_wedge):
        c, A, b = draw(rng, 500, dtype == "f4").data
        rows, columns = (2.0 ** rng.integers(-12, 12, (500, size)) for size in (5, 4))
        scaled_data = c * columns, rows[:, :, None] * A * columns[:, None], rows * b
        for data in ((c, A, b), scaled_data):
            success, reason = map(np.asarray, both(*(part.astype(dtype) for part in data)))
            assert success.mean() > 0.05 and np.all(reason[success] == Reason.ROUNDING)


FRAMED = Multipliers([3], free=31, nonneg=2, semidefinite=[3, 2, 3], exp=2, power=[0.2, 0.5])


@pytest.mark.parametrize(("dtype", "count"), [("f8", 203), ("f4", 203), ("f8", 1)])
def test_programs_on_the_other_cones_are_solved_and_judged_alike(dtype, count):
    @jit
    def draw(v):
        return vmap(FRAMED._geometry(v.dtype).project)(v)

    @jit
    @vmap
    def both(P, c, A, b):
        program = Program(P, c, A, b)
        found = run(program, FRAMED, None, True, {"recover": False})
        F = _conditions(program, FRAMED, None, "auto")
        return found, ruling(F, FRAMED, jnp.concatenate([found.x, found.z]))[0]

    rng, m = np.random.default_rng(0), FRAMED.size - 30
    v, A = rng.normal(size=(count, FRAMED.size)), rng.normal(size=(count, m, 30))
    x, z = np.split(np.asarray(draw(v)), [30], axis=1)
    c, b = -x - np.einsum("bij,bi->bj", A, z), z - v[:, 30:] + np.einsum("bij,bj->bi", A, x)
    data = np.broadcast_to(np.eye(30), (count, 30, 30)), c, A, b
    found, reason = jax.device_get(both(*(part.astype(dtype) for part in data)))
    assert found.success.mean() > 0.95 and np.all(reason[found.success] <= Reason.STANDARD)
    close(found.x[found.success], x[found.success], 1e-6 if dtype == "f8" else 1e-2)


PROGRAM_CONE = sj.Cone(programs.CONES["soc"], free=programs.N + 3, nonneg=6)


def sparse(matrix):
    """Every entry twice at half its value, and one out of range."""
    indices = np.indices(matrix.shape).reshape(2, -1).T
    values = jnp.append(jnp.tile(matrix.ravel() / 2, 2), jnp.ones(1, matrix.dtype))
    return BCOO((values, np.r_[indices, indices, [matrix.shape]]), shape=matrix.shape)


def as_sparse(p):
    return Program(sparse(p.P), p.c, sparse(p.A), p.b)


@functools.cache
def program_order():
    return elimination_order(as_sparse(programs.solvable(0)[0]), PROGRAM_CONE)


def stacked(drawn, dtype):
    return programs.Program(*(np.stack(parts).astype(dtype) for parts in zip(*drawn, strict=True)))


@pytest.mark.parametrize(("dtype", "count", "dense"), [("f8", 83, 0), ("f4", 83, 1), ("f8", 1, 1)])
def test_programs_are_solved_and_those_without_a_solution_left(dtype, count, dense):
    def alone(p):
        stated = (Program(*p), PROGRAM_CONE, None) if dense else (as_sparse(p), PROGRAM_CONE, order)
        return run(*stated, True, {"recover": False})

    order, solve = program_order(), jit(vmap(alone))
    drawn = [programs.solvable(k, k % 9, k % 4 == 3 and dtype == "f8")[0] for k in range(count)]
    data = stacked(drawn, dtype)
    found = solve(data)
    assert found.success.mean() > 0.95
    for k in np.flatnonzero(found.success):
        x, z = (np.asarray(part, float)[k] for part in (found.x, found.z))
        programs.check_optimal(drawn[k], x, z, TOL[dtype] / 10)

    for k in range(0, count, 2):
        drawn[k] = (programs.infeasible if k % 4 else programs.unbounded)(k, k % 5)
    spoilt = stacked(drawn, dtype)
    spoilt.A[::6, 2, 1], spoilt.c[::10] = np.nan, np.inf
    mixed = solve(spoilt)
    assert not mixed.success[::2].any()
    np.testing.assert_array_equal(mixed.x[1::2], found.x[1::2])


@pytest.mark.parametrize(("count", "transposed"), [(11, False), (1, True)])
def test_a_programs_newton_system_for_several_columns(count, transposed):
    rng, geometry, order = np.random.default_rng(0), PROGRAM_CONE._geometry("f8"), program_order()
    data = stacked([programs.solvable(k)[0] for k in range(count)], "f8")
    z, b = rng.normal(size=(count, 25)), rng.normal(size=(count, 3, 25))
    unit = (2.0 ** rng.integers(-2, 2, geometry.blocks.count))[geometry.blocks.owner]

    def solve(p, z, b):
        F = SparseSaddle(sparse(p.P), sparse(p.A), z, order)
        D, E = geometry.derivative(z, 0 * z, jnp.asarray(0.3))
        parts, sizes = jnp.concatenate([E.packed(), D.packed(), unit]), geometry.blocks.sizes
        found = vmap(
            lambda b: calls.saddle(F._structure.entries(), parts, b, sizes, 3e-8, transposed)
        )(b)
        return *found, E.dense(), D.dense()

    x, growth, E, D = map(np.asarray, jit(vmap(solve))(data, z, b))
    J = np.block([[data.P, data.A.mT], [-data.A, np.zeros((count, 17, 17))]])
    matrix = E + D @ (J * np.outer(unit, unit))
    close(x, np.linalg.solve(matrix.mT if transposed else matrix, b.mT).mT, 1e-10)
    close(growth, np.abs(x).sum(axis=2) / np.abs(b).sum(axis=2), 1e-10)
