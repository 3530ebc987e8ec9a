"""The GPU's affine kernel and the judge behind it, on the card or emulated.

`.ci/kernels` runs them under sanitizers.
"""

import functools

import families
import jax
import numpy as np
import pytest
from jax import jit, vmap
from planted import mixed, planted, spoil_every_other
from tools import close, project

import sppa_jax as sj
from sppa_jax._kernels.gpu import calls, emulator, library
from sppa_jax._kernels.gpu.launch import CompilationError

pytestmark = pytest.mark.usefixtures("gpu_kernels")
on_a_cpu = pytest.mark.skipif("jax.default_backend() != 'cpu'", reason="it tests the emulator")


@functools.cache
def runner(cone, psd, tol=None, axis=0, **options):
    def one(M, q, x0):
        found = sj.solve(sj.Affine(M, q, psd=psd), cone, x0, tol=tol, recover=False, **options)
        return found.x, found.success, found.steps

    run = jit(vmap(one, (axis, 0, 0)))
    return lambda M, q, x0=None: jax.device_get(run(M, q, np.zeros_like(q) if x0 is None else x0))


@pytest.mark.parametrize(
    ("cone", "count", "psd", "dtype"),
    [
        (sj.Cone(free=1), 1, True, "f8"),
        (sj.Cone([2]), 35, False, "f4"),
        (sj.Cone(free=2, nonneg=5), 13, False, "f8"),
        (sj.Cone([32]), 5, True, "f4"),
        (mixed(33), 6, False, "f8"),
        (sj.Cone([71]), 3, True, "f8"),
        (mixed(128), 3, False, "f4"),
    ],
)
def test_planted_solutions_are_found(cone, count, psd, dtype):
    M, q, expected = planted(cone, count, psd, dtype)
    x, success, steps = runner(cone, psd)(M, q)
    assert success.all() and steps.max() <= 10
    close(x, expected, 100 * np.finfo(dtype).eps)


@pytest.mark.newest
def test_a_tolerance_a_shared_matrix_a_warm_start_and_a_budget():
    cone = mixed(13)
    M, q, _ = planted(cone, 21, False, "f8")
    run = runner(cone, False, 1e-7, None)
    x, success, steps = run(M[0], q)
    assert success.all()
    assert np.abs(x - [project(cone, z) for z in x - x @ M[0].T - q]).max() < 1e-7
    assert not run(M[0], q, x)[2].any()
    assert run(M[0], 1.01 * q, x)[2].max() == 2 < steps.min()
    _, in_time, taken = runner(cone, False, 1e-7, None, max_steps=4)(M[0], q)
    assert taken.max() == 4 and in_time[steps <= 4].all() and not in_time[steps > 5].any()


@pytest.mark.parametrize(("psd", "dtype"), [(True, "f8"), (False, "f4")])
def test_extreme_and_broken_members_are_left_alone_and_touch_no_other(psd, dtype):
    cone, odd = mixed(13), slice(1, None, 2)
    M, q, expected = planted(cone, 301, psd, dtype)
    clean = runner(cone, psd)(M, q)[0]
    growth = spoil_every_other(M, q)
    x, success, _ = runner(cone, psd)(M, q)
    np.testing.assert_array_equal(x[::2], clean[::2])
    kept = success[odd]
    assert success[::2].all() and kept.any() and not kept[:39].any() and not kept[-39:].any()
    # XLA's code for a CPU reads a subnormal entry as 0, which is another problem.
    kept = kept & np.all(np.abs(M[odd]) >= np.finfo(dtype).tiny, axis=(1, 2))
    close(x[odd][kept] / growth[kept, None], expected[odd][kept], 100 * np.finfo(dtype).eps)


def test_a_false_promise_of_symmetry_gives_no_wrong_answer():
    cone = mixed(13)
    M, q, expected = planted(cone, 301, False, "f8")
    x, success, _ = runner(cone, True)(M, q)
    assert not success.all()
    close(x[success], expected[success], 1e-13)


