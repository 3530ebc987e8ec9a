"""`cvxpy.Layer`, against closed forms, Clarabel and finite differences."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tools import close

import sppa_jax as sj

pytestmark = pytest.mark.slow

cp = pytest.importorskip("cvxpy")


@pytest.fixture(scope="module")
def ball():
    """The point nearest to y within a radius r of the origin."""
    x, y, r = cp.Variable(3), cp.Parameter(3, name="y"), cp.Parameter(nonneg=True, name="r")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.norm(x) <= r])
    return sj.cvxpy.Layer(problem, [y, r], [x])


def nearest(y, r):
    return y * jnp.minimum(1, r / jnp.linalg.norm(y))


Y = np.array([[3.0, 0, 4], [0.1, 0.2, 0.3], [-1, 2, 2], [0, 5, 0]])


def test_values_for_one_and_for_a_batch(ball):
    close(ball(Y[0], 2.0)[0], [1.2, 0, 1.6], 1e-12)
    found = ball.solve(Y, 2.0)
    close(found.x[0], jax.vmap(nearest, (0, None))(Y, 2.0), 1e-12)
    close(found.objective, [9, 0, 1, 9], 1e-12)
    close(found.duals[0], [6, 0, 2, 6], 1e-12)
    assert repr(found[0]).startswith("LayerSolution(SOLVED")
    assert ball(Y.astype(np.float32), 2.0)[0].dtype == np.float32


def test_every_mode_of_derivative(ball):
    def derivatives(f, y, r):
        def cubes(y, r):
            return jnp.sum(f(y, r) ** 3)

        return jax.jacfwd(f, (0, 1))(y, r), jax.jacrev(f)(y, r), jax.hessian(cubes)(y, r)

    got = jax.jit(lambda y, r: derivatives(lambda *v: ball(*v)[0], y, r))(Y[2], 2.0)
    jax.tree.map(lambda a, b: close(a, b, 1e-9), got, derivatives(nearest, Y[2], 2.0))


def test_a_failed_member_is_alone_and_has_no_gradient(ball):
    def loss(y, r):
        found = ball.solve(y, r)
        return jnp.sum(jnp.where(found.success[:, None], found.x[0], 0)), found.status

    y, r = Y.copy(), np.array([2, 2, -1.0, 2])
    y[1, 0] = np.nan
    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(y, r)
    assert status.tolist() == [0, sj.Status.NONFINITE, sj.Status.NONCONVEX, 0]
    expected = jax.vmap(jax.grad(lambda y: nearest(y, 2).sum()))(Y)
    close(gradient, expected * np.array([1, 0, 0, 1])[:, None], 1e-10)


def test_a_call_gives_nan_for_a_failed_member_alone():
    """The members share a target, and the second has no feasible point."""
    x, y, least = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    X = cp.Variable((2, 2))
    rows = [cp.norm(x) <= 1, x[0] >= least, cp.vstack([x, -x]) == X]
    layer = sj.cvxpy.Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), rows), [y, least], [x, X])
    y, least = np.float32([3, 4]), np.float32([0, 2, -1])

    def loss(y, least):
        outputs = jax.vmap(layer, (None, 0))(y, least)
        return jnp.sum(outputs[0][:, 0] ** 2), outputs

    (value, outputs), (in_y, in_least) = jax.jit(jax.value_and_grad(loss, (0, 1), True))(y, least)
    assert np.isnan(value) and all(np.isnan(own[1]).all() for own in outputs)
    close(outputs[0][::2], [[0.6, 0.8]] * 2, 1e-6)
    close(outputs[1][::2], [[[0.6, 0.8], [-0.6, -0.8]]] * 2, 1e-6)
    close(in_y, 2 * 2 * 0.6 * np.array([0.64, -0.48]) / 5, 1e-5)
    close(in_least, 0, 1e-5)

    with pytest.warns(sj.SolveWarning, match="MAX_STEPS"):
        (x, X), found = layer(y, least[0], max_steps=2), layer.solve(y, least[0], max_steps=2)
    assert np.isnan(x).all() and np.isnan(X).all()
    assert found.status == sj.Status.MAX_STEPS and np.isfinite(found.x[0]).all()


def test_duals_that_cvxpy_mixes():
    """min Σ t with 2tu ≥ ‖X‖² in each column, where a complex equation fixes X."""
    t, X, u = cp.Variable(2), cp.Variable((2, 2)), cp.Parameter(2)
    rows = [cp.RSOC(t, u, X), X[0] + 1j * X[1] == np.array([3 + 4j, 1 - 2j])]
    layer = sj.cvxpy.Layer(cp.Problem(cp.Minimize(cp.sum(t)), rows), [u], [t])
    (of_t, of_u, of_X), of_equation = layer.solve(np.float32([1, 2])).duals
    close(np.stack([of_t, of_u, *of_X]), [[1, 1], [12.5, 0.625], [-3, -0.5], [-4, 1]], 1e-5)
    close(of_equation, [-3 - 4j, -0.5 + 1j], 1e-5)
    assert (of_u.dtype, of_equation.dtype) == (np.float32, np.complex64)


def test_a_result_is_a_start(ball):
    cold = ball.solve(Y, 2.0)
    warm = ball.solve(Y + 0.01, 2.0, x0=cold)
    close(warm.x[0], jax.vmap(nearest, (0, None))(Y + 0.01, 2.0), 1e-12)
    assert (warm.steps < cold.steps).all()


def test_copies_and_exports(ball):
    for other in (copy.deepcopy(ball), pickle.loads(pickle.dumps(ball))):
        assert eqx.tree_equal(other, ball)
        close(other(Y[0], 2.0)[0], [1.2, 0, 1.6], 1e-12)
    assert not jax.tree.leaves(ball)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 3"), float)
    data = jax.export.export(jax.jit(lambda y: ball.solve(y, 2.0)))(batch).serialize()
    close(jax.export.deserialize(data).call(Y).objective, [9, 0, 1, 9], 1e-12)


def structured():
    """Matrix, symmetric, signed and diagonal leaves, a parameter in P, and all kinds of duals."""
    X, S, d = cp.Variable((2, 3)), cp.Variable((2, 2), symmetric=True), cp.Variable(2, nonpos=True)
    Q, B = cp.Parameter((3, 3), PSD=True), cp.Parameter((2, 3))
    weight, D = cp.Parameter(nonneg=True), cp.Parameter((2, 2), diag=True)
    cost = cp.quad_form(X[0], Q) + weight * cp.sum_squares(X) + cp.sum_squares(S - D - X[:, :2])
    rows = [
        X <= B + 3,
        cp.sum(cp.multiply(B, X)) == -1,
        cp.SOC(2 + d, X, axis=1),
        S[0, 1] >= d[0] + 1,
    ]
    problem = cp.Problem(cp.Maximize(cp.sum(X) - cost - cp.sum_squares(d + 1.5) + B[0, 0]), rows)
    G = np.random.default_rng(0).normal(size=(5, 3))
    values = G[:3] @ G[:3].T, G[3:], np.array(0.7), np.diag([1.0, -2])
    return problem, [Q, B, weight, D], [X, S, d], values


def test_structured_leaves_and_duals_match_clarabel():
    problem, parameters, variables, values = structured()
    layer = sj.cvxpy.Layer(problem, parameters, variables)
    assert all(leaf.value is None for leaf in parameters + variables)
    assert all(row.dual_variables[0].value is None for row in problem.constraints)
    found = layer.solve(*values)
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    close(found.objective, problem.solve("CLARABEL", **tight), 1e-8)
    expected = tuple(v.value for v in variables), tuple(c.dual_value for c in problem.constraints)
    jax.tree.map(lambda a, b: close(a, b, 1e-4), (found.x, found.duals), expected)

    def loss(values):
        found = layer.solve(*values)
        return sum(
            jnp.sum(jnp.sin(a)) for a in jax.tree.leaves((found.x, found.duals, found.objective))
        )

    gradient, rng = jax.jit(jax.grad(loss))(values), np.random.default_rng(1)
    close(gradient[0], gradient[0].T, 1e-12)
    for i, value in enumerate(values):
        step = 1e-6 * rng.normal(size=value.shape)
        ahead, behind = ([*values[:i], value + k * step, *values[i + 1 :]] for k in (1, -1))
        close(1e6 * np.sum(gradient[i] * step), 1e6 * (loss(ahead) - loss(behind)) / 2, 1e-6)
    with pytest.warns(sj.SolveWarning, match="NONCONVEX"):
        layer(-values[0] - np.eye(3), *values[1:])


def test_no_constraints_and_statuses():
    x, y = cp.Variable(), cp.Parameter()
    close(sj.cvxpy.Layer(cp.Problem(cp.Minimize(x**2 + y * x)), [y], [x])(3.0)[0], -1.5, 1e-12)
    close(sj.cvxpy.Layer(cp.Problem(cp.Minimize(x**2 + x)), [], [x])()[0], -0.5, 1e-12)
    S, X = cp.Parameter((2, 2), sparsity=([0, 1], [1, 1])), cp.Variable((2, 2))
    copier = sj.cvxpy.Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - S))), [S], [X])
    close(copier([[0, 2], [0, 3]])[0], [[0, 2], [0, 3]], 1e-12)
    layer = sj.cvxpy.Layer(cp.Problem(cp.Maximize(x), [x <= y, x >= 0]), [y], [x])
    with pytest.warns(sj.SolveWarning):
        found = layer.solve(np.array([2, -1, np.inf]))
    assert found.status.tolist() == [0, sj.Status.INFEASIBLE, sj.Status.UNBOUNDED]
    assert found.objective.tolist() == [2, -np.inf, np.inf]
    assert "INFEASIBLE: members 1" in found.explain()


@pytest.mark.parametrize("distance", ["sum_squares", "norm"])
def test_a_huge_constant_in_the_objective_hides_no_constraint(distance):
    x, y = cp.Variable((3, 4)), cp.Parameter((3, 4))
    sets = [x[0] >= -1, x[0] <= 1, x[1] >= 0, cp.sum(x[1]) == 1, cp.norm(x[2]) <= 1]
    objective = getattr(cp, distance)(cp.vec(x - y, order="C"))
    layer = sj.cvxpy.Layer(cp.Problem(cp.Minimize(objective), sets), [y], [x])
    sizes = np.repeat([1e3, 1e5, 1e9, 1e11, 1e13, 1e15], 8)
    far = sizes[:, None, None] * np.random.default_rng(0).normal(size=(len(sizes), 3, 4))
    box, simplex, ball = far.swapaxes(0, 1)
    vertex = simplex == simplex.max(1, keepdims=True)
    right = np.stack([np.sign(box), vertex, ball / np.linalg.norm(ball, axis=1)[:, None]], 1)
    with pytest.warns(sj.SolveWarning):
        found = layer.solve(far)
    assert found.success[sizes < (1e6 if distance == "norm" else 1e12)].all()
    close(found.x[0][found.success], right[found.success], 1e-6)


def test_models_are_refused_by_name():
    x, a, b = cp.Variable(2), cp.Parameter(2, name="a"), cp.Parameter(name="b")
    fit, Q = cp.sum_squares(x - a), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    cases = [
        (b * a @ x, [], [a, b], "not DPP"),
        (cp.maximum(cp.quad_form(x, Q), 1), [], [Q], "not DPP.*quad_form"),
        (-fit, [], [a], "not DCP"),
        (fit, [x == cp.Variable(2, integer=True)], [a], "integer"),
        (fit + cp.abs(cp.Variable(complex=True)), [], [a], "complex"),
        (fit, [x >= b], [a], r"lacks \['b'\]"),
        (fit, [], [a, b], r"lists \['b'\], which"),
        (fit, [], [a, a], "twice"),
    ]
    for cost, rows, parameters, message in cases:
        with pytest.raises(ValueError, match=message):
            sj.cvxpy.Layer(cp.Problem(cp.Minimize(cost), rows), parameters, [x])


def test_values_are_refused_by_name(ball):
    with pytest.raises(TypeError, match=r"takes 2 values \(y, r\)"):
        ball(Y)
    with pytest.raises(ValueError, match=r"y \(value 0\) needs the shape \(3,\)"):
        ball(Y.T, 1.0)
    with pytest.raises(ValueError, match=r"one size.*4.*2"):
        ball(Y, np.ones(2))
    with pytest.raises(ValueError, match=r"r \(value 1\) is declared nonnegative"):
        ball(Y, -1.0)
    with pytest.raises(TypeError, match="solver_args"):
        ball(Y, 1.0, solver_args={})
