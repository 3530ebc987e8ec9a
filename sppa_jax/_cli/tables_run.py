"""Running one row of a table with all four solvers, and timing the solves apart from compiling."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from statistics import fmean
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .. import SNFB, SPPA, Cone, ReSNA, ShiftedSPPA, Status, smoothing, solve
from .._core.method import Solver
from ..problems._problem import Problem
from .tables_printed import Row

_PAPER_TOL = 1e-6
# A run shorter than this is timed again, since a program's first call is slow.
_BRIEF_SECONDS = 0.01


class Run(NamedTuple):
    status: Status
    steps: int
    seconds: float


class Cell(NamedTuple):
    """One solver from one start. Steps and seconds are means over the draws that it solved."""

    start: str
    draws: int
    solved: int
    steps: float | None
    seconds: float | None
    statuses: list[str]

    @staticmethod
    def of(start: str, runs: list[Run]) -> "Cell":
        good = [run for run in runs if run.status == Status.SOLVED]
        steps = fmean(run.steps for run in good) if good else None
        seconds = fmean(run.seconds for run in good) if good else None
        return Cell(start, len(runs), len(good), steps, seconds, [run.status.name for run in runs])


def solvers(row: Row) -> tuple[Solver, ...]:
    """The default solver, then the paper's three as the paper sets them for this row."""
    phi = smoothing.chks if row.label.startswith("SOCTCP3") else smoothing.softplus
    return ShiftedSPPA(), SPPA(smoothing=phi), ReSNA(), SNFB()


def starting_point(name: str, cone: Cone) -> np.ndarray:
    """The identity for "e", and otherwise the constant vector."""
    if name == "e":
        return np.concatenate([np.eye(1, size)[0] for size in cone.soc])
    return np.full(cone.size, float(name))


def run_row(row: Row, starts: tuple[str, ...]) -> tuple[dict[str, list[Cell]], float]:
    """Each solver's cells, and the seconds that compiling took."""
    began = time.perf_counter()
    programs = _compile(solvers(row), eqx.filter_eval_shape(row.draws[0]))
    compile_seconds = time.perf_counter() - began

    runs = {(name, start): [] for name in programs for start in starts}
    for draw in row.draws:
        problem = draw()
        assert isinstance(problem.cone, Cone)
        data = jax.block_until_ready(eqx.filter(problem, eqx.is_array))
        for name, start in runs:
            x0 = jax.device_put(starting_point(start, problem.cone))
            runs[name, start].append(_timed(partial(programs[name], data, x0)))
    cells = {name: [Cell.of(start, runs[name, start]) for start in starts] for name in programs}
    return cells, compile_seconds


# The data are arguments: as constants they would be copied into each program.
@partial(jax.jit, static_argnums=(0, 1))
def _solve(solver: Solver, structure: Problem, data: Problem, x0: Array) -> tuple[Array, Array]:
    problem = eqx.combine(structure, data)
    solution = solve(problem.F, problem.cone, x0, solver=solver, tol=_PAPER_TOL)
    return solution.status, solution.steps


@lru_cache(maxsize=1)  # the rows of Table 2 share their programs
def _compile(methods: tuple[Solver, ...], shapes: Problem) -> dict[str, Callable[..., Any]]:
    """Compile side by side, and while the next solver is being traced."""
    data, structure = eqx.partition(shapes, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    x0 = jax.ShapeDtypeStruct((shapes.cone.size,), np.float64)
    with ThreadPoolExecutor() as pool:
        pending = {
            type(method).__name__: pool.submit(_solve.lower(method, structure, data, x0).compile)
            for method in methods
        }
    return {name: future.result() for name, future in pending.items()}


def _timed(program: Callable[[], tuple[Array, Array]]) -> Run:
    def once() -> Run:
        began = time.perf_counter()
        status, steps = jax.block_until_ready(program())
        seconds = time.perf_counter() - began
        return Run(Status(int(status)), int(steps), seconds)

    first = once()
    return once() if first.seconds < _BRIEF_SECONDS else first
