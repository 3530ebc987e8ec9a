"""`sppa-jax tables`, on Table 2, whose rows share their programs, and on single problems."""

import json
import re

import equinox as eqx
import jax
import numpy as np
import pytest
from click.testing import CliRunner

import sppa_jax as sj
from sppa_jax._cli import main, tables_profile, tables_run
from sppa_jax._cli.tables_printed import table

pytestmark = pytest.mark.slow


def tables(*arguments):
    return CliRunner().invoke(main, ["tables", *arguments], catch_exceptions=False)


def test_json_has_every_solver_from_every_start():
    result = tables("2", "--draws", "1", "--json")
    report = json.loads(result.stdout)
    assert result.exit_code == 0
    assert report["count"] == report["solved"] == 20 and "compile_seconds" in report
    cells = {(r["problem"], r["solver"], r["start"]): r for r in report["results"]}
    assert len(cells) == 5 * 4 * 4
    assert all(cell["statuses"] == ["SOLVED"] for cell in cells.values())
    default, sppa = (cells["rank 20", solver, "1"] for solver in ("ShiftedSPPA", "SPPA"))
    assert sppa["printed"] == 25.8 and "printed" not in default
    assert 0 < default["steps"] < sppa["steps"]


def test_a_failure_is_a_dash_and_exit_1(monkeypatch):
    def spoiled(name, cone):
        return np.full(cone.size, 0.0 if name == "0" else np.nan)

    monkeypatch.setattr(tables_run, "starting_point", spoiled)
    result = tables("2")
    assert result.exit_code == 1
    assert re.search(r"SPPA +[\d.]+ \(18.1\) +[\d.]+ \| +- \(25.8\) +\|", result.stdout)
    assert "solved 10 of 40 runs" in result.stdout


def test_full_size_is_the_papers():
    assert [row.label for row in table(5, full=True, draws=1).rows][-2:] == [
        "SOCTCP3 n=50",
        "SOCTCP3 n=100",
    ]
    last = table(2, full=True, draws=10).rows[-1]
    assert len({draw.keywords["seed"] for draw in last.draws}) == 10
    assert {(draw.keywords["n"], draw.keywords["rank"]) for draw in last.draws} == {(2000, 2000)}


class Widened(eqx.Module):
    factor: jax.Array

    def __call__(self, mu, t):
        return sj.smoothing.softplus(self.factor * mu, t)


SAME = Widened(np.array(1.0))
NEVER_INSIDE = sj.SPPA(alpha0=1.0, c1=1.001)


def mirrored(mu, t):
    return sj.smoothing.softplus(mu, -t)


def test_a_readers_own_choices(tmp_path):
    arguments = f"--problem soclcp1 --solver sppa --solver {__name__}:NEVER_INSIDE --sigma 1 "
    arguments += f"--sigma 0.5 --smoothing {__name__}:SAME --json --profile"
    result = tables(*arguments.split(), str(tmp_path / "profile.svg"))
    report = json.loads(result.stdout)
    assert result.exit_code == 1 and (report["solved"], report["count"]) == (8, 12)
    assert {record["problem"] for record in report["results"]} == {"SOCLCP1"}
    whole, half = ([r for r in report["results"] if r.get("sigma") == s] for s in (1, 0.5))
    assert [r["steps"] for r in whole] == [r["printed"] for r in whole] == [9, 11, 10, 11]
    assert all(r["solved"] and r["steps"] > 11 for r in half) and len(half) == 4
    drawing = (tmp_path / "profile.svg").read_text("utf-8")
    assert "SPPA sigma=0.5" in drawing and "share of 4 runs" in drawing


def test_a_profile_compares_with_the_best_success():
    costs = np.array([[2, np.inf, 6, np.inf], [8, 5, 6, np.inf]])
    assert tables_profile.ratios(costs).tolist() == [[1, np.inf, 1, np.inf], [4, 1, 1, np.inf]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("6", "1<=x<=5"),
        ("two", "not a valid integer"),
        ("2 --draws 0", "--draws"),
        ("--problem SOCLCP9", "(?i)SOCLCP5"),
        ("3 --problem SOCLCP1", "Table 3 does not hold SOCLCP1"),
        ("--solver newton", "shifted, sppa"),
        ("--solver sppa_jax:SPPA", "must be an instance"),
        ("--solver resna --sigma 0.5", "Add --solver sppa"),
        ("--sigma 0", "`sigma` must be positive"),
        ("--sigma nan", "`sigma` must be positive"),
        ("--smoothing no_such_module:phi", "PYTHONPATH"),
        (f"--smoothing {__name__}:mirrored", "Check its signs"),
        ("--profile profile.txt", "name an image"),
        ("--profile no/such/folder.png", "folder does not exist"),
    ],
)
def test_bad_arguments_exit_2_before_any_run(arguments, cause):
    result = tables(*arguments.split())
    assert result.exit_code == 2 and re.search(cause, result.stderr) and not result.stdout
