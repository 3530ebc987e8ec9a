"""The Jordan algebra, the projection and the residual, against their defining properties."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import jit
from tools import blocks, equations, project

import sppa_jax as sj

CONES = [sj.Cone([3, 1, 2, 7, 3], free=2, nonneg=2), sj.Cone([3] * 4), sj.Cone([6, 6], nonneg=1)]

every_cone = pytest.mark.parametrize("cone", CONES, ids=repr)
every_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])
draws = given(seed=st.integers(0, 2**32), power=st.integers(-15, 15))


@functools.cache
def compiled(cone, name):
    return jit(getattr(cone, name))


def run(cone, name, *vectors):
    return jax.device_get(compiled(cone, name)(*vectors))


def draw(cone, dtype, seed, power, count):
    """Vectors with many zeros, so that blocks often lie on their axis or at the apex."""
    rng = np.random.default_rng(seed)
    vectors = rng.normal(size=(count, cone.size)) * (rng.random((count, cone.size)) < 0.7)
    return (10.0**power * vectors).astype(dtype)


def agree(actual, expected, size):
    np.testing.assert_allclose(actual, expected, 0, 50 * np.finfo(actual.dtype).eps * size)


@every_cone
@every_dtype
@draws
def test_projection_is_moreaus_decomposition(cone, dtype, seed, power):
    (z,) = draw(cone, dtype, seed, 2 * power, 1)
    size, x = np.abs(z).max(), run(cone, "project", z)
    assert x.dtype == dtype
    agree(x, project(cone, z.astype(float)), size)
    agree(run(cone, "project", x), x, size)
    agree(run(cone, "residual", x, x - z), 0, size)


@every_cone
@every_dtype
@draws
def test_residual_is_the_largest_block_of_the_natural_map(cone, dtype, seed, power):
    x, y = draw(cone, dtype, seed, 2 * power, 2)
    free, *cones = blocks(cone, x - project(cone, x.astype(float) - y))
    expected = max(*np.abs(free), *map(np.linalg.norm, cones))
    agree(run(cone, "residual", x, y), expected, np.abs([x, y]).max())


@every_cone
@every_dtype
@draws
def test_jordan_axioms(cone, dtype, seed, power):
    x, y, z = draw(cone, dtype, seed, power // 3, 3)
    times, size = functools.partial(run, cone, "jordan_product"), 2 * np.abs([x, y, z]).max()
    agree(times(x, y), times(y, x), size**2)
    agree(times(x, y + z), times(x, y) + times(x, z), size**2)
    agree(times(x, times(times(x, x), y)), times(times(x, x), times(x, y)), size**4)
    agree(times(np.asarray(cone.identity(), dtype), x)[cone.free :], x[cone.free :], size)


@every_cone
@every_dtype
@draws
def test_spectral_values_are_the_extreme_eigenvalues_of_the_arrow(cone, dtype, seed, power):
    (x,) = draw(cone, dtype, seed, 2 * power, 1)
    low, high, direction = run(cone, "spectral", x)
    parts = low[cone.free :], high[cone.free :], blocks(cone, direction)[1:], blocks(cone, x)[1:]
    for low, high, w, block in zip(*parts, strict=True):
        arrow = float(block[0]) * np.eye(len(block))
        arrow[0] = arrow[:, 0] = block
        size, axis = np.abs(block).max(), np.eye(len(block), dtype=dtype)[0]
        agree(np.array([low, high]), np.linalg.eigvalsh(arrow)[[0, -1]], size)
        agree(low * (axis - w) / 2 + high * (axis + w) / 2, block, size)


@pytest.mark.parametrize(("x", "y"), [([1e20, 0, 0], [0, 1, 0]), ([0, 1, 0], [1e20, 0, 0])])
def test_a_huge_vector_hides_no_residual(x, y):
    assert sj.Cone([3]).residual(np.array(x, float), np.array(y, float)) == pytest.approx(1)


@pytest.mark.parametrize(("z", "slope"), [([2, 0, 0], np.eye(3)), ([-2, 0, 0], np.zeros((3, 3)))])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_projection_has_its_derivative_on_the_axis(z, slope, mode):
    np.testing.assert_array_equal(jit(mode(sj.Cone([3]).project))(np.array(z, float)), slope)


def test_boxes_and_products_project_part_by_part():
    both = sj.Product(sj.Box([0, -np.inf, 2], [1, 0, 2]), sj.Product(sj.Cone([3])))
    z = np.array([[3, 1, 0, 1, 3, 4], [0.5, -9, 5, -6, 3, 4]], float)
    expected = [[1, 0, 2, 3, 1.8, 2.4], [0.5, -9, 2, 0, 0, 0]]
    np.testing.assert_allclose(jit(jax.vmap(both.project))(z), expected)


def test_the_program_does_not_grow_with_the_blocks():
    def length(cone):
        x = np.ones(cone.size)
        return len(list(equations(jax.make_jaxpr(cone.residual)(x, x).jaxpr)))

    assert length(sj.Cone([2, 3, 5] * 200)) == length(sj.Cone([2, 3, 5]))


def test_a_cone_is_a_hashable_pytree_without_leaves():
    assert jax.tree.leaves(CONES[0]) == []
    assert len({sj.Cone([3, 2]), sj.Cone(np.array([3, 2])), sj.Cone([2, 3])}) == 2
    assert CONES[0].size == 20
