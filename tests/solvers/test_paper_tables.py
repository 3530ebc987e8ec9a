"""The 56 small runs of the paper's Tables 1, 3, 4 and 5."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import pytest
from paper_solutions import SOLUTIONS

import sppa_jax as sj
from sppa_jax._cli.options import entrants
from sppa_jax._cli.tables_printed import table
from sppa_jax._cli.tables_run import starting_point

pytestmark = pytest.mark.slow


class Run(NamedTuple):
    problem: str
    printed: int | None
    solved: bool
    steps: int
    residual: float
    error: float


def residual(cone, x, y):
    """The paper's (21), in NumPy."""
    norms = []
    for u, v in zip(*(np.split(w, np.cumsum(cone.soc)[:-1]) for w in (x, y)), strict=True):
        z = u - v
        radius = np.linalg.norm(z[1:])
        if radius > z[0]:
            z = max(z[0] + radius, 0) / 2 * np.append(1, z[1:] / (radius or 1))
        norms.append(np.linalg.norm(u - z))
    return max(norms)


@eqx.filter_jit
def solve_from(F, cone, x0, solver, tol):
    """The data are arguments, so that rows of one shape share a program."""
    solution = sj.solve(F, cone, x0, solver=solver, tol=tol)
    return solution.x, F(solution.x), solution.success, solution.steps


def run_row(row, starts, name, tol):
    problem = row.draws[0]()
    (solver,) = (each.on(row) for each in entrants() if each.name == name)
    known = [SOLUTIONS[row.label], *([0] if "TCP" in row.label else [])]
    for start, printed in zip(starts, row.printed.get(name, [None] * 4), strict=True):
        found = solve_from(
            problem.F, problem.cone, starting_point(start, problem.cone), solver, tol
        )
        x, y, solved, steps = map(np.asarray, found)
        error = min(np.abs(x - each).max() for each in known)
        yield Run(row.label, printed, bool(solved), int(steps), residual(problem.cone, x, y), error)


def run_all(name, tol=None):
    tables = [table(number, full=False, draws=1) for number in (1, 3, 4, 5)]
    runs = [run for t in tables for row in t.rows for run in run_row(row, t.starts, name, tol)]
    assert len(runs) == 56
    return runs


def test_default_solver_reaches_1e_10_in_a_median_of_eight_steps():
    runs = run_all("ShiftedSPPA", tol=1e-10)
    for run in runs:
        assert run.solved and run.residual < 1e-10, run
        # Near the solution of SOCTCP2 the residual is the cube of the error.
        assert run.error < (1e-3 if run.problem == "SOCTCP2" else 1e-8), run
    assert np.median([run.steps for run in runs]) <= 8


def test_half_a_power_solves_soclcp1_with_the_printed_parameters():
    problem = sj.problems.paper("SOCLCP1")
    solution = sj.solve(problem.F, problem.cone, solver=sj.SPPA(sigma=0.5), throw=True)
    np.testing.assert_allclose(solution.x, SOLUTIONS["SOCLCP1"], atol=1e-5)


@pytest.mark.parametrize("name", ["SPPA", "ReSNA"])
def test_printed_counts_are_reproduced(name):
    solved = [run for run in run_all(name) if run.solved]
    for run in solved:
        assert run.residual < 1e-6, run
        assert run.error < (2e-2 if run.problem == "SOCTCP2" else 1e-4), run
    assert sum(abs(run.steps - run.printed) <= 3 for run in solved if run.printed) >= 44
