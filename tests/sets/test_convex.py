"""`ConvexSet`, and what each kind of set tells the judge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import jit
from tools import QB, XB, attached, close, differences, root

import sppa_jax as sj


def onto_ball(z, radius=1.0, xp=jnp):
    return z * radius / xp.sqrt(xp.maximum(z @ z, radius**2))


def onto_simplex(z):
    sums = (jnp.cumsum(jnp.sort(z)[::-1]) - 1) / jnp.arange(1, len(z) + 1, dtype=z.dtype)
    return jnp.maximum(z - sums.max(), 0)


BALL = sj.ConvexSet(onto_ball, 3)
MIXED = sj.Product(sj.Box([0.0], [1.0]), BALL, sj.Cone([3]))


def test_a_product_projects_and_differentiates_each_part():
    z, geometry = np.r_[2, 0, 3, 4, -QB], MIXED._geometry(float)
    close(MIXED.project(z), np.r_[1, 0, 0.6, 0.8, XB], 1e-15)
    D, E = jit(lambda z: geometry.derivative(z, 0 * z))(z)
    close(D.dense(), differences(jit(lambda z: MIXED.project(z)), z), 1e-9)
    close(D.matmul(np.eye(7)) + E.dense(), np.eye(7), 1e-15)
    close(D.map(jnp.multiply, E).mv(z), D.dense() @ E.dense() @ z, 1e-14)


@pytest.mark.parametrize(
    ("cone", "x", "y", "error"),
    [
        (sj.Box([0.0], [1.0]), [1], [-5], 0),
        (sj.Box([0.0], [1.0]), [1], [0.2], 0.1),
        (sj.Box([0.0], [1.0]), [0.5], [-0.2], 0.1),
        (sj.Box([1.0], [1.0]), [1], [7], 0),
        (sj.Cone([1]), [0], [-0.2], 0.1),
        (sj.Cone([3]), [5, 3, 4], [10, -6, -8], 0),
        (sj.Cone([3]), [5, 3, 4], [-1, 0.6, 0.8], 0.5),
        (sj.Cone([3]), [6, 3, 4], [1, -0.6, -0.8], 0.5),
        (sj.Cone([3]), [0, 0, 0], [2, 1, 1], 0),
        (sj.Cone([3]), [0, 0, 0], [1, 1.4, 0], 0.1),
        (BALL, [0, 0.6, 0.8], [0, -3, -4], 0),
        (BALL, [0, 0.3, 0.4], [0.2, 0, 0], 0.1),
    ],
)
def test_backward_errors(cone, x, y, error):
    x, y = np.array([x, y], float)
    found = jit(lambda: cone._geometry(float).backward_error(x, y, np.full(len(x), 2.0), x))()
    close(found.max(), error, 1e-15)


@pytest.mark.slow
def test_a_ball_among_other_sets_with_derivatives_in_its_radius():
    rng = np.random.default_rng(0)
    M, q = np.eye(7) + 0.2 * rng.normal(size=(7, 7)), -np.r_[2, 1, 3, 4, -QB]

    def x(theta):
        ball = sj.ConvexSet(lambda z: onto_ball(z, theta[0]), 3)
        found = sj.solve(sj.Affine(M, theta[1] * q), sj.Product(MIXED.sets[0], ball, MIXED.sets[2]))
        return found.x, found

    def reference(theta):
        def equation(x):
            z = x - M @ x - theta[1] * q
            nearest = np.array(MIXED.project(z))
            nearest[1:4] = onto_ball(z[1:4], theta[0], np)
            return x - nearest

        return root(equation, found.x)

    theta = np.array([1.5, 1.0])
    slopes, found = jit(jax.jacrev(x, has_aux=True))(theta)
    assert found.success and not found.degenerate and found.x_error < 1e-12
    close(found.x, reference(theta), 1e-12)
    close(slopes, differences(reference, theta), 1e-8)


@pytest.mark.parametrize(("dtype", "tol"), [("f8", 1e-12), ("f4", 1e-4)])
def test_a_batch_on_the_simplex(dtype, tol):
    rng, simplex = np.random.default_rng(0), sj.ConvexSet(onto_simplex, 5)
    B, q = (
        rng.normal(size=(200, 5, 5)),
        rng.normal(size=(200, 5)) * 10 ** rng.uniform(-2, 2, (200, 1)),
    )
    M = B @ B.mT / 5 + 0.1 * np.eye(5)
    F = sj.Affine(M.astype(dtype), q.astype(dtype), psd=True)
    found = jax.device_get(jit(lambda F: sj.solve_batch(F, simplex))(F))
    y = np.einsum("bij,bj->bi", M, found.x) + q
    assert found.success.all() and found.x.min() >= 0
    close(found.x.sum(1), 1, tol)
    # No vertex is better than x.
    close((np.sum(found.x * y, 1) - y.min(1)) / (1 + np.abs(y).max(1)), 0, tol)


def test_a_huge_resting_row_excuses_no_other():
    orthant = sj.ConvexSet(lambda z: jnp.maximum(z, 0), 3)
    run = jit(lambda d, q: sj.solve(sj.Affine(jnp.diag(d), q), orthant))
    assert not run(*np.float32([[1, 1, 0], [1e4, -1, -1]])).success
    close(run(*np.float32([[1, 1, 1e-4], [1e3, -1, -1e-4]])).x, [0, 1, 1], 1e-5)


@pytest.mark.slow
def test_a_projection_without_a_slope_at_zero_spoils_no_neighbour():
    def total(radius):
        ball = sj.ConvexSet(lambda z: z * jnp.minimum(1, radius / jnp.linalg.norm(z)), 3)
        return sj.solve_batch(
            sj.Affine(np.eye(3), np.array([[0, -3.0, -4], [0, 0, 0]])), ball
        ).x.sum()

    close(jit(jax.grad(total))(1.0), 1.4, 1e-10)


def above(z, floor=0.0):
    """The nearest symmetric matrix with no eigenvalue below `floor`."""
    values, V = jnp.linalg.eigh(z.reshape(3, 3))
    return (V * jnp.maximum(values, floor)[None] @ V.T).ravel()


@pytest.mark.parametrize(("dtype", "tol"), [("f8", 1e-6), ("f4", 3e-3)])
def test_slopes_at_a_repeated_eigenvalue(dtype, tol):
    """At (1, 1, −1) the projection is smooth, but `eigh` is not."""

    def nearest(C, floor):
        cone = sj.ConvexSet(lambda z: above(z, floor), 9)
        return attached(sj.Affine(np.eye(9, dtype=dtype), -C), cone, above(C, floor))[:9]

    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 3, 3)))[0]
    turns[0] = np.eye(3)  # whose zeros leave rows without terms
    C = (turns * np.array([1.0, 1, -1]) @ turns.mT).reshape(-1, 9).astype(dtype)
    slopes = jit(jax.vmap(jax.jacrev(nearest, (0, 1)), (0, None)))(C, np.zeros((), dtype))
    weights, identity = np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 0]]), np.eye(9)
    units = (identity.reshape(9, 3, 3) + identity.reshape(9, 3, 3).mT) / 2
    for U, in_C, in_floor in zip(turns, *slopes, strict=True):
        close(in_C, (U @ (weights * (U.T @ units @ U)) @ U.T).reshape(9, 9), tol)
        close(in_floor, np.outer(U[:, 2], U[:, 2]).ravel(), tol)


def test_a_projection_by_bisection_has_its_true_slope_and_no_second():
    def by_bisection(z):
        def halve(_, ends):
            middle = ends.mean()
            over = jnp.maximum(z - middle, 0).sum() > 1
            return jnp.where(over, ends.at[0].set(middle), ends.at[1].set(middle))

        return jnp.maximum(z - jax.lax.fori_loop(0, 70, halve, jnp.array([-10.0, 10]))[0], 0)

    def nearest(z):
        return attached(sj.Affine(np.eye(3), -z), sj.ConvexSet(by_bisection, 3), onto_simplex(z))[0]

    z = np.array([0.7, 0.5, -1])
    close(jit(jax.grad(nearest))(z), [0.5, -0.5, 0], 1e-7)
    assert not np.isfinite(jit(jax.hessian(nearest))(z)).any()


@pytest.mark.slow
def test_a_large_sparse_matrix_needs_no_host():
    cone, M = sj.Product(BALL, sj.Cone(nonneg=200)), sp.eye_array(203)
    found = jit(lambda q: sj.solve(sj.Affine(M, q), cone))(-np.r_[0, 3, 4, np.ones(200)])
    close(found.x, np.r_[0, 0.6, 0.8, np.ones(200)], 1e-12)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"grad_smoothing": 0.1}, "`grad_smoothing`"),
        *(({"solver": s()}, s.__name__) for s in (sj.Homotopy, sj.InteriorPoint, sj.SPPA, sj.SNFB)),
    ],
)
def test_what_needs_a_smoothing_refuses_by_name(options, name):
    with pytest.raises(TypeError, match=f"{name} needs a smoothed projection.*ConvexSet"):
        sj.solve(sj.Affine(np.eye(3), QB), BALL, **options)


def test_mistakes():
    with pytest.raises(TypeError, match="`project` must be a function"):
        sj.ConvexSet(3, onto_ball)
    with pytest.raises(ValueError, match=r"project\(x\)` has shape \(2,\).*size 3"):
        sj.ConvexSet(lambda z: z[1:], 3).project(QB)
