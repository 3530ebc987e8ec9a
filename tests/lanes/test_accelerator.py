"""The program that a GPU gets: lowered for CUDA, and run on a CPU with a GPU's branches."""

import contextlib
import json
import re
import subprocess
import sys

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import schedule
import scipy.sparse as sp
from tools import JB, QB, XB, close, lowered, shapes

import sppa_jax as sj
from sppa_jax._lanes import as_accelerator
from sppa_jax._sets import blocks

pytestmark = pytest.mark.slow

CONE = sj.Cone([30, 3, 14], free=1)

MAPS = {
    "affine": lambda W, q: sj.Affine(W, q),
    "psd": lambda W, q: sj.Affine(W, q, psd=True),
    "callable": lambda W, q: lambda x: x + jnp.tanh(W @ x) + q,
    "tensor": lambda W, q: sj.Tensor(W[:, :, None] * W[None], q),
}


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, jnp.float32)


@pytest.mark.parametrize("kind", MAPS)
def test_a_batch_and_its_gradient_export_for_cuda(kind):
    def loss(W, qs):
        return sj.map_batch(lambda q: sj.solve(MAPS[kind](W, q), CONE).x, qs).sum()

    export = jax.export.export(jax.jit(jax.value_and_grad(loss, (0, 1))), platforms=["cuda"])
    text = export(floats(48, 48), floats(20_000, 48)).mlir_module()

    # By default a GPU rounds the factors of a float32 product to 10 bits.
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    calls = re.findall(r"custom_call @([\w$.]+)\(.*: \(tensor<([\dx]*)", text)
    factorised = {
        (name, *map(int, shape.split("x")[:-1])) for name, shape in calls if "solver" in name
    }
    assert {call[0] for call in factorised} <= {"cusolver_getrf_ffi", "cusolver_potrf_ffi"}
    assert {call[2:] for call in factorised} == {(48, 48)}
    assert max(call[1] for call in factorised) >= 1024
    assert not [name for name, _ in calls if "callback" in name or "lapack" in name]
    if kind == "psd":
        assert max(call[1] for call in factorised if "getrf" in call[0]) <= 1024


def test_mixed_cones_are_summed_without_a_scatter():
    text = lowered(CONE.residual, floats(48), floats(48), platform="cuda")
    assert "stablehlo.reduce" in text and "scatter" not in text
    sizes, v = (1, 30, 3, 1, 14, 2), np.random.default_rng(0).normal(size=(2, 51))
    expected = np.add.reduceat(v, np.cumsum([0, *sizes[:-1]]), axis=1)
    close(blocks._sum_gathered(blocks.Blocks(sizes), jnp.asarray(v)), expected, 1e-14)


def test_a_chunk_counts_what_F_needs():
    def solve(weights, q):
        return sj.solve(lambda x: x + weights.T @ jnp.tanh(weights @ x) + q, sj.Cone([16])).x

    text = lowered(jax.vmap(solve, (None, 0)), floats(512, 16), floats(10**6, 16), platform="cuda")
    assert 2**24 < max(map(np.prod, shapes(text))) < 2**29


def test_a_sparse_matrix_goes_to_the_host_only_on_a_cpu():
    M = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(201, 201))
    q = np.random.default_rng(0).normal(size=201)

    def slope(q):
        return jax.grad(lambda q: sj.solve(sj.Affine(M, q), sj.Cone(free=201)).x.sum())(q)

    assert "callback" in lowered(slope, q) and "callback" not in lowered(slope, q, platform="cuda")
    with as_accelerator():
        close(jax.jit(lambda q: slope(q))(q), -np.linalg.solve(M.toarray(), np.ones(201)), 1e-8)


