"""Exponential, power and semidefinite cones, against their definitions and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import planted_cones
import pytest
from jax import jit, vmap
from tools import attached, close, differences, equations, root, two_differences, two_orders

import sppa_jax as sj
from sppa_jax._sets.cone import Multipliers

kinds = pytest.mark.parametrize("name", planted_cones.CONES)
MIXED = {"soc": [3, 2], "free": 1, "nonneg": 1, "semidefinite": [2, 1, 3, 2], "exp": 1}
MIXED["power"] = [0.3, 0.5]


@kinds
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_moreaus_decomposition_over_twelve_decades(name, dtype):
    """p in K, p − v in K*, and their product 0, make p the projection."""
    rng, cone = np.random.default_rng(0), planted_cones.CONES[name]
    v = rng.normal(size=(2000, 30)) * 10 ** rng.uniform(-6, 6, (2000, 30))
    v[::7] *= rng.random((286, 30)) < 0.6
    blocks = v.reshape(2000, -1, cone._blocks().widest)
    v = (blocks / np.abs(blocks).max(-1, keepdims=True).clip(1e-30)).reshape(v.shape).astype(dtype)
    p = np.float64(jit(vmap(cone.project))(v))
    products = (p * (p - v)).reshape(blocks.shape).sum(-1)
    outside = planted_cones.outside(name, p, False), planted_cones.outside(name, p - v, True)
    assert max(np.max(outside), np.abs(products).max()) < 30 * np.finfo(dtype).eps


def test_a_projection_scales_to_the_ends_of_the_range():
    cone = sj.Cone(**MIXED)
    v, factors = np.cos(np.arange(cone.size) ** 2.0), np.float32([[1], [1e-30], [1e30], [0]])
    p = np.asarray(jit(vmap(cone.project))(np.float32(v) * factors))
    close(p[1:3] / factors[1:3], p[[0, 0]], 1e-5)
    assert not p[3].any()


def test_matrices_are_packed_as_scs_does():
    packed = sj.Cone(semidefinite=[3]).project(np.array([1, 2 * 2**0.5, 0, 1, 0, 5]))
    close(packed, [1.5, 1.5 * 2**0.5, 0, 1.5, 0, 5], 1e-14)
    nearest = sj.Semidefinite(3).project([[1, 4, 0], [0, 1, 0], [0, 0, 5]])
    close(nearest, [[1.5, 1.5, 0], [1.5, 1.5, 0], [0, 0, 5]], 1e-14)


@pytest.mark.parametrize("kind", [sj.Cone, Multipliers])
@pytest.mark.parametrize("mu", [None, 0.3])
def test_the_derivative_and_its_frame(kind, mu):
    geometry = kind(**MIXED)._geometry(float).smoothed()
    z = np.random.default_rng(1).normal(size=geometry.blocks.size)

    @jit
    def parts(z):
        D, E = geometry.derivative(z, 0 * z, mu)
        U = vmap(D.turn)(jnp.eye(len(z)))
        back = vmap(lambda v: D.turn(v, back=True))(U)
        p = z - geometry.natural_map(z, 0 * z, mu)
        return p, D.dense(), E.dense(), U * D.eigenvalues()[None] @ U.T, back

    p, D, E, composed, back = parts(z)
    close(D, differences(lambda z: parts(z)[0], z, 1e-4), 1e-8)
    for matrix in (D + E, back, composed + E):
        close(matrix, np.eye(len(z)), 1e-13)
    close(p @ (p - z), geometry.degree * (mu or 0) ** 2, 1e-12)


@pytest.mark.parametrize(("alpha", "slope"), [(0.3, 0), (0.5, 1 / 3), (0.7, 1)])
def test_beside_the_ray_of_a_power_cone(alpha, slope):
    """There the projection of z minimises (z − t)² + 2|z|^(1/(1 − α))."""
    points = np.array([[1, -1, 0], [1, -1, 1e-30]])
    slopes = jit(vmap(jax.jacfwd(sj.Cone(power=[alpha]).project)))(points)
    close(slopes, np.stack([np.diag([1, 0, slope])] * 2), 1e-9)


def test_two_derivatives_at_repeated_eigenvalues():
    i, j = np.triu_indices(4)
    weights, rng = np.where(i == j, 1, 2**0.5), np.random.default_rng(0)
    Z, moves = np.diag([1.0, 1, -1, -1]), rng.normal(size=(2, 4, 4))

    def target(theta):
        return (Z + (theta @ (moves + moves.mT).reshape(2, 16)).reshape(4, 4))[i, j] * weights

    def by_eigh(theta):
        values, Q = np.linalg.eigh(Z + np.tensordot(theta, moves + moves.mT, 1))
        return (Q * values.clip(0) @ Q.T)[i, j] * weights

    def solution(theta):
        F, cone = sj.Affine(jnp.eye(10), -target(theta)), sj.Cone(semidefinite=[4])
        return attached(F, cone, by_eigh(np.zeros(2)))[:10], None

    found = jit(two_orders(solution))(np.zeros(2))[:3]
    for own, right in zip(found, two_differences(by_eigh, np.zeros(2)), strict=True):
        close(own, right, 1e-7)


def test_two_derivatives_on_curved_boundaries():
    """The nearest point of z = y·exp(x/y), and of z = x^0.3·y^0.7, by its normal equations."""
    v = np.array([1.0, 0.5, 0.4, 0.5, 0.2, 1.5])

    def nearest(theta):
        def point(u):
            return np.r_[u[:2], u[1] * np.exp(u[0] / u[1]), u[2:], u[2] ** 0.3 * u[3] ** 0.7]

        def stationary(u):
            return (
                np.imag([point(u + 1e-30j * e) for e in np.eye(4)])
                @ (point(u) - target(theta))
                * 1e30
            )

        return point(root(stationary, np.array([0.2, 0.4, 0.7, 0.7])))

    def target(theta):
        return v + theta @ np.array([[1, 0, -1, 0.5, 1, 0], [0.3, 1, 1, 0, -1, 1]])

    def solution(theta):
        F, cone = sj.Affine(jnp.eye(6), -target(theta)), sj.Cone(exp=1, power=[0.3])
        return attached(F, cone, nearest(np.zeros(2)))[:6], None

    found = jit(two_orders(solution, jax.jacrev, jax.jacfwd))(np.zeros(2))[:3]
    for own, right in zip(found, two_differences(nearest, np.zeros(2)), strict=True):
        close(own, right, 1e-6)


def test_second_derivatives_across_the_ray_of_a_rotated_cone():
    """With α = ½, p = (1 + t²/9, t²/9, t/3) + O(t³) is the projection of (1, −1, t)."""

    def solution(t):
        F = sj.Affine(jnp.eye(3), -jnp.array([1, -1, t]))
        return attached(F, sj.Cone(power=[0.5]), np.array([1.0, 0, 0]))[:3]

    close(jit(jax.jacfwd(jax.jacfwd(solution)))(0.0), [2 / 9, 2 / 9, 0], 1e-6)


def test_kinks_at_the_apex_need_no_margin():
    geometry = sj.Cone(exp=1)._geometry(np.float32)
    y = np.float32([[0, 0, 0], [0, 1, 0], [0, 0, 1], [-1, 1, 1]])
    near = jit(vmap(lambda y: geometry.near_kink(0 * y, y, jnp.zeros(1, y.dtype))))(y)
    assert near.tolist() == [True, True, True, False]


def test_the_program_does_not_grow_with_the_cones():
    def length(copies):
        parts = sj.Semidefinite(3), sj.Box(0, 1), sj.Cone(exp=2, power=[0.1, 0.2])
        cone = sj.Product(*parts * copies)
        return len(list(equations(jax.make_jaxpr(cone.project)(np.ones(cone.size)).jaxpr)))

    assert length(2) == length(20)


def test_a_product_keeps_each_exponent_with_its_cone():
    parts = [sj.Cone(power=[0.2]), sj.Cone(nonneg=3), sj.Cone(power=[0.9])]
    found = jit(sj.Product(*parts).project)(np.tile([0.1, 2, 3], 3)).reshape(3, 3)
    close(
        found[[0, 2], 2],
        found[[0, 2], 0] ** np.array([0.2, 0.9]) * found[[0, 2], 1] ** np.array([0.8, 0.1]),
        1e-14,
    )


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: sj.Cone(semidefinite=3), TypeError, "must list the orders"),
        (lambda: sj.Cone(semidefinite=[0]), ValueError, "at least 1"),
        (lambda: sj.Cone(exp=[3]), TypeError, "`exp` must be a concrete integer"),
        (lambda: sj.Cone(power=0.5), TypeError, "must list the exponents"),
        (lambda: sj.Cone(power=[1]), ValueError, "between 0 and 1"),
        (lambda: sj.Cone(power=[np.nan]), ValueError, "between 0 and 1"),
        (lambda: jit(lambda a: sj.Cone(power=[a]).size)(0.5), TypeError, "concrete number"),
        (lambda: sj.Semidefinite(2).project(np.ones(3)), ValueError, "matrices of order 2"),
        (lambda: sj.solve(lambda X: X[0], sj.Semidefinite(2)), ValueError, r"\(2, 2\)"),
        (lambda: sj.Cone(exp=1).spectral(np.ones(3)), TypeError, "an exponential cone"),
        (
            lambda: sj.solve(lambda x: x, sj.Cone(power=[0.5]), solver=sj.SPPA()),
            TypeError,
            "SPPA.*a power cone",
        ),
        (
            lambda: sj.solve(lambda x: x, sj.Semidefinite(2), solver=sj.SNFB()),
            TypeError,
            "a semidefinite cone",
        ),
        (lambda: sj.conic.solve(None, [1], [[1]], [1], exp=1), ValueError, "3 in `exp`"),
    ],
)
def test_mistakes(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
