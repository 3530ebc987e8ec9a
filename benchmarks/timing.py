"""Timing a call apart from its compilation, and printing a table."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax


class Timing(NamedTuple):
    result: Any
    seconds: float  # the best of the later calls
    first: float  # the first call, which includes any compilation


def measure(run, *args, budget=1.0, least=3):
    """Call `least` times, and go on while that has taken under `budget` seconds."""
    times = []
    while len(times) < least or (sum(times[1:]) < budget and len(times) < 30):
        result, seconds = _once(run, *args)
        times.append(seconds)
    return Timing(result, min(times[1:]), times[0])


def race(calls, rounds=8):
    """Time each (run, *args) in turn, so that a slow spell of the machine falls on all alike."""
    results, first = zip(*(_once(*call) for call in calls), strict=True)
    later = [[_once(*call)[1] for call in calls] for _ in range(rounds)]
    return list(map(Timing, results, map(min, zip(*later, strict=True)), first))


def _once(run, *args):
    start = time.perf_counter()
    return jax.block_until_ready(run(*args)), time.perf_counter() - start


def in_fresh_process(run, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(run, *args).result()


def peak_bytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def without_kernels(run):
    """`run`, whose first call compiles it without the kernels."""
    return mock.patch.dict(os.environ, SPPA_JAX_KERNELS="0")(lambda *args: run(*args))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
