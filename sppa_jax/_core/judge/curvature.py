"""The second-order necessary condition, where F holds the first-order conditions of a minimum.

On the tangent space Z of the active constraints, the Hessian H of the Lagrangian, with the
curvature of the sets, must have no negative eigenvalue. A factorisation tells whether ZᵀHZ + ρ is
positive definite, and bisection finds the least such ρ. The Newton system with that shift applies
Z(ZᵀHZ + ρ)⁻¹Zᵀ, so inverse iteration gives the direction.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._lanes import any_lane, when
from ..._linear import System
from ..._util.arrays import Flag, Scalar, Vector, epsilon, norm, ratio, reciprocal, select
from ..newton import least_shift
from ..problem import ScaledProblem
from ..tolerances import worst_rounding
from .evidence import Evidence
from .probes import patterns

_BRACKET = 1.3  # bisection ends with ρ known to this factor
_ITERATIONS = 12  # each shrinks the directions without negative curvature by about 3 or more
_NOISE = 4  # two samples underrate the noise of a curvature by up to this factor
_LEAK = 1e-2  # a direction leaves the set if the projection takes this share of its length
_FACES = 32  # each has about half of the last one's free variables
# Power iteration picks the first face, from ± the lowest mode and ± so many other starts.
_POWERS, _STARTS = 50, 3

_Blocks = Bool[Array, " k"]


class Roles(eqx.Module):
    """What the unknowns are: first the multipliers, then slacks, then the players' variables."""

    player: Int[Array | np.ndarray, " n"]  # −1 for a multiplier or a slack
    players: int = eqx.field(static=True)
    multipliers: int = eqx.field(static=True)


class Curvature(NamedTuple):
    shift: Scalar  # a ρ that makes the scaled problem convex here; 0 if the condition holds
    direction: Vector  # of negative curvature, in the caller's units; it keeps to the constraints

    @staticmethod
    def none(like: Vector) -> "Curvature":
        return Curvature(jnp.zeros((), like.dtype), jnp.zeros_like(like))


_Search = tuple[Array, Vector, Array, Curvature]


def negative_curvature(evidence: Evidence, roles: Roles, wanted: Flag) -> Curvature:
    """The test for each player, with the variables of the others held."""

    def add(player: Array, total: Curvature) -> Curvature:
        own = _of_player(evidence, roles, player, wanted)
        return Curvature(jnp.maximum(total.shift, own.shift), total.direction + own.direction)

    return lax.fori_loop(0, roles.players, add, Curvature.none(evidence.terms))


def _of_player(evidence: Evidence, roles: Roles, player: Array, wanted: Flag) -> Curvature:
    """A constraint without a multiplier holds nothing, unless the direction found would break it.

    The search then goes on in a face of the critical cone. It is a heuristic, since copositivity is
    NP-hard to decide.
    """
    problem, blocks = evidence.problem, evidence.problem.blocks
    owners = blocks.head(jnp.asarray(roles.player))
    own, others = owners == player, (owners >= 0) & (owners != player)
    nothing = Curvature.none(problem.x)

    def search(carry: _Search) -> _Search:
        turn, side, searching, last = carry
        system = _on_face(evidence, side, others)
        shift = _convexifying_shift(problem, system, own, roles.multipliers, searching)

        def direction() -> tuple[Curvature, Vector, Array]:
            shifted = _shifted(system, own, _BRACKET**0.5 * shift)
            negative, move = _lowest_mode(problem, shifted, own, _BRACKET**0.5 * shift)
            move, leaks = _inwards(problem, move)
            leaking, greedy = negative & jnp.any(leaks), jnp.where(blocks.spread(leaks), move, side)
            best = when(leaking & (turn == 0), lambda: _face(problem, system, roles, move), greedy)
            found = Curvature(shift, jnp.where(roles.player >= 0, move / problem.scale, 0))
            return select(negative, found, nothing), best, leaking

        found, side, leaking = when(shift > 0, direction, (nothing, side, jnp.array(False)))
        return turn + 1, side, leaking, select(searching, found, last)

    first = jnp.int32(0), problem.geometry.inward(problem.x), jnp.asarray(wanted), nothing
    return lax.while_loop(lambda carry: any_lane(carry[2]) & (carry[0] < _FACES), search, first)[3]


def _on_face(evidence: Evidence, side: Vector, held: _Blocks) -> System:
    """The Newton system on the face that x moves into when it is pushed to this `side`."""
    problem, blocks = evidence.problem, evidence.problem.blocks
    system = evidence.newton(
        True, True, side * blocks.spread(reciprocal(blocks.norm1(side)))
    ).system
    ray = (blocks.norm1(problem.x) == 0) & (system.B.low == 0)  # a face of a cone at its apex
    A = dataclasses.replace(system.A, rest=jnp.where(ray, 1, system.A.rest))
    B = dataclasses.replace(system.B, rest=jnp.where(ray, 0, system.B.rest)).times(~held)
    A = A.times(~held).map(jnp.add, B.constant(held + least_shift(problem.x)))
    return dataclasses.replace(system, A=A, B=B)


def _shifted(system: System, own: _Blocks, shift: Scalar) -> System:
    A = system.A.map(jnp.add, system.B.times(jnp.where(own, shift, 0)))
    return dataclasses.replace(system, A=A)


