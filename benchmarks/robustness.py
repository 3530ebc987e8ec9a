"""How many problems of each random family each solver solves, and whether it ever lies.

Run `python benchmarks/robustness.py`. Every solver runs with its defaults.
"""

import argparse
import functools
import os
from typing import NamedTuple
from unittest import mock

import deceptive_families
import jax
import jax.numpy as jnp
import numpy as np
import scaled_families
from families import affine, families, residuals, tensor
from timing import heading, row

import sppa_jax as sj

OURS = ["ShiftedSPPA", "SPPA", "ReSNA", "SNFB"]
PEERS = {"optimistix Newton": "newton", "optimistix LM": "lm"}


class Outcome(NamedTuple):
    """What became of each problem of a family."""

    status: np.ndarray
    steps: np.ndarray
    right: np.ndarray  # a true claim of a solution or of infeasibility
    false: np.ndarray


@functools.cache
def runner(solver, F, width, n):
    """A compiled map from (data, x0) to x, the status, a certificate and the steps."""

    def member(problem):
        data, x0 = problem
        if solver in PEERS:
            import fischer_burmeister

            x0 = fischer_burmeister.axis(n, width) if x0 is None else x0
            x, solved, steps = fischer_burmeister.solve(
                lambda x, data: F(jnp, x, *data), data, x0, width, PEERS[solver], 1e-9, 200
            )
            return x, jnp.where(solved, sj.Status.SOLVED, sj.Status.STALLED), jnp.zeros(n), steps
        known = {affine: sj.Affine, tensor: sj.Tensor}
        mapping = known[F](*data) if F in known else lambda x: F(jnp, x, *data)
        sol = sj.solve(mapping, sj.Cone([width] * (n // width)), x0, solver=getattr(sj, solver)())
        return sol.x, sol.status, sol.certificate if F is affine else jnp.zeros(n), sol.steps

    chunk = 20 if solver in PEERS else None
    return jax.jit(lambda data, x0: sj.map_batch(member, (data, x0), chunk_size=chunk))


def judge(family, solver):
    q = family.data[-1]
    run = runner(solver, family.F, family.width, q.shape[1])
    x, status, certificate, steps = map(np.asarray, run(family.data, family.x0))
    claimed = status == sj.Status.SOLVED
    size = np.abs(q if family.units is None else q / family.units).max(1)
    true = residuals(family.F, family.data, x, family.width, family.units) < 1e-6 * (1 + size)
    denied = certificate.any(1)
    if family.kind != "infeasible":
        return Outcome(status, steps, claimed & true, (claimed & ~true) | denied)
    # A certificate d must have d and −Mᵀd in the cone, and qᵀd < 0.
    pairs = certificate, -np.einsum("bij,bi->bj", family.data[0], certificate)
    blocks = np.stack(pairs, axis=1).reshape(len(q), -1, family.width)
    outside = (np.linalg.norm(blocks[..., 1:], axis=2) - blocks[..., 0]).max(1)
    proven = outside < -1e-8 * np.sum(q * certificate, axis=1)
    return Outcome(status, steps, denied & proven, claimed | (denied & ~proven))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--solvers", nargs="+", default=[*OURS, *PEERS])
    parser.add_argument("--only", choices=["plain", "scaled", "deceptive"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.only in (None, "plain"):
        plain(options)
    if options.only in (None, "scaled"):
        scaled(options.count, options.seed)
    if options.only in (None, "deceptive"):
        deceptive(options.count, options.seed)


def plain(options):
    print(f"Right answers of {options.count}, with false claims in brackets.\n")
    heading("Family", "Kind", *options.solvers, "Mean steps")
    for family in families(options.count, options.seed):
        results = [judge(family, solver) for solver in options.solvers]
        counts = [(each.right.sum(), each.false.sum()) for each in results]
        cells = [f"{right} ({false})" if false else f"{right}" for right, false in counts]
        steps = results[0].steps
        row(family.name, family.kind, *cells, f"{steps.mean():.1f}")
        jax.clear_caches()  # a process can map only so many compiled programs


def scaled(count, seed):
    """The default solvers on the families whose answer is hidden by scale."""
    heading("Family", "Precision", "Right", "False", "Worst error", "Mean steps")
    for name, precision, found in scaled_families.outcomes(count, seed):
        worst = found.error[found.status == sj.Status.SOLVED].max(initial=0)
        steps = f"{found.steps.mean():.1f}"
        row(name, precision, found.right.sum(), found.false.sum(), f"{worst:.0e}", steps)
        jax.clear_caches()


def deceptive(count, seed):
    """The ways in which the default solvers break their contract, with kernels and without."""
    faults = "untrue", "inaccurate", "silent", "wrong_slope"
    heading("Family", "Precision", "Kernels", "Right", *faults)
    for kernels in ("1", "0"):
        with mock.patch.dict(os.environ, SPPA_JAX_KERNELS=kernels):
            for name, precision, found in deceptive_families.outcomes(count, seed):
                counts = (getattr(found, field).sum() for field in ("right", *faults))
                row(name, precision, "on" if kernels == "1" else "off", *counts)
        jax.clear_caches()


if __name__ == "__main__":
    main()
