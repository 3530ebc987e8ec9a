"""An F that rounds x to a coarser float type, as a network in mixed precision does."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax import lax
from tools import close, project, solution

import sppa_jax as sj
from sppa_jax._compat import widened

BF16 = jnp.bfloat16
CONE = sj.Cone([3, 3], nonneg=2)
RNG = np.random.default_rng(0)
# Exact in bfloat16, so that only the rounding of x sets the two precisions apart.
W = (RNG.normal(size=(16, 8)) / 3).astype(BF16).astype("f4")
US = RNG.normal(size=(64, 8)).astype("f4")


def network(x, u, W, dtype=BF16):
    x, W = x.astype(dtype), W.astype(dtype)
    return (x / 2 + W.T @ jnp.tanh(W @ x)).astype(u.dtype) + u


def exact(u, start):
    """x, and the gradients of its sum in u and W, by NumPy in float64."""
    V = W.astype(float)
    F = lambda x: x / 2 + V.T @ np.tanh(V @ x) + u  # noqa: E731
    x = solution(F, CONE, start.astype(float))[:8]
    z, hidden = x - F(x), np.tanh(V @ x)
    D = np.stack([project(CONE, z + h) - project(CONE, z - h) for h in 1e-7 * np.eye(8)]).T / 2e-7
    J = np.eye(8) / 2 + V.T @ ((1 - hidden**2)[:, None] * V)
    by_u = -np.linalg.solve(np.eye(8) - D + D @ J, D).sum(0)
    return x, by_u, np.outer(hidden, by_u) + np.outer((1 - hidden**2) * (V @ by_u), x)


@pytest.mark.slow
def test_a_network_in_bfloat16_is_solved_and_differentiated():
    def loss(u, W):
        sol = sj.solve(network, CONE, args=(u, W))
        return sol.x.sum(), sol

    (by_u, by_W), sol = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (0, None)))(US, W)
    assert sol.x.dtype == np.float32 and sol.success.all() and sol.steps.max() <= 15
    x, exact_u, exact_W = map(np.array, zip(*map(exact, US, np.asarray(sol.x)), strict=True))
    close(sol.x, x, 1e-5)
    close(by_u, exact_u, 1e-4)
    close(by_W, exact_W, 1e-2)  # it passes through the cast of W
    # What is reported is true of F as it is written.
    close(sol.y, jax.jit(jax.vmap(network, (0, 0, None)))(sol.x, US, W), 1e-2)
    close(sol.residual, jax.jit(jax.vmap(CONE.residual))(sol.x, sol.y), 1e-6)
    assert 1e-4 < np.median(sol.residual) < 1e-2 and 1e-4 < np.median(sol.x_error) < 0.1


@pytest.mark.slow
def test_a_coarse_type_excuses_only_its_own_rounding():
    def F(x, shift, level, size, root):
        coarse = lax.optimization_barrier(x[0].astype(BF16) + shift.astype(BF16))
        half = lax.optimization_barrier((size * x[2]).astype("f2"))
        return jnp.stack([coarse - shift - root, jnp.tanh(x[1]) - level, half - size])

    cases = {
        (0, 0.5, 1, 0.3): sj.Status.SOLVED,
        (1, 0.5, 1, 2e-3): sj.Status.SOLVED,  # within one step, so x_error is large
        (1024, 0.5, 1, 0.3): sj.Status.STALLED,  # F is a staircase with steps of 8
        (0, 0.5, 1e6, 0.3): sj.Status.NONFINITE,  # float16 overflows at the root
        (0, 1.002, 1, 0.3): None,  # no root, though it is missed by less than bfloat16's rounding
    }
    solve = jax.vmap(lambda *args: sj.solve(F, sj.Cone(free=3), args=args))
    sol = jax.jit(solve)(*np.array(list(cases), "f4").T)
    assert sol.status[:4].tolist() == list(cases.values())[:4] and not sol.success[4]
    close(sol.x[:2], [[root, np.arctanh(0.5), 1] for root in (0.3, 2e-3)], 1e-6)
    assert sol.x_error[0] < 1e-2 and sol.x_error[1] > 0.1
    assert np.isinf(sol.x_error[2:]).all() and sol.furthest_rows[2, 0] == 0


@pytest.mark.slow
def test_a_tolerance_is_for_F_as_it_is_written():
    def solve(tol):
        return sj.solve(network, CONE, args=(US[0], W), tol=tol, max_steps=40)

    sol = jax.jit(jax.vmap(solve))(np.array([3e-2, 1e-5], "f4"))
    assert sol.success.tolist() == [True, False]


def test_x_is_float32_if_all_the_data_of_a_function_are_coarser():
    layer = sj.nn.SOCCPLayer(functools.partial(network, W=W.astype(BF16)), CONE)
    assert jax.eval_shape(layer, US[0].astype(BF16)).dtype == np.float32


@jax.custom_vjp
def steeper(x):
    return jnp.sin(x)


steeper.defvjp(lambda x: (steeper(x), x), lambda x, g: (2 * jnp.cos(x) * g,))


@jax.custom_jvp
def opaque_square(x):
    return lax.stop_gradient(x * x)


opaque_square.defjvp(lambda x, t: (opaque_square(*x), 2 * x[0] * t[0]))


def scanned(x, W):
    return lax.scan(lambda h, w: (jnp.tanh(w @ h), None), x, W.reshape(2, 8, 8))[0]


def looped(x, _):
    return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.cos(c[1])), (0, x))[1]


def pooled(x, _):
    return lax.reduce_window(x, -np.inf, lax.max, (2,), (1,), "SAME")


PROGRAMS = {
    "activations": lambda x, W: W.T @ jax.nn.softmax(jax.nn.softplus(jax.nn.relu(W @ x))),
    "jit and remat": jax.jit(jax.checkpoint(lambda x, W: W.T @ jnp.sin(W @ x))),
    "a gradient": jax.grad(jax.checkpoint(lambda x, W: jax.nn.softplus(W @ x).sum())),
    "scan": scanned,
    "while": looped,
    "cond": lambda x, W: lax.cond(x[0] > 0, jnp.sin, lambda x: x * W[0], x),
    "indexing": lambda x, W: jnp.sort(x).at[np.array([0, 0, 3])].add(jnp.cumsum(x)[:3]),
    "convolution": lambda x, W: pooled(jnp.convolve(x, W[0, :3], "same"), W),
    "custom_jvp": lambda x, _: x * opaque_square(x),
    "custom_vjp": lambda x, W: steeper(W[:8] @ x),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_widened_program_is_the_same_as_one_written_in_the_wider_type(name):
    def F(dtype, x):
        return PROGRAMS[name](x.astype(dtype), jnp.asarray(W, dtype)).astype(x.dtype)

    def orders(F, x):
        first = jax.jacfwd if name == "while" else jax.jacrev
        return F(x), first(F)(x), jax.jacfwd(first(F))(x) if "custom_jvp" in name else 0

    coarse, fine = (functools.partial(F, dtype) for dtype in (BF16, float))
    found = jax.jit(lambda x: (orders(widened(coarse), x), orders(fine, x)))(US[0].astype(float))
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, 1e-12)


def test_a_primitive_of_another_library_keeps_its_types():
    def F(x):
        operator = lineax.MatrixLinearOperator(2 * jnp.eye(2, dtype="f4"))
        return lineax.linear_solve(operator, x.astype("f4")).value.astype(x.dtype)

    close(jax.jit(widened(F))(np.array([1.0, 3])), [0.5, 1.5], 1e-7)


def test_what_does_not_depend_on_x_keeps_its_rounding():
    third = np.float32(1 / 3)
    F = eqx.filter_jit(lambda x: (x.astype(BF16) * third.astype(BF16)).astype(x.dtype))
    G = jax.jit(lambda x, w: (x.astype(BF16) * w.astype(BF16)).astype(x.dtype))
    for fn in (F, lambda x: G(x, third)):
        assert widened(fn)(jnp.float32(1.001)) == np.float32(1.001) * np.float32(0.333984375)
