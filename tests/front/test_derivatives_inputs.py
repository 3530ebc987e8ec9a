"""What derivatives reach, what they leave out, and what they cost in memory and program size."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from tools import JB, QB, XB, close, equations, lowered

import sppa_jax as sj

pytestmark = pytest.mark.slow

L3 = sj.Cone([3])


def test_a_closure_without_jit():
    x, slope = jax.jvp(lambda a: sj.solve(lambda x: a * x + QB, L3).x, (2.0,), (1.0,))
    close(x, [1.5, 0.9, 1.2], 1e-9)
    close(slope, [-0.75, -0.45, -0.6], 1e-9)


def test_integer_inputs_and_outputs():
    def F(x, p, key, sign):
        return x + p["v"][p["idx"]] * jnp.where(sign, 1, -1) + 0 * jax.random.normal(key)

    def outputs(p):
        sol = sj.solve(F, L3, args=(p, jax.random.key(0), jnp.array(True)))
        return sol.x[0], (sol.x, sol.status, sol.steps)

    def both(p):
        tangent = {"v": jnp.array([1.0, 0, 0]), "idx": np.zeros(3, jax.dtypes.float0)}
        gradient, aux = jax.grad(outputs, has_aux=True, allow_int=True)(p)
        return gradient["v"], jax.jvp(outputs, (p,), (tangent,))[1][0], aux

    p = {"v": np.array([-4.0, -1, -3]), "idx": np.array([1, 2, 0])}
    gradient, tangent, (x, status, steps) = jit(both)(p)
    close(x, XB, 1e-9)
    close(gradient, [-0.4, -0.5, -0.3], 1e-9)
    close(tangent, -0.4, 1e-9)
    assert status == sj.Status.SOLVED and steps > 0


def test_the_start_and_the_options_have_zero_derivative():
    def loss(x0, tol, mu, q):
        sol = sj.solve(sj.Affine(np.eye(3), q), L3, x0, tol=tol, grad_smoothing=mu, history=True)
        return sol.x[0] + sol.residual + sol.history[0]

    *others, by_q = jit(jax.grad(loss, range(4)))(np.ones(3), 1e-10, 0.0, QB)
    close(by_q, JB[0], 1e-9)
    for gradient in others:
        np.testing.assert_array_equal(gradient, 0)


@jit
@jax.value_and_grad
def _shared_loss(a, qs):
    sol = jax.vmap(lambda q: sj.solve(sj.Affine(a * np.eye(3), q), L3))(qs)
    return jnp.sum(jnp.where(sol.success, sol.x[:, 0], 0))


def test_a_nan_member_leaves_a_shared_weight_alone():
    close(_shared_loss(1.0, np.array([QB, [np.nan, 0, 0], [-2, 0, 0]])), [5, -5], 1e-9)


@pytest.mark.parametrize(("a", "q"), [(1.0, np.nan), (np.nan, -1.0), (-1.0, -1.0), (1.0, -np.inf)])
def test_a_batch_in_which_every_member_fails(a, q):
    np.testing.assert_array_equal(_shared_loss(a, np.tile([q, 2, 0], (3, 1))), [0, 0])


@pytest.mark.parametrize("x64", [False, True])
def test_float32(x64):
    def outputs(q):
        sol = sj.solve(lambda x: x + q, L3)
        return sol.x, sol

    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        slope, sol = jit(jax.jacrev(outputs, has_aux=True))(QB.astype("f4"))
    assert sol.success and sol.x.dtype == slope.dtype == np.float32
    np.testing.assert_allclose(sol.x, XB, atol=1e-4)
    np.testing.assert_allclose(slope, JB, atol=1e-4)


def test_throw_raises_when_only_the_gradient_is_used():
    def loss(qs):
        return jax.vmap(lambda q: sj.solve(sj.Affine(np.eye(3), q), L3, throw=True).x[0])(qs).sum()

    gradient = jit(jax.grad(loss))
    close(gradient(np.array([QB, QB])), [JB[0], JB[0]], 1e-9)
    with pytest.raises((RuntimeError, ValueError), match="NONFINITE"):
        jax.block_until_ready(gradient(np.array([QB, np.nan * QB])))


def test_the_program_does_not_grow_with_the_cones():
    def gradient(count):
        def loss(q):
            x = sj.solve(lambda x: x + q, sj.Cone([3] * count)).x
            return x[::3].sum(), x

        return jit(jax.grad(loss, has_aux=True)).trace(np.tile(QB, count))

    programs = [gradient(count) for count in (10, 100, 1000)]
    sizes = [len(list(equations(program.jaxpr.jaxpr))) for program in programs]
    assert sizes[0] >= sizes[1] >= sizes[2]
    slope, x = programs[-1].lower().compile()(np.tile(QB, 1000))
    close(x, np.tile(XB, 1000), 1e-8)
    close(slope, np.tile(JB[0], 1000), 1e-8)


@pytest.mark.parametrize("batch", ["vmap", "scan", "map_batch"])
def test_shared_weights_are_not_copied(batch):
    """No array of the gradient's program holds the weights once per member, chunk or step."""

    def loss(W, us):
        def one(u):
            return sj.solve(lambda x: x + jnp.tanh(W @ jnp.r_[x, 1, 1])[:3] + u, L3).x.sum()

        if batch == "map_batch":
            return sj.map_batch(one, us, chunk_size=2).sum()
        return (jax.vmap(one)(us) if batch == "vmap" else jax.lax.map(one, us)).sum()

    W = np.ones((101, 5))
    jaxpr = jax.make_jaxpr(jax.grad(loss))(W, np.ones((14, 3))).jaxpr
    shapes = {var.aval.shape for equation in equations(jaxpr) for var in equation.outvars}
    assert W.shape in shapes
    assert not {shape for shape in shapes if shape[1:] == W.shape}


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_jacobian_factorises_once(mode):
    jacobian = mode(lambda q: sj.solve(sj.Affine(np.eye(3), q), L3).x)
    factorised = re.findall(
        r"@lapack_d(?:getrf|gesdd|potrf).*: \(tensor<(\w+)>", lowered(jacobian, QB)
    )
    assert factorised and set(factorised) <= {"3x3xf64", "3x4xf64"}


def test_memory_does_not_depend_on_the_number_of_steps():
    def saved(max_steps):
        def x(q):
            return sj.solve(lambda x: x**3 + q, L3, max_steps=max_steps).x

        pullback = jax.eval_shape(lambda q: jax.vjp(x, q)[1], QB)
        # A newer JAX also lists constant masks here.
        return sum(leaf.size for leaf in jax.tree.leaves(pullback) if leaf.dtype != bool)

    assert saved(10) == saved(10_000) < 10 * QB.size


@pytest.mark.newest
@pytest.mark.parametrize("upgrade", ["jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"])
def test_gradients_under_the_upgrades_that_jax_has_announced(upgrade):
    if upgrade not in jax.config.values:
        pytest.skip("this JAX does not have it")

    def total(q):
        return sj.solve(lambda x: x + jax.nn.relu(x) + q, sj.Cone(nonneg=2)).x.sum()

    before = jax.config.values[upgrade]
    jax.config.update(upgrade, True)
    try:
        close(jax.grad(total)(np.array([-1.0, 1])), [-0.5, 0], 1e-12)
    finally:
        jax.config.update(upgrade, before)
