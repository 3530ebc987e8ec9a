"""`minimize` and `nash` descend, and never stop at a saddle or a maximum."""

import jax
import jax.numpy as jnp
import nonconvex
import numpy as np
import pytest
import scipy.sparse as sp
from jax import jit, vmap
from tools import close

import sppa_jax as sj


def quartic(x, H, c, a):
    return x @ H @ x / 2 + c @ x + a @ x**4 / 4


def least(H, c, a, x0, lower=-np.inf, upper=np.inf, dtype="f4", **options):
    """Problems of two unknowns, which share one program."""
    H, c, a, x0, lower, upper = (np.asarray(v, dtype) for v in (H, c, a, x0, lower, upper))
    return sj.minimize(quartic, x0, args=(H, c, a), within=sj.Box(lower, upper), **options)


WELLS = -np.eye(2), [0, 0], [1, 1]


@pytest.mark.plain
@pytest.mark.newest
@pytest.mark.parametrize("x0", [[0.3, -0.2], [0, 0], [1, 0], [1e-9, -1e-20], [-30, 0.5]])
def test_a_double_well_from_any_start(x0):
    found = least(*WELLS, x0)
    assert found.success and found.unique
    close(np.abs(found.x), 1, 1e-6)
    assert np.all(found.x * np.where(np.abs(x0) > 0.1, x0, 0) >= 0)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_shallow_saddle_beside_a_stiff_and_distant_minimum(scale):
    found = least(np.diag([1e6, -1e-6]), [-1e9, 0], [0, 1e-6 / scale**2], [0, 0])
    assert found.success
    close(np.abs(found.x) / np.array([1e3, scale]), 1, 1e-5)


@pytest.mark.parametrize(
    ("H", "value"),
    [
        (-np.eye(2), -1),
        ([[0, 1], [1, 0]], 0),  # the origin is a minimum, though H is indefinite
        ([[1, 3], [3, -1]], -0.5),
        ([[1, -3], [-3, 1]], -2),
    ],
)
def test_a_bound_without_a_multiplier_holds_only_what_would_cross_it(H, value):
    found = least(H, [0, 0], [0, 0], [0, 0], 0, 1)
    assert found.success
    close(found.objective, value, 1e-6)


def test_a_small_objective_without_a_diagonal_leaves_its_saddle():
    found = least([[0, -1e-9], [-1e-9, 0]], [0, 0], [1e-9, 1e-9], [0, 0])
    assert found.success
    close(np.abs(found.x), 1, 1e-6)


def test_a_flat_minimum_passes():
    found = least(np.diag([0, 1]), [0, -1], [1, 0], [0, 0])
    assert found.success and found.x.tolist() == [0, 1]


def test_an_objective_without_a_minimum_fails_below_its_start():
    with pytest.warns(sj.SolveWarning):
        found = least(np.diag([1, -1]), [0, 0], [0, 0], [1, 0])
    assert not found.success and found.objective < -1e6 and np.isfinite(found.x).all()
    with pytest.warns(sj.SolveWarning, match="NONFINITE"):
        assert least(np.eye(2), [np.nan, 0], [0, 0], [1, 0]).steps < 600


def test_no_step_climbs_a_cliff_between_two_plateaus():
    found = sj.minimize(lambda x: 1e-5 * (x - 10) ** 2 + jnp.tanh(5 * (x - 5)), 0.0)
    assert found.success and 3 < found.x < 5 and found.objective < -0.9995


@pytest.mark.slow
@pytest.mark.parametrize("within", [sj.Cone([3]), sj.Cone(nonneg=3)])
def test_an_apex_passes_only_if_no_ray_from_it_goes_down(within):
    rng = np.random.default_rng(0)
    H = rng.normal(size=(100, 3, 3))
    H += H.mT + np.eye(3)[None]
    rays = np.asarray(vmap(within.project)(rng.normal(size=(5000, 3))))
    falls = np.einsum("ri,bij,rj->br", rays, H, rays).min(1) < -1e-2

    def run(H):
        return sj.minimize(lambda x: x @ H @ x + (x @ x) ** 2, np.zeros(3), within=within)

    found = jit(lambda H: jax.lax.map(run, H))(H)
    assert found.success.all() and 10 < falls.sum() < 90
    assert np.all(found.objective[falls] < 0)


