"""The time of a first call, which is nearly all compilation, beside that of optimistix's Newton.

Run `python benchmarks/first_call.py`. Each call has a process of its own and is timed in CPU
seconds, on 512 problems of eight cones of size 3.
"""

import argparse
import time

import families
import jax
import jax.numpy as jnp
import numpy as np
from timing import heading, in_fresh_process, row

import sppa_jax as sj

COUNT, N, WIDTH = 512, 24, 3
CONE = sj.Cone([WIDTH] * (N // WIDTH))


def F(x, M, q):
    return M @ x + 0.1 * x**3 + q


def peer(M, q):
    import fischer_burmeister

    def one(*data):
        x0 = fischer_burmeister.axis(N, WIDTH)
        return fischer_burmeister.solve(lambda x, d: F(x, *d), data, x0, WIDTH, "newton", 1e-9, 200)

    return jax.vmap(one)(M, q)[0]


def single(M, q):
    return sj.solve(lambda x: x + 0.1 * x**3 + q[0, :3], sj.Cone([3])).x


def nonlinear(M, q, **options):
    return sj.solve_batch(F, CONE, args=(M, q), **options).x


def affine(M, q):
    return sj.solve_batch(sj.Affine(M, q), CONE).x


def programs(M, q, **options):
    def one(P, c):
        return sj.conic.solve(P, c, -jnp.eye(N), jnp.zeros(N), soc=CONE.soc, **options).x

    return jax.vmap(one)(M, q)


def gradient(solve, **options):
    return jax.grad(lambda M, q: jnp.sum(solve(M, q, **options) ** 2), argnums=(0, 1))


BASELINE = "optimistix: a nonlinear batch"
CALLS = {
    BASELINE: lambda: jax.jit(peer),
    "Outside jit: one solve": lambda: single,
    "Outside jit: a nonlinear batch": lambda: nonlinear,
    "Outside jit: the gradient of an affine batch": lambda: gradient(affine),
    "Under jit: a nonlinear batch": lambda: jax.jit(nonlinear),
    "Under jit: its gradient": lambda: jax.jit(gradient(nonlinear)),
    "Under jit: the gradient of cone programs": lambda: jax.jit(gradient(programs)),
    "recover=False: the nonlinear gradient": lambda: jax.jit(gradient(nonlinear, recover=False)),
    "recover=False: that of cone programs": lambda: jax.jit(gradient(programs, recover=False)),
}


def seconds(name):
    """Those of the first call, and of the next on a shorter batch."""
    import fischer_burmeister  # noqa: F401  Imports do not count.

    import sppa_jax.conic  # noqa: F401

    jax.config.update("jax_enable_x64", True)
    rng, run, times = np.random.default_rng(0), CALLS[name](), []
    M, q = families.gram(rng, COUNT, N, N) + 0.1 * np.eye(N), rng.normal(size=(COUNT, N))
    for count in (COUNT, 300) if name.startswith("Outside") and "batch" in name else (COUNT,):
        data, start = jax.device_put((M[:count], q[:count])), time.process_time()
        jax.block_until_ready(run(*data))
        times.append(time.process_time() - start)
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the calls whose name holds this")
    options, (_, *names) = parser.parse_args(), CALLS
    (unit,) = in_fresh_process(seconds, BASELINE)
    heading("Call", "CPU seconds", "Times optimistix's", "Another batch size, s")
    row(BASELINE, f"{unit:.1f}", 1, "")
    for name in (name for name in names if options.only in name):
        first, *again = in_fresh_process(seconds, name)
        row(name, f"{first:.1f}", f"{first / unit:.1f}", "".join(f"{s:.1f}" for s in again))


if __name__ == "__main__":
    main()