@pytest.mark.parametrize("kernels", [False, True])
def test_rare_paths_give_the_right_answers_and_derivatives(kernels, request):
    """Among easy members: false promises of symmetry, singular M, no solution, and NaN."""
    rng, n = np.random.default_rng(0), 6
    M, q = families.gram(rng, 1500, n, n) + np.eye(n), rng.normal(size=(1500, n))
    M[1::5] += 3 * families.skew(rng, 300, n)
    M[2::5, 3:] = M[2::5, :, 3:] = q[2::5, 3:] = 0
    M[3], q[3], q[4] = np.diag([0, 1, 1, 1, 1, 1]), -np.eye(n)[0], np.nan

    def loss(q):
        found = sj.solve_batch(sj.Affine(M, q, psd=True), sj.Cone([3, 3]), np.tile([1, 0, 0], 2))
        return found.x[:, :3].sum(), found

    if kernels:
        request.getfixturevalue("gpu_kernels")
    with contextlib.nullcontext() if kernels else as_accelerator():
        program = jax.jit(jax.grad(loss, has_aux=True))
        slope, found = jax.device_get(program(q))
    assert list(found.status[3:5]) == [sj.Status.INFEASIBLE, sj.Status.NONFINITE]
    ok = found.success
    assert ok.sum() == 1498 and not slope[~ok].any()
    assert families.residuals(families.affine, (M, q), found.x, 3)[ok].max() < 1e-8
    assert found.x_error[ok].max() < 1e-6
    expected = families.slopes(M[ok], q[ok], found.x[ok], 3, np.arange(n) < 3)
    close(slope[ok, :3], expected[:, :3], 1e-6)
    close(slope[ok][~found.degenerate[ok]], expected[~found.degenerate[ok]], 1e-6)


@pytest.mark.usefixtures("gpu_kernels")
def test_a_nonlinear_float32_layer_and_its_jacobian_on_the_kernels():
    """x = (x₀, …) solves x + x³/10 = u on half-lines, and projects on a cone beside them."""
    layer = sj.nn.SOCCPLayer(
        lambda x, u: x + (np.arange(5) < 2) * x**3 / 10 - u, sj.Cone([3], nonneg=2)
    )
    roots = np.random.default_rng(0).uniform(0.5, 2, (9, 2))
    u = np.c_[roots + roots**3 / 10, np.tile(-QB, (9, 1))].astype("f4")
    slopes, x = jax.jit(jax.vmap(jax.jacfwd(lambda u: (layer(u),) * 2, has_aux=True)))(u)
    close(x, np.c_[roots, np.tile(XB, (9, 1))], 1e-5)
    close(
        slopes, [sp.block_diag([np.diag(1 / (1 + 0.3 * r**2)), -JB]).toarray() for r in roots], 1e-4
    )


@pytest.mark.usefixtures("gpu_kernels")
def test_cone_programs_and_their_gradient_on_the_kernels():
    """The point nearest to −q in the cone, as a program."""

    def first_entry(q):
        return sj.conic.solve(np.eye(3), q, -np.eye(3), np.zeros(3), soc=[3]).x[0]

    sizes = np.arange(1.0, 6)
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(first_entry)))(sizes[:, None] * QB)
    close(x, XB[0] * sizes, 1e-10)
    close(slope, [JB[0]] * 5, 1e-9)


@pytest.mark.usefixtures("gpu_kernels")
def test_the_main_job_on_the_kernels_and_on_each_device():
    command = [sys.executable, "-m", "sppa_jax"]
    assert "in use, " in subprocess.check_output([*command, "info"], text=True)
    job = [*command, "soclcp5", "--n", "32", "--count", "1000", "--json"]
    assert json.loads(subprocess.check_output(job, timeout=300))["solved"] == 1000


@pytest.mark.skipif("jax.default_backend() != 'cpu'", reason="the kernels would take the work")
def test_the_work_done_is_near_the_work_needed():
    rng = np.random.default_rng(0)
    data = schedule.redundant_contacts(rng, 5000, n=12)
    found, widths = schedule.counting(schedule.contact, *data)(*data)
    assert widths.max() >= 1024 and widths.sum() <= 1.5 * (found.steps + 1).sum()

    easy = families.soclcp5(rng, 100_000, 8, 8)
    run = schedule.counting(schedule.symmetric, *easy)
    (found, before), (slow, after) = run(*easy), run(*schedule.with_a_straggler(*easy))
    assert before.sum() <= 1.5 * (found.steps + 1).sum()
    assert slow.steps[0] > 200 and after.sum() < 1.1 * before.sum()


@pytest.mark.skipif("jax.default_backend() == 'cpu'", reason="only a GPU rounds its factors")
def test_float32_keeps_every_bit_of_the_matrix():
    M = (1 + 2**-12) * np.eye(3, dtype="f4")
    solve = jax.vmap(lambda q: sj.solve(lambda x: sj.Affine(M, q)(x), sj.Cone([3])).x[0])
    np.testing.assert_allclose(
        jax.jit(solve)(np.tile(QB, (256, 1)).astype("f4")), 2.999268, atol=1e-4
    )
