"""Simulate three scenes with MuJoCo and our contact solve, by the recipe of docs/contact.md.

Each frame starts from the reactions of the last, and is judged in NumPy. A random sample of the
frames is then solved again as one batch, like so many environments at different moments.
Times are those of the solve alone, without compilation.
"""

import argparse
import functools
import re
import time
from pathlib import Path

import jax
import mujoco
import numpy as np
from contact_scenes import SCENES
from contact_tools import condensed, violation
from timing import heading, measure, row

import sppa_jax as sj

FRAMES, BATCH = 512, 1024
REACH = np.inf  # the scenes' margins only look ahead
TOLERANCE = 1e-7  # on the law's violation, relative to the velocities without reactions

MANUAL = (Path(__file__).parent.parent / "docs/contact.md").read_text("utf-8")
RECIPE = {}
exec(re.search(r"^```py\n(.*?)^```", MANUAL, re.M | re.S)[1], RECIPE)


def episode(model, scene, solve, seed):
    """Each frame's arguments, its solution and its seconds."""
    data, rng, r = mujoco.MjData(model), np.random.default_rng(seed), None
    for index in range(FRAMES):
        scene.act(data, index / FRAMES, rng)
        slots = scene.limits, scene.contacts, scene.dim
        (M, H, f, w, friction), _ = RECIPE["frame"](model, data, *slots, REACH)
        arguments = M, H, f, w, friction, np.zeros_like(w) if r is None else r
        start = time.perf_counter()
        r, success, steps = map(np.asarray, solve(*arguments))
        yield arguments, r, success, steps, time.perf_counter() - start
        RECIPE["advance"](model, data, H @ r)


def run(scene, episodes, compliance):
    model = mujoco.MjModel.from_xml_string(scene.xml)
    # The arm's script suits explicit damping. With implicit damping its fingers graze the floor.
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_EULERDAMP)
    rows = {"free": model.neq, "nonneg": scene.limits}
    coulomb = functools.partial(sj.contact.solve_coulomb_global, dim=scene.dim, **rows)

    def solve(*arguments):
        solution = coulomb(*arguments, compliance=compliance)
        return solution.x, solution.success, solution.steps

    one = jax.jit(solve)
    next(episode(model, scene, one, 0))  # compiles
    record = [each for seed in range(episodes) for each in episode(model, scene, one, seed)]
    frames, reactions, success, steps, seconds = zip(*record, strict=True)

    def obeys(arguments, r):
        W, q = condensed(*arguments[:4])
        return violation(W + compliance * np.eye(len(q)), q, arguments[4], r, **rows) <= TOLERANCE

    right, success = np.array(list(map(obeys, frames, reactions))), np.array(success)
    order = np.resize(np.random.default_rng(0).permutation(len(frames)), BATCH)
    many = jax.jit(lambda *batch: sj.map_batch(lambda each: solve(*each), batch))
    batch = [np.stack(part) for part in zip(*(frames[i] for i in order), strict=True)]
    together = measure(many, *map(jax.device_put, batch), least=2).seconds
    row(
        scene.name,
        len(reactions[0]),
        f"{np.sum(success & right):,} of {len(frames):,}",
        np.sum(success & ~right),
        f"{np.mean(steps):.1f}",
        np.max(steps),
        f"{1e3 * np.mean(seconds):.2f}",
        f"{1e3 * together:.0f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=6, help=f"of {FRAMES} frames each")
    parser.add_argument("--compliance", type=float, default=1e-4)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    times = "1 environment, ms a frame", f"{BATCH:,} environments, ms a frame"
    heading("Scene", "Rows", "Solved", "False successes", "Mean steps", "Most steps", *times)
    for scene in SCENES:
        run(scene, options.episodes, options.compliance)


if __name__ == "__main__":
    main()
