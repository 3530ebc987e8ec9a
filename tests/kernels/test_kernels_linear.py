"""The linear kernels of both platforms, beside NumPy. `.ci/kernels` runs them under sanitizers."""

import families
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit, vmap
from planted import mixed
from tools import close

from sppa_jax._kernels import SolveBy
from sppa_jax._linear import System
from sppa_jax._linear.dense import Dense

TOL = {"f8": 1e-9, "f4": 2e-3}


def cases(platform, shapes, dtypes=("f8", "f4")):
    return [(f"{platform}_kernels", *shape, dtype) for shape in shapes for dtype in dtypes]


# Sizes on both sides of a tile, a register, a panel, and the change from lanes to lone problems.
CPU = [(1, 1), (2, 35), (5, 3), (13, 17), (33, 19), (70, 1), (97, 9), (150, 2)]
# Teams that share a warp, with a ragged last block; spare threads; matrices beyond shared memory.
GPU = cases("gpu", [(2, 35), (33, 4), (128, 3)], ["f4"]) + cases("gpu", [(5, 11), (71, 3)], ["f8"])


@pytest.fixture
def kernels(request):
    return request.getfixturevalue(request.param)


def on_each(cpu, gpu):
    return pytest.mark.parametrize("kernels,n,count,dtype", cpu + gpu, indirect=["kernels"])


@pytest.mark.parametrize("definite", [True, False])
@on_each(cases("cpu", CPU), GPU + cases("gpu", [(1, 1)], ["f8"]))
def test_factors_solve_for_several_columns(kernels, n, count, dtype, definite):
    rng, kernel = np.random.default_rng(n), kernels.factors(n, np.dtype(dtype), definite)
    A = families.gram(rng, count, n, n) + np.eye(n)
    A = A if definite else np.stack([a[rng.permutation(n)] for a in A])
    b = rng.normal(size=(count, 3, n))

    @jit
    @vmap
    def solve(A, b):
        factors, pivots = kernel.factorise(A)
        return vmap(lambda column: kernel.substitute(factors, column))(b), pivots

    x, pivots = solve(A.astype(dtype), b.astype(dtype))
    close(x, np.linalg.solve(A, b.mT).mT, TOL[dtype])
    close(np.log(pivots).sum(1), np.linalg.slogdet(A)[1], TOL[dtype])
    if definite:
        A[0, -1, -1] = -1
        x, pivots = map(np.asarray, solve(A.astype(dtype), b.astype(dtype)))
        assert np.isnan(x[0]).any() and not np.all(pivots[0] > 0) and np.isfinite(x[1:]).all()


@on_each(cases("cpu", CPU[1:-1]), GPU)
def test_newton_systems_by_every_method(kernels, n, count, dtype):
    rng, geometry = np.random.default_rng(n), mixed(n)._geometry(dtype)
    J = families.gram(rng, count, n, n) + np.eye(n)
    J[1::3] -= 3 * np.eye(n) * (np.arange(n) == 0) * J[1::3, :1, :1]  # Cholesky may break down
    z, b = rng.normal(size=(2, count, n)).astype(dtype)
    unit = (2.0 ** rng.integers(-9, 9, geometry.blocks.count))[geometry.blocks.owner].astype(dtype)
    solvers = [kernels.system(geometry.blocks.sizes, b.dtype, method) for method in SolveBy]

    def solve(J, z, b):
        D, E = geometry.derivative(z, 0 * z, jnp.asarray(0.3, dtype))
        system, dense = System(E, D, unit, careful=False), Dense(J / np.outer(unit, unit))
        found = [dense._by_kernel(system, kernel, b)[0] for kernel in solvers]
        return jnp.stack(found), E.dense(), D.dense()

    found, E, D = map(np.asarray, jit(vmap(solve))(J.astype(dtype), z, b))
    for method, x in zip(SolveBy, found.swapaxes(0, 1), strict=True):
        A = E + D @ J
        A = A.mT if method == SolveBy.EQUILIBRATED_TRANSPOSED else A
        close(np.einsum("bij,bj->bi", A, x), b, TOL[dtype] * max(np.abs(x).max(), 1))


@on_each(cases("cpu", [(5, 11)], ["f8"]), cases("gpu", [(5, 11)], ["f8"]))
def test_two_frames_shared_columns_and_a_singular_member(kernels, n, count, dtype):
    rng, geometry = np.random.default_rng(0), mixed(n)._geometry(dtype)
    A, B = (
        geometry.derivative(z, 0 * z, jnp.asarray(1.0))[0]
        for z in jnp.asarray(rng.normal(size=(2, n)))
    )
    J, b = rng.normal(size=(count, n, n)), rng.normal(size=(2, 3, n))
    J[4] = np.linalg.solve(B.dense(), np.ones((n, n)) - A.dense())
    J[7, 2, 1] = np.nan
    kernel = kernels.system(geometry.blocks.sizes, b.dtype, SolveBy.EQUILIBRATED)

    def solve(J):
        return vmap(vmap(lambda b: Dense(J)._by_kernel(System(A, B, jnp.ones(n)), kernel, b)))(b)

    x, pivots = map(np.asarray, jit(vmap(solve))(J))
    regular = np.delete(np.arange(count), [4, 7])
    matrices = np.asarray(A.dense()) + np.asarray(B.dense()) @ J[regular]
    close(np.einsum("bij,bklj->bkli", matrices, x[regular]), np.stack([b] * len(regular)), 1e-10)
    assert np.all(pivots[regular] > 1e-4) and not np.any(pivots[4] > 1e-14)
    assert np.isnan(x[7]).any(axis=-1).all()


@on_each(
    cases("cpu", [(5, 5)], ["f8"]),
    cases("gpu", [(5, 5)], ["f8"]) + cases("gpu", [(33, 33)], ["f4"]),
)
def test_a_zero_pivot_shows_wherever_it_is(kernels, n, count, dtype):
    geometry = mixed(n)._geometry(dtype)
    identity = geometry.derivative(*jnp.zeros((2, n), dtype))[0].constant(1)
    system = System(identity.times(0), identity, jnp.ones(n, dtype))
    kernel = kernels.system(geometry.blocks.sizes, np.dtype(dtype), SolveBy.EQUILIBRATED)
    J = (np.eye(n) * (1 - np.eye(count, n))[:, None]).astype(dtype)
    _, pivots = jit(vmap(lambda J: Dense(J)._by_kernel(system, kernel, system.unit)))(J)
    assert not np.any(pivots > 0)