@pytest.mark.slow
def test_the_objective_is_defined_at_a_success():
    """The gradient of a logarithm is finite below 0, and the start is not feasible."""
    rng = np.random.default_rng(0)
    M, x = rng.uniform(0.1, 1, (100, 2, 4)), 10 ** rng.uniform(-2, 1, (100, 4))

    def centre(M, x):
        plane = [(lambda v: M @ (v - x), sj.Box(0, 0))]
        return sj.minimize(lambda v: -jnp.log(v).sum(), np.ones(4), subject_to=plane)

    found = jit(lambda *data: jax.lax.map(lambda own: centre(*own), data))(M, x)
    assert found.success.all() and np.all(found.objective <= -np.log(x).sum(1))


@pytest.mark.slow
def test_a_budget_counts_all_rounds_and_keeps_what_they_gained():
    start = quartic(np.full(2, 0.1), *map(np.array, WELLS))
    with pytest.warns(sj.SolveWarning, match="MAX_STEPS"):
        found = least(*WELLS, [0.1, 0.1], max_steps=6, history=True)
    assert found.steps == 6 and found.objective < start and np.isfinite(found.history).all()
    close(found.conditions.y["variables"], found.x**3 - found.x, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_manifold_of_minima_passes(dtype):
    def ring(x):
        return (x[0] ** 2 + x[1] ** 2 - 2) ** 2 * (1 + x[2] ** 2)

    starts = np.r_[np.random.default_rng(0).normal(size=(60, 3)), np.eye(3), np.zeros((1, 3))]
    found = jit(vmap(lambda x0: sj.minimize(ring, x0)))(starts.astype(dtype))
    assert found.success.all()
    close(np.hypot(*found.x.T[:2]), 2**0.5, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["an equation", "a cone", "a projection"])
def test_the_least_eigenvector_from_each_of_the_others(way):
    """Each eigenvector is stationary on the sphere, and only the curvature of that tells."""
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    A = U * np.array([[-3.0, -2.99, -2, -1]]) @ U.T
    sphere = {
        "an equation": {"subject_to": [(lambda x, t: x @ x, sj.Box(1, 1))]},
        "a cone": {"subject_to": [(lambda x, t: jnp.r_[1, x], sj.Cone([5]))]},
        "a projection": {"within": sj.ConvexSet(lambda z: z / jnp.maximum(z @ z, 1) ** 0.5, 4)},
    }[way]

    def value(t, x0):
        found = sj.minimize(lambda x, t: t * x @ A @ x, x0, args=(t,), **sphere)
        return found.objective, found

    slopes, found = jit(vmap(jax.grad(value, has_aux=True), (None, 0)))(1.0, U.T)
    assert found.success.all()
    close(np.abs(found.x @ U[:, 0]), 1, 1e-9)
    close(slopes, -3, 1e-9)


@pytest.mark.slow
def test_a_hessian_whose_diagonal_cancels_to_rounding():
    """At the start, a maximum on the circle, 2a − 2λ is zero but for rounding."""

    def run(a, radius):
        circle = [(lambda x: x @ x, sj.Box(radius**2, radius**2))]
        start, box = jnp.array([0, -radius]), sj.Box(-2, 2)
        return sj.minimize(
            lambda x: x[0] ** 2 + a * x[1] ** 2, start, within=box, subject_to=circle
        )

    a, radius = np.random.default_rng(0).uniform([2, 0.5], [20, 1.9], (100, 2)).astype("f4").T
    found = jit(vmap(run))(a, radius)
    assert found.success.all()
    close(found.objective, radius**2, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "linear"), [(3000, "sparse"), (60, "krylov")])
