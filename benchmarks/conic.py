"""The cone programs under $SPPA_JAX_DATA, beside Clarabel and SCS.

Run `python benchmarks/conic.py`, or name some files. Each time runs from SciPy matrices to the
solution, with the ordering and the symbolic factorisation but without compilation. Answers are
judged in NumPy, from x alone.
"""

import argparse
import csv
import functools
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import clarabel
import jax
import numpy as np
import scipy.sparse as sp
import scs
from timing import measure

import sppa_jax as sj
from sppa_jax._linear.sparse.host import cache

OBJECTIVE, FEASIBLE = 1e-5, 1e-6
SCS_SECONDS = 2.0


class Result(NamedTuple):
    claimed: bool
    steps: int
    seconds: float
    compiling: float
    error: float
    violation: float

    @property
    def right(self):
        return self.error <= OBJECTIVE and self.violation <= FEASIBLE

    def __str__(self):
        mark = " (gave up)" if not self.claimed else "" if self.right else " (wrong)"
        errors = f"{self.error:.0e}, {self.violation:.0e}"
        return f"{self.seconds * 1e3:.2f}{mark} | {self.steps} | {errors}"


def ours(p):
    cache.clear()
    found = sj.conic.solve(p.P, p.c, p.A, p.b, zero=p.zero, nonneg=p.nonneg, soc=p.soc)
    return bool(found.success), int(found.steps), np.asarray(found.x)


def upper(p):
    return sp.csc_matrix((p.size, p.size)) if p.P is None else sp.csc_matrix(sp.triu(p.P))


def by_clarabel(p, P, A):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(p.zero), clarabel.NonnegativeConeT(p.nonneg)]
    cones += map(clarabel.SecondOrderConeT, p.soc)
    found = clarabel.DefaultSolver(P, p.c, A, p.b, cones, settings).solve()
    return str(found.status) == "Solved", found.iterations, np.array(found.x)


def by_scs(p, P, A):
    data, cones = {"P": P, "A": A, "b": p.b, "c": p.c}, {"z": p.zero, "l": p.nonneg, "q": [*p.soc]}
    options = {"eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit_secs": SCS_SECONDS}
    found = scs.solve(data, cones, verbose=False, **options)
    return found["info"]["status"] == "solved", found["info"]["iter"], found["x"]


def judge(p, x, optimum):
    """The objective's error over max(1, |optimum|), and the worst violation over max(1, |Ax|)."""
    value = p.c @ x + p.offset + (0 if p.P is None else x @ (p.P @ x) / 2)
    equations, inequalities, *cones = np.split(
        p.b - p.A @ x, np.cumsum([p.zero, p.nonneg, *p.soc])[:-1]
    )
    outside = [[0], abs(equations), -inequalities, [np.linalg.norm(s[1:]) - s[0] for s in cones]]
    size = max(1, abs(p.A @ x).max())
    return abs(value - optimum) / max(1, abs(optimum)), np.concatenate(outside).max() / size


def compare(p, optimum, peers):
    matrices, results = (upper(p), sp.csc_matrix(p.A)), {}
    solvers = {name: functools.partial(solve, p, *matrices) for name, solve in peers.items()}
    for name, solve in ({"sppa_jax": functools.partial(ours, p)} | solvers).items():
        (claimed, steps, x), seconds, first = measure(solve, budget=0.3, least=2)
        results[name] = Result(claimed, steps, seconds, first - seconds, *judge(p, x, optimum))
    return results


def summarise(rows):
    print("\n| solver | right | wrong but claimed | time over Clarabel's: all, from 10 ms |")
    print("|---|--:|--:|--:|")
    for name in rows[0]:
        results = [row[name] for row in rows]
        right = sum(r.claimed and r.right for r in results)
        wrong = sum(r.claimed and not r.right for r in results)
        seconds = np.array([[row[name].seconds, row["Clarabel"].seconds] for row in rows])
        logs = np.log(seconds[:, 0] / seconds[:, 1])
        parts = logs, logs[seconds[:, 1] >= 0.01]
        means = ", ".join(f"{np.exp(part.mean()):.1f}" if len(part) else "none" for part in parts)
        print(f"| {name} | {right} of {len(rows)} | {wrong} | {means} |")
    print(
        f"\nRight means an objective within {OBJECTIVE:g} and a violation below {FEASIBLE:g}."
        " Ratios are geometric means, over all files and those that take Clarabel 10 ms or more."
        f" SCS aims at 1e-7 and stops after {SCS_SECONDS:g} s."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as HS21 or nql30; by default all")
    parser.add_argument("--no-scs", action="store_true")
    args = parser.parse_args()
    manifest = Path(os.environ.get("SPPA_JAX_DATA", "")) / "MANIFEST.tsv"
    if not manifest.is_file():
        print("Skipped: SPPA_JAX_DATA does not name the folder of problem files.")
        return
    with manifest.open() as lines:
        rows = csv.DictReader(lines, delimiter="\t")
        entries = [row for row in rows if row["file"].startswith("conic/")]
    files = {Path(entry["file"]).name.split(".")[0]: entry for entry in entries}
    if unknown := set(args.names) - set(files):
        parser.error(f"no such file: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sj.SolveWarning)
    peers = {"Clarabel": by_clarabel} | ({} if args.no_scs else {"SCS": by_scs})

    columns = [f"{name}, ms | steps | error, violation" for name in ["sppa_jax", *peers]]
    print("| file | n, rows | compile, s |", " | ".join(columns), "|")
    print("|---|---|--:|" + "--:|" * 3 * len(columns))
    rows = []
    for name in args.names or files:
        p = sj.io.load(manifest.parent / files[name]["file"])
        rows.append(row := compare(p, float(files[name]["objective"]), peers))
        compiling = row["sppa_jax"].compiling
        cells = name, f"{p.size}, {len(p.b)}", f"{compiling:.1f}", *map(str, row.values())
        print("|", " | ".join(cells), "|", flush=True)
    summarise(rows)


if __name__ == "__main__":
    main()
