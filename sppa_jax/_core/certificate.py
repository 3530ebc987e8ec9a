"""The one test of a proof that an affine problem is infeasible.

If d is a direction in which the set is unbounded, a solution needs ⟨d, F(x)⟩ ≥ 0. So d proves
infeasibility when ⟨d, Mx + q⟩ < 0 all over the set: for a cone, when −Mᵀd ∈ K* and qᵀd < 0. The
iterates of a monotone infeasible problem run off along such a d.

Like a solution, d is judged row by row: each entry of Mᵀd may miss by a share of its own terms.
One that is merely small would show only that a solution is large.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._lanes import rarely
from .._util.arrays import Flag, Scalar, Vector, epsilon, norm
from .problem import ScaledProblem
from .tolerances import tolerances

_MARGIN = 100  # the inequality must hold by so many times its own uncertainty
_BLOCK_NORM = 3  # about what a cone's violation is in units of its largest entry
_SURVIVES = 0.1  # the backward error that d may have without its doubtful entries


class Rays(NamedTuple):
    """Scaled directions that a method offers as proofs, and when to try them."""

    directions: Float[Array, "rays n"]
    wanted: Flag
    hopeless: Flag  # whether the search for a solution has failed
    stagnant: Flag = False  # and whether further steps would not sharpen them either


class _Measure(NamedTuple):
    d: Vector
    error: Scalar  # the backward error of Mᵀd
    violation: Scalar  # its largest entry, in absolute terms
    margin: Scalar  # by which ⟨d, F⟩ is negative
    gross: Scalar  # the terms that the margin is summed from


def certify(problem: ScaledProblem, rays: Rays) -> tuple[Bool[Array, ""], Vector]:
    """Whether one of the rays is a proof, and that ray in the caller's units."""

    def best() -> tuple[Array, Vector]:
        masks = problem.F._parts(len(problem.x))[:, None, :]
        candidates = jnp.where(masks, rays.directions[None], 0).reshape(-1, len(problem.x))
        proven, directions = jax.vmap(lambda d: _test(problem, d, rays))(candidates)
        d = directions[jnp.argmax(proven)] / problem.scale
        return jnp.any(proven), d / norm(d)

    return rarely(rays.wanted, best, (jnp.array(False), jnp.zeros_like(problem.x)))


def _test(problem: ScaledProblem, d: Vector, rays: Rays) -> tuple[Bool[Array, ""], Vector]:
    geometry, blocks, q = problem.geometry, problem.blocks, problem.offset
    tol, eps = tolerances(q), epsilon(q)

    def measure(d: Vector, raw: Array) -> tuple[Vector, _Measure]:
        """Measure d, and drop the entries that it has no right to."""
        slope, terms = problem.rmv(d), problem.magnitudes(d, transpose=True)
        errors, support = geometry.support_error(slope, terms), geometry.support(slope)
        error, violation = jnp.max(errors), jnp.max(errors * terms) + eps
        margin, gross = -(jnp.sum(q * d) + support), jnp.sum(jnp.abs(q * d)) + jnp.abs(support)
        # What remains of the bounded part of x is about as large as the violation.
        remnant = jnp.minimum(_MARGIN * violation, tol.last_curved**0.5)
        # A tail entry of relative size s moves a cone's edge by only s², so entries below the root
        # of the error can fake a proof.
        doubtful = 10 * jnp.sqrt(error + eps) * blocks.spread(blocks.norm1(d))
        least = jnp.where(raw, remnant, jnp.where(geometry.curved, doubtful, 0))
        return jnp.where(jnp.abs(d) < least, 0, d), _Measure(d, error, violation, margin, gross)

    d = geometry.recession(d)
    _, found = lax.scan(measure, d / jnp.max(jnp.abs(d)), np.arange(3) == 0)
    d, error, violation, margin, gross = (part[1] for part in found)

    last = jnp.where(jnp.any(geometry.curved & (d != 0)), tol.last_curved, tol.last_flat)
    proven = (error <= jnp.where(rays.hopeless, last, tol.certificate)) & (
        found.error[2] <= _SURVIVES
    )
    # Any feasible x exceeds margin/violation.
    bound = tol.last_curved / jnp.where(rays.stagnant, _BLOCK_NORM, _MARGIN)
    proven &= violation * problem.data.largest <= bound * margin
    return proven & (margin > _MARGIN * jnp.maximum(error, eps) * gross), d
