"""The one rule of acceptance."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._lanes import rarely
from ..._util.arrays import Count, Flag, PerBlock, Scalar, Vector, epsilon, reciprocal, select
from ..newton import Newton, least_shift
from ..tolerances import rounding, tolerances, worst_rounding
from .evidence import Evidence
from .probes import Probed, probe

_BISECTIONS = 64  # enough to find any float

_Reach = tuple[PerBlock, Array, Array | int]


class Reason(enum.IntEnum):
    """Why x is accepted, for the first three, or refused."""

    ROUNDING = 0  # the residual is down to the rounding of each row's terms
    NOISE = 1  # or to the measured noise of F, which changes sign around x
    STANDARD = 2  # a model's own standard suffices, as a program's duality gap does
    RESIDUAL = 3  # it is above both, or F does not follow the tangent that the terms come from
    DATA_HIDDEN = 4
    UNDERFLOW = 5
    RUNS_OFF = 6
    BELOW_STANDARD = 7


class Ruling(NamedTuple):
    reason: Count
    shortfall: Scalar  # 0 for ROUNDING and NOISE, at most 1 for STANDARD, and otherwise infinite
    probed: Probed | None


def accept(evidence: Evidence, newton: Newton, wanted: Flag) -> Ruling:
    """The ruling on x, where `newton` is the equation of its active set."""
    problem, error, rho = evidence.problem, evidence.error, worst_rounding(evidence.terms)
    standard, probed = problem.given.standard, None
    reason = jnp.where(wanted & (error <= rho), Reason.ROUNDING, Reason.RESIDUAL)

    def unless(veto: Flag, name: Reason) -> Array:
        return jnp.where((reason <= Reason.NOISE) & veto, name, reason)

    if standard is not None:
        # A model's terms are those of its data, so there is nothing to measure.
        hidden = _hides_data(evidence, error, wanted)
        reason = unless(hidden, Reason.DATA_HIDDEN)
        met, shortfall = standard.measure(evidence, hidden)
        reason = unless(jnp.logical_not(met), Reason.BELOW_STANDARD)
        reason = jnp.where(
            wanted & (reason > Reason.NOISE) & (shortfall <= 1), Reason.STANDARD, reason
        )
    else:
        if not problem.F.affine:
            at = problem.given, problem.here, problem.jacobian
            probed = probe(*at, evidence.terms * problem.scale, evidence.errors, wanted)
            reason = jnp.where(probed.at_noise, Reason.NOISE, Reason.RESIDUAL)
            reason = jnp.where(probed.at_rounding, Reason.ROUNDING, reason)
            reason = unless(_has_underflowed(evidence, reason <= Reason.NOISE), Reason.UNDERFLOW)
        hidden = _hides_data(evidence, jnp.minimum(error, rho), reason <= Reason.NOISE)
        reason, shortfall = unless(hidden, Reason.DATA_HIDDEN), jnp.inf
        reason = unless(_runs_off(evidence, newton, reason <= Reason.NOISE), Reason.RUNS_OFF)
    shortfall = jnp.where(reason == Reason.STANDARD, shortfall, jnp.full_like(error, jnp.inf))
    return Ruling(reason, jnp.where(reason <= Reason.NOISE, 0, shortfall), probed)


def _runs_off(evidence: Evidence, newton: Newton, wanted: Flag) -> Flag:
    """Whether x is far out on a curved boundary, along a direction that F does not determine.

    A boundary hides entries below √ρ of its size, so such an x may near a solution at infinity.
    """
    problem, blocks = evidence.problem, evidence.problem.blocks
    curved = problem.geometry.cone_blocks & (np.array(blocks.sizes) > 2)
    if not curved.any():
        return False
    pressed = curved & (blocks.norm1(problem.y) > rounding(problem.x) * blocks.sum(evidence.terms))

    def is_far(x: Vector) -> Array:
        return jnp.any(
            pressed & (far_out(x) * jnp.abs(problem.geometry.height(x)) > problem.data.largest)
        )

    def undetermined_part() -> Array:
        delta = jnp.full_like(problem.x, least_shift(problem.x))
        jacobian, system = problem.jacobian.shifted(newton.system.carefully(), delta)
        return is_far(jacobian.solve(system, system.B.mv(delta * problem.x)))

    return rarely(wanted & is_far(problem.x), undetermined_part, jnp.array(False))


def far_out(like: Array) -> float:
    """The share of x that a boundary may hide, with room for entries of J below 1."""
    return 10 * rounding(like) ** 0.5


def _hides_data(evidence: Evidence, error: Scalar, wanted: Flag) -> Array:
    """Whether some block's error and rounding hide all the data that reach it.

    Far enough out, any x has a small backward error. A block is *anchored* if its uncertainty
    is small beside its own data, or beside its terms in the variables of anchored blocks.
    """
    problem, blocks = evidence.problem, evidence.problem.blocks
    size, visible = jnp.abs(problem.x), tolerances(error).visible
    terms = jnp.where(evidence.held, 0, evidence.own)
    doubt = (error + epsilon(size) / 10) * blocks.sum(terms) / visible
    # A row whose terms are below their floor has nothing to hide.
    doubt = jnp.where(blocks.sum(terms) < blocks.sum(evidence.terms) / 2, 0, doubt)
    data = blocks.sum(evidence.intercept)

    def suspect(reach: PerBlock) -> Array:
        return jnp.any((reach > 0) & (reach < doubt))

    def spread(carry: _Reach) -> _Reach:
        reach, _, hops = carry
        rows = jnp.where(blocks.spread((reach >= doubt) & (doubt > 0)), reciprocal(terms), 0)
        share = size * problem.magnitudes(rows, transpose=True)
        anchored = jnp.where(evidence.held | (share > visible), size, 0)
        further = data + blocks.sum(problem.magnitudes(anchored))
        return further, jnp.any(further > reach), hops + 1

    def spreading(carry: _Reach) -> Array:
        reach, growing, hops = carry
        return wanted & growing & (suspect(reach) | (jnp.any(reach < doubt) & (hops < 2)))

    return suspect(lax.while_loop(spreading, spread, (data, jnp.array(True), 0))[0])


def _has_underflowed(evidence: Evidence, wanted: Flag) -> Array:
    """Whether rows vanish, with their slopes, only because F is below the least float there.

    Bisection towards the set's origin finds where they begin to vanish. A flat F has values
    of ordinary size just before that, and one that underflows has tiny ones.
    """
    given, x = evidence.problem.given, evidence.problem.here.x
    tiny = jnp.finfo(x.dtype).tiny / epsilon(x)
    vanished = evidence.own * evidence.problem.scale < tiny

    def bisect() -> Array:
        origin = given.geometry.origin

        def halve(_: int, carry: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
            near, far, value = carry
            middle = jnp.sqrt(near) * jnp.sqrt(far)
            y = given.F(origin + middle * (x - origin))
            found = jnp.max(jnp.where(vanished, jnp.abs(y), 0))
            return select(found != 0, (middle, far, found), (near, middle, value))

        first = tuple(jnp.asarray(v, x.dtype) for v in (tiny, 1, 1))
        return lax.fori_loop(0, _BISECTIONS, halve, first)[2] < tiny

    moved = x != given.geometry.origin
    return rarely(wanted & jnp.any(vanished & moved), bisect, jnp.array(False))
