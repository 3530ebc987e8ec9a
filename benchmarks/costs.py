"""What single large solves, warm starts, compilation and longer batches cost.

Run `python benchmarks/costs.py`. Each figure stands beside its yardstick from the same run.
"""

import argparse

import families
import jax
import jax.numpy as jnp
import numpy as np
from timing import heading, measure, race, row, without_kernels

import sppa_jax as sj


def large():
    problem = sj.problems.soclcp5(jax.random.key(0), 2000)

    def solve(F):
        return sj.solve(F, problem.cone, tol=1e-6)

    calls = [(jax.jit(solve), problem.F), (jax.jit(lambda F: solve(F).x), problem.F)]
    whole, x, lu = race([*calls, (jax.jit(lambda M: jax.lax.linalg.lu(M)[0]), problem.F.M)])
    assert whole.result.success
    for name, timing in [("SOCLCP5, n = 2000: x", x), ("The same, with `x_error`", whole)]:
        found = f"{timing.seconds:.3f} s, {whole.result.steps} steps"
        row(name, found, f"{timing.seconds / lu.seconds:.1f} LU factorisations")


def tensor():
    problem, start = sj.problems.paper("SOCTCP3", n=100), np.ones(100)
    paper = sj.SPPA(smoothing=sj.smoothing.chks)

    def plain(F):
        return sj.solve(lambda x: F.A @ x @ x @ x + F.q, problem.cone, start, solver=paper)

    ours = measure(jax.jit(lambda F: sj.solve(F, problem.cone, start, tol=1e-6)), problem.F)
    theirs = measure(jax.jit(plain), problem.F)
    assert ours.result.success and theirs.result.success
    row(
        "SOCTCP3, n = 100, from 1",
        f"{ours.seconds:.2f} s, {ours.result.steps} steps",
        f"{theirs.seconds / ours.seconds:.1f}× as fast as SPPA on a plain callable "
        f"({theirs.seconds:.1f} s, {theirs.result.steps} steps)",
    )


def warm():
    rng = np.random.default_rng(0)
    cones = families.gram(rng, 1000, 30, 30) + 0.1 * np.eye(30), rng.normal(size=(1000, 30))
    for cone, (M, q) in [
        (sj.Cone([32]), families.soclcp5(rng, 1000, 32, 32)),
        (sj.Cone([3] * 10), cones),
    ]:
        cold = sj.solve_batch(sj.Affine(M, q, psd=True), cone, 0 * q, tol=1e-8, throw=True)
        moved = sj.Affine(M, q * (1 + 0.01 * rng.normal(size=q.shape)), psd=True)
        again = sj.solve_batch(moved, cone, cold.x, tol=1e-8, throw=True)
        steps = f"{again.steps.mean():.2f} steps", f"{cold.steps.mean():.2f} from cold"
        row(f"Warm start after 1% in q, {cone}", *steps)


def sizes():
    """Time over n³ + 40n², the work of a step, shows any cliff between the usual sizes."""
    rng = np.random.default_rng(0)
    mixed = sj.Cone([2, 3, 5, 4, 9], free=3, nonneg=6)
    cones, calls = [*(sj.Cone([n]) for n in (5, 8, 13, 32, 50, 72, 73, 128, 200)), mixed], []
    for cone in cones:
        n = cone.size
        count = 2**22 // n**2
        M, q = families.gram(rng, count, n, n) + 0.1 * np.eye(n), rng.normal(size=(count, n))
        run = jax.jit(lambda M, q, c=cone: sj.solve_batch(sj.Affine(M, q, psd=True), c, tol=1e-8).x)
        calls.append((run, jnp.asarray(M), jnp.asarray(q)))
    for cone, timing in zip(cones, race(calls, 30), strict=True):
        n, micros = cone.size, 1e6 * timing.seconds / len(timing.result)
        row(cone, f"{micros:.3g} µs a problem", f"{1e3 * micros / (n**3 + 40 * n**2):.2f} ns")


def layer():
    model = sj.nn.MonotoneLayer(16, sj.Cone([3] * 10), key=jax.random.key(0))
    u = 3 * jax.random.normal(jax.random.key(1), (1024, 16))

    def training_step():
        return jax.jit(jax.value_and_grad(lambda model, u: jnp.mean(jax.vmap(model)(u) ** 2)))

    on, off = race([(training_step(), model, u), (without_kernels(training_step()), model, u)])
    gain = f"{off.seconds / on.seconds:.1f}× as fast as without kernels"
    row("A MonotoneLayer's training step on 1,024", f"{1e3 * on.seconds:.1f} ms", gain)


def compilation():
    def seconds(call, *shapes):
        """The first call on arrays of these shapes, less the second."""
        jax.clear_caches()
        rng = np.random.default_rng(0)
        data = [jnp.asarray(rng.normal(size=shape)) for shape in shapes]
        timing = measure(call, *data, budget=0, least=2)
        return timing.first - timing.seconds

    def mixed(times):
        cone = sj.Cone([2, 3, 5, 4] * times)
        return seconds(jax.jit(lambda q: sj.solve(lambda x: x + q, cone, tol=1e-8).x), (cone.size,))

    mixed(2)  # the first one also pays for JAX's own start
    few, many = mixed(1), mixed(100)
    row("First call: 400 mixed cones", f"{many:.1f} s", f"{many / few:.2f}× that of 4")


def growth():
    def solved(index):
        problem = sj.problems.soclcp5(jax.random.key(index), 32)
        return sj.solve(problem.F, problem.cone, tol=1e-8).success

    batch = jax.jit(lambda indices: sj.map_batch(solved, indices))
    calls = [(batch.lower(i).compile(), i) for i in (jnp.arange(20_480), jnp.arange(204_800))]
    few, many = (timing.seconds for timing in race(calls))
    small, big = (program.memory_analysis().temp_size_in_bytes for program, _ in calls)
    times, memory = many / few, big / small
    row("Ten times the batch", f"{times:.1f}× the time", f"{memory:.2f}× the working memory")


def main():
    parts = {
        part.__name__: part for part in (large, tensor, warm, sizes, layer, compilation, growth)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    chosen = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    heading("Work", "Measured", "Beside")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
