"""`minimize` and `nash`, against closed forms and published optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from scipy.optimize import linprog
from tools import JB, QB, XB, close

import sppa_jax as sj


def test_hock_schittkowski_71():
    def f(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    constraints = [(jnp.prod, sj.Box(25, np.inf)), (lambda x: x @ x, sj.Box(40, 40))]
    found = sj.minimize(f, [1, 5, 5, 1], within=sj.Box(1, 5), subject_to=constraints)
    close(found.x, [1, 4.74299963, 3.82114998, 1.37940829], 1e-8)
    close(found.objective, 17.0140173, 1e-8)
    close(np.array(found.multipliers), [0.55229366, -0.16146857], 1e-7)
    assert repr(found).startswith("Stationary(SOLVED") and not found.degenerate
    assert found.explain().startswith("SOLVED")


def test_a_multiplier_is_the_slope_of_the_objective_in_its_bound():
    def run(budget, prices):
        def loss(x, prices):
            return -jnp.log(x["food"]).sum() - 2 * jnp.log(x["rent"]), x["food"] @ prices

        def spent(x, prices):
            return x["food"] @ prices + x["rent"]

        found = sj.minimize(
            loss,
            {"food": np.ones(2), "rent": 1},
            args=(prices,),
            within=sj.Box(0, np.inf),
            subject_to=[(spent, sj.Box(-np.inf, budget))],
            has_aux=True,
        )
        return found.objective, found

    prices = np.array([2.0, 5])
    slopes, found = jit(jax.grad(run, (0, 1), has_aux=True))(12.0, prices)
    close(found.x["food"], 3 / prices, 1e-12)
    close(np.array([found.x["rent"], found.aux]), [6, 6], 1e-12)
    close(np.array([found.multipliers[0], slopes[0]]), -1 / 3, 1e-12)
    close(slopes[1], 1 / prices, 1e-12)


@pytest.mark.slow
def test_a_cone_constraint_in_a_batch():
    def nearest(q):
        cone = [(lambda x: 2 * x, sj.Cone([3]))]
        found = sj.minimize(lambda x: x @ x / 2 + q @ x, np.zeros(3), subject_to=cone)
        return found.x, found

    slopes, found = jit(jax.vmap(jax.jacfwd(nearest, has_aux=True)))(np.stack([QB, np.nan * QB]))
    close(found[0].x, XB, 1e-12)
    close(found[0].multipliers[0], (XB + QB) / 2, 1e-12)
    close(slopes, [JB, 0 * JB], 1e-10)
    assert found.success.tolist() == [True, False]


def test_an_unconstrained_pytree_keeps_its_dtype():
    def rosenbrock(x):
        return 100 * (x[1][0] - x[0][0] ** 2) ** 2 + (1 - x[0][0]) ** 2

    found = sj.minimize(rosenbrock, (np.float32([-1.2]), np.float32([1])))
    close(np.array(found.x), 1, 3e-4)  # eps times the condition number, 2,500
    assert found.x[0].dtype == np.float32 and found.multipliers == ()


def test_cournot_firms_share_a_cap():
    def run(cap, costs):
        def loss(name):
            return lambda x, costs: x[name] * (costs[name] - (10 - x["a"] - x["b"]))

        shared = [(lambda x, costs: x["a"] + x["b"], sj.Box(-np.inf, cap))]
        game, start = {name: loss(name) for name in "ab"}, {"a": 0.0, "b": 0.0}
        within = {"a": sj.Box(0, np.inf)}
        found = sj.nash(game, start, args=(costs,), within=within, subject_to=shared)
        return found.x["a"], found

    solve = jit(jax.grad(run, (0, 1), has_aux=True))
    # Each firm's output is 10 − the total − its cost + λ.
    for cap, a, b, price, slopes in [
        (9.0, 10 / 3, 7 / 3, 0, [0, -2 / 3]),
        (4.0, 2.5, 1.5, -2.5, [0.5, -0.5]),
    ]:
        (in_cap, in_costs), found = solve(cap, {"a": 1.0, "b": 2.0})
        close(np.array([found.x["a"], found.x["b"], *found.multipliers]), [a, b, price], 1e-12)
        close(found.objective["b"], b * (a + b - 8), 1e-12)
        close(np.array([in_cap, in_costs["a"]]), slopes, 1e-12)


def square(x):
    return jnp.sum(x**2)


@pytest.mark.slow
def test_linear_programs_whose_zeros_are_rounding_errors():
    def least(A, b, c):
        rows = [(lambda x: A @ x - b, sj.Box(0, np.inf)), (jnp.sum, sj.Box(10, 10))]
        return sj.minimize(lambda x: c @ x, np.ones(10), within=sj.Box(0, np.inf), subject_to=rows)

    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 5, 10)) * rng.choice([1, 1e-17], (60, 5, 10))
    b, c = A.sum(2) - rng.random((60, 5)), rng.normal(size=(60, 10)) * (rng.random((60, 10)) < 0.4)
    found = jit(jax.vmap(least))(A, b, c)
    peer = [linprog(c, -A, -b, np.ones((1, 10)), 10).fun for A, b, c in zip(A, b, c, strict=True)]
    assert found.success.all()
    close(found.objective, peer, 1e-8)


def test_a_constraint_may_return_a_list():
    disc = [(lambda x: [1.0, x[0], x[1]], sj.Cone([3]))]
    found = sj.minimize(lambda x: square(x - np.array([3, 4])), np.zeros(2), subject_to=disc)
    close(found.x, [0.6, 0.8], 1e-12)


UNIT = sj.Box(0, 1)
MISTAKES = [
    (lambda: sj.minimize(lambda x: x**2, np.ones(2)), r"`f` must return a scalar.*\(2,\)"),
    (lambda: sj.minimize(square, None), "cannot be None"),
    (lambda: sj.minimize(3, np.ones(2)), "must be a function"),
    (lambda: sj.minimize(square, np.ones(2), args=1.0), r"args=\(value,\)"),
    (lambda: sj.minimize(square, np.ones(2), bounds=1), "but got bounds"),
    (lambda: sj.minimize(square, np.ones(2), within=3), "`within` must be"),
    (lambda: sj.minimize(square, np.ones(2), within=sj.Cone([3])), r"`x0` has shape \(2,\)"),
    (lambda: sj.minimize(square, [1, 1], subject_to=(square, sj.Box(0, 1))), "must list pairs"),
    (lambda: sj.minimize(square, [1, 1], subject_to=[(square, 0)]), r"subject_to\[0\]\[1\]"),
    (lambda: sj.minimize(square, [1, 1], subject_to=[(jnp.exp, sj.Cone([3]))]), r"subject_to\[0\]"),
    (lambda: sj.minimize(square, [1, 1], subject_to=[(lambda x: x >= 1, UNIT)]), "comparison"),
    (lambda: sj.minimize(square, [1, 1], has_aux=True), "pair"),
    (lambda: sj.nash([square], {"a": 1.0}), "dict by player"),
    (lambda: sj.nash({"a": square}, {"b": 1.0}), r"players \['a'\]"),
    (lambda: sj.nash({"a": lambda x: x}, {"a": 1.0}), r"costs\['a'\]` must return a scalar"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES)
def test_mistake(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
