"""The convergence plot of `sppa-jax solve`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..io._errors import printable
from .output import new_figure, note, save_figure
from .solve_report import Result

_MOST_MEMBERS_DRAWN = 20
# Room for the residual of every allowed step is set aside before the solve.
_MOST_RESIDUALS = 10_000_000
_STEPS_ALWAYS_ALLOWED = 1000  # of the order of the solvers' own budgets


def check_budget(max_steps: int, members: int) -> None:
    if max_steps > (most := max(_STEPS_ALWAYS_ALLOWED, _MOST_RESIDUALS // max(members, 1))):
        raise ValueError(f"--plot records each step, so the limit of --max-steps is {most:,}")


def draw(results: Sequence[Result], path: Path) -> None:
    """The residual by step, in one colour a file. A batch shows its slowest members."""
    figure = new_figure("--plot", (9, 5))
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
    save_figure(path, figure)
    note(f"The plot is in {path}.")
