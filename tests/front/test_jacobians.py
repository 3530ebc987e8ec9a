"""Jacobians by colours, and from reverse mode alone."""

import sys
from functools import partial

import equilibria
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from jax import jit
from jax.experimental.ode import odeint
from jax.experimental.sparse import BCOO
from tools import attached, close, differences, lowered, shapes

import sppa_jax as sj
from sppa_jax._front.solve import prepare
from sppa_jax._maps.sparsity import Colouring

N = 300
CHAIN = sp.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(N, N), format="csr")
LOAD, ORTHANT = np.sin(np.arange(N) / 9), sj.Cone(nonneg=N)


def chain(x, weight):
    return 0.5 * x - jnp.diff(jnp.pad(x, 1), 2) + weight * x**3 - LOAD


@given(seed=st.integers(0, 2**32), long=st.integers(0, 2))
def test_colours_and_long_rows_give_every_entry(seed, long):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.01)
    M[rng.choice(N, long, replace=False)] = 1
    colouring = Colouring.of(sp.csr_array(M != 0), lambda: True)
    assert len(colouring.long_rows) == long and colouring.count < 30
    short = np.delete(M != 0, colouring.long_rows, axis=0).astype(int)
    assert (short @ np.eye(colouring.count)[colouring.colours]).max() == 1


def test_a_long_row_comes_from_reverse_mode():
    def F(x):
        return chain(x, 1.0).at[7].set(jnp.sum(x**2))

    pattern, x = CHAIN.toarray() != 0, 1 + LOAD
    pattern[7] = True
    colouring = Colouring.of(sp.csr_array(pattern), lambda: True)
    assert colouring.count == 3
    close(jit(lambda x: colouring.jacobian(F, x).todense())(x), jit(jax.jacfwd(F))(x), 1e-14)


def total(weight, sparsity):
    found = sj.solve(chain, ORTHANT, args=(weight,), sparsity=sparsity)
    return found.x.sum(), found


@pytest.mark.slow
def test_a_pattern_gives_the_solution_and_its_derivative():
    run = jit(jax.grad(partial(total, sparsity="auto"), has_aux=True))
    slope, found = run(0.5)
    x = np.asarray(found.x)
    assert found.success and np.abs(np.minimum(x, CHAIN @ x + 0.5 * x**3 - LOAD)).max() < 1e-13
    close(slope, differences(lambda w: run(w[0])[1].x.sum(), np.array([0.5]))[0], 1e-8)


@pytest.mark.parametrize("pattern", [CHAIN, CHAIN.toarray() != 0, BCOO.from_scipy_sparse(CHAIN)])
def test_no_form_of_pattern_makes_a_dense_matrix(pattern):
    assert (N, N) not in shapes(lowered(lambda weight: total(weight, pattern)[0], 0.5))


def test_a_pattern_that_lacks_entries_is_refused_or_gives_no_derivative():
    lacking = CHAIN.tolil()
    lacking[5, 6] = 0
    with pytest.raises(ValueError, match=r"lacks entries of 1 rows.*F\[5\]"):
        total(0.5, lacking)
    slope, found = jit(jax.grad(partial(total, sparsity=lacking), has_aux=True))(0.5)
    assert found.success and np.isnan(slope)


@jax.custom_jvp
def left_neighbour(x):
    return jax.lax.stop_gradient(jnp.roll(x, 1))


left_neighbour.defjvps(lambda tangent, value, x: jnp.roll(tangent, 1))


def upwind(x):
    wall = jnp.where(np.arange(8) == 0, 0 * x + 1, x)
    return 2 * x + wall - 0.8 * jnp.where(x > 0.1, jnp.roll(x, 1), jnp.roll(x, -1))


