"""The public problem files load as their manifest says, and the linear ones are solved."""

import csv
import re

import numpy as np
import pytest
from tools import project

from sppa_jax import SolveWarning, Status, io

pytestmark = pytest.mark.slow


def describe(problem):
    match problem:
        case io.Contact() | io.GlobalContact():
            return "contact", problem.size, len(problem.friction)
        case io.Complementarity():
            return problem.kind, problem.size, len(problem.soc) or problem.nonneg
        case io.ConeProgram():
            return "conic", problem.size, len(problem.soc)


def test_manifest(data_dir):
    with open(data_dir / "MANIFEST.tsv", newline="") as manifest:
        rows = list(csv.DictReader(manifest, delimiter="\t"))
    assert rows
    for row in rows:
        name = row["file"]
        problem = io.load(data_dir / name)
        assert describe(problem) == (row["kind"], int(row["n"]), int(row["cones"])), name
        assert isinstance(problem, io.GlobalContact) == row["format"].endswith("global"), name
        if counts := re.match(r"(\d+) equalities, (\d+) inequalities", row["notes"]):
            assert (problem.zero, problem.nonneg) == tuple(map(int, counts.groups())), name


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
