"""`sppa-jax solve`: solve the problems in files."""

import math
import re
import time
import warnings
from pathlib import Path
from typing import Any

import click
import jax

from .. import SolveWarning, io
from ..io._errors import MAX_SIZE, printable
from ..io._load import KINDS
from ..io._matrices import shape_of
from ..io._problems import Problem
from . import solve_output, solve_plot, solve_report
from .options import SOLVERS
from .output import complain
from .solve_report import Result

# What `load` and the solvers raise for input that they cannot take, and what writing raises.
_BAD_INPUT = (ValueError, OSError, ImportError, MemoryError)
_PATH = click.Path(path_type=Path, readable=False)


def _cone_sizes(
    _context: click.Context, _option: click.Parameter, lists: tuple[str, ...]
) -> list[int] | None:
    sizes: list[int] = []
    for item in ",".join(lists).replace(",", " ").split():
        parts = re.fullmatch(r"(?:([0-9]{1,9})x)?([1-9][0-9]{0,8})", item)
        if not parts:
            raise click.BadParameter(
                f"{item!r} is not a size; write 3,3,2, or 100x3 for 100 cones."
            )
        count = int(parts[1] or 1)
        if len(sizes) + count > MAX_SIZE:
            raise click.BadParameter(f"the limit is {MAX_SIZE:,} cones.")
        sizes += count * [int(parts[2])]
    return sizes if lists else None


class _Terse(click.Command):
    """A command that gives a bad option one line, like any other bad input, without the usage."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            raise click.UsageError(printable(error.format_message())) from None


@click.command("solve", cls=_Terse)
@click.argument("files", nargs=-1, required=True, type=_PATH)
@click.option("--q", type=_PATH, metavar="FILE", help="The file of q, where FILES hold M alone.")
@click.option(
    "--soc",
    multiple=True,
    callback=_cone_sizes,
    metavar="SIZES",
    help="Sizes of the second-order cones: 3,3,2, or 100x3 for 100 cones of size 3.",
)
@click.option(
    "--free", type=click.IntRange(0), metavar="N", help="Free variables, which come first."
)
@click.option(
    "--nonneg", type=click.IntRange(0), metavar="N", help="Nonnegative variables, which come next."
)
@click.option("--kind", type=click.Choice(KINDS), help="The kind, if the content is ambiguous.")
@click.option("--solver", type=click.Choice(list(SOLVERS)), help="Replace the default method.")
@click.option(
    "--tol", type=click.FloatRange(0, min_open=True), metavar="T", help="Bound on the residual."
)
@click.option("--max-steps", type=click.IntRange(0), metavar="N", help="The most Newton steps.")
@click.option("--out", type=_PATH, metavar="FILE.npz", help="Save x, y and the status.")
@click.option(
    "--plot",
    type=_PATH,
    is_flag=False,
    flag_value="convergence.png",
    metavar="[FILE.png]",
    help="Draw the residual by step, in convergence.png unless a file is named.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
def command(
    files: tuple[Path, ...],
    solver: str | None,
    tol: float | None,
    max_steps: int | None,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Solve the problems in FILES, and print a row for each.

    Reads NumPy, MATLAB, FCLIB, Siconos, CBF, SDPA, MPS, QPS and LP files, and M and q from Matrix
    Market files or plain tables. Exits with 0 when all is solved, 1 when not, and 2 for bad input.
    """
    chosen = {
        "solver": SOLVERS[solver]() if solver else None,
        "tol": tol,
        "max_steps": max_steps,
        "history": True if plot else None,
    }
    options = {name: value for name, value in chosen.items() if value is not None}
    try:
        solve_output.check(out, plot, files, reading["q"])
        results = _solve_all(files, reading, options, out, as_json)
        if plot and results:
            solve_plot.draw(results, plot)
    except BrokenPipeError:
        raise  # click leaves quietly
    except _BAD_INPUT as error:
        complain(error)
        raise SystemExit(2) from None
    is_unsolved = any(result.solved < result.count for result in results)
    raise SystemExit(2 if len(results) < len(files) else int(is_unsolved))


def _solve_all(
    files: tuple[Path, ...],
    reading: dict[str, Any],
    options: dict[str, Any],
    out: Path | None,
    as_json: bool,
) -> list[Result]:
    """The results of the good files. A bad one does not stop the others."""
    report = solve_report.Json() if as_json else solve_report.Table(files)
    results: list[Result] = []
    unsaved = None
    for file in files:
        try:
            result = _solve(file, reading, options)
        except _BAD_INPUT as error:
            report.refuse(file, complain(error))
            continue
        # Saved first, since printing may fail or wait; and printed even if it cannot be saved.
        try:
            if out:
                solve_output.save(out, result)
        except OSError as error:
            unsaved = error
        report.add(result)
        results.append(result)
    report.finish()
    if unsaved:
        raise unsaved
    return results


def _solve(file: Path, reading: dict[str, Any], options: dict[str, Any]) -> Result:
    problem = io.load(file, **reading)
    start = time.perf_counter()
    try:
        if options.get("history"):
            solve_plot.check_budget(options.get("max_steps", 0), _members(problem))
        with warnings.catch_warnings(action="ignore", category=SolveWarning):  # the row tells
            solution = jax.device_get(problem.solve(**options))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{file}: {error}") from error
    return Result(file, problem.kind, problem.size, solution, time.perf_counter() - start)


def _members(problem: Problem) -> int:
    if not isinstance(problem, io.Complementarity):
        return 1
    return math.prod(shape_of(problem.M)[:-2] or problem.q.shape[:-1])