def test_a_proximal_step_leaves_no_bias():
    """Grounded Laplacians of condition 2e4 in float32, on which LU is right to 1e-3."""
    rng = np.random.default_rng(0)
    W = np.triu(rng.integers(0, 3, (200, 8, 8)), 2) + np.eye(8, k=1)
    M = (W + W.mT).sum(2)[:, :, None] * np.eye(8) - W - W.mT
    M[:, 0, 0] += 2.0**-8
    expected = 256.0 + np.c_[np.zeros(200), rng.integers(-2, 3, (200, 7))]
    data = M.astype("f4"), -np.einsum("bij,bj->bi", M, expected).astype("f4")
    x, success, _ = runner(sj.Cone(nonneg=8), False)(*data)
    assert success.mean() > 0.9
    np.testing.assert_allclose(x[success], expected[success], rtol=1e-2)


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_a_faulty_kernel_costs_no_wrong_answer(tol, monkeypatch):
    proposer, cone = calls.GpuKernels.proposer, sj.Cone(free=2, nonneg=5)
    M, q, expected = planted(cone, 13, False, "f8")
    faults = np.array([1, 1 + 1e-6, 0, -1, np.nan, np.inf, 1e300])

    def faulty(*args, **settings):
        def propose(M, q, x0, tol):
            found = proposer(*args, **settings)(M, q, np.zeros(7), tol)
            return found._replace(x=x0 * found.x)  # the start only carries the fault

        return propose

    monkeypatch.setattr(calls.GpuKernels, "proposer", faulty)
    starts = np.resize(faults, 13)[:, None] * np.ones(7)
    x, success, _ = runner.__wrapped__(cone, False, tol)(M, q, starts)
    np.testing.assert_array_equal(success, starts[:, 0] == 1)
    close(x[success], expected[success], 1e-7)


def refuse(source):
    raise CompilationError("no such card\nand more")


def test_kernels_that_fail_their_trial_are_off(gpu_kernels):
    def wrong(source):
        launcher = gpu_kernels.compiler(source)
        return lambda *args: [1.01 * result for result in launcher(*args)]

    def tried(compiler):
        return str(library.after_trial(lambda: "as tested", compiler, jax.devices()[0]))

    assert tried(refuse) == "off: no such card"
    assert tried(wrong).startswith("off: they solved known systems with an error of")


def test_a_shape_that_does_not_compile_or_fit_is_left_to_jax():
    kernels, dtype = calls.GpuKernels("as tested", refuse), np.dtype("f4")
    with pytest.warns(RuntimeWarning, match="GPU kernel `.*` at n = 4: no such card"):
        assert kernels.factors(4, dtype, definite=True) is None
    assert kernels.factors(129, dtype, definite=True) is None


@functools.cache
def toy_kernel():
    """Each thread reads another's number. A flaw of 1 omits the barrier, and one of 2 splits it."""
    return emulator.launcher("""
        #include "emulator.h"
        extern "C" __global__ void toy(const int* flaw, float* results) {
          __shared__ float numbers[64];
          numbers[threadIdx.x] = threadIdx.x;
          if (*flaw == 0 || (*flaw == 2 && threadIdx.x < 32)) __syncthreads();
          else if (*flaw == 1) __syncwarp(~0u);
          else __syncthreads(), results[0] = 0;
          results[64 * blockIdx.x + threadIdx.x] = numbers[63 - threadIdx.x];
        }
        LAUNCHER(toy)
    """)


@on_a_cpu
def test_the_emulator_finds_a_missing_barrier_and_a_split_one():
    def run(flaw):
        results = [jax.ShapeDtypeStruct((2, 64), np.float32)]
        return np.asarray(toy_kernel()([np.int32([flaw])], results, 2, 64)[0])

    np.testing.assert_array_equal(run(0), [np.arange(63, -1, -1)] * 2)
    unwritten = np.isnan(run(1))
    assert unwritten[0, :32].all() and unwritten[1, 32:].all() and unwritten.sum() == 64
    with pytest.raises((RuntimeError, ValueError), match="did not meet at the same barrier"):
        run(2)


@pytest.mark.slow
@on_a_cpu
def test_it_solves_as_many_as_the_cpus_kernel(cpu_kernels, monkeypatch):
    def solved(switch):
        monkeypatch.setenv("SPPA_JAX_KERNELS", switch)
        run = functools.cache(runner.__wrapped__)
        for family in families.families(100):
            if family.F is families.affine and family.data[1].shape[1] == 30 and family.width < 30:
                x, success, _ = run(sj.Cone([family.width] * (30 // family.width)), False)(
                    *family.data
                )
                errors = families.residuals(family.F, family.data, x, family.width, family.units)
                assert np.all(errors[success] < 1e-9), family.name
                yield success.sum()

    ours, theirs = (np.array(list(solved(switch))) for switch in ("emulated", "1"))
    assert theirs.sum() > 700 and np.all(ours >= 0.99 * theirs)
