"""The convergence plot of `sppa-jax solve`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..io._errors import printable
from .output import note, replacing
from .solve_report import Result

_MOST_MEMBERS_DRAWN = 20
# Room for the residual of every allowed step is set aside before the solve.
_MOST_RESIDUALS = 10_000_000
_STEPS_ALWAYS_ALLOWED = 1000  # of the order of the solvers' own budgets


def check(path: Path) -> None:
    formats = _figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(
            f"--plot {path}: name an image (.png, .svg, .pdf), or put a bare --plot after the files"
        )


def check_budget(max_steps: int, members: int) -> None:
    if max_steps > (most := max(_STEPS_ALWAYS_ALLOWED, _MOST_RESIDUALS // max(members, 1))):
        raise ValueError(f"--plot records each step, so the limit of --max-steps is {most:,}")


def draw(results: Sequence[Result], path: Path) -> None:
    """The residual by step, in one colour a file. A batch shows its slowest members."""
    figure = _figure()
    axes = figure.subplots()
    axes.set(xlabel="Newton step", ylabel="residual", yscale="log")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    handles, labels = [], []
    for index, result in enumerate(results):
        slowest = np.argsort(np.ravel(result.solution.steps))[-_MOST_MEMBERS_DRAWN:]
        histories = np.atleast_2d(result.solution.history)[slowest]
        histories = histories[:, : np.max(result.solution.steps, initial=0) + 1]
        # A logarithmic axis has no place for an exact zero.
        visible = np.where(np.isfinite(histories) & (histories > 0), histories, np.nan)
        if np.isfinite(visible).any():
            handles.append(axes.plot(visible.T, ".-", color=f"C{index}", linewidth=1)[0])
            labels.append(printable(result.file.name))
    if handles:
        legend = figure.legend(handles, [""] * len(labels), loc="outside right upper")
        # Given as labels, names would be hidden after a `_`, and typeset between two `$`.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False, fontsize="small")
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150)
    note(f"The plot is in {path}.")


def _figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("--plot needs matplotlib: pip install 'sppa-jax[plot]'") from error
    return Figure(figsize=(9, 5), layout="constrained")
