"""Solvers × problems × transforms, against differences of an independent solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jacfwd, jacrev, jit, lax, vmap
from tools import attached, close, differences, solution, two_differences, two_orders

import sppa_jax as sj

pytestmark = pytest.mark.slow

# A planted solution with every regime: free, an active and an inactive half-line, and cones on
# the boundary, inside and at the apex.
CONE = sj.Cone([3, 2, 3, 3], free=1, nonneg=2)
X = np.array([-0.7, 0, 0.8, 1, 0.6, 0.8, 0.5, -0.5, 1, 0.2, -0.3, 0, 0, 0])
Y = np.array([0, 0.9, 0, 1.5, -0.9, -1.2, 0.8, 0.8, 0, 0, 0, 1, 0.3, 0.4])
N = CONE.size

_rng = np.random.default_rng(0)
FACTOR, SKEW, DM = _rng.normal(size=(3, N, N)) / N**0.5
TENSOR, DQ = _rng.normal(size=(N, N, N)) / N, _rng.normal(size=N)
SYMMETRIC = FACTOR @ FACTOR.T + np.eye(N)
THETA = np.array([0.01, -0.02, 0.03])

# The weights of the skew, cubic and tensor terms of F.
PROBLEMS = {
    "linear": (0, 0, 0),
    "nonsymmetric": (1, 0, 0),
    "nonlinear": (0, 0.3, 0),
    "tensor": (0, 0, 0.3),
    "everything": (1, 0.3, 0.3),
}
KINDS = np.array(list(PROBLEMS.values()))


def family(x, theta, kind):
    """F in NumPy or JAX. At θ = 0 the planted point solves it, whatever the kind."""

    def terms(x):
        linear = (SYMMETRIC + kind[0] * (SKEW - SKEW.T)) @ x
        return linear + kind[1] * x**3 + kind[2] * (TENSOR @ x) @ x

    return (1 + theta[2]) * terms(x) - terms(X) + Y + theta[0] * DQ + theta[1] * (DM @ x)


@functools.cache
def reference(kind):
    def outputs(theta):
        return solution(lambda x: family(x, theta, kind), CONE, X)

    return two_differences(outputs, THETA)


def joined(sol):
    return jnp.concatenate([sol.x, sol.y], axis=-1), sol


def check(results, expected, tols=(1e-7, 1e-7, 1e-5)):
    for actual, wanted, tol in zip(results, expected, tols, strict=True):
        close(actual, wanted, tol)


SOLVERS = {
    "ShiftedSPPA": {},
    "SPPA": {"solver": sj.SPPA(mu0=1e-9, tau=1e-9), "tol": 1e-8},
    "ReSNA": {"solver": sj.ReSNA(), "tol": 1e-9},
    "SNFB": {"solver": sj.SNFB(), "tol": 1e-9},
    "InteriorPoint": {"solver": sj.InteriorPoint()},
    "Homotopy": {"solver": sj.Homotopy()},
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_on_every_problem(solver):
    def outputs(kind):
        return joined(sj.solve(family, CONE, args=(THETA, kind), **SOLVERS[solver]))

    values, sol = jit(vmap(outputs))(KINDS)
    assert sol.success.all() and not sol.degenerate.any()
    close(values, [reference(kind)[0] for kind in PROBLEMS.values()], 1e-7)


@pytest.mark.plain
@pytest.mark.newest
def test_two_derivatives_on_every_problem():
    """The rule sees only the solution, whichever solver found it."""

    def outputs(theta, kind, x):
        return attached(family, CONE, x, (theta, kind)), None

    expected = [np.stack(order) for order in zip(*map(reference, PROBLEMS.values()), strict=True)]
    run = jit(vmap(two_orders(outputs, jacfwd, jacfwd), (None, 0, 0)))
    check(run(THETA, KINDS, expected[0][:, :N])[:3], expected)


# Each way to batch gets the five problems among members that fail: by NaN data, by a NaN that F
# makes from finite data, and by having no solution. Members 4 and 5 fill a chunk of two.
SOLVED = np.array([1, 0, 1, 1, 0, 0, 1, 1], bool)
MEMBERS = np.zeros((8, 5))
MEMBERS[SOLVED, :3] = KINDS
MEMBERS[1, 1], MEMBERS[4, 3], MEMBERS[5, 4] = np.nan, -2, 1


def fragile(x, theta, member):
    y = family(x, theta, member) * jnp.sqrt(1 + member[3])
    return jnp.where(member[4] == 1, -1 - theta[0] ** 2, y)


def one(theta, member):
    return sj.solve(fragile, CONE, args=(theta, member), max_steps=30)


def by_vmap(theta, members):
    return vmap(one, (None, 0))(theta, members)


def by_nested_vmap(theta, members):
    sol = vmap(jax.jit(by_vmap), (None, 0))(theta, members.reshape(4, 2, -1))
    return jax.tree.map(lambda a: a.reshape(8, *a.shape[2:]), sol)


def by_scan(theta, members):
    def step(x0, member):
        sol = sj.solve(fragile, CONE, x0, args=(theta, member), max_steps=30)
        return jnp.where(sol.success, sol.x, x0), sol

    return lax.scan(jax.checkpoint(step), jnp.zeros(N), members)[1]


def by_solve_batch(theta, members):
    def F(x, member):
        return fragile(x, theta, member)

    return sj.solve_batch(F, CONE, args=(members,), chunk_size=2, max_steps=30)


def by_map_batch(theta, members):
    return sj.map_batch(functools.partial(one, theta), members, chunk_size=3)


WEIGHTS = _rng.normal(size=(8, 2 * N))


def total(batch, theta, members):
    """A loss that masks nothing, so failed members hand it NaN."""
    outputs, sol = joined(batch(theta, members))
    return jnp.sum(WEIGHTS * outputs), sol.success


def expected_total(order):
    pairs = zip(WEIGHTS[SOLVED], PROBLEMS.values(), strict=True)
    return sum(np.tensordot(weights, reference(kind)[order], 1) for weights, kind in pairs)


@pytest.mark.parametrize("batch", [by_nested_vmap, by_scan, by_map_batch])
def test_gradient_of_a_batch_with_failed_members(batch):
    gradient = jax.grad(functools.partial(total, batch), (0, 1), has_aux=True)
    (by_theta, by_members), success = jax.tree.map(np.asarray, jit(gradient)(THETA, MEMBERS))
    np.testing.assert_array_equal(success, SOLVED)
    close(by_theta, expected_total(1), 1e-7)
    np.testing.assert_array_equal(by_members[~SOLVED], 0)


@pytest.mark.parametrize(
    ("batch", "outer", "inner"), [(by_vmap, jacrev, jacrev), (by_solve_batch, jacfwd, jacfwd)]
)
def test_hessian_of_a_batch_with_failed_members(batch, outer, inner):
    derivatives = two_orders(functools.partial(total, batch), outer, inner)
    _, gradient, hessian, success = jit(derivatives)(THETA, MEMBERS)
    np.testing.assert_array_equal(success, SOLVED)
    close(gradient, expected_total(1), 1e-7)
    close(hessian, expected_total(2), 1e-5)


def test_tensor_data():
    def data(theta):
        A = (0.3 + theta[1]) * TENSOR + np.einsum("ij,k->ijk", SYMMETRIC, X) * (1 + theta[2])
        return A, theta[0] * DQ + Y - (0.3 * TENSOR @ X + SYMMETRIC * (X @ X)) @ X

    def expected(theta):
        A, q = data(theta)
        return solution(lambda x: (A @ x) @ x + q, CONE, X)

    x = expected(THETA)[:N]
    derivatives = two_orders(lambda theta: (attached(sj.Tensor(*data(theta)), CONE, x), None))
    check(jit(derivatives)(THETA)[:3], two_differences(expected, THETA))


@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.plain
def test_every_entry_of_affine_data(psd):
    """With `psd=True` too, M's gradient is not symmetrised, and a false promise does no harm."""
    skew = SKEW - SKEW.T
    matrices = np.stack([SYMMETRIC + size * skew for size in (0, 1e-7, 1e-3, 1)])
    weights = np.random.default_rng(1).normal(size=2 * N)
    data = np.concatenate([matrices, (Y - matrices @ X)[..., None]], axis=-1)

    def loss(data):
        return weights @ attached(sj.Affine(data[:, :N], data[:, N], psd=psd), CONE, X)

    gradients = jit(jax.grad(lambda data: vmap(loss)(data).sum()))(data)
    for M, gradient in zip(matrices, gradients, strict=True):

        def by_q(dq, M=M):
            return weights @ solution(lambda x: M @ (x - X) + Y + dq, CONE, X)

        # Changing Mᵢⱼ by h moves F at the solution as changing qᵢ by h·xⱼ does.
        close(gradient, np.outer(differences(by_q, np.zeros(N)), np.r_[X, 1]), 1e-7)


@pytest.mark.newest
def test_float32_under_strict_promotion():
    def outputs(theta, M, q):
        F = sj.Affine(
            (1 + theta[2]) * M + theta[1] * DM.astype("f4"), q + theta[0] * DQ.astype("f4")
        )
        return joined(sj.solve(F, CONE))

    kinds = [PROBLEMS["linear"], PROBLEMS["nonsymmetric"]]
    M = np.stack([SYMMETRIC + kind[0] * (SKEW - SKEW.T) for kind in kinds])
    single = [a.astype("f4") for a in (THETA, M, Y - M @ X)]
    with jax.numpy_dtype_promotion("strict"):
        *results, _ = jit(vmap(two_orders(outputs), (None, 0, 0)))(*single)
    assert {result.dtype for result in results} == {np.dtype("f4")}
    for lane, kind in enumerate(kinds):
        check([np.asarray(result)[lane] for result in results], reference(kind), [1e-3] * 3)
