"""`sppa-jax soclcp5`."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from tools import project

import sppa_jax as sj
from sppa_jax._cli import main
from sppa_jax._lanes.capacity import host_cores


def run(*options):
    return CliRunner().invoke(main, ["soclcp5", "--n", "6", "--count", "40", *map(str, options)])


def test_the_report():
    result = run("--rank", "3", "--precision", "float32")
    assert result.exit_code == 0
    for part in ("rank 3, float32", "40 of 40", "worst residual", "per second", "compile time"):
        assert part in result.stdout


def test_every_problem_is_saved_and_can_be_rebuilt(tmp_path):
    assert run("--count", "60001", "--seed", "5", "--out", tmp_path / "all").exit_code == 0
    saved = dict(np.load(tmp_path / "all"))
    assert sorted(saved) == ["residual", "status", "steps", "x"] and len(saved["steps"]) == 60001
    assert not saved["status"].any() and 0 < saved["residual"].max() < 1e-7
    for i in np.flatnonzero(saved["steps"])[[0, -1]]:
        problem, x = sj.problems.soclcp5(jax.random.fold_in(jax.random.key(5), i), 6), saved["x"][i]
        np.testing.assert_allclose(project(problem.cone, x - np.array(problem.F(x))), x, atol=1e-7)


def test_failures_are_counted_and_named_and_change_the_exit_status(tmp_path):
    result = run("--solver", "snfb", "--tol", "1e-300", "--json", "--out", tmp_path / "a.npz")
    failed = np.flatnonzero(np.load(tmp_path / "a.npz")["status"])
    assert json.loads(result.stdout)["first_failed"] == list(failed[:10])
    report = json.loads(result.stdout)
    assert result.exit_code == 1
    assert report["solved"] < report["count"] == sum(report["statuses"].values()) == 40


OWN = sj.SPPA(sigma=0.5, smoothing=sj.smoothing.chks)


def test_a_readers_own_solver_is_that_of_the_same_settings():
    own = json.loads(run("--solver", f"{__name__}:OWN", "--json").stdout)
    options = "--solver sppa --sigma 0.5 --smoothing sppa_jax.smoothing:chks --json"
    given = json.loads(run(*options.split()).stdout)
    plain = json.loads(run("--solver", "sppa", "--json").stdout)
    assert own["statuses"] == given["statuses"]
    assert own["mean_steps"] == given["mean_steps"] != plain["mean_steps"]
    assert (own["solver"], given["solver"]) == (f"{__name__}:OWN", "sppa")
    assert (given["sigma"], given["smoothing"]) == (0.5, "sppa_jax.smoothing:chks")
    assert not {"sigma", "smoothing"} & plain.keys()


@pytest.mark.slow
def test_a_module_that_starts_jax_leaves_each_core_a_device(tmp_path):
    source = "import jax.numpy as jnp, sppa_jax\nsolver = sppa_jax.SPPA(c2=jnp.array(0.5))"
    (tmp_path / "mine.py").write_text(source, "utf-8")
    env = {k: v for k, v in os.environ.items() if k not in ("JAX_NUM_CPU_DEVICES", "XLA_FLAGS")}
    options = f"soclcp5 --n 2 --count {host_cores()} --solver mine:solver --json".split()
    done = subprocess.run(
        [sys.executable, "-m", "sppa_jax", *options],
        cwd=tmp_path,
        env=env | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        check=True,
    )
    assert json.loads(done.stdout)["devices"] == host_cores()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--rank", "7"], "at most n = 6"),
        (["--tol", "-1"], "`tol` must be positive"),
        (["--n", "1000000"], "GB of memory"),
        (["--out", "no/such/folder.npz"], "the folder does not exist"),
        (["--out", "."], "not a regular file"),
        (["--out", "x" * 300], "name too long"),
        (["--out", "x.npz", "--n", "9000", "--count", "2000000000"], "the results need"),
        (["--processes", "2"], "need --coordinator"),
        (["--solver", "newton"], "'newton' is not one of"),
        (["--solver", "sppa_jax:SPPA"], "must be an instance"),
        (["--solver", "no_such_module:solver"], "PYTHONPATH"),
        (["--sigma", "0.5"], "Add --solver sppa"),
        (["--solver", "sppa", "--sigma", "0"], "`sigma` must be positive"),
        (["--solver", "sppa", "--smoothing", "cubic"], "softplus, chks or MODULE:NAME"),
        (["--solver", "sppa", "--sigma", "1", "--sigma", "0.5"], "runs one solver"),
    ],
)
def test_bad_options(options, message):
    result = run(*options)
    assert result.exit_code == 2 and message in result.stderr
