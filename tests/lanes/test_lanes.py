"""The schedules of `_lanes`, on small functions that hold no solver."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit, vmap
from tools import lowered, shapes

from sppa_jax._lanes import Limit, as_accelerator, chunked, rarely, run_loop
from sppa_jax._linear import factors

pytestmark = pytest.mark.newest


@pytest.fixture(params=[contextlib.nullcontext, as_accelerator], ids=["cpu", "accelerator"])
def platform(request):
    with request.param():
        yield


def noting(widths, x):
    """x, after noting how many lanes came with it."""
    return jax.pure_callback(
        lambda x: (widths.append(x.size), x)[1], x, x, vmap_method="expand_dims"
    )


@pytest.mark.parametrize("size", [0, 1, 3, 10])
def test_chunks_under_nested_maps(platform, size):
    def product(a, b, c):
        return chunked(lambda c: {"y": a * b.sum() + c}, c, limit=Limit(4, 4))["y"]

    a, b, c = np.arange(size) + 1.0, np.arange(6.0).reshape(2, 3), np.arange(5.0)
    mapped = vmap(vmap(vmap(product, (0, None, None)), (None, None, 0)), (None, 1, None))
    expected = a[None, None, :] * b.sum(0)[:, None, None] + c[None, :, None]
    np.testing.assert_array_equal(jit(mapped)(a, b, c), expected)


def test_a_map_over_columns_alone_shares_the_member():
    def solve(matrix, rhs):
        return chunked(lambda rhs: jnp.linalg.inv(matrix) @ rhs, rhs)

    found = shapes(lowered(vmap(solve, (None, 0)), np.eye(3), np.ones((7, 3))))
    assert (3, 3) in found and (7, 3, 3) not in found


@pytest.mark.parametrize(("needed", "groups"), [(0, 0), (3, 1), (600, 3)])
def test_a_rare_path_runs_on_the_gathered_few(needed, groups):
    widths, x = [], np.random.default_rng(0).permutation(5000).astype(float)
    with as_accelerator():
        found = jit(vmap(lambda x: rarely(x < needed, lambda: -noting(widths, x), x)))(x)
    np.testing.assert_array_equal(found, np.where(x < needed, -x, x))
    assert widths == [256] * groups


@pytest.mark.parametrize("size", [1, 50, 9000])
def test_a_pool_keeps_its_slots_busy(platform, size):
    widths, turns = [], np.random.default_rng(0).integers(0, 12, size)
    turns[-1] = 100

    def count(turns):
        return run_loop(
            start=lambda: (turns, 0.0),
            phases=lambda state: (state[0] > 0, jnp.array(False)),
            turn=lambda state, *_: (noting(widths, state[0]) - 1, state[1] + 0.5),
            reviews=False,
            finish=lambda state: 2 * state[1],
            limit=Limit(cpu=16),
        )

    np.testing.assert_array_equal(jit(vmap(count))(turns), turns)
    assert sum(widths) <= 1.25 * turns.sum() + 100 * min(size, 64)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("n", [1, 7, 36])
def test_least_norm_solutions(platform, n, dtype):
    rng = np.random.default_rng(n)
    ranks = np.arange(n)[None, :] < np.array([0, n // 2, n])[:, None]
    left, right = np.linalg.qr(rng.normal(size=(2, 3, n, n)))[0]
    A, b = left * (ranks * np.logspace(0, -2, n))[:, None] @ right, rng.normal(size=(3, n))
    solve = jit(vmap(lambda A, b: factors.least_norm(A, b, 1e-4)))
    expected = (np.linalg.pinv(A, 1e-4) @ b[..., None])[..., 0]
    tol = 1e3 * np.finfo(dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(solve(A.astype(dtype), b.astype(dtype)), expected, rtol=0, atol=tol)
