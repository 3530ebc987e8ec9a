"""The large models of equilibria.py with a gradient, from their F alone.

Run `SPPA_JAX_DATA=... python benchmarks/real_models.py`. Each has a process of its own, so its time
includes detecting the pattern and compiling, and its peak memory is its own.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path

import equilibria
import jax
import numpy as np
import qdldl
import scipy.sparse as sp
from timing import heading, in_fresh_process, measure, peak_bytes, row

import sppa_jax as sj

STEP = 1e-5  # of the central difference that checks a gradient


def sioux_falls():
    return equilibria.sioux_falls(Path(os.environ["SPPA_JAX_DATA"]))[0]


def solve(build, part):
    """The cells of one row. The loss is ‖x[part]‖², and the gradient is in the first argument."""
    jax.config.update("jax_enable_x64", True)
    model = build()
    first, *others = model.args

    def loss(first):
        found = model._replace(args=(first, *others)).solve(sparsity="auto")
        return ((found.x if part is None else found.x[part]) ** 2).sum(), found

    start = time.perf_counter()
    run = jax.jit(jax.value_and_grad(loss, has_aux=True)).lower(first).compile()
    compiled = time.perf_counter()
    (_, found), gradient = jax.block_until_ready(run(first))
    end, peak = time.perf_counter(), peak_bytes()
    low, high = (run(first * (1 + h))[0][0] for h in (-STEP, STEP))
    return (
        f"{sum(leaf.size for leaf in jax.tree.leaves(found.x)):,}",
        sj.Status(int(found.status)).name,
        int(found.steps),
        f"{model.residual(found.x):.0e}",
        f"{abs(np.sum(gradient * first) * 2 * STEP / (high - low) - 1):.0e}",
        f"{compiled - start:.1f}",
        f"{end - start:.1f}",
        f"{peak / 1e9:.2f}",
        f"{1e3 * (end - compiled) / int(found.steps):.0f}",
    )


def factorisation(side):
    """Milliseconds for QDLDL alone on the membrane's matrix, once it has been analysed."""
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    upper = sp.triu(sp.kronsum(line, line), format="csc")
    factors = qdldl.Solver(upper, upper=True)
    return f"{1e3 * measure(lambda: factors.update(upper, upper=True)).seconds:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", nargs="*", type=int, default=[100, 317], help="of the membrane")
    sides = parser.parse_args().sides
    titles = "Unknowns", "Status", "Steps", "Residual", "Gradient error", "Compile (s)", "Total (s)"
    heading("Model", *titles, "Peak (GB)", "A step (ms)", "QDLDL alone (ms)")
    if "SPPA_JAX_DATA" in os.environ and Path(os.environ["SPPA_JAX_DATA"], "traffic").is_dir():
        row("Sioux Falls", *in_fresh_process(solve, sioux_falls, "volume"), "")
    row("Oscillators", *in_fresh_process(solve, equilibria.oscillators, "p"), "")
    for side in sides:
        cells = in_fresh_process(solve, partial(equilibria.membrane, side), None)
        row("Membrane", *cells, factorisation(side))


if __name__ == "__main__":
    main()