def test_a_string_buckles_by_its_one_negative_mode(n, linear):
    """The Hessian at 0 has one negative eigenvalue, which is tiny beside its largest."""

    def energy(u):
        slopes = jnp.diff(jnp.pad(u, 1)) * (n + 1)
        return jnp.sum(slopes**2) / 2 + 20 * jnp.sum(u**4 / 4 - u**2 / 2)

    chain = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n))
    options = {"sparsity": chain if linear == "sparse" else None}
    found = sj.minimize(energy, np.zeros(n), solver=sj.ShiftedSPPA(linear=linear), **options)
    # The only stationary points are 0 and the two minima, since π² < 20 < 4π².
    assert found.success and np.abs(found.x[n // 2]) > 0.7 and found.objective < 0


@pytest.mark.slow
def test_a_column_buckles_by_a_mode_below_the_shift_of_a_sparse_step():
    n = 400

    def energy(u):
        u = jnp.pad(u, 1)
        bending, slopes = jnp.diff(u, 2) * (n + 1) ** 2, jnp.diff(u) * (n + 1)
        return jnp.sum(bending**2) + jnp.sum(slopes**4) - 2 * np.pi**2 * jnp.sum(slopes**2)

    found = sj.minimize(energy, np.zeros(n), sparsity="auto")
    assert found.success and found.objective < -n


@pytest.mark.slow
def test_a_sparse_constraint_removes_the_negative_mode_or_leaves_it():
    n = 250

    def run(H):
        pairs = [(lambda x: x[0] - x[1], sj.Box(0, 0))]
        f = lambda x: H @ x**2 + jnp.sum(x**4)  # noqa: E731
        return sj.minimize(f, np.zeros(n), subject_to=pairs, sparsity="auto")

    close(run(np.r_[-1, 2, np.ones(n - 2)]).x, 0, 0)
    close(np.abs(run(np.r_[-3, 2, np.ones(n - 2)]).x), np.r_[0.5, 0.5, np.zeros(n - 2)], 1e-12)


def test_each_player_is_at_a_minimum_of_their_own_cost():
    costs = {
        "a": lambda x, sign: (x["a"] ** 2 - 1) ** 2 * sign,
        "b": lambda x, sign: (x["b"] - 9 * x["a"]) ** 2,
    }
    found = sj.nash(costs, {"a": 0.0, "b": 0.0}, args=(1.0,))
    assert found.success
    close(np.abs([found.x["a"], found.x["b"]]), [1, 9], 1e-12)


@pytest.mark.slow
def test_players_leave_a_point_that_only_one_of_them_dislikes():
    costs = {
        "a": lambda x: x["a"] * (0.45 * x["a"] - 1.1 * x["b"] - 0.2),
        "b": lambda x: x["b"] * (0.1 - 0.5 * x["b"] - 9 * x["a"]),
    }
    found = sj.nash(costs, {"a": 0.0, "b": 0.0}, within=sj.Box(-1, 1))
    assert found.success and found.x["a"] == found.x["b"] and abs(found.x["a"]) == 1


@pytest.mark.slow
def test_a_game_without_an_equilibrium_fails():
    """One player would match the other, who would flee to an end."""
    costs = {"a": lambda x: (x["a"] - x["b"]) ** 2, "b": lambda x: -((x["a"] - x["b"]) ** 2)}
    with pytest.warns(sj.SolveWarning):
        assert not sj.nash(costs, {"a": 0.3, "b": 0.6}, within=sj.Box(0, 1), max_steps=200).success


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("coupled double wells", "f4"),
        ("valley on a sphere", "f8"),
        ("wells, three constraints", "f4"),
    ],
)
def test_random_nonconvex_problems(name, dtype):
    family, data = nonconvex.FAMILIES[name], nonconvex.draw(100, dtype, seed=1)
    x, success, _ = jax.device_get(nonconvex.ours(family)(data))
    evaluate = nonconvex.derivatives(family)
    minima, false, above = nonconvex.tally(family, evaluate, data, x, success, 1e-3)
    assert minima >= 98 and false == above == 0
