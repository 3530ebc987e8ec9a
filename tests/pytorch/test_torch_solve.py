"""`sppa_jax.torch.solve`, and through it what the bridge promises of every entry."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from tools import JB, QB, XB, close, compiling, project

import sppa_jax as sj

torch = pytest.importorskip("torch")

L3 = sj.Cone([3])
EYE = torch.eye(3, dtype=torch.float64)
SKEWED = EYE + 0.3 * torch.ones(3, 3).triu(1).double()


def leaf(value, dtype=torch.float64):
    return torch.tensor(np.asarray(value), dtype=dtype, requires_grad=True)


def offsets(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 3))


def projections(q):
    return np.apply_along_axis(lambda q: project(L3, -q), -1, np.asarray(q))


def x_of(q, M=EYE):
    return sj.torch.solve(M, q, L3).x


@pytest.fixture
def compiled(caplog):
    with compiling(caplog) as names:
        yield names


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-13), (torch.float32, 1e-5)])
def test_the_result_and_its_gradient_have_the_precision_of_the_tensors(dtype, tol):
    q = leaf(QB, dtype)
    sol = sj.torch.solve(np.eye(3), q, L3)
    sol.x[0].backward()
    assert sol.success and sol.status == sj.Status.SOLVED
    assert sol.x.dtype == sol.y.dtype == q.grad.dtype == dtype
    assert all(isinstance(field, torch.Tensor) for field in jax.tree.leaves(sol))
    assert not sol.residual.requires_grad
    close(sol.x.detach(), XB, tol)
    close(q.grad, JB[0], tol)
    assert "SOLVED" in repr(sol) and "SOLVED" in sol.explain()


def test_derivatives_of_two_orders_in_both_modes_match_differences():
    def both(M, q):
        sol = sj.torch.solve(M, q, L3)
        return sol.x, sol.y

    inputs = leaf(SKEWED), leaf(QB)
    assert torch.autograd.gradcheck(both, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(both, inputs, check_fwd_over_rev=True)


@pytest.mark.parametrize("outer", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("inner", ["jacfwd", "jacrev"])
def test_functional_hessians_match_those_of_the_closed_form(outer, inner):
    def closed(q):
        radius = q[1:].norm()
        return (radius - q[0]) / 2 * torch.cat([torch.ones(1), -q[1:] / radius])

    def hessian(f):
        return getattr(torch.func, outer)(getattr(torch.func, inner)(f))(torch.tensor(QB))

    close(hessian(x_of), hessian(closed), 1e-12)


def test_vmap_maps_values_gradients_and_whole_results():
    q = torch.tensor(offsets(5))
    close(torch.func.vmap(x_of, 1)(q.T), projections(q), 1e-13)
    sol = torch.func.vmap(lambda q: sj.torch.solve(EYE, q, L3))(q)
    assert sol.success.shape == (5,) and sol.success.all()
    gradients = torch.func.vmap(torch.func.grad(lambda q: x_of(q).square().sum()))(q)
    close(gradients, -2 * projections(q), 1e-12)


def test_leading_axes_broadcast():
    scales, q = leaf([[1.0], [2.0]]), offsets(4)
    sol = sj.torch.solve(scales[..., None, None] * EYE, torch.tensor(q), L3)
    assert sol.success.shape == (2, 4)
    close(sol.x.detach(), [projections(q), projections(q) / 2], 1e-13)
    sol.x.sum().backward()
    close(scales.grad, -projections(q).sum() / np.array([[1], [4]]), 1e-12)
    with pytest.raises(ValueError, match=r"must broadcast.*\(2,\).*\(4,\)"):
        sj.torch.solve(EYE.expand(2, 3, 3), torch.tensor(q), L3)
    with pytest.raises(ValueError, match=r"\(3, 1\).* is the batch"):
        x_of(torch.ones(3, 1))


def test_an_empty_batch_gives_empty_results():
    q = leaf(offsets(0))
    x_of(q).sum().backward()
    assert q.grad.shape == x_of(q).shape == (0, 3)


def test_views_and_expanded_tensors_work():
    base = leaf(np.stack([np.zeros(4), [0, *QB]], axis=1))
    x = x_of(base[1:, 1].expand(5, 3), SKEWED.T.triu().T)  # strided, and not aligned
    x.sum().backward()  # this gradient is expanded too
    close(x.detach(), np.tile(XB, (5, 1)), 1e-13)
    close(base.grad[1:, 1], 5 * JB.sum(axis=0), 1e-12)


def test_nothing_is_recorded_without_gradients():
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            x = x_of(leaf(QB))
        assert not x.requires_grad
        close(x, XB, 1e-13)


def test_a_change_in_place_raises_or_does_no_harm():
    q = leaf(QB)
    x = x_of(q)
    x.mul_(2)
    x[0].backward()
    close(q.grad, 2 * JB[0], 1e-13)
    x = x_of(q)
    with torch.no_grad():
        q.zero_()
    close(x.detach(), XB, 1e-13)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x[0].backward()


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # Dynamo reads it at each graph break
def test_under_compile_the_result_is_right():
    q = leaf(QB)
    torch.compile(lambda q: 2 * x_of(q + 0)[0], backend="aot_eager")(q).backward()
    close(q.grad, 2 * JB[0], 1e-13)


def test_backward_and_a_short_batch_compile_no_solver(compiled):
    def step(count):  # no other test has this budget, so none has compiled these programs
        q = leaf(offsets(count))
        x = sj.torch.solve(EYE, q, L3, max_steps=77).x
        forward = compiled()
        x.square().sum().backward()
        close(q.grad, -2 * projections(offsets(count)), 1e-12)
        return forward, compiled()

    forward, backward = step(12)
    assert {"_by_kernel", "_first_attempt"} & set(forward)
    assert backward == ["jaxpr_as_fun"]
    assert step(7) == step(1) == step(12) == ([], [])


def test_a_failed_member_warns_or_raises_and_touches_no_other():
    q = leaf([QB, [np.nan, 0, 0], QB, QB, QB])
    with pytest.warns(sj.SolveWarning, match="NONFINITE") as caught:
        sol = sj.torch.solve(EYE, q, L3)
    assert caught[0].filename == __file__
    assert sol.success.tolist() == [True, False, True, True, True]
    assert "Member 1" in sol.explain()
    sol.x[:, 0].sum().backward()
    close(q.grad[:2], [JB[0], np.zeros(3)], 1e-13)
    with pytest.raises(RuntimeError, match="NONFINITE"):
        sj.torch.solve(EYE, q, L3, throw=True)


def test_the_bounds_of_a_box_keep_their_digits_and_get_gradients():
    upper = leaf([0.1, 5.0, 0.3])
    x = sj.torch.solve(EYE, -torch.tensor([1.0, -1, 1]).double(), sj.Box([0.1 / 3] * 3, upper)).x
    x.sum().backward()
    close(x.detach(), [0.1, 0.1 / 3, 0.3], 1e-15)
    close(upper.grad, [1, 0, 1], 1e-14)


def test_a_box_holds_its_tensor_and_not_a_copy():
    q, upper = -torch.tensor([1.0, -1, 1]).double(), torch.full((3,), 0.5).double()

    def clipped(box):
        return sj.torch.solve(EYE, q, box).x

    box = sj.Box(0, upper)
    upper /= 2
    close(clipped(box), [0.25, 0, 0.25], 1e-15)
    slopes = torch.func.jacfwd(lambda upper: clipped(sj.Box(0, upper)))(upper)
    close(slopes, np.diag([1, 0, 1]), 1e-14)
    close(sj.solve(sj.Affine(EYE, q), box).x, [0.25, 0, 0.25], 1e-6)
    with pytest.raises(TypeError, match=r"requires a gradient.*sppa_jax\.torch"):
        sj.solve(sj.Affine(EYE, q), sj.Box(0, upper.requires_grad_()))


def test_arrays_alone_keep_their_precision():
    close(sj.torch.solve(np.eye(3), QB, L3).x, XB, 1e-13)


def test_a_new_tolerance_compiles_nothing(compiled):
    for tol in 1e-3, 1e-9:
        compiled()
        assert sj.torch.solve(EYE, leaf(QB), L3, tol=tol).residual < tol
    assert not compiled()
    with pytest.raises(ValueError, match="positive"):
        sj.torch.solve(EYE, leaf(QB), L3, tol=-1.0)


def test_a_sparse_matrix_is_taken_from_pytorch_or_scipy():
    diagonal = leaf(np.ones(3))
    M = torch.sparse_coo_tensor([[0, 1, 2]] * 2, diagonal, check_invariants=True)
    x_of(torch.tensor(QB), M)[0].backward()
    close(diagonal.grad, JB[0] * XB, 1e-12)
    close(x_of(torch.tensor(QB), sp.eye_array(3) / 3), 3 * XB, 1e-14)


def test_a_device_that_jax_lacks_is_named_with_the_fix():
    from sppa_jax.torch._tensors import jax_device

    with pytest.raises(RuntimeError, match=r"cuda:99.*sppa-jax\[cuda\]"):
        jax_device(torch.device("cuda:99"))
    with pytest.raises(ValueError, match=r"meta.*\.cpu\(\)"):
        x_of(torch.zeros(3, device="meta"), EYE.to("meta"))
    with pytest.raises(ValueError, match="share a device"):
        x_of(torch.zeros(3, device="meta"))
