"""Bad input is refused before anything runs, with what came and the fix."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tools import QB

import sppa_jax as sj

L3, I3 = sj.Cone([3]), np.eye(3)
BASE, BATCH = sj.Affine(I3, QB), sj.Affine(I3, np.ones((5, 3)))
BOX = sj.Box(np.zeros(3), 1)


def too_large():
    return sj.solve(lambda x: x, sj.Cone([10**6]), solver=sj.ShiftedSPPA(linear="dense"))


def progress_under_jit():
    return jax.jit(lambda xs: sj.map_batch(jnp.sin, xs, progress=True))(np.ones(3))


MISTAKES = [
    (lambda: sj.Cone(3), TypeError, r"Write Cone\(\[3\]\)"),
    (lambda: sj.Cone([3, 0]), ValueError, "at least 1, but got 0"),
    (lambda: sj.Cone([2.5]), TypeError, "integer, but got 2.5"),
    (lambda: sj.Cone(free=-1), ValueError, "`free` must be at least 0"),
    (lambda: L3.project(np.ones(4)), ValueError, r"shape \(4,\) but the set covers 3"),
    (lambda: sj.Product([L3]), TypeError, r"not Product\(\[a, b\]\)"),
    (lambda: sj.solve(BASE, sj.Box([0, 2, 0], 1)), ValueError, "empty at index 1"),
    (lambda: sj.solve(BASE, sj.Box([0, np.nan, 0], 1)), ValueError, "lower = nan"),
    (lambda: sj.solve(BASE, sj.Box([0, 0], [1, 1, 1])), ValueError, r"\(2,\), \(3,\)"),
    (lambda: sj.solve(BASE, sj.Product(3)), TypeError, "but got a int"),
    (lambda: sj.solve(BASE, [3]), TypeError, "must be a Cone, Box or Product"),
    (lambda: sj.solve(I3, L3), TypeError, r"Write Affine\(M, q\)"),
    (lambda: sj.solve(BATCH, L3), ValueError, "use solve_batch"),
    (lambda: sj.solve(sj.Affine(np.ones((3, 2)), QB), L3), ValueError, r"`M` has shape \(3, 2\)"),
    (lambda: sj.solve(sj.Tensor(np.ones((3, 3, 2)), QB), L3), ValueError, "`A` has shape"),
    (lambda: sj.Affine(1j * I3, QB), TypeError, "must be real"),
    (lambda: sj.Affine("M", QB), TypeError, "array of real numbers"),
    (lambda: sj.Affine(I3, QB, psd="yes"), TypeError, "True or False"),
    (lambda: sj.solve(sj.Affine(I3.astype("f2"), QB.astype("f2")), L3), TypeError, "float16"),
    (lambda: sj.solve(BASE, L3, np.ones(2)), ValueError, r"`x0` has shape \(2,\)"),
    (lambda: sj.solve(lambda x: x[:2], L3), ValueError, r"`F\(x\)` has shape \(2,\)"),
    (lambda: sj.solve(lambda x: [x[0], x[1], x[2]], L3), TypeError, "jnp.stack"),
    (lambda: sj.solve(lambda x: np.exp(x), L3), TypeError, "jax.numpy in place of numpy"),
    (lambda: sj.solve(lambda x: x * math.exp(x[0]), L3), TypeError, "traceable"),
    (lambda: sj.solve(lambda x: x if x[0] > 0 else -x, L3), TypeError, "jnp.where"),
    (lambda: sj.solve(lambda x, q: x + q, L3, args=QB), TypeError, r"args=\(value,\)"),
    (lambda: sj.solve(BASE, L3, args=(1,)), TypeError, "takes no `args`"),
    (lambda: sj.solve(BASE, L3, solver=sj.SPPA), TypeError, "must be an instance"),
    (lambda: sj.solve(BASE, L3, tol=0), ValueError, "`tol` must be positive"),
    (lambda: sj.solve(BASE, L3, tol=np.nan), ValueError, "got nan"),
    (lambda: sj.solve(BASE, L3, max_steps=1.5), TypeError, "`max_steps` must be a Python integer"),
    (lambda: sj.solve(BASE, L3, grad_smoothing=-1), ValueError, "zero or positive"),
    (lambda: sj.solve(BASE, L3, history=1), TypeError, "True or False"),
    (lambda: sj.ShiftedSPPA(linear="lu"), ValueError, "`linear` must be one of"),
    *(
        (lambda method=method: sj.solve(BASE, BOX, solver=method()), TypeError, "cones only")
        for method in (sj.SPPA, sj.ReSNA, sj.SNFB)
    ),
    (too_large, ValueError, 'GB of memory.*linear="krylov"'),
    (lambda: sj.solve_batch(BASE, L3), ValueError, "nothing batched"),
    (lambda: sj.solve_batch(BATCH, L3, np.ones((4, 3))), ValueError, r"\(5, 3\), \(4, 3\)"),
    (lambda: sj.solve_batch(BATCH, L3, in_axes=(0, None)), ValueError, r"\(F, cone, x0, args\)"),
    (lambda: sj.solve_batch(BATCH, L3, chunk_size=0), ValueError, "at least 1"),
    (lambda: sj.solve_batch(BATCH, L3, devices=2), TypeError, r"jax.devices\(\)"),
    (lambda: sj.solve_batch(BATCH, L3, devices=jax.devices() * 2), ValueError, "each device once"),
    (lambda: sj.solve_batch(BATCH, L3, tols=1), TypeError, "chunk_size, .*but got tols"),
    (lambda: sj.contact.solve_coulomb(I3, QB, 0.3, mu=1), TypeError, "dim, .*but got mu"),
    (lambda: sj.map_batch(jnp.sin, [1.0, 2.0]), ValueError, "join it with jnp.array"),
    (lambda: sj.map_batch(jnp.sin, 1.0), ValueError, "leading axis"),
    (progress_under_jit, ValueError, "cannot work under jit"),
]


@pytest.mark.parametrize(("mistake", "error", "message"), MISTAKES)
def test_mistake(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
