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

from .._lanes import any_lane, rarely, when
from .._util.arrays import Flag, Scalar, Vector, epsilon, norm, select
from .gap import parts
from .problem import ScaledProblem
from .tolerances import rounding, tolerances

_MARGIN = 100  # the inequality must hold by so many times its own uncertainty
_BLOCK_NORM = 3  # about what a cone's violation is in units of its largest entry
_SURVIVES = 0.1  # the backward error that d may have without its smallest entries
_POLISHES = 2  # Newton steps on a polyhedral d, at most
_BARE = 3e-3  # d is tried without its entries below this share, which is above float32's √eps
_FAINT = 10  # a cone's entries below so many roots of the error are dropped

_Found = tuple[Array, Array, Vector]  # whether d needs a polish, whether it is a proof, and d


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
    definite: Bool[Array, ""]  # whether dᵀMd exceeds the mean effect of rounding M


def certify(problem: ScaledProblem, rays: Rays) -> tuple[Bool[Array, ""], Vector]:
    """Whether one of the rays is a proof, and that ray in the caller's units."""

    def test(candidates: Array) -> _Found:
        passed, exact, directions = jax.vmap(lambda d: _test(problem, d, rays))(candidates)
        best = jnp.argmax(passed.astype(jnp.int32) + (passed & exact).astype(jnp.int32))
        return passed[best] & ~exact[best], passed[best] & exact[best], directions[best]

    def best() -> tuple[Array, Vector]:
        candidates = jnp.where(parts(problem)[:, None, :], rays.directions[None], 0)
        candidates = candidates.reshape(-1, len(problem.x))
        if problem.geometry.groups:
            # Where an entry of a proof vanishes, its neighbours in a cone fall like its root.
            largest = jnp.max(jnp.abs(candidates), axis=1, keepdims=True)
            bare = jnp.where(jnp.abs(candidates) < _BARE * largest, 0, candidates)
            candidates = jnp.concatenate([candidates, bare])

        def search(carry: tuple[Array, _Found]) -> tuple[Array, _Found]:
            turn, (rough, _, d) = carry
            polished = when(rough & (turn > 0), lambda: _polish(problem, d), d)
            found = test(jnp.where(turn > 0, polished[None], candidates))
            return turn + 1, select(rough, found, carry[1])

        if problem.geometry.curved.all():
            _, proven, d = test(candidates)
        else:
            first = jnp.int32(0), (jnp.asarray(rays.wanted), *nothing)
            _, (_, proven, d) = lax.while_loop(
                lambda carry: any_lane(carry[1][0]) & (carry[0] <= _POLISHES), search, first
            )
        return proven, d / problem.scale / norm(d / problem.scale)

    nothing = jnp.array(False), jnp.zeros_like(problem.x)
    return rarely(rays.wanted, best, nothing)


def _polish(problem: ScaledProblem, d: Vector) -> Vector:
    """A proximal Newton step on the problem without q, which a monotone M's certificates solve."""
    cone, y = problem.geometry.receding, problem.mv(d)
    D, E = cone.derivative(d, y)
    system = problem.system(E.map(jnp.add, D.times(epsilon(d) ** 0.5)), D)
    return d - problem.jacobian.solve(system, cone.natural_map(d, y))


def _test(problem: ScaledProblem, d: Vector, rays: Rays) -> tuple[Array, Array, Vector]:
    """Whether d holds within the tolerances, whether as well as a polish can get it to, and d."""
    geometry, blocks, q = problem.geometry, problem.blocks, problem.offset
    tol, eps = tolerances(q), epsilon(q)

    def measure(d: Vector, raw: Array) -> tuple[Vector, _Measure]:
        """Measure d, and drop the entries that are too small to trust."""
        slope, terms = problem.rmv(d), problem.magnitudes(d, transpose=True)
        errors, support = geometry.support_error(slope, terms), geometry.support(slope)
        error, violation = jnp.max(errors), jnp.max(errors * terms) + eps
        margin, gross = -(jnp.sum(q * d) + support), jnp.sum(jnp.abs(q * d)) + jnp.abs(support)
        # What remains of the bounded part of x is about as large as the violation.
        remnant = jnp.minimum(_MARGIN * violation, tol.last_resort**0.5)
        # A tail entry of relative size s moves a cone's edge by only s², so entries below the root
        # of the error can fake a proof.
        faint = _FAINT * jnp.sqrt(error + eps) * blocks.spread(blocks.norm1(d))
        least = jnp.where(raw, remnant, jnp.where(geometry.curved, faint, 0))
        definite = jnp.sum(d * slope) > eps / 4 * jnp.sum(jnp.abs(d) * terms)
        found = _Measure(d, error, violation, margin, gross, definite)
        d = jnp.where(jnp.abs(d) < least, 0, d)
        # Without its smallest entries a point stays in a second-order cone, but in no other.
        return geometry.recession(d) if geometry.groups else d, found

    d = geometry.recession(d)
    _, found = lax.scan(measure, d / jnp.max(jnp.abs(d)), np.arange(3) == 0)
    d, error, violation, margin, gross, definite = (part[1] for part in found)

    curved = jnp.any(problem.magnitudes(jnp.where(geometry.curved, d, 0), transpose=True) > 0)
    proven = error <= jnp.where(rays.hopeless, tol.last_resort, tol.certificate)
    proven &= found.error[2] <= _SURVIVES
    # Any feasible x exceeds margin/violation.
    bound = tol.last_resort / jnp.where(rays.stagnant, _BLOCK_NORM, _MARGIN)
    proven &= violation * problem.data.largest <= bound * margin
    proven &= margin > _MARGIN * jnp.maximum(error, eps) * gross
    return proven, curved | ((error <= rounding(d)) & ~definite), d
