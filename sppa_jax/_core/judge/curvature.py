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
from ..._util.arrays import Flag, Scalar, Vector, epsilon, norm, reciprocal, select
from ..newton import least_shift
from ..problem import ScaledProblem
from ..tolerances import worst_rounding
from .evidence import Evidence
from .probes import patterns

_BRACKET = 1.3  # bisection ends with ρ known to this factor
_ITERATIONS = 12  # each shrinks the directions without negative curvature by about 3 or more
_NOISE = 4  # two samples underrate the noise of a curvature by up to this factor
_LEAK = 1e-2  # a direction leaves the set if the projection takes this share of its length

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


_Search = tuple[_Blocks, Array, Curvature]


def negative_curvature(evidence: Evidence, roles: Roles, wanted: Flag) -> Curvature:
    """The test for each player, with the variables of the others held."""

    def add(player: Array, total: Curvature) -> Curvature:
        own = _of_player(evidence, roles, player, wanted)
        return Curvature(jnp.maximum(total.shift, own.shift), total.direction + own.direction)

    return lax.fori_loop(0, roles.players, add, Curvature.none(evidence.terms))


def _of_player(evidence: Evidence, roles: Roles, player: Array, wanted: Flag) -> Curvature:
    """A constraint without a multiplier holds nothing, unless the direction found would break it.

    That is a greedy search of the critical cone, since copositivity is NP-hard to decide.
    """
    problem, head = evidence.problem, evidence.problem.blocks.head
    owners = head(jnp.asarray(roles.player))
    own, others = owners == player, (owners >= 0) & (owners != player)
    nothing = Curvature.none(problem.x)

    def search(carry: _Search) -> _Search:
        released, searching, last = carry
        system = evidence.newton(True, released).system
        B = system.B.times(~others)
        A = system.A.times(~others).map(jnp.add, B.constant(others + least_shift(problem.x)))
        system = dataclasses.replace(system, A=A, B=B)
        shift = _convexifying_shift(problem, system, own, roles.multipliers, searching)

        def direction() -> tuple[Curvature, _Blocks]:
            shifted = _shifted(system, own, _BRACKET**0.5 * shift)
            negative, move = _lowest_mode(problem, shifted, own, _BRACKET**0.5 * shift)
            move, leaks = _inwards(problem, move)
            found = Curvature(shift, jnp.where(roles.player >= 0, move / problem.scale, 0))
            return select(negative, found, nothing), leaks & negative

        found, leaks = when(shift > 0, direction, (nothing, jnp.zeros_like(own)))
        return released & ~leaks, jnp.any(leaks & released), select(searching, found, last)

    first = jnp.ones_like(own), jnp.asarray(wanted), nothing
    return lax.while_loop(lambda carry: any_lane(carry[1]), search, first)[2]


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


def _inwards(problem: ScaledProblem, move: Vector) -> tuple[Vector, _Blocks]:
    """±`move`, whichever leaves the set less or else goes downhill, and the blocks that leave."""
    x, blocks = problem.x, problem.blocks
    extent = blocks.spread(blocks.norm1(x))
    length = epsilon(x) ** 0.5 * jnp.where(extent > 0, extent, 1)

    def leaks(move: Vector) -> Array:
        beside = x + length * move
        lost = blocks.norm1((beside - problem.geometry.project(beside)) / length)
        return jnp.where(lost > _LEAK * jnp.max(jnp.abs(move)), lost, 0)

    downhill = jnp.where(jnp.sum(move * problem.y) > 0, -move, move)
    ahead, back = jax.vmap(leaks)(jnp.stack([downhill, -downhill]))
    move, lost = select(jnp.sum(back) < jnp.sum(ahead), (-downhill, back), (downhill, ahead))
    return move, lost > 0
