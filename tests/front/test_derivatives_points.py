"""Derivatives at special points: the axis, the apex, kinks, bounds, cusps and singular systems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jacfwd, jacrev, jit, vmap
from tools import JB, QB, XB, attached, close, project, root, two_differences, two_orders

import sppa_jax as sj

pytestmark = pytest.mark.slow

L3 = sj.Cone([3])
HB = np.array([[0, 0, 0], [0, 0.064, -0.048], [0, -0.048, 0.036]])


@jit
def nearest(q):
    return sj.solve(sj.Affine(np.eye(3), q), L3)


@functools.cache
def projection(outer, inner):
    """q ↦ x, two derivatives and the solution, for M = I. One solver serves every pairing."""
    rule = jit(
        two_orders(lambda q, x: (attached(sj.Affine(np.eye(3), q), L3, x)[:3], None), outer, inner)
    )
    return lambda q: (*rule(q, nearest(q).x)[:3], nearest(q))


PAIRINGS = pytest.mark.parametrize(
    "modes", [(jacfwd, jacfwd), (jacfwd, jacrev), (jacrev, jacfwd), (jacrev, jacrev)]
)


@PAIRINGS
def test_base_case(modes):
    x, slope, curvature, sol = projection(*modes)(QB)
    close(x, XB, 1e-9)
    close(slope, JB, 1e-9)
    close(np.asarray(curvature)[0], HB, 1e-8)
    assert not sol.degenerate


@PAIRINGS
@pytest.mark.parametrize("tail", [0, 1e-200, 1e-12])
def test_on_and_beside_the_axis(modes, tail):
    x, slope, curvature, sol = projection(*modes)(np.array([-2.0, tail, 0]))
    close(x, [2, 0, 0], 1e-9)
    close(slope, -np.eye(3), 1e-12)
    close(curvature, 0, 1e-7)
    assert not sol.degenerate


@PAIRINGS
def test_at_the_apex(modes):
    *results, sol = projection(*modes)(np.array([2.0, 0, 0]))
    for result in results:
        close(result, 0, 1e-12)
    assert not sol.degenerate


@pytest.mark.parametrize("q", [(0, 0, 0), (-5, -3, -4), (5, -3, -4)])
def test_a_kink_has_one_generalised_jacobian(q):
    q = np.array(q, float)
    x, forward, curvature, sol = projection(jacfwd, jacfwd)(q)
    close(x, -q * (q[0] < 0), 1e-8)
    close(projection(jacfwd, jacrev)(q)[1], forward, 1e-12)
    close(forward, np.transpose(forward), 1e-12)
    assert np.all(np.abs(np.linalg.eigvalsh(forward) + 0.5) <= 0.5 + 1e-12)
    assert np.all(np.isfinite(curvature))
    assert sol.degenerate


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e12, 1e30])
def test_scale_of_the_data(scale):
    _, slope, curvature, _ = projection(jacfwd, jacrev)(scale * QB)
    close(slope, JB, 1e-8)
    close(scale * np.asarray(curvature)[0], HB, 1e-7)


@pytest.mark.parametrize(
    ("cone", "M", "q", "x", "slope"),
    [
        (sj.Cone([3], free=0, nonneg=0), np.eye(3), QB, XB, JB),
        (sj.Cone([], free=2), [[2, 1], [1, 3]], [1, -7], [-2, 3], [[-0.6, 0.2], [0.2, -0.4]]),
        (
            sj.Cone([1, 2]),
            np.eye(3),
            [-2, -1, -3],
            [2, 2, 2],
            -np.array([[2, 0, 0], [0, 1, 1], [0, 1, 1]]) / 2,
        ),
    ],
)
def test_empty_and_small_blocks(cone, M, q, x, slope):
    def outputs(q):
        return (sj.solve(sj.Affine(M, q), cone).x,) * 2

    actual, value = jit(jacrev(outputs, has_aux=True))(np.array(q, float))
    close(value, x, 1e-9)
    close(actual, slope, 1e-9)


def test_variables_that_nothing_determines():
    cone = sj.Product(L3, sj.Cone(nonneg=1), sj.Cone(free=1))

    def outputs(q):
        return (sj.solve(sj.Affine(np.diag([1.0, 1, 1, 0, 0]), q, psd=True), cone).x,) * 2

    slope, x = map(np.asarray, jit(jacrev(outputs, has_aux=True))(np.r_[QB, 0, 0]))
    close(x[:3], XB, 1e-9)
    close(slope[:3, :3], JB, 1e-9)
    assert x[3] >= 0 and np.all(np.isfinite(x)) and np.all(np.isfinite(slope))


@pytest.mark.parametrize(("dtype", "tols"), [("f8", (1e-8, 1e-7, 1e-5)), ("f4", (1e-3,) * 3)])
def test_a_point_held_by_four_contacts(dtype, tols):
    """The four reactions are not unique but their sum is: it is that of a single contact.

    θ is the friction, the mass and the velocity. The lanes slide, stick and lift off, and start
    from different shares of the load.
    """

    def single(theta):
        friction, mass, normal, *tangent = theta
        speed = np.linalg.norm(tangent)
        if normal > 0 or speed < -friction * normal:
            return -mass * theta[2:] * (normal < 0)
        push = mass * (friction * speed - normal) / (1 + friction**2)
        return push * np.r_[1, -friction * np.array(tangent) / speed]

    def total(theta, x0):
        H = jnp.tile(jnp.diag(jnp.stack([1, theta[0], theta[0]])), 4)
        sol = sj.solve(sj.Affine(H.T @ H / theta[1], H.T @ theta[2:]), sj.Cone([3] * 4), x0)
        return H @ sol.x, sol

    thetas = np.array([[0.5, 2, -1, 3, 4]] * 2 + [[0.5, 2, -1, 0.1, 0.2], [0.5, 2, 3, 1, 1]])
    starts = np.outer([0, 1, 1, 1], np.kron([1, 2, 3, 4], [1, -0.6, -0.8]))
    run = jit(vmap(two_orders(total)))
    *results, sol = jax.tree.map(np.asarray, run(thetas.astype(dtype), starts.astype(dtype)))
    assert sol.success.all() and np.abs(sol.x[0] - sol.x[1]).max() > 0.1
    for lane, theta in enumerate(thetas):
        for result, expected, tol in zip(
            results, two_differences(single, theta), tols, strict=True
        ):
            close(result[lane], expected, tol)


@pytest.mark.parametrize("psd", [False, True])
def test_low_rank_and_ill_conditioned_matrices(psd):
    """With M = BBᵀ and q = −Bc, Bᵀx is the projection of c on the cone BᵀK, whatever x is.

    Each c lies inside that cone, so Bᵀx = c. A lane's derivative is I only if true zeros among
    the singular values are dropped and small ones are kept.
    """
    cone, rng = sj.Cone([3, 3], free=2), np.random.default_rng(0)
    inside = np.array([0.3, -0.2, 2, 0.1, 0.2, 2, -0.3, 0.1])
    spectra = [[1] * r + [0] * (8 - r) for r in (1, 2, 5, 7, 8)] + [np.logspace(0, -3, 8)]
    factors = np.stack([np.linalg.qr(rng.normal(size=(8, 8)))[0] * s for s in spectra])

    def image(c, B):
        return B.T @ sj.solve(sj.Affine(B @ B.T, -B @ c, psd=psd), cone, inside + 0.1).x

    slopes = jit(vmap(jacrev(image)))(inside @ factors, factors)
    close(slopes, np.stack([np.diag(np.sign(s)) for s in spectra]), 1e-7)


def test_bounds():
    """x₀…x₅ are at a lower bound, at an upper, between, fixed from each side, and unbounded."""
    rng = np.random.default_rng(0)
    M = 3 * np.eye(9) + rng.uniform(-0.5, 0.5, (9, 9))
    x = np.array([-1, 2, 0.5, 1, 1, -3, 1, 0.6, 0.8])
    y = np.array([1, -1, 0, 1, -1, 0, 1, -0.6, -0.8])
    below, above = np.array([0, np.inf, 1, 0, 0, np.inf]), np.array([np.inf, 0, 1, 0, 0, np.inf])
    shift = rng.normal(size=(6, 2))

    def F(v):
        return M @ (v - x) + 0.1 * (v**3 - x**3) + y

    def bounds(theta):
        centre = x[:6] + shift @ theta + (shift @ theta) ** 2
        return centre - below, centre + above

    def outputs(theta):
        sol = sj.solve(F, sj.Product(sj.Box(*bounds(theta)), L3))
        return jnp.r_[sol.x, sol.y], sol

    def expected(theta):
        def natural(v):
            z = v - F(v)
            return v - np.r_[np.clip(z[:6], *bounds(theta)), project(L3, z[6:])]

        v = root(natural, x)
        return np.r_[v, F(v)]

    *results, sol = jit(two_orders(outputs))(np.zeros(2))
    assert not sol.degenerate
    wanted = two_differences(expected, np.zeros(2))
    for result, value, tol in zip(results, wanted, (1e-8, 1e-7, 1e-5), strict=True):
        close(result, value, tol)


@pytest.mark.parametrize("mode", [jacfwd, jacrev])
def test_variables_that_rest_at_a_cusp_of_F(mode):
    """√x₀ and ‖x₂..₄‖ have no slope where those variables rest, and both enter x₁'s equation."""

    def outputs(a):
        def F(x):
            cusps = jnp.sqrt(x[0]) + jnp.linalg.norm(x[2:])
            return x + jnp.stack([a, cusps - a**2, a, 0, 0]) + jnp.zeros(5).at[0].set(cusps)

        sol = sj.solve(F, sj.Cone([3], nonneg=2), np.array([0, 4.0, 0, 0, 0]))
        return jnp.r_[sol.x, sol.y]

    close(jit(mode(outputs))(2.0), [0, 4, 0, 0, 0, 1, 0, 1, 0, 0], 1e-7)


@pytest.mark.parametrize(
    ("dtype", "least", "tol"), [(np.float64, 0.25, 1e-9), (np.float32, 0.45, 1e-4)]
)
def test_a_sharp_cusp_hides_no_other_variable(dtype, least, tol):
    def x1(a, power):
        def F(x):
            return jnp.stack([1 + x[0], x[1] - a + a * x[0] ** power])

        return sj.solve(F, sj.Cone(nonneg=2), np.ones(2, dtype)).x[1]

    slope = jit(jax.grad(x1))
    close([slope(dtype(2), dtype(power)) for power in (least, 0.5, 1)], np.ones(3), tol)


def test_a_huge_column_of_a_variable_at_its_bound():
    def x1(theta):  # x₀ stays at its bound l, so x₁ = a − 10⁷·l
        F = sj.Affine(np.array([[1, 0], [1e7, 1]]), jnp.stack([1, -theta[0]]))
        return sj.solve(F, sj.Box(jnp.stack([theta[1], -np.inf]), np.inf)).x[1]

    np.testing.assert_allclose(jit(jax.grad(x1))(np.array([2.0, 0])), [1, -1e7], rtol=1e-9)
