"""`sppa-jax tables`, on Table 2, whose rows share one program for each solver."""

import json
import re

import numpy as np
import pytest
from click.testing import CliRunner

from sppa_jax._cli import main, tables_run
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


@pytest.mark.parametrize("arguments", [["6"], ["two"], ["2", "--draws", "0"]])
def test_bad_arguments_exit_2(arguments):
    assert tables(*arguments).exit_code == 2
