"""The layers: what they compute, what they train, and what they save."""

import copy
import io
import operator
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import jit
from tools import JB, QB, XB, close, solution

import sppa_jax as sj
from sppa_jax.nn import MonotoneLayer, SOCCPLayer

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
L3 = sj.Cone([3])
BOX = sj.Box(np.array([10, -np.inf, 0.5]), np.array([11, 0, 0.5]))


class Shift(eqx.Module):
    linear: eqx.nn.Linear

    def __call__(self, x, u):
        return x + self.linear(u)


def shift(key=KEY):
    return Shift(eqx.nn.Linear(2, 3, key=key))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_monotone_layer_fits_a_monotone_problem(dtype):
    cone, rng = sj.Cone([3, 3, 2]), np.random.default_rng(0)
    A, S = rng.normal(size=(2, 8, 8)) / 8**0.5
    M, W, b = A @ A.T + S - S.T + 0.5 * np.eye(8), rng.normal(size=(8, 5)), rng.normal(size=8)
    us = rng.normal(size=(64, 5))
    # A projected fixed-point iteration makes the data, without the solver under test.
    project = jax.vmap(cone.project)
    step = lambda _, xs: project(xs - 0.05 * (xs @ M.T + us @ W.T + b[None]))  # noqa: E731
    xs = np.asarray(jit(lambda: jax.lax.fori_loop(0, 1000, step, np.zeros((64, 8))))())
    us, xs = us.astype(dtype), xs.astype(dtype)
    optimiser = optax.adam(2e-2)

    def loss(layer, x0):
        sol = jax.vmap(layer.solve)(us, x0)
        return jnp.mean((sol.x - xs) ** 2), sol

    def train(carry, _):
        layer, state, x0 = carry
        (value, sol), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(layer, x0)
        updates, state = optimiser.update(gradient, state)
        return (eqx.apply_updates(layer, updates), state, sol.x), (value, sol.success, sol.steps)

    @jit
    def run(key):
        layer = MonotoneLayer(5, cone, key=key, dtype=dtype)
        return jax.lax.scan(train, (layer, optimiser.init(layer), 0 * xs), length=400)[1]

    losses, success, steps = map(np.asarray, run(KEY))
    assert losses.dtype == dtype and success.all()
    assert losses[-1] < losses[0] / 100
    assert steps[-1].mean() < steps[0].mean()  # the warm start


@jit
def _value_and_gradient(layer, us):
    def loss(layer):
        sol = jax.vmap(layer.solve)(us)
        return sol.x.sum(), sol

    return jax.grad(loss, has_aux=True)(layer)


def with_weights(layer, weights):
    return jax.tree.unflatten(jax.tree.structure(layer), weights)


@pytest.mark.parametrize("scale", [0, 1e-3, 1, 100])
@pytest.mark.plain
def test_any_weights_give_a_solution(scale):
    layer, rng = MonotoneLayer(2, L3, key=KEY), np.random.default_rng(0)
    layer = with_weights(layer, [scale * rng.normal(size=w.shape) for w in jax.tree.leaves(layer)])
    assert np.linalg.eigvalsh(layer.matrix + layer.matrix.T).min() >= 0.2 - 1e-9
    assert np.all(_value_and_gradient(layer, rng.normal(size=(2, 2)))[1].success)


@pytest.mark.plain
@pytest.mark.newest
def test_a_nan_input_adds_nothing_to_the_gradient():
    layer = MonotoneLayer(2, L3, key=KEY)
    twice, _ = _value_and_gradient(layer, np.array([[1.0, 2], [1, 2]]))
    once, sol = _value_and_gradient(layer, np.array([[np.nan, 2], [1, 2]]))
    assert sol.status.tolist() == [sj.Status.NONFINITE, sj.Status.SOLVED]
    for a, b in zip(jax.tree.leaves(once), jax.tree.leaves(twice), strict=True):
        assert np.any(b != 0)
        close(2 * a, b, 1e-12)


def test_a_failed_member_is_nan_and_spoils_no_other():
    def root(x, u):
        return x * x + u

    def total(us):
        xs = jax.vmap(SOCCPLayer(root, sj.Cone(free=1), recover=False), (0, None))(us, np.ones(1))
        return jnp.nansum(xs), xs

    slopes, xs = jit(jax.grad(total, has_aux=True))(np.float32([[-4], [1], [-9]]))
    assert np.isnan(xs[1])
    close(xs[::2, 0], [2, 3], 1e-6)
    close(slopes[:, 0], [-1 / 4, 0, -1 / 6], 1e-6)


