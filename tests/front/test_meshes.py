"""A user's own `shard_map` and explicit mesh, and `throw=True` on them, on two CPU devices.

JAX fixes its devices when it starts, so the cases run in a process of their own.
"""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType
from tools import QB

import sppa_jax as sj
from sppa_jax._kernels import kernels_for
from sppa_jax._kernels.cpu import library

L3, I3, SIZES = sj.Cone([3]), np.eye(3), np.arange(1.0, 9)
# For F = a·x + t·QB, x₀ = 3t/a. One member fails, and adds nothing to a gradient.
QS = SIZES[:, None] * QB
BROKEN = np.where(SIZES[:, None] == 8, np.nan, QS)

FIRST_ENTRIES = {
    "vmap, closure": lambda a, qs, **options: jax.vmap(
        lambda q: sj.solve(lambda x: jax.nn.relu(a) * x + q, L3, **options).x[0]
    )(qs),
    "solve_batch": lambda a, qs, **options: sj.solve_batch(
        sj.Affine(a * I3, qs, psd=True), L3, chunk_size=3, **options
    ).x[:, 0],
    "conic": lambda a, qs, **options: sj.map_batch(
        lambda q: sj.conic.solve(a * I3, q, -I3, np.zeros(3), soc=[3], **options).x[0], qs
    ),
}

# A case for each of JAX's internals that these lean on.
CORE = "closure or (raises_on and shard_map)"

two_devices = pytest.mark.skipif(
    os.environ.get("JAX_NUM_CPU_DEVICES") != "2", reason="run by test_on_two_devices"
)


@pytest.mark.slow
@pytest.mark.skipif("JAX_NUM_CPU_DEVICES" in os.environ, reason="the devices are set already")
@pytest.mark.parametrize(
    "part", [pytest.param(CORE, marks=pytest.mark.newest), f"not ({CORE})"], ids=["core", "rest"]
)
def test_on_two_devices(part):
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", part]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0 and " passed" in run.stdout and "skipped" not in run.stdout, (
        run.stdout
    )


def mesh(kind):
    return jax.make_mesh((2,), ("i",), (kind,))


def total(first_entries):
    return jax.jit(jax.value_and_grad(lambda a, qs: first_entries(a, qs).sum(), (0, 1)))


def check(result):
    _, (by_a, by_q) = result
    np.testing.assert_allclose(by_a, -3 * SIZES[:-1].sum() / 4, rtol=1e-6)
    np.testing.assert_allclose(by_q, [[-0.25, -0.15, -0.2]] * 7 + [[0, 0, 0]], atol=1e-6)


def by_hand(fn, **options):
    specs = {"in_specs": (P(), P("i")), "out_specs": P("i")}
    return jax.shard_map(fn, mesh=mesh(AxisType.Auto), **specs, **options)


@two_devices
@pytest.mark.parametrize("kind", FIRST_ENTRIES)
def test_shard_map_with_its_default_settings(kind):
    check(total(by_hand(FIRST_ENTRIES[kind]))(2.0, BROKEN))


@two_devices
def test_shard_map_unchecked():
    check(total(by_hand(FIRST_ENTRIES["solve_batch"], check_vma=False))(2.0, BROKEN))


@two_devices
def test_one_contact_and_one_box_for_each_device_outside_jit():
    def one(a, q):
        reaction = sj.contact.solve_coulomb(a * I3, q[0], 0.5).x[0]
        return jnp.stack([reaction, sj.solve(lambda x: a * x + q[0], sj.Box(0, np.ones(3))).x[0]])

    found = by_hand(one)(2.0, np.array([[-1.0, 0, 0], [-4, 0, 0]]))
    np.testing.assert_allclose(found, [0.5, 0.5, 2, 1], atol=1e-8)


@two_devices
def test_the_kernels_may_first_be_needed_under_a_mesh():
    outside = kernels_for("cpu")
    library._loaded.clear()
    with jax.set_mesh(mesh(AxisType.Explicit)):
        assert kernels_for("cpu") == outside


@two_devices
@pytest.mark.parametrize("kind", FIRST_ENTRIES)
def test_an_explicit_mesh(kind):
    with jax.set_mesh(mesh(AxisType.Explicit)):
        qs = jax.device_put(BROKEN, P("i"))
        program = total(FIRST_ENTRIES[kind]).lower(2.0, qs).compile()
        check(result := program(2.0, qs))
    assert result[1][1].sharding.spec[0] == "i"
    assert "all-to-all" not in program.as_text()


@two_devices
@pytest.mark.parametrize("affine", [True, False])
def test_a_matrix_that_an_explicit_mesh_splits(affine):
    cone = sj.Cone(nonneg=4)
    with jax.set_mesh(mesh(AxisType.Explicit)):
        M, q = jax.device_put((2 * np.eye(4), np.array([-2.0, 2, -4, -6])), P("i"))

        def loss(q):
            return sj.solve(sj.Affine(M, q) if affine else lambda x: M @ x + q, cone).x.sum()

        found = jax.jit(jax.vmap(jax.grad(loss)))(jnp.stack([q, -q]))
    np.testing.assert_allclose(found, [[-0.5, 0, -0.5, -0.5], [0, -0.5, 0, 0]], atol=1e-8)


def in_a_loop(a, qs):
    """Members go round a different number of times."""

    def member(q):
        def turn(carry):
            return carry[0] + 1, sj.solve(sj.Affine(I3, q), L3, throw=True).x[0]

        return jax.lax.while_loop(lambda carry: ~(carry[0] >= -q[0]), turn, (0, 0.0))[1]

    return sj.map_batch(member, jax.lax.stop_gradient(qs)) / a


@two_devices
@pytest.mark.parametrize("setting", ["shard_map", "sharded input", "explicit", "loop"])
def test_throw_raises_on_every_device(setting):
    def throwing(a, qs):
        return FIRST_ENTRIES["vmap, closure"](a, qs, throw=True)

    run = total({"shard_map": by_hand(throwing), "loop": in_a_loop}.get(setting, throwing))
    kind = AxisType.Explicit if setting == "explicit" else AxisType.Auto

    def call(qs):
        if setting == "loop":
            return jax.block_until_ready(run(2.0, qs))
        with jax.set_mesh(mesh(kind) if setting == "explicit" else None):
            qs = jax.device_put(qs, jax.NamedSharding(mesh(kind), P("i")))
            return jax.block_until_ready(run(2.0, qs))

    np.testing.assert_allclose(call(QS)[0], 1.5 * SIZES.sum())
    for broken in (BROKEN, BROKEN[::-1]):
        with pytest.raises(Exception, match="NONFINITE"):
            call(broken)
