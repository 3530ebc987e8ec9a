"""Batches of problems beside every peer, in float64 and to a residual of 1e-8.

Run `python benchmarks/speed.py`. It uses JAX's default device, so it runs unchanged on a GPU.
Under `taskset -c 0` every solver has one core.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import families
import jax
import jax.numpy as jnp
import numpy as np
from peers import PEERS, PLAIN, value_and_gradient
from timing import cores, heading, race, row, without_kernels

import sppa_jax as sj

TOL = 1e-8
OURS, DEFAULT, AS_WRITTEN = "sppa_jax", "our default call", "jit, solve_batch"


def softened(xp, x, M, q):
    return M @ x + 0.1 * x**3 + q


class Work(NamedTuple):
    name: str
    n: int
    width: int
    count: int
    kind: str = "symmetric"
    F: Callable = families.affine

    @property
    def gradient(self):
        return self.kind == "gradient"

    @property
    def symmetric(self):
        return self.kind in ("symmetric", "gradient")

    def draw(self):
        rng, count, n = np.random.default_rng(0), self.count, self.n
        if self.width == n:
            M, q = families.soclcp5(rng, count, n, n)
        else:
            M, q = families.gram(rng, count, n, n) + 0.1 * np.eye(n), rng.normal(size=(count, n))
        if self.kind == "nonsymmetric":
            M = M + families.skew(rng, count, n) * M[:, 0, 0].mean() / 2
        return M, q


def workloads(scale):
    sizes = [(8, 8, 32768), (32, 32, 4096), (128, 128, 256), (30, 3, 4096)]
    plain = [
        Work(f"SOCLCP5, n = {n}" if n == width else "10 cones of size 3", n, width, count * scale)
        for n, width, count in sizes
    ]
    yield from plain
    yield plain[-1]._replace(kind="gradient")
    yield from (work._replace(kind="nonsymmetric") for work in plain)
    yield from (work._replace(kind="nonlinear", F=softened) for work in plain)


def problem(work, M, q):
    cone = sj.Cone([work.width] * (work.n // work.width))
    if work.kind == "nonlinear":
        return {"F": lambda x, M, q: work.F(jnp, x, M, q), "cone": cone, "args": (M, q)}
    return {"F": sj.Affine(M, q, psd=work.symmetric), "cone": cone}


def ours(work):
    first, every = jax.devices()[:1], jax.devices()

    def on(devices):
        def batch(M, q):
            return sj.solve_batch(**problem(work, M, q), tol=TOL, devices=devices).x

        return jax.jit(value_and_gradient(batch) if work.gradient else batch)

    yield AS_WRITTEN, work.count, on(first)
    if len(every) > 1:
        yield f"{AS_WRITTEN}, {len(every)} devices", work.count, on(every)
    if work.kind == "symmetric":
        mapped = jax.vmap(lambda M, q: sj.solve(**problem(work, M, q), tol=TOL).x)
        yield "jit, vmap(solve)", work.count, jax.jit(mapped)


def entrants(work, peers, more):
    yield OURS, ours(work)
    yield from ((name, PEERS[name](work)) for name in peers)
    if work.kind in ("symmetric", "nonlinear"):
        first = jax.devices()[:1]

        def default(M, q, **options):
            return sj.solve_batch(**problem(work, M, q), devices=first, **options)

        yield DEFAULT, [(AS_WRITTEN, work.count, jax.jit(default)), ("no jit", work.count, default)]
        yield OURS, [("no jit", work.count, functools.partial(default, tol=TOL))]
    if more:
        setup, count, solve = next(ours(work))
        yield "ours without kernels", [(setup, count, without_kernels(solve))]


def placed(data, setup):
    """A set-up on several devices finds the batch split among them already."""
    split = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch"))
    return jax.device_put(data, split) if setup.endswith("devices") else data


def run(work, peers, more):
    """Print a row for each set-up, and return the microseconds a problem by solver and set-up."""
    M, q = work.draw()
    field = [(name, *setup) for name, setups in entrants(work, peers, more) for setup in setups]
    data = {count: (jnp.asarray(M[:count]), jnp.asarray(q[:count])) for *_, count, _ in field}
    calls = [(solve, *placed(data[count], setup)) for _, setup, count, solve in field]
    timings = race(calls)
    times = {}
    for (name, setup, count, _), timing in zip(field, timings, strict=True):
        x = timing.result[0] if work.gradient else getattr(timing.result, "x", timing.result)
        worst = families.residuals(work.F, (M[:count], q[:count]), x, work.width).max()
        times.setdefault(name, {})[setup] = micros = 1e6 * timing.seconds / count
        compiling = max(timing.first - timing.seconds, 0)
        row(work.name, work.kind, name, setup, f"{micros:.3g}", f"{worst:.0e}", f"{compiling:.1f}")
    return times


def summarise(results):
    ratios = "Ratio", "Ratio to plain vmap", "Default call, with and without jit"
    heading("Batch", "Kind", "Ours, µs", "As written, µs", "Fastest peer, µs", *ratios)
    for work, times in results.items():
        best, own = min(times[OURS].values()), times[OURS][AS_WRITTEN]
        micros, peer = min((min(times[name].values()), name) for name in times if name in PEERS)
        plain = times.get("optimistix", {}).get(PLAIN, np.nan)
        default = ", ".join(f"{each / own:.2f}×" for each in times.get(DEFAULT, {}).values())
        figures = f"{best:.3g}", f"{own:.3g}", f"{micros:.3g} ({peer})"
        row(work.name, work.kind, *figures, f"{micros / best:.1f}×", f"{plain / own:.1f}×", default)


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5), layout="constrained")
    axes, labels = figure.subplots(), [f"{work.name}, {work.kind}" for work in results]
    for name, marker in zip([OURS, *PEERS], "osD^vP", strict=True):
        best = [min(times.get(name, {0: np.nan}).values()) for times in results.values()]
        axes.plot(best, labels, marker, label=name)
    axes.set(xscale="log", xlabel="µs a problem, in each solver's fastest set-up")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=6, frameon=False, columnspacing=0.8)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--kinds", nargs="+", help="symmetric, gradient, nonsymmetric, nonlinear")
    parser.add_argument("--scale", type=int, default=1, help="multiplies the batches, for a GPU")
    parser.add_argument("--without-kernels", action="store_true", help="time that as well")
    parser.add_argument("--plot", metavar="FILE.png")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", cores())
    warnings.simplefilter("ignore")  # a failure shows in the residual

    print(f"JAX {jax.__version__} on {jax.devices()}")
    heading("Batch", "Kind", "Solver", "Set-up", "µs a problem", "Worst residual", "Compile, s")
    chosen = [w for w in workloads(options.scale) if not options.kinds or w.kind in options.kinds]
    results = {work: run(work, options.peers, options.without_kernels) for work in chosen}
    summarise(results)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
