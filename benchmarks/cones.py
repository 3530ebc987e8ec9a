"""Exponential, power and semidefinite programs beside Clarabel.

`python benchmarks/cones.py files` solves the public ones under $SPPA_JAX_DATA, or those named.
`python benchmarks/cones.py correlation` finds a nearest correlation matrix with `Semidefinite`.
Times leave out compilation.
"""

import argparse
import csv
import os
import warnings
from pathlib import Path

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from timing import heading, in_fresh_process, measure, peak_bytes, row

import sppa_jax as sj
from sppa_jax._cli.fetch import LIST

OBJECTIVE = 1e-5
VERDICTS = {"PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}


def listed():
    """The path and the objective or verdict of each file, by its name."""
    rows = csv.DictReader(LIST.read_text("utf-8").splitlines(), delimiter="\t")
    folder = Path(os.environ.get("SPPA_JAX_DATA", ""))
    return {
        Path(own["file"]).name.split(".")[0]: (folder / own["file"], own["objective"])
        for own in rows
        if own["file"].startswith("cones/")
    }


def is_right(found, expected):
    """Each is a verdict or an objective."""
    if expected.isalpha() or isinstance(found, str):
        return found == expected
    return abs(found - float(expected)) <= OBJECTIVE * max(1, abs(float(expected)))


def ours(p):
    found = p.solve()
    status = sj.Status(int(found.status))
    return float(found.objective) if found.success else status.name, int(found.steps)


def by_clarabel(p):
    """It packs a triangle by rows."""
    order, start = np.arange(len(p.b)), p.zero + p.nonneg + sum(p.soc)
    for k in p.semidefinite:
        columns, rows = np.triu_indices(k)
        order[start : start + len(rows)] = start + np.lexsort((columns, rows))
        start += len(rows)
    cones = [clarabel.ZeroConeT(p.zero), clarabel.NonnegativeConeT(p.nonneg)]
    cones += [
        *map(clarabel.SecondOrderConeT, p.soc),
        *map(clarabel.PSDTriangleConeT, p.semidefinite),
    ]
    cones += [*[clarabel.ExponentialConeT()] * p.exp, *map(clarabel.PowerConeT, p.power)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    P = sp.csc_matrix((p.size, p.size) if p.P is None else sp.triu(p.P))
    found = clarabel.DefaultSolver(
        P, p.c, sp.csc_matrix(p.A[order]), p.b[order], cones, settings
    ).solve()
    status, value = str(found.status), (-1 if p.maximize else 1) * (found.obj_val + p.offset)
    return value if status == "Solved" else VERDICTS.get(status, status), found.iterations


def files(names):
    known, totals = listed(), {}
    heading("file", "n, rows", "steps: ours, Clarabel's", "ms: ours, Clarabel's")
    for name in names or known:
        p = sj.io.load(known[name][0])
        timings = [measure(solve, p, budget=0) for solve in (ours, by_clarabel)]
        results, steps = zip(*(own.result for own in timings), strict=True)
        right = [is_right(own, known[name][1]) for own in results]
        marked = (
            f"{n}{'' if ok else f' ({own})'}"
            for n, ok, own in zip(steps, right, results, strict=True)
        )
        times = [own.seconds for own in timings]
        row(
            name,
            f"{p.size}, {len(p.b)}",
            ", ".join(marked),
            ", ".join(f"{1e3 * t:.3g}" for t in times),
        )
        group = "semidefinite" if p.semidefinite else "exponential and power"
        totals.setdefault(group, []).append([*right, *steps, np.log(times[0] / times[1])])
    heading("cones", "files", "right: ours, Clarabel's", "steps", "time over Clarabel's")
    for group, rows in totals.items():
        sums = np.sum(rows, axis=0)
        pairs = (f"{a:.0f}, {b:.0f}" for a, b in sums[:4].reshape(2, 2))
        row(group, len(rows), *pairs, f"{np.exp(sums[4] / len(rows)):.1f}")


def noisy_correlation(k):
    noise = np.random.default_rng(0).uniform(-1, 1, (k, k))
    return np.where(np.eye(k, dtype=bool), 1, (noise + noise.T) / 2)


def nearest_correlation(G, **options):
    def conditions(v):
        return {"X": v["X"] - G - jnp.diag(v["y"]), "y": jnp.diag(v["X"]) - 1}

    return sj.solve(
        conditions, {"X": sj.Semidefinite(len(G)), "y": sj.Cone(free=len(G))}, **options
    )


def correlation_by_us(k):
    jax.config.update("jax_enable_x64", True)
    program = jax.jit(nearest_correlation).lower(G := noisy_correlation(k)).compile()
    (found, seconds, _), held = measure(program, G), program.memory_analysis()
    assert found.success
    memory = held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
    return np.sum((found.x["X"] - G) ** 2) / 2, int(found.steps), seconds, memory


def correlation_by_clarabel(k):
    G, (i, j) = noisy_correlation(k), np.triu_indices(k)
    g, eye = G[i, j] * np.where(i == j, 1, 2**0.5), sp.eye_array(len(i), format="csr")
    A, b = sp.vstack([eye[i == j], -eye], "csr"), np.r_[np.ones(k), 0 * g]
    p = sj.io.ConeProgram(eye, -g, A, b, k, 0, (), g @ g / 2, semidefinite=(k,))
    before, (result, _, seconds) = peak_bytes(), measure(by_clarabel, p, budget=0, least=2)
    return *result, seconds, peak_bytes() - before


def correlation(k):
    heading("solver", "½‖X − G‖²", "steps", "seconds", "MB of working memory")
    for name, solve in {"sppa_jax": correlation_by_us, "Clarabel": correlation_by_clarabel}.items():
        value, steps, seconds, memory = in_fresh_process(solve, k)
        row(name, f"{value:.9g}", steps, f"{seconds:.2f}", f"{memory / 1e6:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["files", "correlation"])
    parser.add_argument("names", nargs="*", help="such as beck751 or truss1; by default all")
    parser.add_argument("--order", type=int, default=100)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sj.SolveWarning)
    if args.part == "correlation":
        correlation(args.order)
    elif all(path.is_file() for path, _ in listed().values()):
        files(args.names)
    else:
        print("Skipped: SPPA_JAX_DATA does not name the folder of problem files.")


if __name__ == "__main__":
    main()
