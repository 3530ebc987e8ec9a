"""`sppa-jax soclcp5`: draw and solve many random SOCLCP5 problems on the devices."""

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from rich.console import Console

from .. import problems, solve
from .._front.batch.plan import Plan
from .._lanes.capacity import host_memory
from .._results.solution import Status
from . import hosts, options
from .output import check_target, complain, save_arrays

_FIELDS = ("status", "steps", "residual")
_NAMED = 10  # the report names so many failed problems
_MEMORY_SHARE = 0.75  # of the machine, which the results may fill


@click.command("soclcp5")
@click.option("--n", type=click.IntRange(1), default=32, show_default=True, help="Variables.")
@click.option(
    "--count",
    type=click.IntRange(0, 2**31 - 1),
    default=10_000,
    show_default=True,
    help="Problems.",
)
@click.option("--rank", type=click.IntRange(1), help="The rank of each matrix.  [default: n]")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, show_default=True)
@click.option(
    "--solver",
    default="shifted",
    show_default=True,
    metavar="NAME",
    help=f"One of {options.SOLVER_NAMES}.",
)
@options.sigma_option
@options.smoothing_option
@click.option("--tol", type=float, help="Bound on the residual.  [default: the solver's own test]")
@click.option(
    "--precision", type=click.Choice(["float64", "float32"]), default="float64", show_default=True
)
@click.option("--coordinator", metavar="HOST:PORT", help="Run across hosts, which meet here.")
@click.option(
    "--processes", type=click.IntRange(1), help="How many hosts take part, each with all its GPUs."
)
@click.option("--process-id", type=click.IntRange(0), help="This host's number, from 0.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="FILE.npz",
    help="Save x, status, steps and residual of every problem.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    count: int,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    out: Path | None,
    as_json: bool,
    **family: Any,
) -> None:
    """Draw random SOCLCP5 problems and solve them, on all devices.

    Problem i depends only on the seed, the precision and i, whatever the devices and hosts.
    """
    try:
        with hosts.started(count, coordinator, processes, process_id):
            summary, kept = _run(count, out, **family)
        if out and kept:
            save_arrays(out, kept)
    except (ValueError, TypeError, OSError) as error:
        complain(error)
        raise SystemExit(2) from None
    if jax.process_index() == 0:
        click.echo(json.dumps(summary, allow_nan=False) if as_json else _describe(summary))
    raise SystemExit(int(summary["solved"] < count))


def _run(
    count: int,
    out: Path | None,
    n: int,
    rank: int | None,
    seed: int,
    solver: str,
    sigmas: tuple[float, ...],
    smoothings: tuple[str, ...],
    tol: float | None,
    precision: str,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The report, and the arrays for `out`."""
    # Importing or checking a solver may start JAX, so this must follow `hosts.started`.
    chosen, *others = options.entrants([solver], sigmas, smoothings)
    if others:
        raise click.UsageError("soclcp5 runs one solver. Give --sigma and --smoothing once each.")

    def member(index: Array) -> dict[str, Array]:
        key = jax.random.fold_in(jax.random.key(seed), index)
        problem = problems.soclcp5(key, n, rank, dtype=precision)
        solution = solve(problem.F, problem.cone, solver=chosen.solver, tol=tol)
        return {name: getattr(solution, name) for name in (*_FIELDS, *["x"] * bool(out))}

    def indices(start: int, stop: int) -> Array:
        Console(stderr=True).show_cursor()  # the bar hides it, and Ctrl-C would leave it hidden
        return jnp.asarray(np.arange(start, stop, dtype=np.int32))

    started, first_host = time.perf_counter(), jax.process_index() == 0
    with hosts.refusing_together():
        kept = _room(out, count, n, precision) if out and first_host else {}
    plan = Plan(member, indices(0, 0), count)
    # The first run compiles, and on a GPU starts the libraries too.
    next(plan.in_parts(indices, bar=False), None)
    compiled = time.perf_counter()

    tally = _Tally()
    for part in plan.in_parts(indices, bar=first_host and sys.stderr.isatty()):
        part = jax.device_get(part)
        for name, array in kept.items():
            array[tally.count : tally.count + len(part[name])] = part[name]
        tally.add(*(part[name] for name in _FIELDS))
    seconds = time.perf_counter() - compiled

    return {
        "count": count,
        "solved": int(tally.statuses[Status.SOLVED]),
        "statuses": {
            code.name: int(n) for code, n in zip(Status, tally.statuses, strict=True) if n
        },
        "first_failed": tally.failed,
        "n": n,
        "rank": rank or n,
        "seed": seed,
        "solver": solver,
        **dict(chosen.settings),
        "precision": precision,
        "device": jax.local_devices()[0].device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
        "mean_steps": tally.steps / max(count, 1),
        "max_steps": tally.most_steps,
        "worst_residual": tally.worst if math.isfinite(tally.worst) else None,
        "seconds": seconds,
        "problems_per_second": count / seconds,
        "compile_seconds": compiled - started,
    }, kept


class _Tally:
    """What the report says of the parts so far, in memory that does not grow with them."""

    def __init__(self) -> None:
        self.count, self.steps, self.most_steps, self.worst = 0, 0, 0, 0.0
        self.statuses = np.zeros(len(Status), int)
        self.failed: list[int] = []

    def add(self, status: np.ndarray, steps: np.ndarray, residual: np.ndarray) -> None:
        self.failed += (self.count + np.flatnonzero(status))[: _NAMED - len(self.failed)].tolist()
        self.count += len(status)
        self.statuses += np.bincount(status, minlength=len(Status))
        self.steps += int(steps.sum(dtype=np.int64))
        self.most_steps = max(self.most_steps, int(steps.max()))
        self.worst = float(np.maximum(self.worst, residual.max()))


def _room(out: Path, count: int, n: int, precision: str) -> dict[str, np.ndarray]:
    """Empty arrays for `out`, unless the memory or the disk cannot hold them."""
    types = {"x": (precision, (n,)), "status": "i4", "steps": "i4", "residual": precision}
    size = count * ((n + 1) * np.dtype(precision).itemsize + 8)
    if size > (memory := host_memory() * _MEMORY_SHARE):
        raise ValueError(
            f"--out {out}: the results need {size / 1e9:.3g} GB of memory, but only "
            f"{memory / 1e9:.3g} GB can be spared. Lower --count, and vary --seed."
        )
    check_target("--out", out, size)
    return {name: np.empty(count, np.dtype(kind)) for name, kind in types.items()}


def _describe(run: dict[str, Any]) -> str:
    failures = ", ".join(f"{n:,} {name}" for name, n in run["statuses"].items() if name != "SOLVED")
    worst = "not finite" if run["worst_residual"] is None else f"{run['worst_residual']:.1e}"
    return "\n".join(
        [
            f"SOCLCP5         n = {run['n']}, rank {run['rank']}, {run['precision']}",
            f"device          {run['devices']} × {run['device']}",
            f"solved          {run['solved']:,} of {run['count']:,}"
            + (f" ({failures})" if failures else ""),
            *[f"first failed    {', '.join(map(str, run['first_failed']))}"] * bool(failures),
            f"steps           mean {run['mean_steps']:.2f}, at most {run['max_steps']}",
            f"worst residual  {worst}",
            f"speed           {run['problems_per_second']:,.0f} problems per second "
            f"({run['seconds']:.2f} s)",
            f"compile time    {run['compile_seconds']:.2f} s, not counted above",
        ]
    )
