"""Value and gradient for batches of small dense SOCPs, beside moreau and cvxpylayers.

Run `python benchmarks/conic_batch.py`. Each program has its own c, A and b, and the loss wᵀx is
differentiated in all three. Each peer runs in several set-ups and is credited with its fastest,
however accurate that is. The peers use every core. Gradients are checked against a reference in
NumPy.
"""

import argparse
import collections
import functools
import itertools
import os
import warnings
from typing import NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from timing import measure

import sppa_jax as sj

CHECKED = 32  # programs whose gradients are compared
SLOW_BATCH = 64  # cvxpylayers gains nothing from a larger batch


class Shape(NamedTuple):
    n: int
    zero: int
    nonneg: int
    soc: tuple[int, ...]

    @property
    def m(self):
        return self.zero + self.nonneg + sum(self.soc)

    def cones(self):
        """The slice of rows of each half-line and cone."""
        ends = self.zero + np.cumsum([0] + [1] * self.nonneg + list(self.soc))
        return [slice(*pair) for pair in itertools.pairwise(ends)]


SHAPES = [Shape(10, 3, 0, (4,) * 3), Shape(20, 5, 10, (5,) * 4), Shape(40, 10, 0, (10,) * 6)]


def draw(shape, count, rng):
    """(c, A, b) for programs that are strictly feasible, as are their duals."""
    A = rng.standard_normal((count, shape.m, shape.n))
    s, z = rng.standard_normal((2, count, shape.m))
    s[:, : shape.zero] = 0
    for v in (s, z):
        for rows in shape.cones():
            v[:, rows.start] = np.linalg.norm(v[:, rows][:, 1:], axis=1) + rng.uniform(
                0.1, 1, count
            )
    x = rng.standard_normal((count, shape.n))
    return -np.einsum("kij,ki->kj", A, z), A, np.einsum("kij,kj->ki", A, x) + s


