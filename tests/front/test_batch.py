"""`solve_batch` and `map_batch` on one device: axes, sizes, chunks and memory."""

import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest
from jax import jit
from tools import QB, XB, project

import sppa_jax as sj
from sppa_jax._linear.factors import Factors

pytestmark = pytest.mark.slow

L3, I3 = sj.Cone([3]), np.eye(3)
QS = np.random.default_rng(0).normal(size=(5, 3))
XS = np.array([project(L3, -q) for q in QS])


def shifted(x, q, scale=1.0):
    return scale * x + q


class Weights(eqx.Module):
    M: jax.Array

    def __call__(self, x, q):
        return self.M @ x + q


@pytest.mark.parametrize(
    "problem",
    [
        {"F": sj.Affine(I3, QS)},
        {"F": sj.Affine(np.stack(5 * [I3]), QS, psd=True), "x0": np.ones((5, 3))},
        {"F": sj.Tensor(I3, QS)},
        {"F": Weights(I3), "args": (QS,)},
        {"F": shifted, "args": (QS.T, np.ones(3)), "in_axes": (None, None, None, (1, None))},
    ],
    ids=["q", "M, q and x0", "tensor", "module", "in_axes"],
)
def test_what_is_batched(problem):
    solution = jit(lambda: sj.solve_batch(cone=L3, **problem))()
    np.testing.assert_allclose(solution.x, XS, atol=1e-8)


def test_bounds_are_batched_on_request():
    upper = np.arange(1.0, 4)[:, None] * np.ones(2)
    axes = (None, sj.Box(None, 0), None, None)
    F = sj.Affine(np.eye(2), np.array([-2.5, 1]))
    solution = jit(lambda: sj.solve_batch(F, sj.Box(np.zeros(2), upper), in_axes=axes))()
    np.testing.assert_allclose(solution.x, [[1, 0], [2, 0], [2.5, 0]], atol=1e-8)


@pytest.mark.plain
def test_refilled_lanes_agree_with_single_solves():
    """There are more problems than slots, and they finish at different steps or fail."""
    keys = jax.random.split(jax.random.key(0), 61)
    F = jax.vmap(lambda key: sj.problems.soclcp5(key, 40, 20).F)(keys)
    F = sj.Affine(F.M, F.q.at[7, 0].set(jnp.nan), psd=True)

    def one(F):
        return sj.solve(F, sj.Cone([40]), history=True)

    together, apart = jit(lambda F: (jax.vmap(one)(F), jax.lax.map(one, F)))(F)
    assert together.success.sum() == 60 and len(np.unique(together.steps)) > 3
    np.testing.assert_array_equal(together.steps, apart.steps)
    np.testing.assert_allclose(together.x, apart.x, atol=1e-9)
    np.testing.assert_allclose(together.history, apart.history, atol=1e-9)


@pytest.mark.newest
def test_a_batch_warns_once_or_raises():
    F = sj.Affine(I3, np.array([QB, np.nan * QB, QB]))
    with pytest.warns(sj.SolveWarning, match="2 SOLVED, 1 NONFINITE") as caught:
        np.testing.assert_allclose(sj.solve_batch(F, L3).x[::2], [XB, XB], rtol=1e-8)
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="NONFINITE"):
        sj.solve_batch(F, L3, throw=True)


def test_members_of_a_result():
    qs = np.where(np.arange(5)[:, None] == 3, np.nan, QS)
    found = jit(lambda: sj.solve_batch(sj.Affine(I3, qs), L3, history=True, max_steps=9))()
    assert repr(found[-1]).startswith("Solution(SOLVED") and found[3].history.shape == (10,)
    assert list(found[~found.success].status) == [sj.Status.NONFINITE]
    for index in (
        1,
        slice(3),
        [4, 0],
        [],
        range(2),
        np.array([2, 2]),
        (..., 2),
        ~np.isnan(qs[:, 0]),
    ):
        np.testing.assert_allclose(found[index].x, XS[np.arange(5)[index]], atol=1e-8)
    np.testing.assert_allclose(jit(lambda found, i: found[i].x)(found, 2), XS[2], atol=1e-8)
    assert [int(member.steps) for member in found] == list(found.steps)
    for index in (5, -6, (0, 0), [0, 7], np.ones(4, bool)):
        with pytest.raises(IndexError):
            found[index]
    with pytest.raises(TypeError, match="of one problem"):
        found[0][0]