def _convexifying_shift(
    problem: ScaledProblem, system: System, own: _Blocks, multipliers: int, wanted: Flag
) -> Scalar:
    """About the least ρ for which the factorisation succeeds, or 0 if that is mere rounding."""
    least = jnp.full((), worst_rounding(problem.x), problem.x.dtype)
    gershgorin = jnp.max(problem.magnitudes(problem.blocks.spread(own).astype(least.dtype)))

    def bisect(carry: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        low, shift, high = carry
        convex = problem.jacobian.is_convex(_shifted(system, own, shift), multipliers)
        low, high = select(convex, (low, shift), (shift, high))
        return low, jnp.sqrt(low) * jnp.sqrt(high), high

    first = least / 2, least, jnp.where(wanted, 2 * (gershgorin + least), least / 2)
    high = lax.while_loop(lambda c: (c[2] > _BRACKET * c[0]) & (c[2] > least), bisect, first)[2]
    return jnp.where(high > least, high, 0)


def _lowest_mode(
    problem: ScaledProblem, shifted: System, own: _Blocks, shift: Scalar
) -> tuple[Array, Vector]:
    """Whether the least curvature is negative beyond doubt, and its direction."""
    mask, solve = problem.blocks.spread(own), problem.jacobian.factorise(shifted)
    signs = patterns(1, problem.x)[0]

    def unit(w: Vector) -> Vector:
        return w * reciprocal(norm(jnp.where(mask, w, 0)))

    def iterate(_: int, carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        v = jnp.where(mask, carry[0], 0)
        w = solve(shifted.B.mv(v))
        return unit(w), jnp.sum(v * w)

    start = problem.geometry.inward(problem.x) + signs / (2 * problem.blocks.widest)
    move, quotient = lax.fori_loop(0, _ITERATIONS, iterate, (unit(start), jnp.zeros_like(shift)))

    # On a manifold of minima, the rounding of x alone gives H a negative eigenvalue.
    v, x, rho = jnp.where(mask, move, 0), problem.here.x, worst_rounding(signs)
    step = v / problem.scale

    def curvature(side: Scalar) -> Scalar:
        beside = problem.given.geometry.project(x + side * rho * signs * x)
        return jnp.sum(step * jax.jvp(problem.F, (beside,), (step,))[1])

    samples = lax.map(curvature, jnp.array([0, 1, -1], x.dtype))
    noise = jnp.nan_to_num(jnp.ptp(samples)) + rho * (1 + jnp.abs(v) @ problem.magnitudes(v))
    return (quotient > 0) & (1 / quotient - shift < -_NOISE * noise), move


def _feasible(problem: ScaledProblem, move: Vector) -> Vector:
    """The projection of a move on the tangent cone of the set."""
    x, extent = problem.x, problem.blocks.spread(problem.blocks.norm1(problem.x))
    length = epsilon(x) ** 0.5 * jnp.where(extent > 0, extent, 1)
    if problem.geometry.bounded:
        length = jnp.minimum(length, (problem.geometry.upper - problem.geometry.lower) / 2)
    beside = x + length * move
    return move + ratio(problem.geometry.project(beside) - beside, length)


def _inwards(problem: ScaledProblem, move: Vector) -> tuple[Vector, _Blocks]:
    """±`move`, whichever leaves the set less or else goes downhill, and the blocks that leave."""

    def leaks(move: Vector) -> Array:
        lost = problem.blocks.norm1(move - _feasible(problem, move))
        return jnp.where(lost > _LEAK * jnp.max(jnp.abs(move)), lost, 0)

    downhill = jnp.where(jnp.sum(move * problem.y) > 0, -move, move)
    ahead, back = jax.vmap(leaks)(jnp.stack([downhill, -downhill]))
    move, lost = select(jnp.sum(back) < jnp.sum(ahead), (-downhill, back), (downhill, ahead))
    return move, lost > 0


def _face(problem: ScaledProblem, system: System, roles: Roles, move: Vector) -> Vector:
    """A side to push x to: where projected power iteration finds vᵀ(H + CᵀC)v least."""
    dual, ones = np.arange(len(move)) < roles.multipliers, jnp.ones_like(move)
    moving = ~dual & ~problem.geometry.resting(system.B)
    bound = 1 + jnp.max(problem.magnitudes(ones + jnp.where(dual, problem.magnitudes(ones), 0)))

    def iterate(_: int, carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        v = _feasible(problem, jnp.where(moving, carry[0], 0))
        v *= reciprocal(norm(v))
        image = problem.mv(v)
        if roles.multipliers:
            image -= problem.mv(jnp.where(dual, image, 0))
        return v - image / bound, jnp.sum(jnp.where(moving, v * image, 0))

    def least(start: Vector) -> tuple[Vector, Scalar]:
        return lax.fori_loop(0, _POWERS, iterate, (start, jnp.zeros_like(bound)))

    starts = jnp.concatenate([move[None], patterns(_STARTS, move)])
    sides, curvatures = lax.map(least, jnp.concatenate([starts, -starts]))
    return sides[jnp.argmin(jnp.where(jnp.any(sides != 0, axis=1), curvatures, jnp.inf))]
