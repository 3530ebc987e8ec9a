"""`solve` of a loaded problem answers in the file's own terms."""

import numpy as np
import pytest
from test_io_samples import line, load, siconos_matrix, text

import sppa_jax as sj

pytestmark = pytest.mark.newest


def test_cones_of_another_angle():
    # With M = I, z is the projection of -q: on |z_T| <= z_N / 2, and on the half-line of tau = 0.
    q = np.array([-1.0, -3, -4, -2, 5])
    problem = load(text(5, 2, *siconos_matrix(np.eye(5), "dense"), line(q), "0 3 5", "0.5 0"))
    z = np.array([2.8, 0.84, 1.12, 2, 0])
    cold = problem.solve(np.ones(5))
    np.testing.assert_allclose(cold.x, z, atol=1e-7)
    np.testing.assert_allclose(cold.y, z + q, atol=1e-7)
    assert problem.solve(z).steps < cold.steps


def test_free_variables_after_the_others():
    M = np.array([[2.0, 1, 0], [0, 1, 0], [0, 1, 4]])
    content = text(1, 0, 1, 2, "0 2 3", "1 0", *siconos_matrix(M, "dense"), "-2 3 6")
    problem = load(content)
    assert problem.cone == sj.Cone(free=1, nonneg=2)
    # The file's x = (1, 0, -1.5) gives y = (0, 3, 0); the cone has the free variable first.
    x = np.array([-1.5, 1, 0])
    np.testing.assert_array_equal(problem.basis @ x, [1, 0, -1.5])
    np.testing.assert_allclose(problem.F(x), [0, 0, 3])


def test_contact_in_both_forms():
    # A particle of mass 2 slides: r_N stops its fall, and r_T = -mu r_N slows it from 3 to 2.5.
    local = text(2, 1, *siconos_matrix(np.eye(2) / 2, "dense"), "-1 3", 0.5)
    matrices = (*siconos_matrix(2 * np.eye(2), "dense"), *siconos_matrix(np.eye(2), "dense"))
    for content in (local, text(2, 1, *matrices, "-2 4", "0 1", 0.5)):
        solution = load(content).solve()
        np.testing.assert_allclose(solution.x, [2, -1], atol=1e-7)
        np.testing.assert_allclose(solution.y, [0, 2.5], atol=1e-7)
