"""What a first call has to compile, and when the kernels take part."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from tools import QB, XB, close, lowered

import sppa_jax as sj
from sppa_jax._cli import main
from sppa_jax._kernels import kernels_for
from sppa_jax._kernels.cpu import build

pytestmark = pytest.mark.newest

L3 = sj.Cone([3])
with_kernels = pytest.mark.usefixtures("cpu_kernels")


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, float)


def batch(M, q, **options):
    return sj.solve_batch(sj.Affine(M, q, psd=True), sj.Cone([32]), **options)


@with_kernels
@pytest.mark.parametrize(
    ("program", "shapes", "budget"),
    [
        (lambda q: sj.solve(lambda x: x + 0.1 * x**3 + q, L3), [(3,)], 8200),
        (batch, [(64, 32, 32), (64, 32)], 7800),
        (lambda *data: batch(*data, tol=1e-8).x, [(64, 32, 32), (64, 32)], 4100),
    ],
)
def test_the_lowered_program_stays_within_its_budget(program, shapes, budget):
    assert lowered(program, *(floats(*shape) for shape in shapes)).count("\n") <= budget


def test_a_changed_float_compiles_nothing(caplog):
    def solve(slope):
        return sj.solve(lambda x: slope * x + QB, L3).x

    with jax.log_compiles():
        solve(3.0)
        assert "_solve" in caplog.text
        caplog.clear()
        for slope in (1.0, 0.5):
            close(solve(slope), XB / slope, 1e-12)
        assert "Compiling" not in caplog.text


@with_kernels
def test_the_driver_is_compiled_only_for_what_the_kernel_leaves(caplog):
    M, q = np.stack([np.eye(3)] * 19), np.stack([QB] * 19)
    with jax.log_compiles():
        # No other test has this budget, so none has compiled this program.
        close(sj.solve(sj.Affine(M[0], q[0]), L3, max_steps=77).x, XB, 1e-12)
        assert "by_kernel" in caplog.text and "(_solve)" not in caplog.text
    M[[1, 18]] = 0
    with pytest.warns(sj.SolveWarning, match="17 SOLVED, 2 INFEASIBLE"):
        found = sj.solve_batch(sj.Affine(M, q), L3)
    close(found[found.success].x, np.stack([XB] * 17), 1e-12)
    assert np.flatnonzero(found.certificate.any(1)).tolist() == [1, 18]


@with_kernels
def test_only_a_cpu_of_this_process_calls_its_kernels(monkeypatch):
    def program():
        return lambda q: sj.solve(sj.Affine(jnp.eye(3), q), L3, tol=1e-10).x

    assert "@sppa_jax_affine" in lowered(program(), QB)
    assert "@sppa_jax" not in lowered(program(), QB, platform="cuda")
    exported = jax.export.export(jax.jit(program()))(QB)
    assert "@sppa_jax" not in exported.mlir_module()
    close(exported.call(QB), XB, 1e-9)
    monkeypatch.setenv("SPPA_JAX_KERNELS", "0")
    assert "@sppa_jax" not in lowered(program(), QB)


def test_info_says_why_there_are_no_kernels():
    def info(switch):
        return CliRunner().invoke(main, ["info"], env={"SPPA_JAX_KERNELS": switch})

    usual = info(os.environ.get("SPPA_JAX_KERNELS")).output
    assert ("kernels   in use, " in usual) == bool(kernels_for("cpu"))
    assert ("on a GPU  off: JAX has no CUDA device" in usual) == (jax.default_backend() == "cpu")
    assert "off: SPPA_JAX_KERNELS is 0" in info("0").output
    assert info("no").exit_code == 2 and "must be one of 0, 1," in info("no").output


@pytest.mark.parametrize(
    ("compiler", "cause"), [("no-such-compiler", "no C++ compiler"), ("false", "compiler failed")]
)
def test_a_failed_build_records_its_cause(compiler, cause, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    assert cause in build.build(tmp_path / "built")
    assert cause in build.read_record(tmp_path / "built")["failure"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is named as on Linux")
def test_the_command_line_keeps_its_programs_if_it_can(tmp_path):
    def run(home):
        env = os.environ | {"XDG_CACHE_HOME": str(home), "JAX_ENABLE_COMPILATION_CACHE": "1"}
        env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"  # however fast the machine
        command = [sys.executable, "-m", "sppa_jax", "soclcp5", "--n", "2", "--count", "1"]
        done = subprocess.run([*command, "--tol", "1e-6"], env=env, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")

    run(tmp_path)
    entries = list((tmp_path / "sppa-jax").iterdir())
    assert entries
    entries[0].write_bytes(b"damaged")
    run(tmp_path)
    run(entries[0])
