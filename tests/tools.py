"""What the tests share: an independent NumPy solver, and cheap compilation."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.extend.core import jaxprs_in_params

from sppa_jax._compat import quick_compilation
from sppa_jax._front.implicit import BasePoint, attach
from sppa_jax._front.solve import prepare

# The base case: K = L3, M = I.
QB = np.array([-1.0, -3.0, -4.0])
XB = np.array([3.0, 1.8, 2.4])
JB = -np.array([[0.5, 0.3, 0.4], [0.3, 0.564, -0.048], [0.4, -0.048, 0.536]])


def quick_flags():
    """`XLA_FLAGS` for tiny problems, which spend nearly all their time in the compiler."""
    options = quick_compilation() | {
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 1,  # other workers have the other cores
    }
    return " ".join(f"--{name}={str(value).lower()}" for name, value in options.items())


def two_orders(f, outer=jax.jacfwd, inner=jax.jacrev):
    """For f(θ, …) = (value, aux): value, both derivatives in θ and aux, from a single solve."""

    def first(*args):
        value, aux = f(*args)
        return value, (value, aux)

    def second(*args):
        slope, (value, aux) = inner(first, has_aux=True)(*args)
        return slope, (value, slope, aux)

    def both(*args):
        curvature, (value, slope, aux) = outer(second, has_aux=True)(*args)
        return value, slope, curvature, aux

    return both


def attached(F, cone, x, args=(), **options):
    """A solution x and F(x), joined, with the derivative rule attached and no solver."""
    problem, x = prepare(F, cone, x, args, **options).problem, jax.lax.stop_gradient(jnp.asarray(x))
    y = jax.lax.stop_gradient(problem.F(x))
    point = BasePoint(x + 0 * y, y, jnp.array(True), None)  # a solver's x is batched as F is
    return jnp.concatenate(attach(problem.F, problem.geometry, point, problem.linear))


def equations(jaxpr):
    """Every equation of a jaxpr, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def lowered(fn, *args, platform="cpu"):
    """The StableHLO text of a function."""
    return jax.jit(fn).trace(*args).lower(lowering_platforms=(platform,)).as_text()


@contextlib.contextmanager
def compiling(caplog, names=".*?"):
    """Gives a function that lists the programs with these names compiled since its last call."""

    def compiled():
        found = re.findall(rf"Compiling jit\(({names})\)", caplog.text)
        caplog.clear()
        return found

    with jax.log_compiles():
        yield compiled


def shapes(text):
    """The shapes of all arrays in a lowered program."""
    return {tuple(map(int, found.split("x")[:-1])) for found in re.findall(r"<((?:\d+x)+)", text)}


def close(actual, expected, tol):
    """Compare entry by entry, relative to the largest expected entry or to 1."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert np.all(np.isfinite(actual))
    scale = max(np.max(np.abs(expected), initial=0), 1)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * scale)


def differences(f, theta, step=1e-3):
    """The Jacobian of f by central differences of fourth order, with θ on the last axis."""

    def along(h):
        return (8 * (f(theta + h) - f(theta - h)) - f(theta + 2 * h) + f(theta - 2 * h)) / 12

    return np.stack([along(h) / step for h in step * np.eye(len(theta))], axis=-1)


def two_differences(f, theta, step=1e-3):
    """f and its first two derivatives."""
    slope = functools.partial(differences, f, step=step)
    return f(theta), slope(theta), differences(slope, theta, step)


def blocks(cone, v):
    """The free variables of v, then each of its cones."""
    return np.split(v, np.cumsum([cone.free, *[1] * cone.nonneg, *cone.soc])[:-1])


def project(cone, z):
    free, *cones = blocks(cone, z)
    return np.concatenate([free, *map(_project_block, cones)])


def _project_block(z):
    radius = np.linalg.norm(z[1:])
    if radius <= abs(z[0]):
        return z * (z[0] > 0)
    return (z[0] + radius) / 2 * np.r_[1, z[1:] / radius]


def root(equation, start):
    """A zero of `equation` near `start`, to rounding."""
    x = scipy.optimize.root(equation, start, tol=1e-14).x
    assert np.abs(equation(x)).max() < 1e-12
    return x


def solution(F, cone, start):
    """x and F(x), joined, for the solution near `start`."""
    x = root(lambda x: x - project(cone, x - F(x)), start)
    return np.r_[x, F(x)]
