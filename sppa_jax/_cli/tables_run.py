"""Running one row of a table with each solver, and timing the solves apart from compiling."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from statistics import fmean
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .. import Cone, Status, solve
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
    """One solver from one start, with a run for each draw."""

    start: str
    runs: list[Run]

    @property
    def solved(self) -> list[Run]:
        return [run for run in self.runs if run.status == Status.SOLVED]

    def mean(self, field: Literal["steps", "seconds"]) -> float | None:
        """Over the draws that were solved."""
        return fmean(getattr(run, field) for run in self.solved) if self.solved else None

    def record(self) -> dict[str, Any]:
        return {
            "start": self.start,
            "draws": len(self.runs),
            "solved": len(self.solved),
            "steps": self.mean("steps"),
            "seconds": self.mean("seconds"),
            "statuses": [run.status.name for run in self.runs],
        }


def starting_point(name: str, cone: Cone) -> np.ndarray:
    """The identity for "e", and otherwise the constant vector."""
    if name == "e":
        return np.concatenate([np.eye(1, size)[0] for size in cone.soc])
    return np.full(cone.size, float(name))


def run_row(
    row: Row, starts: tuple[str, ...], solvers: tuple[Solver, ...]
) -> tuple[list[list[Cell]], float]:
    """Each solver's cells, and the seconds that compiling took."""
    began = time.perf_counter()
    weights, methods = eqx.partition(solvers, eqx.is_array)
    shapes = eqx.filter_eval_shape(lambda: (row.draws[0](), weights))
    programs = _compile(methods, shapes)
    compile_seconds = time.perf_counter() - began

    lines = [[Cell(start, []) for start in starts] for _ in solvers]
    for draw in row.draws:
        problem = draw()
        assert isinstance(problem.cone, Cone)
        data = jax.block_until_ready(eqx.filter(problem, eqx.is_array))
        for program, own, cells in zip(programs, weights, lines, strict=True):
            for cell in cells:
                x0 = jax.device_put(starting_point(cell.start, problem.cone))
                cell.runs.append(_timed(partial(program, (data, own), x0)))
    return lines, compile_seconds


# The data are arguments: as constants they would be copied into each program.
@partial(jax.jit, static_argnums=0)
def _solve(
    structure: tuple[Problem, Solver], arrays: tuple[Problem, Solver], x0: Array
) -> tuple[Array, Array]:
    problem, solver = eqx.combine(structure, arrays)
    solution = solve(problem.F, problem.cone, x0, solver=solver, tol=_PAPER_TOL)
    return solution.status, solution.steps


@lru_cache(maxsize=1)  # the rows of Table 2 share their programs
def _compile(
    methods: tuple[Solver, ...], shapes: tuple[Problem, tuple[Solver, ...]]
) -> list[Callable[..., Any]]:
    """Compile side by side, and while the next solver is being traced."""
    (data, weights), (structure, _) = eqx.partition(
        shapes, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    )
    x0 = jax.ShapeDtypeStruct((shapes[0].cone.size,), np.float64)
    with ThreadPoolExecutor() as pool:
        pending = [
            pool.submit(_solve.lower((structure, method), (data, own), x0).compile)
            for method, own in zip(methods, weights, strict=True)
        ]
    return [future.result() for future in pending]


def _timed(program: Callable[[], tuple[Array, Array]]) -> Run:
    def once() -> Run:
        began = time.perf_counter()
        status, steps = jax.block_until_ready(program())
        seconds = time.perf_counter() - began
        return Run(Status(int(status)), int(steps), seconds)

    first = once()
    return once() if first.seconds < _BRIEF_SECONDS else first