def test_the_format_of_saved_weights():
    """Files that users have saved depend on this. If it fails, mend the layer and not the test."""
    factor, skew, weight, bias = (
        np.array([[1.0, 0.5, 0], [0, 2, 0], [-1, 0, 1]]),
        np.array([[7.0, 1, 0], [0, 0, -2], [0.5, 0, 0]]),
        np.array([[1.0, 0], [0, -1], [2, 1]]),
        np.array([-3.0, 1, 0]),
    )
    file = io.BytesIO()
    for leaf in (factor, skew, weight, bias):
        np.save(file, leaf)
    file.seek(0)
    layer = eqx.tree_deserialise_leaves(file, MonotoneLayer(2, L3, key=KEY))
    assert not file.read()

    u = np.array([1.0, 2])
    M = factor @ factor.T + skew - skew.T + 0.1 * np.eye(3)
    x = np.asarray(_value_and_gradient(layer, np.array([u, u]))[1].x)[0]
    assert np.any(x != 0)
    close(x, solution(lambda x: M @ x + weight @ u + bias, L3, x)[:3], 1e-9)


def test_a_soccp_layer_differentiates_its_module_and_its_input():
    linear = eqx.tree_at(lambda F: F.linear.bias, shift(), QB)
    model = eqx.nn.Sequential([SOCCPLayer(linear, L3, tol=1e-11)])

    def loss(model, u):
        x = model(u)
        return x[0], x

    (by_model, by_u), x = jit(jax.grad(loss, (0, 1), has_aux=True))(model, np.zeros(2))
    close(x, XB, 1e-9)
    close(by_model[0].F.linear.bias, JB[0], 1e-9)
    close(by_u, JB[0] @ linear.linear.weight, 1e-9)


OPTIONS = {"solver": sj.SPPA(alpha0=np.array(1e7)), "tol": jnp.array(1e-5), "grad_smoothing": 0.1}
LAYERS = {
    "SOCCPLayer": lambda key: SOCCPLayer(shift(key), sj.Product(BOX), **OPTIONS),
    "MonotoneLayer": lambda key: MonotoneLayer(2, sj.Product(BOX), key=key, **OPTIONS),
}


@pytest.mark.parametrize(("kind", "count"), [("SOCCPLayer", 2), ("MonotoneLayer", 4)])
def test_weight_decay_moves_only_the_weights(kind, count):
    layer, optimiser = LAYERS[kind](KEY), optax.adamw(0.1, weight_decay=1)
    assert len(jax.tree.leaves(layer)) == count
    zero = jax.tree.map(jnp.zeros_like, layer)
    trained = eqx.apply_updates(layer, optimiser.update(zero, optimiser.init(layer), layer)[0])
    assert not eqx.tree_equal(trained, layer)
    np.testing.assert_array_equal(trained.cone.sets[0].lower, BOX.lower)
    np.testing.assert_array_equal(trained.cone.sets[0].upper, BOX.upper)


@pytest.mark.parametrize("kind", LAYERS)
def test_saving_and_loading(kind, tmp_path):
    layer = LAYERS[kind](KEY)
    eqx.tree_serialise_leaves(tmp_path / "layer.eqx", layer)
    skeleton = eqx.filter_eval_shape(LAYERS[kind], jax.random.key(1))
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", skeleton), layer)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.newest
def test_a_copy_is_the_same_layer(kind):
    layer, traces = LAYERS[kind](KEY), []

    @jit
    def lower_bounds(layer):
        traces.append(layer)
        return layer.cone.sets[0].lower

    for other in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert eqx.tree_equal(other, layer)
        np.testing.assert_array_equal(lower_bounds(other), BOX.lower)
    assert len(traces) == 1


class Cubic(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x, u):
        return x + x**3 + self.network(u)


