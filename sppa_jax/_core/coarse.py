"""The final check of an F that rounds x to a coarser float type. docs/success.md has the rule.

The method and the judge work on F without those roundings. What the caller gets is then measured
on F as it is written.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp

from .._compat import isolated
from .._lanes import chunked
from .._linear import batch_limit
from .._maps import Map
from .._results.solution import Solution, Status
from .._util.arrays import Scalar, all_finite, frozen
from .inspection import furthest_rows
from .judge import Evidence, sensitivity
from .problem import Iterate, Problem, ScaledProblem
from .tolerances import coarse_error


class Coarse(eqx.Module):
    """F as it is written, and the machine epsilon of its coarsest type."""

    F: Map
    eps: float = eqx.field(static=True)


@isolated
def as_written(coarse: Coarse, problem: Problem, solution: Solution) -> Solution:
    """`solution` with the y, the residual and the error that F's own rounding leaves."""
    coarse, problem, solution = frozen((coarse, problem, solution))
    x = solution.x
    here, limit = Iterate(x, coarse.F(x)), batch_limit(problem.F, x, problem.linear)
    backward, forward = chunked(lambda: _errors(problem, here), limit=limit)
    success = solution.success & (backward <= coarse_error(coarse.eps))
    refusal = jnp.where(all_finite(here.y), Status.STALLED, Status.NONFINITE).astype(jnp.int32)
    return dataclasses.replace(
        solution,
        y=here.y,
        status=jnp.where(solution.success & ~success, refusal, solution.status),
        success=success,
        residual=problem.residual(here),
        degenerate=solution.degenerate & success,
        unique=solution.unique & success,
        x_error=jnp.where(success, jnp.maximum(solution.x_error, forward), jnp.inf),
        furthest_rows=jnp.where(success, -1, furthest_rows(problem, here)),
    )


def _errors(problem: Problem, here: Iterate) -> tuple[Scalar, Scalar]:
    """ω and `x_error`. In ω each |xⱼ| gains 1: near x = 0, a network still rounds values near 1."""
    scaled = ScaledProblem.afresh(problem, here)
    evidence = Evidence(scaled)
    terms = evidence.terms + scaled.magnitudes(scaled.scale)
    error = jnp.max(scaled.geometry.backward_error(scaled.x, scaled.y, terms, evidence.units))
    forward = sensitivity(evidence, evidence.newton(True, True), None, True).x_error
    return jnp.where(all_finite(here.y), error, jnp.inf), forward
