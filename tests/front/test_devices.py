"""Batches over several CPU devices, and over two processes on this machine."""

import json
import os
import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

JOB = [sys.executable, "-m", "sppa_jax", "soclcp5", "--n", "5", "--count", "1001", "--json"]

SHARDED = """
import sys, jax, numpy as np, sppa_jax as sj
jax.config.update("jax_enable_x64", True)
if sys.argv[1:]:
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]))
assert jax.device_count() == 4

def loss(a, qs):
    x = sj.solve_batch(lambda x, q: a * x + q, sj.Cone([3]), args=(qs,)).x
    return x[:, 0].sum()

# x = (3, 1.8, 2.4)·t/a, and one member fails.
t = np.r_[np.arange(1.0, 10), np.nan]
program = jax.jit(jax.value_and_grad(loss)).lower(2.0, t[:, None] * [-1, -3, -4])
assert "num_partitions = 4" in program.as_text()
np.testing.assert_allclose(program.compile()(2.0, t[:, None] * [-1, -3, -4]), [67.5, -33.75])
np.testing.assert_array_equal(sj.map_batch(lambda v: 2 * v, t), 2 * t)
keys = jax.random.split(jax.random.key(0), 8)
np.testing.assert_array_equal(sj.map_batch(jax.random.bits, keys), jax.vmap(jax.random.bits)(keys))
"""

THROWN = """
import jax, numpy as np, pytest, sppa_jax as sj

def whole(qs):
    return sj.solve_batch(sj.Affine(np.eye(3), qs), sj.Cone([3]), throw=True).x

def each(qs):
    return sj.map_batch(lambda q: sj.solve(sj.Affine(np.eye(3), q), sj.Cone([3]), throw=True).x, qs)

good = np.arange(1.0, 8)[:, None] * [-1, -3, -4]
for solve in (whole, each):
    slope = jax.jit(jax.grad(lambda qs: solve(qs)[:, 0].sum()))
    np.testing.assert_allclose(slope(good), [[-0.5, -0.3, -0.4]] * 7, rtol=1e-4)
    for member in (0, 6):
        with pytest.raises(Exception, match="NONFINITE"):
            slope(np.where(np.arange(7)[:, None] == member, np.nan, good)).block_until_ready()

def by_hand(a, **options):
    def part(a, qs):
        return sj.solve_batch(lambda x, q: a * x + q, sj.Cone([3]), args=(qs,)).x[:, 0]

    mesh, specs = jax.sharding.Mesh(jax.devices(), "i"), (jax.P(), jax.P("i"))
    on_mesh = jax.shard_map(part, mesh=mesh, in_specs=specs, out_specs=specs[1], **options)
    return on_mesh(a, good[:2]).sum()

np.testing.assert_allclose(jax.jit(jax.grad(lambda a: by_hand(a, check_vma=False)))(1.0), -9, 1e-4)

first, second = jax.devices()
placed = jax.device_put(good, second)
np.testing.assert_array_equal(jax.grad(lambda v: sj.map_batch(abs, v).sum())(placed), -1)
assert sj.map_batch(abs, placed, devices=[first]).devices() == {first}
"""


def run_together(commands, devices):
    """The output of each command, which must succeed."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    runs = [subprocess.Popen(c, env=environment, stdout=subprocess.PIPE) for c in commands]
    try:
        outputs = [run.communicate(timeout=180)[0] for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert [run.returncode for run in runs] == [0] * len(runs)
    return outputs


@pytest.fixture
def address():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


def test_a_gradient_over_four_devices():
    run_together([[sys.executable, "-c", SHARDED]], devices=4)


def test_errors_placed_inputs_and_shard_map_on_two_devices():
    run_together([[sys.executable, "-c", THROWN]], devices=2)


def test_a_gradient_over_two_processes(address):
    run_together([[sys.executable, "-c", SHARDED, address, str(i)] for i in (0, 1)], devices=2)


def test_the_main_job_does_not_depend_on_devices_or_hosts(address):
    alone = json.loads(*run_together([JOB], devices=1))
    host = [*JOB, "--coordinator", address, "--processes", "2", "--process-id"]
    first, second = run_together([[*host, "0"], [*host, "1"]], devices=2)
    shared = json.loads(first)
    assert not second and (shared["devices"], shared["processes"]) == (4, 2)
    assert alone["solved"] == shared["solved"] == 1001
    assert alone["mean_steps"] == shared["mean_steps"]
    assert alone["worst_residual"] == pytest.approx(shared["worst_residual"], rel=1e-2)
