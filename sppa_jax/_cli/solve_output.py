"""The files that `sppa-jax solve` writes."""

from collections.abc import Sequence
from pathlib import Path

from .output import check_image, check_target, note, save_arrays
from .solve_report import Result


def check(out: Path | None, plot: Path | None, files: Sequence[Path], q: Path | None) -> None:
    """Refuse, before the long solve, what could not be written after it."""
    if out and len(files) > 1:
        raise ValueError(f"--out holds the solution of one file, but {len(files)} were given")
    if plot:
        check_image("--plot", plot, ", or put a bare --plot after the files")
    if out and plot and out.resolve() == plot.resolve():
        raise ValueError(f"--out and --plot both name {out}")
    inputs = [path for path in (*files, q) if path and path.exists()]
    for flag, target in (("--out", out), ("--plot", plot)):
        if target is None:
            continue
        check_target(flag, target)
        if target.exists() and any(map(target.samefile, inputs)):
            raise ValueError(f"{flag} {target}: this would overwrite an input")


def save(out: Path, result: Result) -> None:
    if result.count and not result.solved and out.exists():
        note(f"Nothing was solved, so {out} is left as it was.")
        return
    names = ("status", "success", "residual", "steps", "certificate", "objective", "s")
    fields = {name: getattr(result.solution, name, None) for name in names}
    save_arrays(out, result.vectors | {k: v for k, v in fields.items() if v is not None})
