"""The recipes of docs/layers.md for flax, and the messages for those who miss them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from tools import JB, QB, XB, close

import sppa_jax as sj
from sppa_jax.nn import MonotoneLayer, SOCCPLayer

# flax 0.12.12 installs beside JAX 0.12.2, but cannot import NNX there.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
linen = pytest.importorskip("flax.linen")

pytestmark = pytest.mark.slow  # only the extra `dev` has flax

KEY = jax.random.key(0)
L3 = sj.Cone([3])


class Holder(nnx.Module):
    def __init__(self, layer):
        self.layer = layer

    def __call__(self, u):
        return self.layer(u)


class Field(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(3, 3, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))

    def __call__(self, x, u):
        return x + self.linear(x) + u


class Equilibrium(linen.Module):
    call_first: bool

    @linen.compact
    def __call__(self, u):
        dense = linen.Dense(3, kernel_init=linen.initializers.zeros)

        def F(x, u):
            return x + dense(x) + u

        if self.is_initializing() and self.call_first:
            F(jnp.zeros(3), u)
        return sj.solve(F, L3, args=(u,)).x


def holding(kind, layer):
    return Holder(nnx.data(jax.tree.map(kind, layer)))


def shapes(model):
    return [leaf.shape for leaf in jax.tree.leaves(nnx.state(model, nnx.Param))]


def test_nnx_users_are_told_of_weights_that_would_not_train():
    layer = MonotoneLayer(2, L3, key=KEY)
    model = Holder(nnx.data(layer))  # as flax advises when it refuses the bare layer
    with pytest.warns(UserWarning, match=r"this MonotoneLayer.*map\(nnx\.Param, layer\)"):
        assert shapes(model) == []
    with pytest.warns(UserWarning, match="will not train"):
        assert nnx.clone(model).layer.bias is layer.bias
    assert shapes(holding(nnx.Param, layer)) == [(3,), (3, 3), (3, 3), (3, 2)]
    assert shapes(holding(nnx.Variable, layer)) == []
    assert shapes(Holder(nnx.data(SOCCPLayer(Field(), L3)))) == [(3,), (3, 3)]


def test_both_layers_train_under_nnx():
    layer = MonotoneLayer(3, L3, key=KEY)
    models = nnx.List([holding(nnx.Param, layer), Holder(nnx.data(SOCCPLayer(Field(), L3)))])
    optimiser = nnx.Optimizer(models, optax.sgd(1.0, momentum=0.9), wrt=nnx.Param)

    @nnx.jit
    def train(models, optimiser):
        gradient = nnx.grad(lambda models: models[0](np.zeros(3))[0] + models[1](QB)[0])(models)
        optimiser.update(models, gradient)

    train(models, optimiser)
    # A new MonotoneLayer has x inside the cone at u = 0, where x = −M⁻¹·bias.
    close(models[0].layer.bias[...], layer.bias + np.linalg.inv(layer.matrix)[0], 1e-9)
    close(models[1].layer.F.linear.bias[...], -JB[0], 1e-6)
    close(models[1].layer.F.linear.kernel[...], -np.outer(XB, JB[0]), 1e-6)


def test_linen_weights_cannot_be_created_inside_F():
    with pytest.raises(TypeError, match=r"Dense 'Dense_0' creates its weights.*is_initializing"):
        Equilibrium(call_first=False).init(KEY, QB)


def test_linen_weights_that_exist_are_differentiated():
    weights = jax.jit(Equilibrium(call_first=True).init)(KEY, QB)
    gradient = jax.jit(jax.grad(lambda w: Equilibrium(call_first=False).apply(w, QB)[0]))(weights)
    close(gradient["params"]["Dense_0"]["bias"], JB[0], 1e-6)
    close(gradient["params"]["Dense_0"]["kernel"], np.outer(XB, JB[0]), 1e-6)
