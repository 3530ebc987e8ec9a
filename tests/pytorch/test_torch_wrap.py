"""`sppa_jax.torch.wrap`, on plain functions and on models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tools import QB, close, solution

import sppa_jax as sj

torch = pytest.importorskip("torch")

L3 = sj.Cone([3])


def leaf(value):
    return torch.tensor(np.array(value), requires_grad=True)


def check_two_orders(fn, *inputs):
    assert torch.autograd.gradcheck(fn, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(fn, inputs)


def test_pytrees_keywords_and_other_values_pass_through():
    @sj.torch.wrap
    def fn(data, *, power):
        return {"y": data["a"] ** power * data["b"], "top": jnp.argmax(data["a"]), "power": power}

    a = leaf([1.0, 3.0])
    result = fn({"a": a, "b": np.array([0.1, 0.2])}, power=2)
    assert result["top"] == 1 and result["power"] == 2
    result["y"].sum().backward()
    close(a.grad, [0.2, 1.2], 1e-15)


def test_a_result_never_shares_memory_with_an_input_or_another_result():
    x = torch.zeros(64)
    one, other = sj.torch.wrap(lambda x: (x, x))(x)
    one += 1
    assert not x.any() and not other.any()


def test_an_input_is_not_copied():
    from sppa_jax.torch._tensors import to_jax, to_torch

    for x in torch.zeros(64, 3), torch.zeros(64, 3, dtype=torch.bfloat16):
        assert to_torch(jax.device_put(to_jax(x))).data_ptr() == x.data_ptr()


def test_complex_gradients_follow_pytorch():
    check_two_orders(sj.torch.wrap(lambda z: jnp.sin(z) * jnp.abs(z)), leaf([1 + 2j, 0.3 - 1j]))


def test_a_nonlinear_F():
    def F(x, c, q):
        return x + c * x**3 + q

    fn = sj.torch.wrap(lambda c, q: sj.solve(F, L3, args=(c, q)).x)
    x = fn(leaf(0.1), leaf(QB)).detach()
    close(x, solution(lambda x: F(x, 0.1, QB), L3, x.numpy())[:3], 1e-12)
    check_two_orders(fn, leaf(0.1), leaf(QB))


def test_a_contact_step():
    @sj.torch.wrap
    def step(W, v, friction):
        return sj.contact.solve_coulomb(W, v, friction).y

    inputs = leaf(np.eye(3)), leaf([-1.0, 3, 4]), leaf(0.5)
    close(step(*inputs).detach(), [0, 2.7, 3.6], 1e-12)
    check_two_orders(step, *inputs)


def test_the_solves_of_a_scan_are_not_repeated_in_backward(capfd):
    @sj.torch.wrap
    def roll(x):
        def step(x, _):
            return sj.solve(sj.Affine(2 * jnp.eye(2), -x), sj.Cone(nonneg=2), verbose=True).x, None

        return jax.lax.scan(step, x, length=3)[0]

    x = leaf([1.0, -1.0])
    end = roll(x)
    jax.effects_barrier()
    assert capfd.readouterr().out
    end.sum().backward()
    jax.effects_barrier()
    assert not capfd.readouterr().out
    close(x.grad, [1 / 8, 0], 1e-13)


def test_the_lines_for_a_user_of_qpth():
    @sj.torch.wrap
    @jax.vmap
    def qp(Q, p, G, h, A, b):
        rows, limits = jnp.vstack([A, G]), jnp.concatenate([b, h])
        return sj.conic.solve(Q, p, rows, limits, zero=len(b), nonneg=len(h))

    # The point of the simplex nearest to −p, with one active bound.
    data = np.eye(3), [-0.5, -0.3, 1], -np.eye(3), np.zeros(3), np.ones((1, 3)), [1.0]
    Q, p, *rest = (leaf([part]) for part in data)
    sol = qp(Q, p, *rest)
    sol.x[0, 0].backward()
    close(sol.x.detach(), [[0.6, 0.4, 0]], 1e-12)
    close(p.grad, [[-0.5, 0.5, 0]], 1e-10)
    with pytest.warns(sj.SolveWarning, match="INFEASIBLE"):
        qp(Q, p, *rest[:-1], -rest[-1])


def test_a_minimum_is_differentiable():
    @sj.torch.wrap
    def fn(a):
        return sj.minimize(lambda x: jnp.sum((x - a) ** 2), jnp.ones(2), within=sj.Cone(nonneg=2))

    a = leaf([2.0, -1.0])
    fn(a).x.sum().backward()
    close(a.grad, [1, 0], 1e-12)


def test_a_function_of_pytorch_is_refused():
    with pytest.raises(TypeError, match="JAX function"):
        sj.torch.wrap(torch.nn.Linear(2, 2))
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        sj.torch.wrap(lambda x: torch.sin(x))(torch.zeros(2))
    weight = leaf([1.0, 2.0])
    for fn in lambda x: x * weight, lambda x: x * jnp.asarray(weight):
        with torch.no_grad(), pytest.raises(TypeError, match="as an argument"):
            sj.torch.wrap(fn)(torch.zeros(2))


def test_equal_numbers_of_other_types_are_other_arguments():
    times, x = sj.torch.wrap(lambda x, factor: x * factor), torch.tensor([3])
    assert [times(x, factor).dtype for factor in (1, 1.0)] == [torch.int32, torch.float32]
