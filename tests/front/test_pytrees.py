"""Unknowns, sets and F as pytrees; `has_aux`; and what a callable may say of its Jacobian."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from tools import JB, QB, XB, close, lowered

import sppa_jax as sj

L3, UNIT = sj.Cone([3]), sj.Box(0.0, 1.0)
TARGET = np.array([[-1.0, 0.25], [0.5, 3.0]])
SETS = {"force": L3, "rest": {"grid": UNIT, "level": sj.Box(-np.inf, np.inf)}}
START = {"force": [0, 0, 0], "rest": {"grid": np.zeros((2, 2)), "level": 0.0}}


def coupled(x, q):
    """Each part is a projection, and the level is the force's axis."""
    rest = {"grid": x["rest"]["grid"] - TARGET, "level": x["rest"]["level"] - x["force"][0]}
    return {"force": x["force"] + q, "rest": rest}


def with_aux(x, q):
    return coupled(x, q), {"work": x["force"] @ q, "count": 3}


def test_a_pytree_is_solved_with_its_aux_and_their_derivatives():
    def run(q):
        found = sj.solve(with_aux, SETS, START, args=(q,), has_aux=True)
        return (found.x["rest"]["level"], found.aux["work"]), found

    (of_level, of_work), found = jit(jax.jacrev(run, has_aux=True))(QB)
    close(found.x["force"], XB, 1e-12)
    close(found.x["rest"]["grid"], TARGET.clip(0, 1), 1e-12)
    close(found.y["rest"]["grid"], TARGET.clip(0, 1) - TARGET, 1e-12)
    assert found.x["rest"]["level"].shape == () and found.aux["count"] == 3
    close(found.aux["work"], XB @ QB, 1e-12)
    close(of_level, JB[0], 1e-10)
    close(of_work, XB + QB @ JB, 1e-10)
    assert "'level': 3." in repr(found)


def test_a_failed_member_adds_nothing_to_the_gradient_of_aux():
    def total(weight):
        def F(x, q):
            return x + weight * q, jnp.sum(weight * q * x)

        found = sj.solve_batch(F, L3, args=(np.stack([QB, np.nan * QB]),), has_aux=True)
        return jnp.where(found.success, found.aux, 0).sum()

    close(jit(jax.grad(total))(1.0), 2 * XB @ QB, 1e-10)


@pytest.mark.parametrize("own_starts", [False, True])
def test_a_batch_of_pytrees(own_starts):
    class Parts(NamedTuple):
        force: object
        grid: object

    def F(x, q):
        return Parts(x.force + q, x.grid - TARGET)

    start = Parts(np.zeros(3), np.zeros((2, 2)))
    start = jax.tree.map(lambda a: np.stack([a] * 4), start) if own_starts else start
    scales, sets = np.arange(1.0, 5)[:, None], Parts(L3, sj.Box(np.zeros((2, 2)), 1))
    found = sj.solve_batch(F, sets, start, args=(scales * QB[None],))
    close(found.x.force, scales * XB[None], 1e-12)
    close(found[2].x.grid, TARGET.clip(0, 1), 1e-12)
    assert "grid=(4, 2, 2)" in repr(found)


def test_bounds_broadcast_to_the_start_and_are_differentiable():
    def solve(upper):
        return sj.solve(lambda x: x - TARGET, sj.Box(0, upper), np.zeros((2, 2))).x.sum()

    value, slope = jit(jax.value_and_grad(solve))(np.array([1.0, 2.0]))
    close(value, 2.75, 1e-12)
    close(slope, [0, 1], 1e-12)


def test_one_box_covers_a_vector_or_a_whole_pytree():
    close(sj.solve(sj.Affine(np.eye(4), -TARGET.ravel()), UNIT).x, TARGET.ravel().clip(0, 1), 1e-12)
    found = sj.solve(lambda x: {"a": x["a"] - 2, "b": x["b"] + 1}, UNIT, {"a": 0.5, "b": [1, 1]})
    assert found.x["a"] == 1 and found.x["b"].tolist() == [0, 0]
    assert pickle.loads(pickle.dumps(found)).x["a"] == 1


def shapes_of(run):
    return jax.tree.map(np.shape, jax.eval_shape(run).x)


