"""Static data that compares by content."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import sppa_jax as sj
from sppa_jax._util.constant import Constant

VALUES = {
    "arrays": lambda a: {"a": [np.full((2, 3), a).T, np.zeros((0, 2))], "b": jnp.bfloat16(np.nan)},
    "set": lambda a: sj.Product(sj.Cone([3]), sj.Box(np.zeros(2), a)),
    "options": lambda a: {"solver": sj.SPPA(alpha0=np.array(a)), "tol": None, "linear": "dense"},
    "SciPy": lambda a: a * scipy.sparse.eye_array(3, format="coo"),
    "BCOO": lambda a: BCOO((np.array([a]), np.array([[0, 1]])), shape=(2, 2)),
}


@pytest.mark.parametrize("kind", VALUES)
def test_copies_are_equal_and_other_content_is_not(kind):
    constant = Constant(VALUES[kind](2.0))
    pickled = pickle.loads(pickle.dumps(constant))
    for other in (pickled, copy.deepcopy(constant), Constant(VALUES[kind](2.0))):
        assert other == constant and hash(other) == hash(constant)
        assert jax.tree.structure(other.value) == jax.tree.structure(VALUES[kind](2.0))
    assert pickled != Constant(VALUES[kind](3.0))


def test_a_constant_does_not_follow_its_source():
    source = np.arange(6.0).reshape(2, 3).T
    constant = Constant([source])
    source[0, 0] = 7
    np.testing.assert_array_equal(constant.value[0], [[0, 3], [1, 4], [2, 5]])
