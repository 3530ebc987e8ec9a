"""The public problem files load as their list says, and have the solutions that it gives."""

import csv
import re

import numpy as np
import pytest
from test_io_cones import by_clarabel
from tools import project

from sppa_jax import SolveWarning, Status, io
from sppa_jax._cli.fetch import LIST

pytestmark = pytest.mark.slow

ROWS = list(csv.DictReader(LIST.read_text("utf-8").splitlines(), delimiter="\t"))


def describe(problem):
    match problem:
        case io.Contact() | io.GlobalContact():
            return "contact", problem.size, len(problem.friction)
        case io.Complementarity():
            return problem.kind, problem.size, len(problem.soc) or problem.nonneg
        case io.ConeProgram():
            listed = problem.soc + problem.semidefinite + problem.power
            return "conic", problem.size, len(listed) + problem.exp


def objectives(*folders):
    values = {row["file"]: row["objective"] for row in ROWS if row["file"].startswith(folders)}
    return {name: value if value.isalpha() else float(value) for name, value in values.items()}


def test_manifest(data_dir):
    assert ROWS
    for row in ROWS:
        name = row["file"]
        problem = io.load(data_dir / name)
        assert describe(problem) == (row["kind"], int(row["n"]), int(row["cones"])), name
        assert isinstance(problem, io.GlobalContact) == row["format"].endswith("global"), name
        if counts := re.match(r"(\d+) equalities, (\d+) inequalities", row["notes"]):
            assert (problem.zero, problem.nonneg) == tuple(map(int, counts.groups())), name


def test_another_solver_finds_the_listed_objectives(data_dir):
    listed = objectives("cones/", "qps/")
    del listed["cones/mcp100.dat-s"]  # Clarabel factorises a dense matrix of order 5,050 for it
    assert len(listed) == 29
    for name, value in listed.items():
        expected = value if isinstance(value, str) else pytest.approx(value, rel=1e-5, abs=1e-7)
        assert by_clarabel(io.load(data_dir / name)) == expected, name


def test_the_qps_files_are_solved(data_dir):
    listed = objectives("qps/")
    found = {name: float(io.load(data_dir / name).solve(throw=True).objective) for name in listed}
    assert len(found) == 7 and found == pytest.approx(listed, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize(
    "name", ["lcp/lcp_tobenna.dat", "mlcp/deltasigma_mlcp.dat", "mlcp/BuckConverter_mlcp.dat"]
)
def test_the_hardest_linear_problems_are_solved(data_dir, name):
    problem = io.load(data_dir / name)
    x = np.asarray(problem.solve(throw=True).x)
    y = problem.M @ x + problem.q
    assert np.abs(x - project(problem.cone, x - y)).max() < 1e-8


def test_the_infeasible_one_is_named(data_dir):
    with pytest.warns(SolveWarning):
        solution = io.load(data_dir / "lcp/lcp_Pang_isolated_sol_perturbed.dat").solve()
    assert solution.status == Status.INFEASIBLE
