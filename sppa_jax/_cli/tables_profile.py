"""Performance profiles, after Dolan and Moré (2002), of the runs of `sppa-jax tables`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .. import Status
from .output import new_figure, save_figure
from .tables_run import Run

_STYLES = ("-", "--", "-.", ":")


def ratios(costs: np.ndarray) -> np.ndarray:
    """Each cost over the least in its column. A row is a solver, and a failure costs infinity."""
    best = costs.min(axis=0, keepdims=True)
    return costs / np.where(np.isfinite(best), best, 1)


def draw(runs: Mapping[str, Sequence[Run]], path: Path) -> None:
    """For each solver, the share of the runs that it solves within τ times the best cost."""
    figure, lines = new_figure("--profile", (11, 4)), []
    solved = np.array([[run.status == Status.SOLVED for run in own] for own in runs.values()])
    measures = {
        "Newton steps": [[max(run.steps, 1) for run in own] for own in runs.values()],
        "time": [[run.seconds for run in own] for own in runs.values()],
    }
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (title, costs) in zip(panels, measures.items(), strict=True):
        table = ratios(np.where(solved, costs, np.inf))
        finite = table[np.isfinite(table)]
        taus = np.unique([1, *finite, 2 * finite.max(initial=1)])
        shares = [np.searchsorted(np.sort(own), taus, "right") / own.size for own in table]
        lines = [
            axes.step(taus, share, _STYLES[i % len(_STYLES)], where="post")[0]
            for i, share in enumerate(shares)
        ]
        axes.set_xscale("log", base=2)
        axes.set(xlabel=f"τ, in {title}", xlim=(1, taus[-1]), ylim=(0, 1.02))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(f"share of {solved.shape[1]} runs within τ times the best")
    figure.legend(lines, list(runs), loc="outside right upper", fontsize="small")
    save_figure(path, figure)
