"""Record the default solver's status and steps on every problem at hand, or compare two records.

    python benchmarks/record.py before.json           # the robustness families and the public files
    python benchmarks/record.py before.json after.json --compare

A comparison exits with 1 if a problem was lost or a claim became false.
"""

import argparse
import json
import os
import sys
import warnings
from pathlib import Path

import deceptive_families
import jax
import numpy as np
import robustness
import scaled_families
from families import families
from timing import heading, row

import sppa_jax as sj

PARTS = ["families", "scaled", "deceptive", "files"]


def of_families(count):
    for family in families(count):
        yield family.name, robustness.judge(family, "ShiftedSPPA")._asdict()


def of_scaled_families(count):
    for name, precision, found in scaled_families.outcomes(count):
        yield f"{name}, {precision}", robustness.Outcome(*found[:4])._asdict()


def of_deceptive_families(count):
    for name, precision, found in deceptive_families.outcomes(count):
        outcome = robustness.Outcome(found.status, found.steps, found.right, found.false)
        yield f"{name}, {precision}", outcome._asdict()


def of_files():
    """A file counts as right if it is solved or certified. Other benchmarks judge the answers."""
    folder = Path(os.environ.get("SPPA_JAX_DATA", ""))
    if not (folder / "MANIFEST.tsv").is_file():
        print("Skipping the problem files: SPPA_JAX_DATA names no folder of them.", file=sys.stderr)
        return
    for line in (folder / "MANIFEST.tsv").read_text("utf-8").splitlines()[1:]:
        name = line.split("\t")[0]
        if name.split("/")[0] in ("contact", "conic", "lcp", "mlcp", "soclcp"):
            found = sj.io.load(folder / name).solve()
            right = int(found.status) in (sj.Status.SOLVED, sj.Status.INFEASIBLE)
            yield name, robustness.Outcome(found.status, found.steps, right, False)._asdict()


def record(path, count, parts):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sj.SolveWarning)
    entries = {}
    sources = {
        "families": of_families(count),
        "scaled": of_scaled_families(count),
        "deceptive": of_deceptive_families(count),
        "files": of_files(),
    }
    heading("Problems", "Right", "False", "Mean steps")
    for part in parts:
        for name, outcome in sources[part]:
            entry = entries[name] = {k: np.ravel(v).tolist() for k, v in outcome.items()}
            row(name, sum(entry["right"]), sum(entry["false"]), f"{np.mean(entry['steps']):.1f}")
            jax.clear_caches()  # a process can map only so many compiled programs
    path.write_text(json.dumps(entries), "utf-8")


def compare(before, after):
    """Print what changed, and return whether anything got worse."""
    heading("Problems", "Lost", "Gained", "Newly false", "Other status", "Mean steps")
    worse = False
    for name in (name for name in before if name in after):
        old, new = ({k: np.array(v) for k, v in side[name].items()} for side in (before, after))
        if len(old["status"]) != len(new["status"]):
            sys.exit(f"The records hold different numbers of problems of {name}.")
        lost, gained = np.sum(old["right"] & ~new["right"]), np.sum(new["right"] & ~old["right"])
        false, other = np.sum(new["false"] & ~old["false"]), np.sum(old["status"] != new["status"])
        if lost or gained or false or other or np.any(old["steps"] != new["steps"]):
            steps = f"{old['steps'].mean():.2f} → {new['steps'].mean():.2f}"
            row(name, lost, gained, false, other, steps)
        worse |= bool(lost or false)
    shared, missing = before.keys() & after.keys(), before.keys() - after.keys()
    print(f"\n{len(shared)} rows compared; those not listed are unchanged.")
    if missing:
        print(f"{len(missing)} rows of the first record are missing from the second.")
    return worse


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("paths", nargs="+", type=Path, metavar="FILE.json")
    parser.add_argument("--compare", action="store_true")
    parser.add_argument("--count", type=int, default=1000, help="problems of each family")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    if len(options.paths) != 1 + options.compare:
        parser.error("give one file to write, or two with --compare")
    if options.compare:
        sys.exit(compare(*(json.loads(path.read_text("utf-8")) for path in options.paths)))
    record(*options.paths, options.count, options.only)


if __name__ == "__main__":
    main()