@pytest.mark.newest
@pytest.mark.parametrize("F", [upwind, lambda x: 3 * x - left_neighbour(x)])
def test_detection_follows_repeated_calls_and_custom_rules(F):
    found = prepare(F, sj.Cone(nonneg=8), None, (), sparsity="auto").problem.F
    assert len(found.colouring.indices) <= 3 * 8
    for x in np.ones(8), -np.ones(8):
        close(found._jacobian(jnp.asarray(x)).todense(), jax.jacfwd(F)(x), 1e-15)


def test_a_detected_pattern_is_checked_too(monkeypatch):
    diagonal = sp.eye_array(N, dtype=bool, format="csr")
    monkeypatch.setattr("sppa_jax._maps.sparsity._detect", lambda F, x: diagonal)
    with pytest.raises(ValueError, match="Detection missed them"):
        jax.grad(partial(total, sparsity="auto"), has_aux=True)(0.5)
    slope = jit(jax.grad(lambda w: attached(chain, ORTHANT, 1 + LOAD, (w,), sparsity="auto")[0]))
    assert np.isnan(slope(0.5))


def test_a_gap_in_a_small_row_is_found():
    def F(x):
        return jnp.stack([1e8 * x[0], 1e-8 * (x[1] + x[2]), x[2]])

    with pytest.raises(ValueError, match=r"F\[1\]"):
        sj.solve(F, sj.Cone(free=3), sparsity=np.eye(3, dtype=bool))


def test_a_long_row_needs_no_reverse_mode():
    def F(x):
        halved = jax.lax.while_loop(lambda v: v.max() > 1, lambda v: v / 2, x)
        return x.at[0].add(halved.sum())

    pattern = np.eye(N, dtype=bool)
    pattern[0] = True
    assert jax.eval_shape(lambda: sj.solve(F, ORTHANT, sparsity=pattern)).x.shape == (N,)


def test_mistaken_patterns(monkeypatch):
    stored = BCOO.from_scipy_sparse(CHAIN)
    for mistake, message in [
        (lambda: total(1.0, "yes"), 'a pattern or "auto"'),
        (lambda: total(1.0, CHAIN[:5]), r"shape \(5, 300\) but F has 300 unknowns"),
        (lambda: jit(total)(1.0, np.eye(N, dtype=bool)), "known at trace time"),
        (
            lambda: sj.solve(lambda x: stored @ x, ORTHANT, sparsity="auto"),
            "bcoo.*Pass the pattern",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()
    monkeypatch.setitem(sys.modules, "asdex", None)
    with pytest.raises(ImportError, match=r"sppa-jax\[sparsity\]"):
        total(1.0, "auto")


@pytest.mark.slow
def test_stalled_matrix_free_steps_point_to_sparsity():
    with pytest.warns(sj.SolveWarning, match='sparsity="auto"'):
        found = equilibria.oscillators(5, 200).solve(max_steps=2)
    assert 'sparsity="auto"' in found.explain()


@jax.custom_vjp
def cube(x, weight):
    return weight * x**3


cube.defvjp(
    lambda x, weight: (cube(x, weight), (x, weight)),
    lambda saved, g: (3 * saved[1] * saved[0] ** 2 * g, g @ saved[0] ** 3),
)


@pytest.mark.parametrize("linear", ["dense", pytest.param("krylov", marks=pytest.mark.slow)])
def test_a_custom_vjp_is_solved_and_differentiated(linear):
    def root(weight):
        F, solver = lambda x: cube(x, weight) - np.array([8.0, -1]), sj.ShiftedSPPA(linear=linear)
        return sj.solve(F, sj.Cone(nonneg=2), solver=solver).x.sum()

    close(jit(jax.value_and_grad(root))(1.0), [2, -2 / 3], 1e-12)


@pytest.mark.slow
def test_an_ode_inside_f_is_solved_and_differentiated():
    def dose(rate):
        def left(x):
            return odeint(lambda y, t, rate: -rate * y, x, np.array([0.0, 1]), rate)[-1] - 1

        return sj.solve(left, sj.Cone(nonneg=1), throw=True).x[0]

    close(jit(jax.value_and_grad(dose))(1.0), [np.e, np.e], 1e-6)
