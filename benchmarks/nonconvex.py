"""`minimize` on random nonconvex problems, beside SciPy's trust-constr from the same starts.

    python benchmarks/nonconvex.py [--count 200] [--dtype float64] [--no-peer]

NumPy checks each answer by its own first- and second-order conditions.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import sppa_jax as sj

N = 6


class Family(NamedTuple):
    """min f(x, data) with |x| ≤ `bound` and `lower` ≤ g(x, data) ≤ `upper`."""

    f: Callable
    bound: float = np.inf
    g: Callable | None = None
    lower: tuple = ()
    upper: tuple = ()


def quadratic(x, d):
    return x @ d["Q"] @ x / 2 + d["c"] @ x


def wells(x, d):
    return jnp.sum((x**2 - 1) ** 2) + quadratic(x, d) / 2


def waves(x, d):
    return jnp.sum(jnp.sin(d["A"] @ x + d["c"])) + x @ x / 20


def valley(x, d):
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (d["c"][1:] - x[:-1]) ** 2)


def sphere(x, d):
    return (x @ x - d["x0"] @ d["x0"])[None]


def mixed(x, d):
    """A plane through the start, a ball around it, and the outside of another."""
    step = x - d["x0"]
    return jnp.stack([d["A"][0] @ step, step @ step - 4, jnp.sum((step - d["A"][1]) ** 2)])


FAMILIES = {
    "indefinite QP in a box": Family(quadratic, 1.5),
    "coupled double wells": Family(wells, 1.5),
    "waves": Family(waves),
    "valley on a sphere": Family(valley, 2, sphere, (0,), (0,)),
    "wells, three constraints": Family(wells, 2, mixed, (0, -np.inf, 0.2), (0, 0, np.inf)),
}


def draw(count, dtype, seed=0):
    """Every fifth member is symmetric about 0, and starts with half of its entries there."""
    rng = np.random.default_rng(seed)
    Q, A = rng.normal(size=(2, count, N, N))
    c, x0 = rng.normal(size=(count, N)), rng.uniform(-1.5, 1.5, (count, N))
    Q = (Q + Q.mT) / 2
    Q[::5] *= np.eye(N)
    c[::5], x0[::5, ::2] = 0, 0
    return {name: v.astype(dtype) for name, v in dict(Q=Q, A=A, c=c, x0=x0).items()}


def ours(family):
    def one(d):
        lower, upper = (np.array(end, d["x0"].dtype) for end in (family.lower, family.upper))
        pairs = [(family.g, sj.Box(lower, upper))] if family.g else []
        within = sj.Box(-family.bound, family.bound)
        found = sj.minimize(family.f, d["x0"], args=(d,), within=within, subject_to=pairs)
        return found.x, found.success, found.steps

    return jax.jit(jax.vmap(one))


def derivatives(family):
    """f, g and their first two derivatives, as one NumPy function in float64."""
    g = family.g or (lambda x, d: x[:0])

    def both(x, d):
        return jnp.concatenate([family.f(x, d)[None], g(x, d)])

    compiled = jax.jit(lambda *at: (both(*at), jax.jacfwd(both)(*at), jax.hessian(both)(*at)))
    return lambda x, d: tuple(map(np.asarray, compiled(np.asarray(x, float), d)))


def is_minimum(family, at, x, tol):
    """Whether x meets the first- and second-order necessary conditions, given `derivatives`."""
    values, slopes, hessians = at
    rows, values = np.vstack([np.eye(N), slopes[1:]]), np.r_[x, values[1:]]
    lower, upper = np.r_[[-family.bound] * N, family.lower], np.r_[[family.bound] * N, family.upper]
    low, high = values < lower + tol, values > upper - tol
    active, multipliers = low | high, np.zeros(len(rows))
    if active.any():
        signs = np.where(high, -np.inf, 0)[active], np.where(low, np.inf, 0)[active]
        multipliers[active] = scipy.optimize.lsq_linear(rows[active].T, slopes[0], signs, "bvls").x
    hessian = hessians[0] - np.tensordot(multipliers[N:], hessians[1:], 1)
    size, Z = 1 + np.abs(hessian).max(), scipy.linalg.null_space(np.vstack([rows[active], 0 * x]))
    return (
        np.all((values > lower - tol) & (values < upper + tol))
        and np.abs(slopes[0] - multipliers @ rows).max() < tol * size
        and np.linalg.eigvalsh(Z.T @ hessian @ Z).min(initial=0) > -tol * size
    )


def trust_constr(family, evaluate, d):
    last = {}

    def part(order, rows):
        def value(x):
            if x.tobytes() not in last:
                last.clear()
                last[x.tobytes()] = evaluate(x, d)
            return last[x.tobytes()][order][rows]

        return value

    def weighted(x, v):
        return np.tensordot(v, part(2, rest)(x), 1)

    rest, constraints = slice(1, None), []
    if family.g:
        given = part(0, rest), family.lower, family.upper, part(1, rest), weighted
        constraints = [scipy.optimize.NonlinearConstraint(*given)]
    bounds = [(-family.bound, family.bound)] * N if np.isfinite(family.bound) else None
    options = {"jac": part(1, 0), "hess": part(2, 0), "bounds": bounds, "constraints": constraints}
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(part(0, 0), d["x0"], method="trust-constr", **options)
    return found.x, found.success


def tally(family, evaluate, data, xs, success, tol):
    """The true successes, the false ones, and the results above a feasible start."""
    counts = np.zeros(3, int)
    for i, x in enumerate(np.asarray(xs, float)):
        d = {name: v[i].astype(float) for name, v in data.items()}
        at, start = evaluate(x, d), evaluate(d["x0"], d)[0]
        feasible = np.all((start[1:] >= family.lower) & (start[1:] <= family.upper))
        true = is_minimum(family, at, x, tol)
        counts += success[i] & true, success[i] & ~true, feasible & (at[0][0] > start[0] + tol)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200, help="problems of each family")
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("--no-peer", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    data = draw(options.count, options.dtype)
    print("family: solver, minima, false successes, above the start, ms for each, steps")
    for name, family in FAMILIES.items():
        evaluate, solve = derivatives(family), ours(family).lower(data).compile()
        started = time.perf_counter()
        xs, success, steps = map(np.asarray, solve(data))
        ms = 1e3 * (time.perf_counter() - started) / options.count
        counts = tally(family, evaluate, data, xs, success, 1e-3)
        print(f"{name}: minimize", *counts, f"{ms:.2f} {steps.mean():.0f} (most {steps.max()})")
        if not options.no_peer:
            members = [{key: v[i].astype(float) for key, v in data.items()} for i in range(len(xs))]
            started = time.perf_counter()
            xs, success = zip(*(trust_constr(family, evaluate, d) for d in members), strict=True)
            ms = 1e3 * (time.perf_counter() - started) / options.count
            counts = tally(family, evaluate, data, xs, np.array(success), 1e-3)
            print(f"{name}: trust-constr", *counts, f"{ms:.2f}", flush=True)


if __name__ == "__main__":
    main()
