"""`sppa-jax solve`. Most tests share one problem, so that it compiles once."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import click
import numpy as np
import pytest
from click.testing import CliRunner
from test_io_models import LP, MPS
from test_io_samples import CBF

from sppa_jax._cli import main

M = np.diag([4.0, 1, 1, 1])
Q = np.array([6.0, -1, -3, -4])
X = np.array([-1.5, 3, 1.8, 2.4])
PLOTTED = "--solver sppa --max-steps 2 --tol 1e-14 --plot p.svg"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("good.npz", M=M, q=Q, soc=[3], free=1)
    np.savez("infeasible.npz", M=0 * M, q=Q, soc=[3], free=1)
    np.savez("bad.npz", M=M, q=Q[:3], soc=[3], free=1)
    np.savetxt("M.csv", M, delimiter=",")
    np.savetxt("q.txt", Q)
    Path("old.npz").write_bytes(b"earlier results")


def solve(arguments):
    return CliRunner().invoke(main, ["solve", *arguments.split()], catch_exceptions=False)


def report(result):
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_one_problem():
    result = solve("good.npz --out old.npz")
    assert (result.exit_code, result.stderr) == (0, "")
    assert result.stdout.splitlines()[1].split()[:5] == ["good.npz", "soclcp", "4", "1/1", "SOLVED"]
    assert "x = [-1.5, 3, 1.8, 2.4]" in result.stdout
    with np.load("old.npz") as saved:
        np.testing.assert_allclose(saved["x"], X, rtol=1e-8)
        np.testing.assert_allclose(saved["y"], M @ X + Q, atol=1e-7)
        assert saved["x"].dtype == np.float64


def test_tables_with_the_cone_in_flags():
    result = solve("M.csv --q q.txt --free 1 --soc 1x3 --json")
    assert result.exit_code == 0
    np.testing.assert_allclose(report(result)["results"][0]["x"], X, rtol=1e-8)


def test_batch_with_a_nan_member():
    np.savez("batch.npz", M=M, q=[Q, np.nan * Q, 2 * Q], soc=[3], free=1)
    result = solve("batch.npz --json --out old.npz")
    assert result.exit_code == 1
    totals = report(result)
    assert (totals["count"], totals["solved"]) == (3, 2)
    assert totals["results"][0]["status"] == "NONFINITE"
    with np.load("old.npz") as saved:
        np.testing.assert_allclose(saved["x"][::2], [X, 2 * X], rtol=1e-8)
        assert saved["success"].tolist() == [True, False, True]


def test_cone_program_has_the_sense_and_the_constant():
    # x0 <= 1.5 + x4 <= 1.5, and x3² <= 2 x1 x2 <= 16: the maximum is 2 * 1.5 + 4 + 7.
    Path("program.cbf").write_text(CBF)
    result = solve("program.cbf --solver resna --json --out x")  # it compiles fastest
    assert result.exit_code == 0
    assert report(result)["results"][0]["objective"] == pytest.approx(14, rel=1e-5)
    with np.load("x") as saved:
        np.testing.assert_allclose(saved["x"][:5], [1.5, 1, 8, -4, 0], atol=1e-4)
        assert (saved["x"].shape, saved["y"].shape) == ((9,), (12,))


@pytest.mark.parametrize("content", [MPS, LP], ids=["MPS", "LP"])
def test_quadratic_model(content):
    # With y = x the objective is 7 − x/2 − x², which falls from the least x that is allowed.
    Path("model").write_text(content)
    result = solve("model --solver resna --json --out x")
    assert (result.exit_code, result.stderr) == (0, "")
    assert report(result)["results"][0]["objective"] == pytest.approx(3.8225, rel=1e-5)
    with np.load("x") as saved:
        np.testing.assert_allclose(saved["x"], [1.55, 1.55, 0.25], atol=1e-4)


@pytest.mark.slow
def test_semidefinite_program():
    # The least x for which xI − [[2, 1], [1, 2]] is semidefinite is 3.
    Path("sdp").write_text("1\n1\n2\n1\n0 1 1 1 2\n0 1 1 2 1\n0 1 2 2 2\n1 1 1 1 1\n1 1 2 2 1\n")
    result = solve("sdp --out x")
    assert result.exit_code == 0 and "objective" in result.stdout
    with np.load("x") as saved:
        np.testing.assert_allclose(saved["x"], [3], rtol=1e-6)
        np.testing.assert_allclose(saved["s"], [1, -np.sqrt(2), 1], atol=1e-6)
        np.testing.assert_allclose(saved["y"], [0.5, np.sqrt(0.5), 0.5], atol=1e-4)


def test_a_bad_file_does_not_stop_the_others():
    result = solve("bad.npz infeasible.npz good.npz --json")
    assert result.exit_code == 2
    bad, infeasible, good = report(result)["results"]
    assert result.stderr == f"Error: {bad['error']}\n"
    assert (infeasible["solved"], good["solved"]) == (0, 1)


def test_solver_options_and_plot():
    result = solve(f"good.npz infeasible.npz {PLOTTED}")
    assert result.exit_code == 1
    assert result.stdout.splitlines()[1].split()[4:6] == ["MAX_STEPS", "2"]
    assert "MAX_STEPS: " in result.stdout
    assert "good.npz" in Path("p.svg").read_text()
    assert "infeasible.npz" in Path("p.svg").read_text()


@pytest.mark.parametrize(("file", "code"), [("bad.npz", 2), ("infeasible.npz", 1)])
def test_failed_run_keeps_the_output(file, code):
    assert solve(f"{file} --out old.npz").exit_code == code
    assert Path("old.npz").read_bytes() == b"earlier results"


def test_failed_write_keeps_the_output(monkeypatch):
    def full_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError("No space left on device")

    before = set(Path().iterdir())
    monkeypatch.setattr(np, "savez", full_disk)
    result = solve("good.npz --out old.npz")
    assert (result.exit_code, result.stderr) == (2, "Error: No space left on device\n")
    assert "x = [-1.5, 3, 1.8, 2.4]" in result.stdout
    assert Path("old.npz").read_bytes() == b"earlier results"
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.npz", "absent.npz: No such file"),
        (".", "Is a directory"),
        ("bad.npz", "bad.npz: `q` has the shape (3,)"),
        ("M.csv", "pass --q"),
        ("M.csv --q q.txt", "--soc"),
        ("M.csv --q absent.txt --soc 4", "absent.txt: No such file"),
        ("M.csv --q q.txt --soc 3,3 --soc 2x2", "the cone covers 10"),
        ("good.npz --soc 3.5", "'3.5' is not a size"),
        ("good.npz --tol 0", "--tol"),
        ("good.npz --tol nan", "tol"),
        ("good.npz --out good.npz", "would overwrite an input"),
        ("good.npz --out absent/x.npz", "folder does not exist"),
        ("good.npz --out .", "not a regular file"),
        ("good.npz good.npz --out x.npz", "one file, but 2"),
        ("--plot bad.npz good.npz", "name an image"),
        ("good.npz --max-steps 2000000000 --plot x.png", "the limit of --max-steps"),
        ("good.npz --out z.png --plot ./z.png", "both name z.png"),
    ],
)
def test_bad_input_gives_one_line(arguments, message):
    result = solve(arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    [line] = result.stderr.splitlines()
    assert message in line


def test_plot_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result = solve("good.npz --plot")
    assert result.exit_code == 2
    assert "sppa-jax[plot]" in result.stderr


def test_the_result_is_saved_when_the_plot_fails(monkeypatch):
    def fail(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    assert solve(f"good.npz {PLOTTED} --out new.npz").exit_code == 2
    assert np.load("new.npz")["steps"] == 2


def test_the_result_is_saved_when_the_pipe_is_closed(monkeypatch):
    def closed(*_, **__):
        raise BrokenPipeError(errno.EPIPE, "Broken pipe")

    monkeypatch.setattr(click, "echo", closed)
    assert solve("good.npz --out new.npz").exit_code == 1
    np.testing.assert_allclose(np.load("new.npz")["x"], X, rtol=1e-8)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems forbid such names")
def test_names_are_shown_as_text():
    name, shown = os.fsdecode(b"_caf\xe9\x1b[2J$^$<.npz"), r"_caf\udce9\x1b[2J$^$<.npz"
    shutil.copy("good.npz", name)
    np.savez("keys.npz", **{"\x1b]0;key\a": M})
    result = solve(f"{name} keys.npz no{name} {PLOTTED}")
    assert shown in result.stdout and f"no{shown}: No such file" in result.stderr
    assert r"\x1b]0;key\x07" in result.stderr and "\x1b" not in result.output
    ElementTree.parse("p.svg")
    assert shown[:-5] in Path("p.svg").read_text()
    assert r"--\x1b" in solve("--\x1b").stderr


def test_the_handler_of_ctrl_c_is_put_back():
    before = signal.getsignal(signal.SIGINT)
    solve("absent.npz")
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_ends_a_compiled_solve():
    n = 2100
    matrix = np.random.default_rng(0).normal(size=(n, n))
    np.savez("hard.npz", M=matrix, q=matrix[0], nonneg=n)
    # The first solve compiles, and the signal comes well into the second.
    script = """if True:
        import signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        from sppa_jax import _cli, io
        solve = io.Complementarity.solve
        def announced(problem):
            solve(problem, tol=1e300, max_steps=1000).x.block_until_ready()
            print("started", flush=True)
            return solve(problem, tol=1e-300, max_steps=1000)
        io.Complementarity.solve = announced
        _cli.main(["solve", "hard.npz", "--out", "old.npz"])"""
    before = set(Path().iterdir())
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"started\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert process.wait(5) == -signal.SIGINT
        finally:
            process.kill()
    assert Path("old.npz").read_bytes() == b"earlier results"
    assert set(Path().iterdir()) == before
