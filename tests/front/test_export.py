"""`jax.export`: batches of a symbolic size, and results that are serialised."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from tools import close, project

import sppa_jax as sj
from sppa_jax import conic
from sppa_jax._front.optimise import Stationary
from sppa_jax._results.solution import exportable

pytestmark = pytest.mark.newest

L3 = sj.Cone([3])


def floats(shape):
    return jax.ShapeDtypeStruct(export.symbolic_shape(shape), float)


def reloaded(fn, *args):
    return export.deserialize(export.export(jax.jit(fn))(*args).serialize())


def filled(cls, **given):
    names = [field.name for field in dataclasses.fields(cls)]
    return cls(**{name: jnp.float32(i) for i, name in enumerate(names)} | given)


def test_every_result_is_serialised():
    solution = filled(sj.Solution, x={"price": jnp.ones(2)}, history=None)
    results = solution, filled(conic.ConicSolution), filled(Stationary, conditions=solution)
    back = reloaded(lambda results: results, results).call(results)
    assert jax.tree.structure(back) == jax.tree.structure(results)
    jax.tree.map(np.testing.assert_array_equal, back, results)


def test_a_result_that_was_exported_with_fewer_fields(monkeypatch):
    """Up to 3f71ab3 a result ended before `unique`."""
    registered = {}
    monkeypatch.setattr(
        export, "register_pytree_node_serialization", lambda _, **parts: registered.update(parts)
    )
    exportable(sj.Solution)
    old = registered["from_children"](None, range(12))
    assert (old.x_error, old.furthest_rows, old.unique) == (9, 11, None)


@pytest.mark.slow
@pytest.mark.plain
def test_a_batch_of_symbolic_size():
    def solve(scale, q):
        return sj.solve_batch(sj.Affine(scale[:, None, None] * jnp.eye(3)[None], q), L3)

    (b,) = export.symbolic_shape("b")
    shapes = jax.ShapeDtypeStruct((b,), float), jax.ShapeDtypeStruct((b, 3), float)
    # Three chunks, of which the last overlaps, and a member in each that takes the rare paths.
    scale, q = np.ones(450), np.random.default_rng(0).normal(size=(450, 3))
    bad = [7, 260, 449]
    scale[bad], q[bad] = 0, [-1, 0, 0]
    sol = reloaded(solve, *shapes).call(scale, q)
    assert np.flatnonzero(sol.status).tolist() == bad
    assert np.all(np.asarray(sol.status)[bad] == sj.Status.INFEASIBLE)
    close(np.delete(sol.x, bad, 0), [project(L3, -row) for row in np.delete(q, bad, 0)], 1e-12)


@pytest.mark.slow
def test_a_layer_and_its_gradient_on_two_symbolic_axes():
    layer = sj.nn.SOCCPLayer(lambda x, u: u[0] * x - u[1], sj.Box(0, np.ones(1)), tol=1e-12)
    table = jax.vmap(jax.vmap(lambda a, b: layer((a, b))[0], (None, 0)), (0, None))

    def both(ab):
        x, pull = jax.vjp(table, ab[:, 0], ab[0])
        return x, pull(jnp.ones_like(x))[1]

    ab = np.array([[1.5, 0.3, -1], [4, 0, 0]])
    x, slope = reloaded(both, floats("rows, columns")).call(ab)
    close(x, np.clip(ab[:1] / ab[:, :1], 0, 1), 1e-10)
    close(slope[1:], [1 / 1.5 + 1 / 4, 0], 1e-10)