def test_weights_of_the_first_release_give_its_outputs():
    """Commit 32b2739 wrote both files. If this fails, mend the layers and not the files."""
    cone = sj.Product(sj.Cone([3], nonneg=1), sj.Box(-np.ones(2), np.array([0.5, np.inf])))
    F, folder = Cubic(eqx.nn.MLP(2, 6, 4, 1, key=KEY)), Path(__file__).parents[1] / "saved"
    blank = MonotoneLayer(2, cone, key=KEY, dtype="f4"), SOCCPLayer(F, cone)
    monotone, soccp = eqx.tree_deserialise_leaves(folder / "layers_32b2739.eqx", blank)
    copies = pickle.loads(pickle.dumps(monotone)), copy.deepcopy(soccp)
    with np.load(folder / "outputs_32b2739.npz") as saved:
        outputs = jit(jax.vmap(lambda u: [layer(u) for layer in copies]))(saved["inputs"])
        close(outputs[0], saved["monotone"], 1e-5)
        close(outputs[1], saved["soccp"], 1e-9)


@pytest.mark.newest
def test_layers_that_a_release_pickled_load_whole():
    """Commit 3f71ab3 wrote both files. If this fails, add a migration and keep the files."""
    pytest.importorskip("cvxpy")
    folder = Path(__file__).parents[1] / "saved"
    layers = pickle.loads((folder / "layers_3f71ab3.pickle").read_bytes())
    with np.load(folder / "outputs_3f71ab3.npz") as saved:
        close([layers["monotone"](u) for u in saved["inputs"]], saved["monotone"], 1e-9)
    close(layers["cvxpy"](np.array([3.0, 0, 4]), 2.0)[0], [1.2, 0, 1.6], 1e-12)

    box = sj.Box(-np.ones(2), np.array([0.5, np.inf]))
    options = {"solver": sj.ShiftedSPPA(linear="dense"), "fallback": sj.Homotopy(), "tol": 1e-10}
    solvers = sj.SPPA(), sj.ReSNA(), sj.SNFB(), sj.InteriorPoint()
    rebuilt = {
        "soccp": SOCCPLayer(operator.sub, sj.Product(L3, box), **options),
        "solvers": [SOCCPLayer(operator.sub, L3, solver=solver) for solver in solvers],
        "convex": SOCCPLayer(operator.sub, sj.ConvexSet(operator.pos, 2)),
    }
    assert eqx.tree_equal({name: layers[name] for name in rebuilt}, rebuilt)


def test_a_call_may_bring_its_own_smoothing():
    """x = max(u, 0), and on the central path x(x − u) = μ²."""
    layer = SOCCPLayer(lambda x, u: x - u, sj.Cone(nonneg=1), grad_smoothing=3.0)
    slope = jax.value_and_grad(lambda u, mu: layer(u, grad_smoothing=mu)[0])
    u, mu = np.array([-1, -1, -1, 2, 2.0]), np.array([0, 0.1, 1, 0, 0.5])
    x, found = jit(jax.vmap(slope))(u, mu)
    close(x, np.maximum(u, 0), 1e-14)
    close(found, (1 + u / np.hypot(u, 2 * mu)) / 2, 1e-9)
    with pytest.raises(ValueError, match="grad_smoothing"):
        layer(1.0, grad_smoothing=-1)


def test_a_new_layer_starts_inside_its_set_and_obeys_its_options():
    layer = MonotoneLayer(2, sj.Product(BOX, L3), key=KEY, dtype="f4", history=True, max_steps=30)
    sol = jit(lambda layer: layer.solve([0, 0]))(layer)
    assert sol.x.dtype == np.float32 and sol.history.shape == (31,)
    close(sol.x, [10.5, -1, 0.5, 1, 0, 0], 1e-5)


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: MonotoneLayer(2, [3], key=KEY), TypeError, "Cone, Box or Product"),
        (lambda: MonotoneLayer(0, L3, key=KEY), ValueError, "in_size"),
        (lambda: MonotoneLayer(2, L3, key=KEY, dtype=int), TypeError, "float32 or float64"),
        (lambda: MonotoneLayer(2, L3, key=KEY)(np.ones((4, 2))), ValueError, r"\(4, 2\).*vmap"),
        (lambda: SOCCPLayer(np.eye(3), L3), TypeError, "callable"),
        (lambda: SOCCPLayer(sj.Affine(np.eye(3), QB), L3), TypeError, r"F\(x, u\)"),
        (lambda: SOCCPLayer(shift(), L3, tolerance=1), TypeError, "tol, .*got tolerance"),
        (lambda: jax.jit(lambda b: SOCCPLayer(shift(), sj.Box(0, b)))(XB), TypeError, "constants"),
    ],
)
def test_mistakes(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
