"""CVXPY's exponential, power and semidefinite cones, and its geometric programs."""

import pickle

import jax
import numpy as np
import pytest
from tools import close

import sppa_jax as sj

cp = pytest.importorskip("cvxpy")
layer_models = pytest.importorskip("layer_models")


def softmax(n, **options):
    model = layer_models.softmax(np.random.default_rng(0), 1, n)
    return sj.cvxpy.Layer(model.problem, model.parameters, [model.variable], **options)


def test_softmax_in_float32():
    layer, v = softmax(3), np.float32([2, 1, -0.4])
    right = np.exp(v) / np.exp(v).sum()
    close(layer(v)[0], right, 1e-6)
    close(jax.jacrev(lambda v: layer(v)[0])(v), np.diag(right) - np.outer(right, right), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("linear", ["auto", "dense"])  # with the kernels, and without
def test_slopes_of_entries_like_exp_of_minus_30(linear):
    layer = softmax(5, solver=sj.InteriorPoint(linear=linear))
    for least in (30, 500, 5000):
        v = np.array([0, -1, -least / 2, -least, 0.5])
        x = np.exp(v) / np.exp(v).sum()
        found, right = jax.jacfwd(lambda v: layer(v)[0])(v), np.diag(x) - np.outer(x, x)
        np.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-12 * (least > 30))


def test_the_least_correlation_and_its_dual():
    X = cp.Variable((3, 3), symmetric=True)
    given = [X >> 0, cp.diag(X) == 1, X[0, 1] == 0.6, X[1, 2] == 0.28]
    problem = cp.Problem(cp.Minimize(X[0, 2]), given)
    close(problem.solve(solver=sj.cvxpy.Solver()), 0.6 * 0.28 - 0.8 * 0.96, 1e-10)
    Z = given[0].dual_value
    close([np.linalg.eigvalsh(Z)[0], np.sum(Z * X.value), Z[0, 2]], [0, 0, 0.5], 1e-9)


def test_a_power_cone():
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(z), [cp.PowCone3D(x, y, z, 0.3), 2 * x + y <= 10])
    close(problem.solve(solver=sj.cvxpy.Solver()), 1.5**0.3 * 7**0.7, 1e-12)
    close([x.value, y.value], [1.5, 7], 1e-10)


@pytest.mark.slow
def test_the_objective_has_a_value_where_an_entropy_ends():
    x = cp.Variable(4)
    scores = np.array([0, -300, -900, -2000])
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    close(problem.solve(solver=sj.cvxpy.Solver()), 0, 1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # beside our tight tolerances
@pytest.mark.parametrize("build", layer_models.CONE_MODELS, ids=lambda build: build.__name__)
def test_everyday_layers(build):
    rng = np.random.default_rng(0)
    problem, parameters, x, values, gp = build(rng, 4)
    layer = sj.cvxpy.Layer(problem, parameters, [x], gp=gp)
    moves = [own * rng.normal(size=own.shape) for own in values]
    found, slope = jax.jvp(lambda *values: layer(*values)[0], values, moves)
    ahead, behind = (
        layer(*map(np.add, values, (h * own for own in moves)))[0] for h in (1e-6, -1e-6)
    )
    close(slope, (ahead - behind) / 2e-6, 1e-7)
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value[0]
    problem.solve("CLARABEL", gp=gp, **dict.fromkeys(["tol_gap_abs", "tol_gap_rel"], 1e-12))
    close(found[0], x.value, 1e-5)


@pytest.mark.slow
def test_a_geometric_program_with_a_parameter_as_factor_and_exponent():
    """The least a·x + x^−a is at x = 1, with the value a + 1. The bound x ≥ b may hold it."""
    x, (a, b) = cp.Variable(pos=True), (cp.Parameter(pos=True) for _ in "ab")
    problem = cp.Problem(cp.Minimize(a * x + (1 / x) ** a), [x >= b])
    layer = pickle.loads(pickle.dumps(sj.cvxpy.Layer(problem, [a, b], [x], gp=True)))

    def total(a, b):
        found = layer.solve(a, b)
        return found.objective[:2].sum() + found.x[0][:2].sum(), found

    with pytest.warns(sj.SolveWarning):
        slopes, found = jax.grad(total, (0, 1), has_aux=True)(3.0, np.array([0.5, 2, 0]))
    assert found.success.tolist() == [True, True, False]
    close(found.x[0][:2], [1, 2], 1e-10)
    close(found.objective[:2], [4, 6.125], 1e-10)
    close(found.duals[0][:2], [0, (6 - 3 / 8) / 6.125], 1e-9)  # in logarithms, as CVXPY's
    close(slopes[0], 1 + 2 - np.log(2) / 8, 1e-9)
    close(slopes[1], [0, 1 + 3 - 3 / 16, 0], 1e-9)


def test_gp_is_asked_for_or_refused_by_name():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    with pytest.raises(ValueError, match="pass gp=True"):
        sj.cvxpy.Layer(cp.Problem(cp.Minimize(x * y + 1 / x + 1 / y)), [], [x])
    with pytest.raises(ValueError, match="not DGP"):
        sj.cvxpy.Layer(cp.Problem(cp.Minimize(x - y)), [], [x], gp=True)
