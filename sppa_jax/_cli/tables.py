"""`sppa-jax tables`: rerun the paper's experiments beside its printed Newton counts."""

import json
from pathlib import Path
from typing import Any

import click

from .. import Status
from ..problems import names
from . import options, tables_printed, tables_profile
from .options import Entrant
from .output import check_image, check_target
from .tables_printed import Row, Table
from .tables_run import Cell, Run, run_row

_LEGEND = (
    "A cell has our Newton steps, the paper's in brackets, and our milliseconds, to a residual of "
    "1e-6.\nA dash is a failure; * marks a mean that leaves out failed draws."
)


@click.command("tables")
@click.argument("number", metavar="[N]", required=False, type=click.IntRange(1, 5))
@click.option(
    "--problem",
    "problems",
    multiple=True,
    metavar="NAME",
    type=click.Choice(names("paper"), case_sensitive=False),
    help="Run only this problem, such as SOCLCP1.",
)
@click.option(
    "--solver",
    "solvers",
    multiple=True,
    metavar="NAME",
    help=f"Run only this solver: {options.SOLVER_NAMES}.",
)
@options.sigma_option
@options.smoothing_option
@click.option(
    "--profile",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="IMAGE",
    help="Draw performance profiles of the steps and the times.",
)
@click.option(
    "--full",
    is_flag=True,
    help="Run Table 2 at n = 2000, not 200, and Table 5 to n = 100, not 20. It takes many minutes.",
)
@click.option(
    "--draws",
    type=click.IntRange(min=1),
    help="Random problems for each rank in Table 2.  [default: 2, or the paper's 10 with --full]",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    number: int | None,
    problems: tuple[str, ...],
    solvers: tuple[str, ...],
    sigmas: tuple[float, ...],
    smoothings: tuple[str, ...],
    profile: Path | None,
    full: bool,
    draws: int | None,
    as_json: bool,
) -> None:
    """Rerun the paper's Table N, or all five, with its three solvers and the default one.

    --problem, --solver, --sigma and --smoothing may be repeated. The exit status is 0 if every run
    is solved by the solvers that --solver names, or else by the default one, and 1 if not.
    """
    entrants = options.entrants(solvers, sigmas, smoothings)
    tables = _tables(number, problems, full, draws or (10 if full else 2))
    if profile:
        try:
            check_image("--profile", profile)
            check_target("--profile", profile)
        except (ValueError, OSError, ImportError) as error:
            raise click.UsageError(str(error)) from None

    say = (lambda _: None) if as_json else click.echo
    width = 1 + max(len(label) for label in ["solver", *(each.label for each in entrants)])
    runs: dict[str, list[Run]] = {entrant.label: [] for entrant in entrants}
    results, compile_seconds = [], 0.0
    say(_LEGEND)
    for table in tables:
        say(_heading(table, width))
        for row in table.rows:
            lines, seconds = run_row(row, table.starts, tuple(each.on(row) for each in entrants))
            compile_seconds += seconds
            for entrant, cells in zip(entrants, lines, strict=True):
                first = row.label if entrant is entrants[0] else ""
                say(_columns(first, entrant.label.ljust(width), _texts(row, entrant, cells)))
                results += _records(table, row, entrant, cells)
                runs[entrant.label] += [run for cell in cells for run in cell.runs]

    say("")
    solved = [sum(run.status == Status.SOLVED for run in own) for own in runs.values()]
    for (label, own), count in zip(runs.items(), solved, strict=True):
        say(f"{label} solved {count} of {len(own)} runs.")
    say(f"Compiling took {compile_seconds:.1f} s, which the times leave out.")
    judged = solved if solvers else solved[:1]
    totals = {"count": len(judged) * len(runs[entrants[0].label]), "solved": sum(judged)}
    if as_json:
        click.echo(json.dumps(totals | {"compile_seconds": compile_seconds, "results": results}))
    if profile:
        tables_profile.draw(runs, profile)
    click.get_current_context().exit(0 if totals["solved"] == totals["count"] else 1)


def _tables(number: int | None, problems: tuple[str, ...], full: bool, draws: int) -> list[Table]:
    """Table `number` or all five, cut down to `problems` if any are named."""
    chosen = []
    for n in [number] if number else range(1, 6):
        table = tables_printed.table(n, full, draws)
        if rows := [row for row in table.rows if not problems or row.problem in problems]:
            chosen.append(table._replace(rows=rows))
    if missing := set(problems) - {row.problem for table in chosen for row in table.rows}:
        raise click.UsageError(f"Table {number} does not hold {', '.join(sorted(missing))}.")
    return chosen


def _records(table: Table, row: Row, entrant: Entrant, cells: list[Cell]) -> list[dict[str, Any]]:
    """`printed` is null for the paper's dash, and absent for a solver that the paper lacks."""
    place = {"table": table.number, "problem": row.label, "solver": entrant.name}
    records = [place | dict(entrant.settings) | cell.record() for cell in cells]
    for record, printed in zip(records, row.printed.get(entrant.name, ()), strict=False):
        record["printed"] = printed
    return records


def _heading(table: Table, width: int) -> str:
    starts = [f"{'x0 = ' + start:>11}" for start in table.starts]
    columns = _columns("problem", "solver".ljust(width), starts)
    return f"\nTable {table.number}: {table.title}\n{columns}"


def _texts(row: Row, entrant: Entrant, cells: list[Cell]) -> list[str]:
    printed = [f"({_steps(count)})" for count in row.printed.get(entrant.name, ())]
    texts = []
    for cell, theirs in zip(cells, printed or [""] * len(cells), strict=True):
        ours = _steps(cell.mean("steps")) + ("*" if 0 < len(cell.solved) < len(cell.runs) else "")
        texts.append(f"{ours:>4} {theirs:<6} {_milliseconds(cell.mean('seconds')):>6}")
    return texts


def _columns(problem: str, solver: str, cells: list[str]) -> str:
    return f"{problem:<13} {solver}{' |'.join(f'{cell:<18}' for cell in cells)}".rstrip()


def _steps(count: float | None) -> str:
    return "-" if count is None else f"{round(count, 1):g}"


def _milliseconds(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{1e3 * seconds:.{2 if seconds < 0.1 else 0}f}"
