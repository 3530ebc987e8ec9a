"""Each parameter of a layer counts, or the problem is refused."""

import jax
import numpy as np
import pytest
from tools import close

import sppa_jax as sj

cp = pytest.importorskip("cvxpy")

from sppa_jax.cvxpy import _translate  # noqa: E402
from sppa_jax.cvxpy._values import fresh_value  # noqa: E402

with_and_without = pytest.mark.parametrize("has_value", [True, False])


@with_and_without
@pytest.mark.parametrize(
    "first",
    [lambda v: cp.sum(v[[0]]), lambda v: cp.cumsum(v)[0], lambda v: cp.maximum(v[0], 1)],
    ids=["list", "cumsum", "maximum"],
)
def test_a_frozen_matrix_is_refused_by_name(first, has_value):
    x, c = cp.Variable(2), cp.Parameter(2, name="c")
    Q = cp.Parameter((2, 2), PSD=True, name="Q", value=np.eye(2) if has_value else None)
    cost = first(cp.hstack([cp.quad_form(x, Q), cp.sum_squares(x)])) - c @ x
    with pytest.raises(ValueError, match=r"present value of \['Q'\].*sum_squares\(L @ x\)"):
        sj.cvxpy.Layer(cp.Problem(cp.Minimize(cost)), [c, Q], [x])
    assert c.value is None and (Q.value is not None) == has_value


@pytest.mark.slow
@with_and_without
def test_the_square_of_a_parameter_counts(has_value):
    x, p = cp.Variable(), cp.Parameter(value=1.0 if has_value else None)
    problem = cp.Problem(cp.Minimize(x**2 - 2 * p * x + p**2), [x <= 0])
    layer = sj.cvxpy.Layer(problem, [p], [x])
    close(jax.value_and_grad(lambda p: layer.solve(p).objective)(3.0), [9, 6], 1e-9)


@pytest.mark.slow
def test_a_term_counts_that_is_zero_at_most_values():
    x, p = cp.Variable(), cp.Parameter(value=0.0)
    layer = sj.cvxpy.Layer(cp.Problem(cp.Minimize((x - p) ** 2 + cp.pos(p - 50) ** 2)), [p], [x])
    close(layer.solve(53.0).objective, 9, 1e-7)


@pytest.mark.parametrize("cone", ["PowCone3D", "PowCone3DApprox"])
def test_the_exponent_of_a_cone_is_refused_by_name(cone):
    x, alpha = cp.Variable(3), cp.Parameter(name="alpha", value=0.25)
    rows = [getattr(cp, cone)(x[0], x[1], x[2], alpha), x[:2] <= np.array([1, 2])]
    for more in ([], [x[0] <= alpha]):
        problem = cp.Problem(cp.Maximize(x[2]), rows + more)
        with pytest.raises(ValueError, match=r"present value of \['alpha'\]"):
            sj.cvxpy.Layer(problem, [alpha], [x])
        with pytest.raises(ValueError, match=r"lacks \['alpha'\]"):
            sj.cvxpy.Layer(problem, [], [x])
    assert alpha.value == 0.25


def test_what_is_inside_a_perspective_is_refused_by_its_cause():
    x, s, p = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    with pytest.raises(ValueError, match="not DPP"):
        sj.cvxpy.Layer(cp.Problem(cp.Minimize(cp.perspective(cp.sum_squares(x - p), s))), [p], [x])


def test_data_that_differ_from_cvxpys_are_noticed(monkeypatch):
    x, A = cp.Variable(2), cp.Parameter((2, 2), name="A")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1)))
    columns = _translate._columns
    monkeypatch.setattr(_translate, "_columns", lambda *args: columns(*args)[:, [0, 2, 1, 3]])
    with pytest.raises(ValueError, match=r"\['A'\]"):
        sj.cvxpy.Layer(problem, [A], [x])


ATTRIBUTES = [
    {},
    *(
        {name: True}
        for name in ["nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD", "diag"]
    ),
    {"integer": True},
    {"boolean": True},
    {"sparsity": ([0, 2], [1, 2])},
    {"bounds": [5, 5.01]},
    {"bounds": [None, -1e3]},
    {"bounds": [np.arange(9.0).reshape(3, 3), None]},
    {"bounds": [-2, 3], "nonpos": True},
    {"bounds": [2, 7], "integer": True},
    {"bounds": [2, 3], "symmetric": True},
    {"PSD": True, "nonneg": True},
    {"diag": True, "nonpos": True},
]


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
@pytest.mark.parametrize("attributes", ATTRIBUTES, ids=lambda own: "-".join(own))
def test_fresh_values_have_the_attributes(attributes):
    X, p = cp.Variable((3, 3)), cp.Parameter((3, 3), **attributes)
    sj.cvxpy.Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - p))), [p], [X])
    assert p.value is None
    value = fresh_value(p, np.random.default_rng(1))
    assert value.any()
    for name, setting in attributes.items():  # CVXPY checks only one at a time
        cp.Parameter((3, 3), **{name: setting}).value = value


def test_the_problem_is_left_as_it_was():
    """Its solution is outside the domain of the root at any p below 1."""
    x, p = cp.Variable(), cp.Parameter(value=9.0)
    twice = cp.CallbackParam(lambda: 2 * p.value)
    problem = cp.Problem(cp.Minimize(cp.maximum(-cp.sqrt(p - x), -5) - x), [x <= twice])
    problem.solve("CLARABEL")

    def state():
        leaves = x.value, p.value, problem.constraints[0].dual_value
        return *leaves, problem.value, problem.status, problem._cache.param_prog

    before = state()
    sj.cvxpy.Layer(problem, [p, twice], [x])
    assert all(a is b for a, b in zip(before, state(), strict=True))
    p.value = 4.0
    assert twice.value == 8
    close(problem.solve("CLARABEL"), -4.25, 1e-6)
