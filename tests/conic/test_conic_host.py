"""The host's LDLᵀ solver for saddle-point systems, against the same system in SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from tools import close

from sppa_jax._linear.sparse import host
from sppa_jax._sets import Blocks


def spectral_matrix(blocks, direction, low, high, rest):
    n, owner = blocks.size, blocks.owner
    matrix = sp.diags_array(rest[owner])
    for sign, value in [(-1, low), (1, high)]:
        u = sp.csr_array((blocks.is_head + sign * direction, (np.arange(n), owner)))
        matrix += u @ sp.diags_array((value - rest) / 2) @ u.T
    return matrix


def test_a_zero_pivot_is_a_failed_factorisation():
    def upper(*values):
        return sp.csc_array((np.array(values, float), [0, 0, 1, 2], [0, 1, 3, 4]))

    solver = host.workspace.ldl._Solver(regular := upper(2, 1, 3, 5))
    matrices = [regular, regular, upper(1, 1, 1, 7), upper(0, 1, 0, 9), upper(2, 1, 3, 0), regular]
    assert list(map(solver.update, matrices)) == [True, True, False, False, False, True]
    close(solver.solve(np.ones(3)), [0.4, 0.2, 0.2], 1e-15)


# The long vectors reach NumPy's reuse of temporaries, and BLAS's threads.
@pytest.mark.parametrize("cones", [(1,) * 6, (1, 2, 3, 4, 3), (3, 9, 1, 6), (1, 3) * 9000])
@pytest.mark.parametrize("careful", [False, True])
def test_a_saddle_point_system(cones, careful, monkeypatch):
    monkeypatch.delattr(host.workspace.lu, "General")  # the fallback would hide a fault
    rng, m = np.random.default_rng(0), sum(cones)
    blocks = Blocks((1,) * m + cones)
    A = sp.diags_array([rng.standard_normal(m), rng.standard_normal(m - 1)], offsets=[0, 1])
    J = sp.block_array([[sp.eye_array(m), A.T], [-A, None]], format="coo")
    tail = rng.standard_normal(2 * m) * ~blocks.is_head
    radius = np.sqrt(np.bincount(blocks.owner, tail**2))
    direction = tail / np.where(radius > 0, radius, 1)[blocks.owner]
    spectra = rng.uniform(0.1, 0.9, (3, blocks.count))
    spectra = np.where(radius > 0, spectra, spectra[2])
    packed = np.r_[np.ones(2 * m), direction, *spectra, direction, *(1 - spectra)]
    request = host.Request(blocks, np.column_stack(J.coords), J.data, packed)
    held = spectral_matrix(blocks, direction, *spectra)
    matrix = held + (sp.eye_array(2 * m) - held) @ J

    for rhs in rng.standard_normal((2, 2 * m)):
        v = host.run(request, rhs, lambda work, rhs: work.solve(rhs, True, careful))
        close(matrix @ v, rhs, 1e-9 if careful else 1e-6)
    v = host.run(
        request, rhs, lambda work, rhs: work.least_squares(rhs, 1e-12, True, np.ones_like(rhs))
    )
    close(matrix.T @ v, rhs, 1e-12)
