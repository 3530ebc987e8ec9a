"""The files that `sppa-jax solve` writes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from . import solve_plot
from .output import check_target, replacing
from .solve_report import Result


def check(out: Path | None, plot: Path | None, files: Sequence[Path], q: Path | None) -> None:
    """Refuse, before the long solve, what could not be written after it."""
    if out and len(files) > 1:
        raise ValueError(f"--out holds the solution of one file, but {len(files)} were given")
    if plot:
        solve_plot.check(plot)
    inputs = [path for path in (*files, q) if path and path.exists()]
    for flag, target in (("--out", out), ("--plot", plot)):
        if target is None:
            continue
        check_target(flag, target)
        if target.exists() and any(map(target.samefile, inputs)):
            raise ValueError(f"{flag} {target}: this would overwrite an input")


def write(out: Path | None, plot: Path | None, results: Sequence[Result]) -> None:
    if not results:
        return
    if plot:
        with replacing(plot) as draft:
            solve_plot.draw(results, draft)
        click.echo(f"The plot is in {plot}.", err=True)
    if out:
        (result,) = results
        if result.count and not result.solved and out.exists():
            click.echo(f"Nothing was solved, so {out} is left as it was.", err=True)
            return
        # Given a name, `savez` would add ".npz" to it.
        with replacing(out) as draft, draft.open("wb") as stream:
            np.savez(stream, **_arrays(result))


def _arrays(result: Result) -> dict[str, Any]:
    names = ("status", "success", "residual", "steps", "certificate", "objective", "s")
    fields = {name: getattr(result.solution, name, None) for name in names}
    return result.vectors | {name: value for name, value in fields.items() if value is not None}
