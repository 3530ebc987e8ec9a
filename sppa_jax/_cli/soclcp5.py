"""`sppa-jax soclcp5`: draw and solve many random SOCLCP5 problems on the devices."""

import contextlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from rich.console import Console
from rich.progress import track

from .. import map_batch, problems, solve
from .._lanes.capacity import lanes_per_pool
from .._solution import Status
from .options import SOLVERS

# Each device takes this many pools between two updates of the progress bar.
_POOLS_PER_PART = 16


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
@click.option("--solver", type=click.Choice(list(SOLVERS)), default="shifted", show_default=True)
@click.option("--tol", type=float, help="Bound on the residual.  [default: the solver's own test]")
@click.option(
    "--precision", type=click.Choice(["float64", "float32"]), default="float64", show_default=True
)
@click.option("--coordinator", metavar="HOST:PORT", help="Run across hosts, which meet here.")
@click.option("--processes", type=click.IntRange(1), help="How many hosts take part.")
@click.option("--process-id", type=click.IntRange(0), help="This host's number, from 0.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    count: int,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    as_json: bool,
    **family: Any,
) -> None:
    """Draw random SOCLCP5 problems and solve them, on all devices.

    Problem i depends only on the seed and i, whatever the number of devices and hosts.
    """
    try:
        with _output_to_stderr() if coordinator else contextlib.nullcontext():
            _start_devices(count, coordinator, processes, process_id)
            summary = _run(count, **family)
    except (ValueError, TypeError) as error:
        click.echo(f"Error: {' '.join(str(error).split())}", err=True)
        raise SystemExit(2) from None
    if jax.process_index() == 0:
        click.echo(json.dumps(summary, allow_nan=False) if as_json else _describe(summary))
    raise SystemExit(int(summary["solved"] < count))


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """The library that connects the hosts prints from C++, which would corrupt the report."""
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


def _start_devices(
    count: int, coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    """Make each core a device of its own, and join the other hosts if there are any."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if cores and not chosen and (count >= cores or coordinator):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # A program that calls this command may have started JAX already. Its devices then serve.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores)
    if coordinator is not None:
        jax.distributed.initialize(coordinator, processes, process_id)
    elif processes is not None or process_id is not None:
        raise ValueError("--processes and --process-id need --coordinator.")


def _run(
    count: int, n: int, rank: int | None, seed: int, solver: str, tol: float | None, precision: str
) -> dict[str, Any]:
    def member(index: Array) -> tuple[Array, Array, Array]:
        key = jax.random.fold_in(jax.random.key(seed), index)
        problem = problems.soclcp5(key, n, rank, dtype=precision)
        solution = solve(problem.F, problem.cone, solver=SOLVERS[solver](), tol=tol)
        return solution.status, solution.steps, solution.residual

    devices = jax.devices()
    lanes = lanes_per_pool(n * n * np.dtype(precision).itemsize)
    parts = math.ceil(count / (_POOLS_PER_PART * lanes * len(devices)))
    size = math.ceil(count / parts) if count else 1

    started = time.perf_counter()
    run_part = _compile(lambda first: map_batch(member, first + jnp.arange(size), chunk_size=lanes))
    compiled = time.perf_counter()

    statuses, total_steps, most_steps, worst = np.zeros(len(Status), int), 0, 0, 0.0
    console = Console(stderr=True)
    hidden = not console.is_terminal or jax.process_index() > 0
    for first in track(range(0, count, size), "Solving", console=console, disable=hidden):
        status, steps, residual = (np.asarray(a)[: count - first] for a in run_part(first))
        statuses += np.bincount(status, minlength=len(Status))
        total_steps, most_steps = total_steps + int(steps.sum()), max(most_steps, int(steps.max()))
        worst = float(np.maximum(worst, residual.max()))
    seconds = time.perf_counter() - compiled

    return {
        "count": count,
        "solved": int(statuses[Status.SOLVED]),
        "statuses": {code.name: int(statuses[code]) for code in Status if statuses[code]},
        "n": n,
        "rank": rank or n,
        "seed": seed,
        "solver": solver,
        "precision": precision,
        "device": devices[0].device_kind,
        "devices": len(devices),
        "processes": jax.process_count(),
        "mean_steps": total_steps / max(count, 1),
        "max_steps": most_steps,
        "worst_residual": worst if math.isfinite(worst) else None,
        "seconds": seconds,
        "problems_per_second": count / seconds,
        "compile_seconds": compiled - started,
    }


def _compile(fn: Callable[[Any], Any]) -> Callable[[int], Any]:
    return jax.jit(fn).lower(0).compile()


def _describe(run: dict[str, Any]) -> str:
    failures = ", ".join(f"{n:,} {name}" for name, n in run["statuses"].items() if name != "SOLVED")
    worst = "not finite" if run["worst_residual"] is None else f"{run['worst_residual']:.1e}"
    return "\n".join(
        [
            f"SOCLCP5         n = {run['n']}, rank {run['rank']}, {run['precision']}",
            f"device          {run['devices']} × {run['device']}",
            f"solved          {run['solved']:,} of {run['count']:,}"
            + (f" ({failures})" if failures else ""),
            f"steps           mean {run['mean_steps']:.2f}, at most {run['max_steps']}",
            f"worst residual  {worst}",
            f"speed           {run['problems_per_second']:,.0f} problems per second "
            f"({run['seconds']:.2f} s)",
            f"compile time    {run['compile_seconds']:.2f} s, not counted above",
        ]
    )
