"""CVXPY layers that people put in networks. Tests use them too."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    problem: Any
    parameters: list
    variable: Any
    values: list  # with a leading axis where members differ
    gp: bool = False


def simplex(rng, count, n=20):
    x, y = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0, cp.sum(x) == 1])
    return Model(problem, [y], x, [rng.normal(size=(count, n)) / 3])


def least_squares(rng, count, m=20, n=10):
    """Each member has its own matrix."""
    x, A, b = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0, x <= 0.3])
    return Model(problem, [A, b], x, [rng.normal(size=(count, m, n)), rng.normal(size=(count, m))])


def portfolio(rng, count, n=20):
    """The members share a learned factor of the covariance."""
    w, returns, L = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n))
    rows = [cp.sum(w) == 1, w >= 0, cp.norm(L @ w) <= 0.07]
    factor = 0.15 * np.eye(n) + 0.02 * rng.normal(size=(n, n))
    values = [0.05 + 0.03 * rng.normal(size=(count, n)), factor]
    return Model(cp.Problem(cp.Maximize(returns @ w), rows), [returns, L], w, values)


def safety_filter(rng, count, n=4, barriers=6):
    """The input nearest to a wish that keeps control barrier functions, up to a heavy slack."""
    u, slack = cp.Variable(n), cp.Variable(nonneg=True)
    wish, G, h = cp.Parameter(n), cp.Parameter((barriers, n)), cp.Parameter(barriers)
    cost = cp.sum_squares(u - wish) + 100 * slack**2
    problem = cp.Problem(cp.Minimize(cost), [G @ u <= h + slack, cp.norm(u) <= 1])
    values = [rng.normal(size=(count, *leaf.shape)) for leaf in (wish, G, h)]
    return Model(problem, [wish, G, h], u, [*values[:2], 0.5 + values[2] / 2])


def controller(rng, count, horizon=8):
    """A point mass in the plane with a bounded force. The members share the weights of the cost."""
    x, u = cp.Variable((horizon + 1, 4)), cp.Variable((horizon, 2))
    state, weights = cp.Parameter(4), cp.Parameter(4, nonneg=True)
    A, B = np.kron([[1, 0.3], [0, 1]], np.eye(2)), np.kron([[0.045], [0.3]], np.eye(2))
    cost = cp.sum_squares(x @ cp.diag(weights)) + 0.1 * cp.sum_squares(u)
    rows = [x[0] == state, x[1:] == x[:-1] @ A.T + u @ B.T, cp.norm(u, axis=1) <= 1]
    values = [rng.normal(size=(count, 4)) / 2, np.array([1, 1, 0.5, 0.5])]
    return Model(cp.Problem(cp.Minimize(cost), rows), [state, weights], u, values)


def softmax(rng, count, n=20):
    x, scores = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    return Model(problem, [scores], x, [2 * rng.normal(size=(count, n))])


def logistic_regression(rng, count, m=20, n=5):
    """Each member has its own samples, each times its label."""
    w, samples = cp.Variable(n), cp.Parameter((m, n))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-samples @ w)) + cp.sum_squares(w) / 2))
    return Model(problem, [samples], w, [0.5 + rng.normal(size=(count, m, n))])


def sinkhorn(rng, count, n=6):
    """Entropic optimal transport between uniform distributions."""
    plan, cost = cp.Variable((n, n)), cp.Parameter((n, n))
    total = cp.sum(cp.multiply(cost, plan)) - 0.1 * cp.sum(cp.entr(plan))
    rows = [cp.sum(plan, axis=0) == 1 / n, cp.sum(plan, axis=1) == 1 / n]
    return Model(cp.Problem(cp.Minimize(total), rows), [cost], plan, [rng.random((count, n, n))])


def power_control(rng, count, n=5):
    """A geometric program: the least sum of the links' interference-to-signal ratios."""
    power, gains = cp.Variable(n, pos=True), cp.Parameter((n, n), pos=True)
    budget = cp.Parameter(pos=True)
    heard = [sum(gains[i, j] * power[j] for j in range(n) if j != i) + 0.1 for i in range(n)]
    cost = sum(heard[i] / (gains[i, i] * power[i]) for i in range(n))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(power) <= budget])
    values = [np.eye(n) + rng.uniform(0.02, 0.2, (count, n, n)), rng.uniform(1, 3, count)]
    return Model(problem, [gains, budget], power, values, gp=True)


def nearest_correlation(rng, count, k=10):
    X, G = cp.Variable((k, k), symmetric=True), cp.Parameter((k, k))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [X >> 0, cp.diag(X) == 1])
    noise = rng.normal(size=(count, k, k))
    return Model(problem, [G], X, [np.eye(k) + (noise + noise.mT) / 3])


def lyapunov(rng, count, k=6):
    """The certificate of stability that is nearest to I."""
    P, A = cp.Variable((k, k), symmetric=True), cp.Parameter((k, k))
    rows = [P >> np.eye(k) / 10, A.T @ P + P @ A << -np.eye(k)]
    systems = rng.normal(size=(count, k, k)) / k**0.5
    systems -= (np.linalg.eigvals(systems).real.max(axis=1) + 0.3)[:, None, None] * np.eye(k)
    return Model(cp.Problem(cp.Minimize(cp.sum_squares(P - np.eye(k))), rows), [A], P, [systems])


MODELS = [simplex, least_squares, portfolio, safety_filter, controller]
CONE_MODELS = [softmax, logistic_regression, sinkhorn, power_control, nearest_correlation, lyapunov]
