"""Each use of JAX's unstable interfaces, so that a new JAX fails here and by name.

tests/front/test_meshes.py holds those that need several devices.
"""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit, vmap
from tools import lowered

import sppa_jax
from sppa_jax import _compat
from sppa_jax._compat import Traced

pytestmark = pytest.mark.newest

UNSTABLE = r"jax\.(_src|core|extend|interpreters|custom_batching|experimental\.buffer_callback)\b"


def test_no_other_module_uses_them():
    package = Path(sppa_jax.__file__).parent
    users = {p.parent for p in package.rglob("*.py") if re.search(UNSTABLE, p.read_text("utf-8"))}
    assert users == {package / "_compat"}


def test_importing_needs_none_of_them_nor_qdldl_nor_pytorch():
    script = """
import sys, equinox, lineax, jax.experimental.sparse
for name in "core extend.core interpreters custom_batching experimental.buffer_callback".split():
    sys.modules["jax." + name] = None
sys.modules["qdldl"] = None
import sppa_jax.conic, sppa_jax.contact, sppa_jax.nn, sppa_jax._cli
assert "torch" not in sys.modules
sys.modules["torch"] = None
try:
    sppa_jax.torch
except ModuleNotFoundError as error:
    sys.exit("sppa-jax[torch]" not in str(error))
sys.exit(1)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_replay_starts_from_what_was_saved():
    def fn(a):
        root = jax.lax.while_loop(lambda x: x * x < a, lambda x: x + 1, 0.0)
        return [a * _compat.saved(jax.lax.stop_gradient(root)), a > 0]

    replay, a = _compat.Replay(fn, [jax.ShapeDtypeStruct((), float)]), jnp.array(9.0)
    assert list(map(float, replay.run(jit, a))) == list(map(float, replay.first(a))) == [27, 1, 3]
    assert replay.differentiable == [True, False]
    assert jax.grad(lambda a: replay.again([jnp.array(5.0)], [a])[0])(a) == 5


def test_a_deferred_program_sees_its_platform_and_every_vmap():
    seen = []

    def build(site, levels, operands):
        seen.append((site.platform, levels))
        return [operands[0][:, None] + operands[1][None, :]]

    def add(a, b):
        return _compat.deferred(build, [a, b], [a])[0]

    table, a, b = vmap(vmap(add, (None, 0)), (0, None)), np.arange(2.0), np.arange(3.0)
    for run in (table, jit(table)):
        np.testing.assert_array_equal(run(a, b), a[:, None] + b)
    lowered(table, a, b, platform="tpu")
    own = {"gpu": "cuda"}.get(jax.default_backend(), "cpu")
    assert seen == [(name, ((True, False), (False, True))) for name in (own, own, "other")]


def test_a_deferred_program_keeps_the_effects_of_F(capsys):
    def F(x):
        jax.debug.print("called")
        return x - 1

    jax.block_until_ready(sppa_jax.solve(F, sppa_jax.Cone([1])))
    jax.effects_barrier()
    assert "called" in capsys.readouterr().out


def test_functions_that_differ_only_in_their_derivative_rule_are_told_apart():
    def traced(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, t: (same(*x), factor * t[0]))
        return Traced(same, np.ones(3)).program

    assert traced(2.0) == traced(2.0) != traced(3.0)


def test_peak_memory_counts_what_is_live_and_follows_from_the_arguments():
    shared = np.ones(10**6)

    @jit
    def fn(x):
        for _ in range(5):
            x = jnp.sin(x[:, None] * np.ones((1, 100))).sum(1)
        return x + jnp.cos(shared).sum()

    assert 16_000 <= Traced(fn, np.ones(10)).peak_bytes() < 25_000


def test_a_rule_for_vmap():
    total = _compat.vmap_rule(lambda _size, _batched, x: (x.sum(), False))(lambda x: x)
    assert total(2.0) == 2 and vmap(total, out_axes=None)(np.arange(4.0)) == 6


@pytest.mark.parametrize("on_cpu", [True, False])
def test_a_call_to_the_host(on_cpu):
    found = jit(vmap(lambda x: _compat.host_call(np.cumsum, x, x, on_cpu=on_cpu)))(np.eye(2))
    np.testing.assert_array_equal(found, [[1, 1], [0, 1]])


def test_a_sparse_matrix_that_stays_on_the_host():
    matrix = _compat.bcoo_of_any_arrays(np.array([5.0]), np.array([[0, 1]]), (2, 2))
    assert type(matrix.data) is np.ndarray
    np.testing.assert_array_equal(matrix.todense(), [[0, 5], [0, 0]])


def test_tracers_are_known():
    assert jit(lambda x: _compat.is_traced(x))(1.0) and not _compat.is_traced(jnp.ones(1))


def test_asdex_reads_a_pattern():
    found = _compat.import_asdex().jacobian_sparsity(lambda x: x[::-1] ** 2, np.ones(2))
    assert sorted(zip(found.rows, found.cols, strict=True)) == [(0, 1), (1, 0)]
