"""Steps and times of warm starts in two control loops, beside Clarabel. Tests use the loops too.

Run `python benchmarks/control_loops.py`. Each solve starts from the last plan, moved on by one
stage. Clarabel cannot start warm. It is set up once, and only its b is updated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from timing import heading, race, row

import sppa_jax as sj


class Loop(NamedTuple):
    """A stage holds its input and then the next state. The dynamics are the first rows."""

    P: Any
    c: np.ndarray
    A: Any
    b: Callable  # of the state
    cones: dict
    stages: list  # the entries of a stage in x, and in each part of z
    state: np.ndarray


def staged(horizon, dynamics, push, drift, weights, cost, rows, sizes, state):
    """`rows` holds (A, b) of a stage's inequalities, and then of its cones of these `sizes`."""
    (n, k), each = push.shape, sp.eye_array(horizon)
    now, before = np.c_[-push, np.eye(n)], np.c_[np.zeros((n, k)), -dynamics]
    motion = sp.kron(each, now) + sp.kron(sp.eye_array(horizon, k=-1), before)
    A = sp.vstack([motion, *(sp.kron(each, own) for own, _ in rows)], format="csc")
    A.eliminate_zeros()
    fixed = np.concatenate([np.tile(b, horizon) for b in (drift, *(b for _, b in rows))])
    return Loop(
        sp.diags_array(np.tile(weights, horizon), format="csc"),
        np.tile(cost, horizon),
        A,
        lambda state: jnp.asarray(fixed).at[:n].add(dynamics @ state),
        {"zero": n * horizon, "nonneg": len(rows[0][1]) * horizon, "soc": sizes * horizon},
        [k + n, n, *(len(b) for _, b in rows)],
        np.array(state, float),
    )


def landing():
    """A rocket on Mars, with bounds on its thrust and tilt and a glide slope, in 50 stages."""
    unit, push = np.eye(10), np.kron([[0.5], [1]], np.eye(3))
    limits = np.stack([unit[3], -unit[3], np.cos(0.7) * unit[3] - unit[2]]), [8.0, -2, 0]
    cones = -np.stack([*unit[[3, 0, 1, 2]], np.tan(1.3) * unit[6], *unit[4:6]]), np.zeros(7)
    weights = np.repeat([1e-2, 0, 1e-3, 1e-2], [3, 1, 3, 3])
    motion = np.kron([[1, 1], [0, 1]], np.eye(3)), np.c_[push, np.zeros(6)], -3.71 * push[:, 2]
    return staged(
        50, *motion, weights, unit[3], [limits, cones], [4, 3], [400, 200, 1e3, -10, 5, -40]
    )


def cart():
    """A unit mass with a force of at most 1, in 30 stages."""
    motion = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.zeros(2)
    limits = np.array([[1.0, 0, 0], [-1, 0, 0]]), np.ones(2)
    return staged(30, *motion, [0.01, 1, 0.1], np.zeros(3), [limits], [], [1, 0])


def planner(loop):
    return jax.jit(lambda state, x0: sj.conic.solve(*loop[:3], loop.b(state), x0=x0, **loop.cones))


def drive(loop, plan, count=10):
    """The state and the warm start of each of the steps after the first."""
    width, n = loop.stages[:2]
    ends = np.cumsum(loop.stages)[:-1] * (len(loop.c) // width)
    state, x0 = loop.state, np.zeros(sum(loop.A.shape))
    for _ in range(count):
        found = plan(state, x0)
        parts = zip(np.split(np.r_[found.x, found.z], ends), loop.stages, strict=True)
        x0 = np.concatenate([np.r_[part[k:], part[-k:]] for part, k in parts])
        state = np.asarray(found.x[width - n : width])
        yield state, x0


def clarabel_planner(loop):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    cones = [
        clarabel.ZeroConeT(loop.cones["zero"]),
        clarabel.NonnegativeConeT(loop.cones["nonneg"]),
    ]
    cones += map(clarabel.SecondOrderConeT, loop.cones["soc"])
    P, A, b = sp.csc_matrix(loop.P), sp.csc_matrix(loop.A), np.asarray(loop.b(loop.state))
    solver = clarabel.DefaultSolver(P, loop.c, A, b, cones, settings)

    def plan(b):
        solver.update(b=b)
        return solver.solve().obj_val

    return plan


def main():
    jax.config.update("jax_enable_x64", True)
    heading(
        "loop", "unknowns", "steps: warm, cold", "ms: warm, cold, Clarabel", "warm over Clarabel"
    )
    for build in (landing, cart):
        loop = build()
        plan, peer, steps, seconds = planner(loop), clarabel_planner(loop), [], []
        for state, x0 in drive(loop, plan):
            calls = (plan, state, x0), (plan, state, 0 * x0), (peer, np.asarray(loop.b(state)))
            warm, cold, other = race(calls)
            for own in (warm, cold):
                assert own.result.success and abs(own.result.objective / other.result - 1) < 1e-5
            steps.append([warm.result.steps, cold.result.steps])
            seconds.append([warm.seconds, cold.seconds, other.seconds])
        ms = 1e3 * np.mean(seconds, axis=0)
        figures = (
            "{:.1f}, {:.1f}".format(*np.mean(steps, axis=0)),
            ", ".join(f"{t:.2f}" for t in ms),
        )
        row(build.__name__, sum(loop.A.shape), *figures, f"{ms[0] / ms[2]:.2f}")


if __name__ == "__main__":
    main()
