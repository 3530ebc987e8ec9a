"""The work that an accelerator's schedule does beside the work needed, counted on a CPU.

Run `python benchmarks/schedule.py`. Work is the number of turns of the loop, summed over its slots.
A member needs one turn for each Newton step, and one to be judged.
"""

import dataclasses
from unittest import mock

import families
import jax
import numpy as np
from timing import heading, race, row

import sppa_jax as sj
from sppa_jax._core import driver
from sppa_jax._lanes import as_accelerator


def counting(fn, *args):
    """`fn`, compiled with an accelerator's schedule. It also returns the width of each turn."""
    advance, widths = driver._advance, []

    def note(steps):
        widths.append(steps.size)
        return steps

    def noted(*args):
        run = advance(*args)
        steps = jax.pure_callback(note, run.steps, run.steps, vmap_method="expand_dims")
        return dataclasses.replace(run, steps=steps)

    jax.clear_caches()
    with as_accelerator(), mock.patch.object(driver, "_advance", noted):
        program = jax.jit(fn).lower(*args).compile()
    jax.clear_caches()

    def run(*args):
        widths.clear()
        return jax.block_until_ready(program(*args)), np.array(widths)

    return run


def symmetric(M, q):
    return sj.solve_batch(sj.Affine(M, q, psd=True), sj.Cone([q.shape[1]]))


def contact(W, q):
    return sj.map_batch(lambda data: sj.contact.solve_coulomb(*data, 0.5), (W, q))


def redundant_contacts(rng, count, n=36):
    W = families.gram(rng, count, n, n // 2)
    return W, (W @ rng.normal(size=(count, n, 1)))[..., 0]


def with_a_straggler(M, q):
    """Member 0 has no solution and no certificate, so it takes hundreds of steps."""
    M, q = M.copy(), q.copy()
    M[0], q[0] = -np.eye(len(q[0])), -np.eye(len(q[0]))[0]
    M[0, 1:, 1:] = 0
    M[0, 0, 1], M[0, 1, 0] = 2, 1
    return M, q


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    heading("Batch", "Members", "Mean steps", "Most", "Work over work needed")
    for name, fn, data in [
        ("SOCLCP5, n = 32", symmetric, families.soclcp5(rng, 20_000, 32, 32)),
        ("12 redundant contacts", contact, redundant_contacts(rng, 5_000)),
    ]:
        found, widths = counting(fn, *data)(*data)
        ratio = widths.sum() / (found.steps + 1).sum()
        row(name, len(found.x), f"{found.steps.mean():.1f}", found.steps.max(), f"{ratio:.2f}")

    easy = families.soclcp5(rng, 100_000, 32, 32)
    batches = [jax.device_put(data) for data in (easy, with_a_straggler(*easy))]
    run = counting(symmetric, *easy)
    before, after = race([(run, *data) for data in batches], rounds=3)
    print(
        f"\nOne member of 100,000 that takes {after.result[0].steps[0]} steps adds "
        f"{after.result[1].sum() / before.result[1].sum() - 1:.1%} to the work, and "
        f"{after.seconds / before.seconds - 1:.1%} to the time on this CPU."
    )


if __name__ == "__main__":
    main()