def reference(shape, c, A, b, w):
    """The gradient from Aᵀz + c = 0 and z ∘ s = 0, at Clarabel's solution refined by Newton."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(shape.zero), clarabel.NonnegativeConeT(shape.nonneg)]
    cones += map(clarabel.SecondOrderConeT, shape.soc)
    P = sp.csc_matrix((shape.n, shape.n))
    found = clarabel.DefaultSolver(P, c, sp.csc_matrix(A), b, cones, settings).solve()
    x, z = np.array(found.x), np.array(found.z)

    def arrow(v, on_equations):
        blocks = [v[rows.start] * np.eye(rows.stop - rows.start) for rows in shape.cones()]
        for block, rows in zip(blocks, shape.cones(), strict=True):
            block[0] = block[:, 0] = v[rows]
        return block_diag(on_equations * np.eye(shape.zero), *blocks)

    for _ in range(5):
        s, Z = b - A @ x, arrow(z, 1)
        jacobian = np.block([[P.toarray(), A.T], [-Z @ A, arrow(s, 0)]])
        step = np.linalg.solve(jacobian, np.r_[A.T @ z + c, Z @ s])
        x, z = x - step[: shape.n], z - step[shape.n :]
    adjoint = -np.linalg.solve(jacobian.T, np.r_[w, np.zeros(shape.m)])
    dc, db = adjoint[: shape.n], Z @ adjoint[shape.n :]
    return dc, np.outer(z, dc) - np.outer(db, x), db


def differentiate(solve, w):
    return jax.value_and_grad(lambda data: jnp.sum(solve(*data) @ w))


def ours(shape, w, count):
    def member(data):
        return sj.conic.solve(None, *data, zero=shape.zero, nonneg=shape.nonneg, soc=shape.soc).x

    for name, devices in [("one device", jax.devices()[:1]), ("each core a device", jax.devices())]:
        solve = functools.partial(sj.map_batch, member, devices=devices)
        run = jax.jit(differentiate(lambda *data, solve=solve: solve(data), w))
        yield name, count, lambda data, run=run: run(data)[1]


def moreau(shape, w, count):
    import moreau.jax

    n, m = shape.n, shape.m
    cones = moreau.Cones(
        num_zero_cones=shape.zero, num_nonneg_cones=shape.nonneg, so_cone_dims=list(shape.soc)
    )
    pattern = np.zeros(n + 1, int), np.zeros(0, int), np.arange(m + 1) * n, np.tile(np.arange(n), m)

    def settings(method):
        inner = moreau.IPMSettings(direct_solve_method=method)
        return moreau.Settings(device="cpu", batch_size=count, enable_grad=True, ipm_settings=inner)

    layer = moreau.jax.Solver(n, m, *pattern, cones, settings("qdldl"))
    solve = jax.vmap(lambda c, A, b: layer.solve(jnp.zeros(0), A.ravel(), c, b).x)
    run = jax.jit(differentiate(solve, w))
    yield "JAX, qdldl", count, lambda data: run(data)[1]

    for method in ("qdldl", "faer-1t"):
        solver = moreau.CompiledSolver(n, m, *pattern, cones, settings(method))

        def native(data, solver=solver):
            c, A, b = map(np.asarray, data)
            solver.setup(np.zeros((count, 0)), A.reshape(count, -1))
            solver.solve(c, b)
            found = solver.backward(np.tile(w, (count, 1)))
            return found["dq"], np.reshape(found["dA_values"], A.shape), found["db"]

        yield f"NumPy, {method}", count, native


def cvxpylayers(shape, w, count):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x = cp.Variable(shape.n)
    c, A, b = (cp.Parameter(size) for size in (shape.n, (shape.m, shape.n), shape.m))
    s = b - A @ x
    constraints = [s[: shape.zero] == 0]
    constraints += [s[shape.zero : shape.zero + shape.nonneg] >= 0] if shape.nonneg else []
    constraints += [cp.SOC(s[r.start], s[r][1:]) for r in shape.cones()[shape.nonneg :]]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(c @ x), constraints), [c, A, b], [x])
    for name, options in [
        ("Clarabel, dense", {"solve_method": "Clarabel", "mode": "dense"}),
        ("SCS at 1e-8, dense", {"solve_method": "SCS", "eps": 1e-8, "mode": "dense"}),
        ("defaults", {}),
    ]:
        run = differentiate(lambda *data, o=options: layer(*data, solver_args=o)[0], w)
        yield name, min(count, SLOW_BATCH), lambda data, run=run: run(data)[1]


def errors_of(gradients, expected):
    found = np.hstack([np.reshape(part[:CHECKED], (CHECKED, -1)) for part in gradients])
    return np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)


def main():
    solvers = {"sppa_jax": ours, "moreau": moreau, "cvxpylayers": cvxpylayers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1024, help="programs in a batch")
    parser.add_argument("--shapes", type=int, nargs="+", default=range(len(SHAPES)))
    parser.add_argument("--peers", nargs="*", choices=list(solvers)[1:], default=list(solvers)[1:])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    warnings.simplefilter("ignore")

    print("| n, rows | solver | set-up | µs a program | first call, s | error: median, worst |")
    print("|---|---|---|--:|--:|--:|")
    speedups = collections.defaultdict(list)
    for shape in (SHAPES[index] for index in args.shapes):
        rng = np.random.default_rng(0)
        data, w = draw(shape, max(args.count, CHECKED), rng), rng.standard_normal(shape.n)
        checked = zip(*(part[:CHECKED] for part in data), strict=True)
        expected = [np.hstack([g.ravel() for g in reference(shape, *one, w)]) for one in checked]
        times = collections.defaultdict(dict)
        for name in ["sppa_jax", *args.peers]:
            for setup, count, run in solvers[name](shape, w, len(data[0])):
                batch = tuple(jnp.asarray(part[:count]) for part in data)
                gradients, seconds, first = measure(run, batch)
                errors = errors_of(gradients, np.array(expected))
                times[name][setup] = seconds / count
                print(
                    f"| {shape.n}, {shape.m} | {name} | {setup} | {seconds / count * 1e6:.0f} "
                    f"| {first:.1f} | {np.median(errors):.0e}, {errors.max():.0e} |",
                    flush=True,
                )
        for peer, (setup, own) in itertools.product(args.peers, times["sppa_jax"].items()):
            speedups[f"{peer} | {setup}"].append(min(times[peer].values()) / own)

    print("\n| peer | we use | its time over ours, by size | geometric mean |\n|---|---|---|--:|")
    for peer, ratios in speedups.items():
        each = ", ".join(f"{ratio:.1f}" for ratio in ratios)
        print(f"| {peer} | {each} | {np.exp(np.mean(np.log(ratios))):.1f} |")


if __name__ == "__main__":
    main()
