"""The models of benchmarks/equilibria.py, with default options, judged in NumPy."""

from functools import partial

import equilibria
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import jit
from scipy.optimize import brentq
from tools import close, differences

import sppa_jax as sj

slow = pytest.mark.slow


def from_starts(model, count=20):
    """The results from x0·exp(normal)."""
    rng = np.random.default_rng(0)
    run = jit(lambda x0: model._replace(x0=x0).solve())
    for _ in range(count):
        yield run(jax.tree.map(lambda a: a * np.exp(rng.normal(size=np.shape(a))), model.x0))


def check_slope(model, watch, tol, **options):
    """Solve, and compare a derivative in the first argument's scale with finite differences."""

    @jit
    @partial(jax.grad, has_aux=True)
    def run(t):
        args = model.args[0] * (1 + t), *model.args[1:]
        found = model._replace(args=args).solve(**options)
        return watch(found.x), found

    slope, found = run(np.float64(0))
    assert found.success
    expected = differences(lambda t: watch(run(t[0])[1].x), np.zeros(1), 1e-5)[0]
    assert abs(slope / expected - 1) < tol
    return found


@slow
def test_a_bearing():
    model = equilibria.bearing()
    found = check_slope(model, lambda x: x["offset"], 1e-6)
    assert model.residual(found.x) < 1e-9 and abs(found.x["offset"] - 1.1483) < 5e-5
    solved = [model.residual(found.x) for found in from_starts(model) if found.success]
    assert len(solved) >= 18 and max(solved) < 1e-9


def test_prices_from_starts_outside_their_bounds():
    """F fades as prices rise, so a small residual proves nothing: each markup must be right."""
    model = equilibria.brands(np.random.default_rng(0))
    (cost,) = model.args
    solved = [np.asarray(found.x) for found in from_starts(model) if found.success]
    assert len(solved) >= 18
    for price in solved:
        below, above = (model.F(np, price * (1 + h * np.eye(12)[0]), cost) for h in (-1e-6, 1e-6))
        assert model.residual(price) < 1e-12 and below[0] < 0 < above[0] and price.max() < 5


@slow
@pytest.mark.parametrize("shape", [(2, 3), (3, 3)])
def test_congested_grids(shape):
    rng = np.random.default_rng(0)
    models = [equilibria.road_grid(rng, *shape) for _ in range(50)]
    run = jit(lambda args: models[0]._replace(args=args).solve())
    for model in models:
        found = run(model.args)
        assert found.success
        assert model.residual(found.x) < 1e-9 * max(map(np.max, jax.tree.leaves(found.x)))


@pytest.fixture
def with_traffic(data_dir):
    if not (data_dir / "traffic").is_dir():
        pytest.skip("`sppa-jax fetch` does not bring the Sioux Falls tables")
    return data_dir


@slow
def test_sioux_falls_has_the_published_volumes_and_a_derivative(with_traffic):
    model, volumes = equilibria.sioux_falls(with_traffic)
    found = check_slope(model, lambda x: x["volume"][15], 1e-5, sparsity="auto")
    assert model.residual(found.x) < 1e-6
    close(found.x["volume"], volumes, 1e-8)


@slow
def test_sioux_falls_in_other_units(with_traffic):
    model, volumes = equilibria.sioux_falls(with_traffic, unit=1e4)
    found = model.solve(sparsity="auto", throw=True)
    close(found.x["volume"], volumes, 1e-8)


@slow
@pytest.mark.parametrize(
    ("model", "watch"),
    [(equilibria.oscillators, lambda x: x["p"].sum()), (partial(equilibria.membrane, 60), jnp.sum)],
    ids=["oscillators", "membrane"],
)
def test_large_sparse_models(model, watch):
    found = check_slope(model := model(), watch, 1e-5, sparsity="auto")
    assert model.residual(found.x) < 1e-12


@slow
@pytest.mark.parametrize("as_matrix", [True, False])
def test_a_mine_whose_rents_span_a_million(as_matrix):
    model = equilibria.mine()
    interest, stock = model.args

    def sales(log_rent):
        return 5 * np.maximum(0, 40 - np.exp(log_rent) * (1 + interest) ** np.arange(120))

    if as_matrix:
        zero, split = jax.flatten_util.ravel_pytree(model.x0)

        def F(x):
            return jax.flatten_util.ravel_pytree(model.F(jnp, split(x), *model.args))[0]

        mapping = sj.Affine(sp.csr_array(jax.jacfwd(F)(zero)), F(zero))
        found = split(sj.solve(mapping, sj.Cone(nonneg=360), throw=True).x)
    else:
        found = model.solve(throw=True).x
    close(found["sold"], sales(brentq(lambda t: sales(t).sum() - stock, -60, 5, xtol=1e-14)), 1e-6)


@slow
def test_a_cold_entropic_assignment():
    cost, heat = np.array([[0.0, 7, 7], [8, 1, 0], [8, 0, 5]]), 0.1

    def F(x):
        price = cost + heat * jnp.log(x["plan"]) - x["row"][:, None] - x["column"][None]
        return {"plan": price, "row": x["plan"].sum(1) - 1, "column": x["plan"].sum(0) - 1}

    sets = {"plan": equilibria.POSITIVE, "row": equilibria.FREE, "column": equilibria.FREE}
    start = {"plan": np.full((3, 3), 1 / 3), "row": np.zeros(3), "column": np.zeros(3)}
    close(sj.solve(F, sets, start, throw=True).x["plan"], np.eye(3)[[0, 2, 1]], 1e-9)


def test_a_start_outside_the_set_is_put_inside():
    found = sj.solve(lambda x: jnp.sqrt(x - 1) - 2, sj.Box(1.0, 9.0), [-3.0, 20.0], history=True)
    close(found.x, 5, 1e-12)
    close(found.history[0], 2, 1e-12)


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jit], ids=["eager", "jit"])
def test_a_fallback_runs_only_after_a_failure(wrap):
    """Plain Newton steps stay in the local minimum where Billups's problem starts."""
    problem = sj.problems.classic("Billups")

    def both(x0):
        options = {"solver": sj.SNFB(), "tol": 1e-10, "max_steps": 500}
        first = jit(lambda x0: sj.solve(problem.F, problem.cone, x0, **options))(x0)
        return first, sj.solve(problem.F, problem.cone, x0, fallback=sj.Homotopy(), **options)

    run = wrap(both)
    first, second = run(np.asarray(problem.x0))
    assert not first.success and second.success and second.steps > first.steps
    assert "fallback=Homotopy()" in first.explain()
    close(second.x, 1 + 1.01**0.5, 1e-9)
    first, second = run(np.array([3.0]))
    assert first.success and second.steps == first.steps