def test_an_empty_batch():
    solution = sj.solve_batch(sj.Affine(I3, np.zeros((0, 3))), L3)
    assert solution.x.shape == (0, 3) and "empty" in repr(solution)


@pytest.mark.parametrize("size", [0, 1, 7, 64, 101])
@pytest.mark.parametrize("mode", ["eager", "jit", "progress"])
@pytest.mark.newest
def test_map_batch_is_vmap_for_any_size(size, mode):
    def fn(element):
        return {"sum": element[0].sum() + element[1], "both": (element[0], 1)}

    def mapped(xs):
        return sj.map_batch(fn, xs, chunk_size=3, progress=mode == "progress")

    xs = np.arange(2 * size).reshape(size, 2), -np.arange(size)
    assert eqx.tree_equal((jit(mapped) if mode == "jit" else mapped)(xs), jax.vmap(fn)(xs))


def test_ten_times_the_batch_needs_no_more_working_memory():
    def solved(index):
        problem = sj.problems.soclcp5(jax.random.key(index), 32)
        return sj.solve(problem.F, problem.cone).success

    def working_bytes(count):
        program = jit(lambda indices: sj.map_batch(solved, indices)).lower(np.arange(count))
        return program.compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(51_200) < 1.05 * working_bytes(5_120)


@pytest.mark.plain
def test_independent_batches_with_gradients_do_not_deadlock():
    """jaxlib 0.10 hangs when one program splits several LAPACK batches over its threads."""
    script = """
import jax, numpy as np, sppa_jax as sj
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
B, q = rng.normal(size=(3, 512, 64, 64)), rng.normal(size=(3, 512, 64))
def total(Ms, qs):
    def one(M, q, psd):
        return sj.solve(sj.Affine(M, q, psd=psd), sj.Cone([64])).x[0]
    return sum(jax.vmap(one, (0, 0, None))(Ms[i], qs[i], i == 0).sum() for i in range(3))
value, gradient = jax.jit(jax.value_and_grad(total, 1))(B @ B.mT / 64 + np.eye(64), q)
# x is homogeneous of degree 1 in q.
np.testing.assert_allclose(np.sum(gradient * q), value, rtol=1e-7)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=240)


def test_no_batch_of_triangular_solves_is_large_enough_to_split(monkeypatch):
    """Two of them at once would hang jaxlib 0.10, as above."""
    monkeypatch.setattr(jaxlib.version, "__version_info__", (0, 10, 2))

    def solve(M, columns):
        return jax.vmap(Factors(M).solve)(columns)

    shapes = [jax.ShapeDtypeStruct(shape, "f4") for shape in [(64, 60, 60), (64, 4, 60)]]
    text = jax.export.export(jax.jit(jax.vmap(solve)))(*shapes).mlir_module()
    lanes = [int(found) for found in re.findall(r"trsm_ffi.* -> tensor<(\d+)x60x4xf32>", text)]
    assert lanes and max(lanes) * 60 * 60 * 4 <= 200_000


@pytest.mark.parametrize("n", [1, 8])
@pytest.mark.plain
def test_tiny_definite_systems_across_nested_lanes(n):
    """Some lanes start at their solution, and in the last row `psd=True` is a false promise."""
    rng, cone = np.random.default_rng(0), sj.Cone([n])
    G, q = rng.normal(size=(3, n, n)), rng.normal(size=(250, n))
    M = G @ G.mT + np.eye(n)
    M[-1] += 3 * (G[-1] - G[-1].T)
    q[::3, 0] = 20

    def solve(M, q):
        return sj.solve(sj.Affine(M, q, psd=True), cone, tol=1e-10)

    found = jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(M, q)
    assert found.success.all()
    assert not found.steps[:, ::3].any()
    assert found.steps[:2].max() < 12
    for matrix, xs in zip(M, np.asarray(found.x), strict=True):
        fixed = [project(cone, z) for z in xs - xs @ matrix.T - q]
        np.testing.assert_allclose(xs, fixed, atol=2e-10)