def test_a_tuple_of_arrays_under_one_box_stays_a_tuple():
    for start in [(np.ones(2), np.ones(2)), (np.ones(2), np.ones(3))]:
        found = shapes_of(lambda start=start: sj.solve(lambda x: (x[0], x[1]), UNIT, start))
        assert found == (start[0].shape, start[1].shape)


def test_a_start_under_a_box_of_two_numbers_is_batched_only_if_that_is_clear():
    def run(start, count):
        return shapes_of(
            lambda: sj.solve_batch(lambda x, p: x, UNIT, start, args=(np.ones(count),))
        )

    assert run({"a": TARGET}, 5) == {"a": (5, 2, 2)} and run(TARGET, 5) == (5, 2, 2)
    assert run(TARGET, 2) == (2, 2)
    with pytest.raises(ValueError, match="in_axes"):
        run({"a": TARGET}, 2)


def test_a_box_of_two_numbers_keeps_its_meaning():
    assert jax.eval_shape(lambda: sj.solve(lambda x: x - 2, UNIT)).x.shape == (1,)
    batch = jax.eval_shape(lambda: sj.solve_batch(lambda x: x - 2, UNIT, np.zeros((5, 1))))
    assert batch.status.shape == (5,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "matrix", [np.eye(3), np.eye(3) + np.array([[0, 2, 0], [-2, 0, 0], [0, 0, 0]])]
)
def test_a_promise_of_symmetry_changes_no_result(matrix):
    def run(q, psd):
        return sj.solve(lambda x: matrix @ x + 0.1 * x**3 + q, L3, psd=psd).x

    both = jit(lambda q: [(run(q, psd), jax.jacrev(run)(q, psd)) for psd in (False, True)])(QB)
    jax.tree.map(lambda a, b: close(a, b, 1e-10), *both)


def test_the_promise_brings_a_cholesky_factorisation():
    def text(psd):
        F, cone = lambda x: x + x**3 - 1, sj.Cone(nonneg=300)
        return lowered(lambda: sj.solve(F, cone, psd=psd).x, platform="cuda")

    assert "potrf" in text(True) and "potrf" not in text(False)


def solve(F=coupled, sets=SETS, start=START, **options):
    return sj.solve(F, sets, start, args=(QB,), **options)


def changed(tree, **rest):
    return tree | {"rest": tree["rest"] | rest}


MISTAKES = [
    (lambda: solve(sets=changed(SETS, grid=3)), r"`cone\['rest'\]\['grid'\]` must be a Cone"),
    (lambda: solve(sets=changed(SETS, grid=sj.Box(2, 1))), r"\['rest'\]\['grid'\].*empty"),
    (lambda: solve(sets=changed(SETS, grid=sj.Box([0] * 3, 1))), r"\['grid'\].*shape \(2, 2\)"),
    (lambda: solve(start=START | {"force": [0, 0]}), r"`x0\['force'\]` has shape \(2,\)"),
    (
        lambda: solve(start=changed(START, grid="text")),
        r"`x0\['rest'\]\['grid'\]` must be an array",
    ),
    (lambda: solve(start=changed(START, grid=None)), r"`x0\['rest'\]\['grid'\]` is None"),
    (lambda: solve(start={"force": XB}), r"lacks \['rest'\]\['grid'\]"),
    (lambda: solve(lambda x, q: changed(x, more=1.0)), r"has no \['rest'\]\['more'\]"),
    (lambda: solve(lambda x, q: changed(x, level=q)), r"`F\(x\)\['rest'\]\['level'\]` has shape"),
    (lambda: solve(lambda x, q: q), "structure of the set"),
    (lambda: solve(with_aux), "has_aux=True"),
    (lambda: sj.solve(lambda x: x >= 1, L3), "is a comparison"),
    (lambda: solve(has_aux=True), r"pair \(value, aux\)"),
    (lambda: sj.solve(lambda x: (x, 1.0), L3), "has_aux=True"),
    (lambda: sj.solve(sj.Affine(np.eye(3), QB), {"a": L3}), "Join them with Product"),
    (lambda: sj.solve(sj.Affine(np.eye(3), QB), L3, has_aux=True), "describe a function"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES)
def test_an_error_names_the_leaf(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
