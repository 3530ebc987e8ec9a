import jax
import numpy as np
import pytest
from jax import jit
from paper_solutions import SOLUTIONS

import sppa_jax as sj
from sppa_jax.problems import classic, paper, soclcp5
from sppa_jax.problems._paper import _arctangents

DEGENERATE = [6**0.5 / 2, 0, 0, 0.5]


def solve(problem):
    def run(x0):
        solution = sj.solve(problem.F, problem.cone, x0)
        return solution.x, solution.success

    x, success = jit(run)(problem.x0)
    assert success
    return np.asarray(x)


def test_corrected_socncp3_has_an_exact_solution():
    y = jax.jit(paper("SOCNCP3").F)(np.array(SOLUTIONS["SOCNCP3"]))
    np.testing.assert_allclose(y, [9, 6, -3, -6, 6, -2, -4, 4], atol=1e-14)


def test_soctcp3_entries():
    F = paper("SOCTCP3", n=5).F
    assert F.A.shape == (5,) * 4
    np.testing.assert_allclose(F.A[4, 2, 1, 1], np.arctan(5 * 3**2 * 2**3 * 2**4), rtol=1e-15)


def test_the_large_tensor_is_built_without_a_copy():
    memory = _arctangents.lower(100).compile().memory_analysis()
    assert memory.output_size_in_bytes == 8 * 100**4
    assert memory.temp_size_in_bytes < 10**7


@pytest.mark.parametrize(("n", "rank", "dtype"), [(8, 3, np.float64), (2, None, np.float32)])
def test_soclcp5_is_monotone_and_strictly_feasible(n, rank, dtype):
    draw = jit(jax.vmap(lambda key: soclcp5(key, n, rank, dtype=dtype)))
    problems = draw(jax.random.split(jax.random.key(0), 500))
    M, q = np.asarray(problems.F.M), np.asarray(problems.F.q)
    assert problems.cone == sj.Cone([n]) and problems.F.psd
    assert M.dtype == q.dtype == dtype

    np.testing.assert_allclose(M, M.mT, atol=1e-6)
    assert np.linalg.eigvalsh(M).min() > -1e-6
    assert np.median(np.linalg.matrix_rank(M)) == (rank or n)
    # Entries uniform on [−1, 1] have variance 1/3.
    np.testing.assert_allclose(M.mean(axis=0), np.eye(n) * (rank or n) / 3, atol=0.1)

    at_identity = M[:, :, 0] + q
    assert np.all(at_identity[:, 0] > np.linalg.norm(at_identity[:, 1:], axis=1))
    alpha = np.log10(np.linalg.norm(at_identity, axis=1) / n**0.5)
    assert -1 < alpha.min() < -0.95 and 0.95 < alpha.max() < 1


@pytest.mark.parametrize(
    ("name", "solutions", "accuracy"),
    [
        ("Kojima-Shindo", [DEGENERATE, [1, 0, 3, 0]], 1e-7),
        ("josephy", [DEGENERATE], 1e-7),
        ("Billups", [[1 + 1.01**0.5]], 1e-7),
        ("nash_cournot", [[36.933, 41.818, 43.707, 42.659, 39.179]], 1e-3),
    ],
)
def test_default_solver_finds_the_published_solution(name, solutions, accuracy):
    assert np.abs(solve(classic(name)) - solutions).max(axis=1).min() < accuracy


def test_obstacle_agrees_with_projected_jacobi_on_the_grid():
    n = 10
    problem = classic("obstacle", n=n)
    lower, upper = (np.reshape(end, (n, n)) for end in (problem.cone.lower, problem.cone.upper))
    u = np.zeros((n + 2, n + 2))
    for _ in range(1000):
        neighbours = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        u[1:-1, 1:-1] = np.clip((neighbours + (n + 1) ** -2) / 4, lower, upper)
    u = u[1:-1, 1:-1]
    assert np.any(u == lower) and np.any(u == upper) and np.any((lower < u) & (u < upper))
    np.testing.assert_allclose(solve(problem), u.ravel(), atol=1e-8)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: paper("SOCLCP9"), ValueError, "no problem 'SOCLCP9'. Choose from SOCLCP1, "),
        (lambda: paper(1), TypeError, "`name` must be one of"),
        (lambda: paper("SOCLCP1", n=3), TypeError, "size is fixed"),
        (lambda: paper("SOCTCP3", size=3), TypeError, "no option size. It takes n"),
        (lambda: paper("SOCTCP3", n=0), ValueError, "`n` must be at least 1"),
        (lambda: classic("obstacle", n=2.5), TypeError, "`n` must be a Python integer"),
        (lambda: soclcp5(0, 4), TypeError, "jax.random.key"),
        (lambda: soclcp5(jax.random.key(0), 4, 5), ValueError, "at most n = 4, but got 5"),
        (lambda: soclcp5(jax.random.key(0), 4, dtype=int), TypeError, "float32 or float64"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_every_listed_name_builds_a_problem():
    names = sj.problems.names
    assert names() == names("paper") + names("classic") and len(names("paper")) == 13
    for family in (paper, classic):
        assert all(family(name).cone.size > 0 for name in names(family.__name__))
    with pytest.raises(ValueError, match='"paper", "classic"'):
        names("papers")
