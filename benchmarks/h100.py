"""Compile for an NVIDIA H100 with no GPU present, and show what the program would do there.

Run `python benchmarks/h100.py` after `pip install --no-deps jax-cuda13-plugin jax-cuda13-pjrt`,
both of JAX's version. CUDA's `ptxas` must be on the path. Nothing is run or timed.
"""

import argparse
import collections
import math
import os
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.experimental import topologies
from timing import heading, row

import sppa_jax as sj

# The SXM card with 80 GB, as XLA's GpuTargetConfigProto.
H100 = """
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, jnp.float64)


def main_job(n=32, count=100_000):
    def member(index):
        problem = sj.problems.soclcp5(jax.random.fold_in(jax.random.key(0), index), n)
        solution = sj.solve(problem.F, problem.cone)
        return solution.status, solution.steps, solution.residual

    return lambda indices: sj.map_batch(member, indices), jax.ShapeDtypeStruct((count,), jnp.int32)


def training_step():
    layer = sj.nn.MonotoneLayer(16, sj.Cone([3] * 10), key=jax.random.key(0))
    optimiser = optax.adam(1e-2)

    def step(layer, state, inputs, targets):
        slope = jax.grad(lambda layer: jnp.mean((jax.vmap(layer)(inputs) - targets) ** 2))(layer)
        updates, state = optimiser.update(slope, state)
        return eqx.apply_updates(layer, updates), state

    return step, layer, optimiser.init(layer), floats(4096, 16), floats(4096, 30)


def cone_programs(count=4096):
    def one(data):
        return sj.conic.solve(None, *data, zero=5, nonneg=10, soc=[5] * 4).x

    data = floats(count, 20), floats(count, 35, 20), floats(count, 35)
    return jax.grad(lambda data: sj.map_batch(one, data).sum()), data


def with_gradient(psd, n=48, count=20_000):
    def loss(M, q):
        return sj.solve_batch(sj.Affine(M, q, psd=psd), sj.Cone([n])).x.sum()

    return jax.value_and_grad(loss, (0, 1)), floats(count, n, n), floats(count, n)


def hidden_layer(n=16, width=512, count=1_000_000):
    def loss(weights, q):
        def F(x, q):
            return x + weights.T @ jnp.tanh(weights @ x) + q

        return jax.vmap(lambda q: sj.solve(F, sj.Cone([n]), args=(q,)).x)(q).sum()

    return jax.value_and_grad(loss, (0, 1)), floats(width, n), floats(count, n)


PROGRAMS = {
    "main": main_job,
    "layer": training_step,
    "conic": cone_programs,
    "symmetric": lambda: with_gradient(psd=True),
    "nonsymmetric": lambda: with_gradient(psd=False),
    "hidden": hidden_layer,
    "tiny": lambda: main_job(n=2, count=1_000_000),
}


def computations(hlo):
    """The instructions of each computation of a module, as (operation, line)."""
    found = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S)
    operation = re.compile(r" ([a-z][a-z-]+)\((?:%|\))")
    return {
        name: [(match[1], line) for line in body.splitlines() if (match := operation.search(line))]
        for name, body in found
    }


def library_calls(hlo):
    """For each library routine, the shapes of its first result: (batch, rows, columns)."""
    calls = collections.defaultdict(set)
    for shape, name in re.findall(r'= \(?\w+\[([\d,]*)\][^\n]*custom_call_target="([^"]+)"', hlo):
        *batch, rows, columns = [1, 1, *map(int, filter(None, shape.split(",")))]
        if "pivots" not in name:
            calls[name].add((math.prod(batch), rows, columns))
    return calls


def is_looped(name, batch, rows, columns):
    """Whether jaxlib takes these matrices one at a time, by jaxlib/gpu/solver_kernels_ffi.cc."""
    if "getrf" in name:
        return batch > 1 and (rows != columns or rows // batch > 128)
    return batch > 1 and ("gesvd" in name or "syevd" in name) and rows > 32


def cost_of_a_step(hlo):
    """Kernel launches and waits for the host in the busiest loop, with no rare path taken."""
    bodies, costs = computations(hlo), []

    def count(name):
        launches = waits = 0
        for operation, line in bodies[name]:
            launches += operation in ("fusion", "custom-call", "copy", "sort")
            if operation == "while":  # a rare path: only its test runs
                launches, waits = (
                    launches + count(*re.findall(r"condition=%([^\s,]+)", line))[0],
                    waits + 1,
                )
            elif operation == "conditional":  # a branch that most lanes take
                inner = max(
                    map(count, re.findall(r"%([^\s,}]+)", line.split("_computation")[1])[:2])
                )
                launches, waits = launches + inner[0], waits + inner[1] + 1
        return launches, waits

    for instructions in bodies.values():
        for operation, line in instructions:
            if operation == "while" and re.search(r'/slots/while"', line):
                parts = [count(name) for name in re.findall(r"(?:condition|body)=%([^\s,]+)", line)]
                costs.append((sum(part[0] for part in parts), 1 + sum(part[1] for part in parts)))
    return max(costs)


def compile_for(device, fn, *args):
    there = jax.NamedSharding(jax.sharding.Mesh([device], ("gpu",)), jax.P())
    args = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), args)
    return jax.jit(fn).lower(*args).compile()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PROGRAMS), default=list(PROGRAMS))
    chosen = parser.parse_args().only
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")  # CUDA's libraries are not needed
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    try:
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=H100, topology="1x1x1"
        )
    except NotImplementedError:
        parser.error(f"install jax-cuda13-plugin and jax-cuda13-pjrt, version {jax.__version__}")

    heading(
        "Program",
        "Peak, GB",
        "Launches a step",
        "Waits a step",
        "Library calls: batch sizes",
        "Largest looped",
        "Callbacks",
    )
    for name in chosen:
        program = compile_for(topology.devices[0], *PROGRAMS[name]())
        hlo, memory = program.as_text(), program.memory_analysis()
        peak = (
            memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        )
        calls = library_calls(hlo)
        sizes = "; ".join(
            f"{re.sub('cusolver_|_ffi|__cublas.', '', call)} {sorted({s[0] for s in shapes})[::-1]}"
            for call, shapes in calls.items()
            if re.search("cusolver|triangular", call)
        )
        looped = [s[0] for call, shapes in calls.items() for s in shapes if is_looped(call, *s)]
        callbacks = sum("callback" in call for call in calls)
        row(
            name,
            f"{peak / 1e9:.2f}",
            *cost_of_a_step(hlo),
            sizes,
            max(looped, default=0),
            callbacks,
        )


if __name__ == "__main__":
    main()
