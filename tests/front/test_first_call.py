"""What a first call has to compile, and when the kernels take part."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from tools import JB, QB, XB, close, compiling, lowered

import sppa_jax as sj
from sppa_jax._cli import main
from sppa_jax._kernels import kernels_for
from sppa_jax._kernels.cpu import build

pytestmark = pytest.mark.newest

L3 = sj.Cone([3])
STAGES = "_by_kernel|_first_attempt|_by_driver"
with_kernels = pytest.mark.usefixtures("cpu_kernels")


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, float)


def batch(M, q, **options):
    return sj.solve_batch(sj.Affine(M, q, psd=True), sj.Cone([32]), **options)


def readme(q, **options):
    return sj.solve(lambda x: x + 0.1 * jnp.sinh(x) + q, L3, **options)


def program(c, **options):
    return sj.conic.solve(jnp.eye(3), c, -jnp.eye(3), jnp.zeros(3), soc=[3], **options)


def slope(solve, **options):
    return jax.grad(lambda q: solve(q, **options).x.sum())


@with_kernels
@pytest.mark.parametrize(
    ("program", "shapes", "budget"),
    [
        (readme, [(3,)], 5750),
        (lambda q: readme(q, recover=False), [(3,)], 1600),
        (slope(readme), [(3,)], 6650),
        (slope(program), [(3,)], 10100),
        (slope(program, recover=False), [(3,)], 2600),
        (batch, [(64, 32, 32), (64, 32)], 6300),
        (lambda *data: batch(*data, tol=1e-8).x, [(64, 32, 32), (64, 32)], 3900),
    ],
)
def test_the_lowered_program_stays_within_its_budget(program, shapes, budget):
    assert lowered(program, *(floats(*shape) for shape in shapes)).count("\n") <= budget


def test_the_program_holds_F_at_most_seven_times():
    assert 0 < lowered(readme, floats(3)).count("chlo.sinh") <= 7


def test_a_changed_float_compiles_nothing(caplog):
    def solve(slope):
        return sj.solve(lambda x: slope * x + QB, L3).x

    with compiling(caplog, STAGES) as stages:
        solve(3.0)
        assert stages() == ["_first_attempt"]
        for slope in (1.0, 0.5):
            close(solve(slope), XB / slope, 1e-12)
        assert "Compiling" not in caplog.text


def test_the_gradient_in_a_python_float_compiles_once(caplog):
    def first_entry(scale):
        return sj.solve(lambda x, scale: x + scale * QB, L3, args=(scale,)).x[0]

    with compiling(caplog, STAGES) as stages:
        for scale in 0.5, 2.0:
            stages()
            close(jax.grad(first_entry)(scale), XB[0], 1e-12)
        assert not stages()


@with_kernels
def test_the_driver_is_compiled_only_for_what_the_kernel_leaves(caplog):
    def solve(M, q):  # no other test has this budget, so none has compiled these programs
        return sj.solve_batch(sj.Affine(M, q), L3, max_steps=77)

    M, q = np.stack([np.eye(3)] * 19), np.stack([QB] * 19)
    with compiling(caplog, STAGES) as stages:
        close(jax.grad(lambda q: solve(M, q).x[:, 0].sum())(q), np.stack([JB[0]] * 19), 1e-12)
        assert stages() == ["_by_kernel"]
        M[[1, 18]] = 0
        with pytest.warns(sj.SolveWarning, match="17 SOLVED, 2 INFEASIBLE"):
            found = solve(M, q)
        assert stages() == ["_by_driver"]
    close(found[found.success].x, np.stack([XB] * 17), 1e-12)
    assert np.flatnonzero(found.certificate.any(1)).tolist() == [1, 18]


def saturating(x, level):
    """Newton's method runs off from a start on the plateau, and a restart solves it."""
    return jnp.tanh(x) - level


def test_outside_jit_one_program_serves_every_batch(caplog):
    def solve(level, start):
        return sj.solve(saturating, sj.Cone(free=1), start[None], args=(level,), max_steps=78)

    levels = np.linspace(-0.5, 0.5, 600)
    with compiling(caplog, STAGES) as stages:
        for count in (600, 37, 599):
            found = jax.vmap(solve)(levels[:count], np.zeros(count))
            close(found.x[:, 0], np.arctanh(levels[:count]), 1e-14)
        assert stages() == ["_by_kernel" if kernels_for("cpu") else "_first_attempt"]

        starts = np.where(np.arange(20) == 7, 400.0, 0)
        table = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(levels[:3], starts)
        assert stages() == ["_by_driver"] and table.success.all()
    close(table.x[..., 0], np.arctanh(levels[:3, None]).repeat(20, 1), 1e-14)
    assert np.all(table.steps[:, 7] > table.steps[:, 0] + 5)


def test_without_recovery_a_failure_names_the_option():
    def solve(start):
        return sj.solve(saturating, sj.Cone(free=1), start, args=(0.5,), recover=False)

    found = jax.jit(jax.vmap(solve))(np.array([[0.0], [400.0]]))
    assert found.status.tolist() == [sj.Status.SOLVED, sj.Status.NOT_RECOVERED]
    assert np.isfinite(found.x).all() and "recover=False" in found.explain()
    with pytest.raises(TypeError, match="recover"):
        sj.solve(sj.Affine(np.eye(3), QB), L3, recover="no")


@with_kernels
def test_without_recovery_a_kernels_failure_is_a_value():
    M, q = np.stack([np.eye(3), np.zeros((3, 3)), np.eye(3)]), np.stack([QB, QB, np.nan * QB])
    found = jax.jit(lambda M, q: sj.solve_batch(sj.Affine(M, q), L3, recover=False))(M, q)
    assert [sj.Status(code).name for code in found.status.tolist()] == [
        "SOLVED",
        "NOT_RECOVERED",
        "NONFINITE",
    ]
    assert np.isfinite(found.x).all() and np.isinf(found.x_error[1:]).all()
    close(found.y[:2], np.einsum("bij,bj->bi", M, found.x)[:2] + QB, 1e-14)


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


def test_solves_run_with_jit_disabled():
    with jax.disable_jit():
        close(sj.solve(sj.Affine(np.eye(3), QB), L3).x, XB, 1e-12)
        close(sj.solve_batch(lambda x, q: x + q, L3, args=(np.stack([QB] * 40),)).x[-1], XB, 1e-12)


def test_one_problem_without_recovery_to_a_tolerance():
    x = jax.jit(lambda q: sj.solve(lambda x: x + q, L3, tol=1e-10, recover=False).x)(QB)
    close(x, XB, 1e-9)
