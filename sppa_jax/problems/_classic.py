"""Classic nonlinear and mixed complementarity problems, on half-lines and boxes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._maps import Affine
from .._sets import Box, Cone
from .._util.arrays import Vector
from .._util.checks import check_count
from ._problem import Problem, build


def classic(name: str, **sizes: Any) -> Problem:
    """A classic problem, with its customary start as `x0`.

    Args:
        name: One of these, in any case and punctuation.
            "Kojima-Shindo": not monotone. (1, 0, 3, 0) solves it, and so does the degenerate
            (√6/2, 0, 0, 1/2).
            "Josephy": the same but for three coefficients. (√6/2, 0, 0, 1/2) solves it.
            "Billups": one variable. The start 0 is a local minimum of the residual, far from the
            solution 1 + √1.01.
            "Nash-Cournot": the five firms of Murphy, Sherali and Soyster. F is undefined at 0 and
            for negative outputs.
            "obstacle": a membrane under uniform load between two obstacles, with a sparse matrix.
        **sizes: "obstacle" takes `n` (10 by default), and has n² variables on an n × n grid.
    """
    return build(CATALOGUE, name, sizes)


def _kojima_shindo(x: Vector) -> Vector:
    x1, x2, x3, x4 = x
    return jnp.stack(
        [
            3 * x1**2 + 2 * x1 * x2 + 2 * x2**2 + x3 + 3 * x4 - 6,
            2 * x1**2 + x1 + x2**2 + 10 * x3 + 2 * x4 - 2,
            3 * x1**2 + x1 * x2 + 2 * x2**2 + 2 * x3 + 9 * x4 - 9,
            x1**2 + 3 * x2**2 + 2 * x3 + 3 * x4 - 3,
        ]
    )


def _josephy(x: Vector) -> Vector:
    return _kojima_shindo(x).at[1].add(-7 * x[2]).at[2].add(8 - 6 * x[3])


def _billups(x: Vector) -> Vector:
    return (x - 1) ** 2 - 1.01


def _nash_cournot(output: Vector) -> Vector:
    """Each firm's marginal cost less its marginal revenue."""
    unit_cost, supply_elasticity = jnp.array(
        [[10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8]], jnp.result_type(output, float)
    )
    demand_elasticity, total = 1.1, jnp.sum(output)
    price = (5000 / total) ** (1 / demand_elasticity)
    cost = unit_cost + (output / 5) ** (1 / supply_elasticity)
    return cost - price * (1 - output / (demand_elasticity * total))


def _obstacle(n: int = 10) -> Problem:
    """−Δu = 1 off the obstacles, on the unit square with u = 0 at its edge, by five points."""
    spacing = 1 / (check_count("n", n, least=1) + 1)
    line = 2 * scipy.sparse.eye(n) - scipy.sparse.eye(n, k=1) - scipy.sparse.eye(n, k=-1)
    grid = spacing * np.arange(1, n + 1)
    wave = np.outer(np.sin(9.2 * grid), np.sin(9.3 * grid)).ravel()
    F = Affine(scipy.sparse.kronsum(line, line), np.full(n * n, -(spacing**2)), psd=True)
    return Problem(F, Box(wave**3, wave**2 + 0.02), jnp.asarray(np.maximum(wave**3, 0)))


CATALOGUE = {
    "Kojima-Shindo": lambda: Problem(_kojima_shindo, Cone(nonneg=4), jnp.zeros(4)),
    "Josephy": lambda: Problem(_josephy, Cone(nonneg=4), jnp.zeros(4)),
    "Billups": lambda: Problem(_billups, Cone(nonneg=1), jnp.zeros(1)),
    "Nash-Cournot": lambda: Problem(_nash_cournot, Cone(nonneg=5), 10 * jnp.ones(5)),
    "obstacle": _obstacle,
}
