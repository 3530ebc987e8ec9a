"""`sppa_jax.torch.Layer` and `MonotoneLayer`."""

import copy
import io
import pickle

import numpy as np
import pytest
from tools import close, project

import sppa_jax as sj

torch = pytest.importorskip("torch")
cp = pytest.importorskip("cvxpy")

L3 = sj.Cone([3])
YS = [[3.0, -1, 4], [0.1, 0.2, 0.3]]
XS = [[0.6, 0, 0.8], [0.1, 0.2, 0.3]]


def leaf(value, dtype=torch.float64):
    return torch.tensor(np.array(value), dtype=dtype, requires_grad=True)


def copies(module):
    file = io.BytesIO()
    torch.save(module, file)
    file.seek(0)
    saved = torch.load(file, weights_only=False)
    return copy.deepcopy(module), pickle.loads(pickle.dumps(module)), saved


@pytest.fixture(scope="module")
def ball():
    x, y, radius = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.norm(x) <= radius, x >= 0])
    return sj.torch.Layer(problem, parameters=[y, radius], variables=[x])


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_a_cvxpy_layer_shares_a_value_among_a_batch(ball, dtype, tol):
    radius = leaf(1.0, dtype)
    (x,) = ball(leaf(YS, dtype), radius)
    x.sum().backward()
    assert x.dtype == radius.grad.dtype == dtype
    close(x.detach(), XS, tol)
    close(radius.grad, 1.4, tol)


def test_a_cvxpy_layers_derivatives_match_differences(ball):
    assert torch.autograd.gradcheck(ball, (leaf(YS), leaf(1.0)), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(ball, (leaf(YS), leaf(1.0)))


def test_a_cvxpy_layer_has_duals_statuses_and_warm_starts(ball):
    cold = ball.solve(leaf(YS), leaf(1.0))
    assert cold.success.all() and "SOLVED" in repr(cold)
    close(cold.duals[0].detach(), [8, 0], 1e-9)
    close(cold.objective.detach(), [17, 0], 1e-9)
    assert (ball.solve(leaf(YS), leaf(1.0), x0=cold).steps < cold.steps).all()


def test_a_failed_member_is_nan_and_has_no_gradient(ball):
    y = leaf(YS)
    with pytest.warns(sj.SolveWarning) as caught:
        (x,) = ball(y * torch.tensor([[np.inf], [1]]), leaf(1.0))
    assert x[0].isnan().all() and caught[0].filename == __file__
    x[1].sum().backward()
    close(y.grad[1], np.ones(3), 1e-9)
    with pytest.raises(RuntimeError, match="NONFINITE"):
        ball(y * np.inf, leaf(1.0), throw=True)


def test_wrong_values_are_named(ball):
    with pytest.raises((TypeError, ValueError), match="2"):
        ball(leaf(YS))
    with pytest.raises(ValueError, match="shape"):
        ball(leaf(YS).T, 1.0)
    with pytest.raises(ValueError, match="batch"):
        ball(leaf(YS), leaf([1.0, 2, 3]))


def test_a_cvxpy_layer_is_copied_and_saved(ball):
    assert not ball.state_dict()
    for other in copies(ball):
        close(other.to(torch.float64)(leaf(YS), leaf(1.0))[0].detach(), XS, 1e-10)


@pytest.fixture
def monotone():
    torch.manual_seed(0)
    return sj.torch.MonotoneLayer(2, L3)


def test_a_monotone_layer_solves_its_problem_in_either_precision(monotone):
    u = 5 * torch.randn(4, 2)
    for dtype, tol in (torch.float32, 1e-5), (torch.float64, 1e-13):
        x = monotone.to(dtype)(u.to(dtype)).detach()
        assert x.dtype == dtype
        factor, skew, weight, bias = monotone.state_dict().values()
        M = factor @ factor.T + skew - skew.T + 0.1 * torch.eye(3, dtype=dtype)
        z = x - (x @ M.T + u.to(dtype) @ weight.T + bias)
        close(x, [project(L3, row) for row in z.numpy()], tol)


def test_a_monotone_layers_derivatives_match_differences(monotone):
    names, weights = zip(*monotone.double().named_parameters(), strict=True)

    def call(u, *weights):
        return torch.func.functional_call(monotone, dict(zip(names, weights, strict=True)), u)

    inputs = (5 * torch.randn(4, 2)).double().requires_grad_(), *weights
    assert torch.autograd.gradcheck(call, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, inputs)


def test_a_monotone_layer_is_copied_and_saved(monotone):
    u, fresh = torch.randn(4, 2), sj.torch.MonotoneLayer(2, L3)
    assert not torch.equal(fresh(u), monotone(u))
    fresh.load_state_dict(monotone.state_dict())
    for other in (fresh, *copies(monotone)):
        assert torch.equal(other(u), monotone(u)) and other.cone == L3


def test_the_bounds_of_a_monotone_layer_are_constants():
    upper = torch.ones(2)
    layer = sj.torch.MonotoneLayer(2, sj.Box(0, upper))
    upper += 1
    close(layer.cone.upper, [1, 1], 0)
    with pytest.raises(TypeError, match="would be a constant"):
        sj.torch.MonotoneLayer(2, sj.Box(0, torch.nn.Parameter(upper)))


def test_a_network_learns_through_a_monotone_layer(monotone):
    model = torch.nn.Sequential(torch.nn.Linear(2, 2), monotone)
    u, optimiser = torch.randn(4, 2), torch.optim.Adam(model.parameters(), 0.02)
    target, losses = torch.cat([u.norm(dim=1, keepdim=True), u], dim=1), []
    for _ in range(200):
        optimiser.zero_grad()
        losses.append((model(u) - target).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.01 * losses[0]
