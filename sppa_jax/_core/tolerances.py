"""The tolerances of success and infeasibility, by dtype. docs/success.md has their formulas."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._util.arrays import epsilon


class Tolerances(NamedTuple):
    review: float  # the relative residual from which one Newton step reaches rounding
    hopeful: float  # the one below which a method that has slowed is reviewed all the same
    promise: float  # the relative error of a success whose dtype can resolve it
    central: float  # the relative residual of a point that counts as on the central path
    visible: float  # the share of the data that a row's error and rounding may reach
    gap: float  # the relative duality gap of a program
    constraint: float  # the relative violation and gap of each of its constraints
    kink: float  # the relative distance from a kink within which a solution is degenerate
    unresolved: float  # the error of x, in its units, beyond which its derivative is in doubt
    certificate: float  # the backward error of a proof of infeasibility
    last_resort: float  # the same once the search for a solution has failed


def tolerances(like: Array) -> Tolerances:
    single = like.dtype == jnp.float32
    return Tolerances(
        review=1e-4 if single else 3e-8,
        hopeful=1e-2 if single else 1e-4,
        promise=1e-2 if single else 1e-4,
        central=1e-5 if single else 1e-10,
        visible=1e-3 if single else 1e-6,
        gap=1e-4 if single else 1e-7,
        constraint=2e-3 if single else 1e-4,
        kink=1e-4 if single else 1e-8,
        unresolved=3e-3 if single else 1e-4,
        certificate=1e-5 if single else 1e-12,
        last_resort=1e-3 if single else 1e-6,
    )


def rounding(like: Array) -> float:
    """The relative error that rounding can leave in a sum with as many terms as `like` has."""
    return (4 + min(like.size, 1000) ** 0.5) * epsilon(like)


def worst_rounding(like: Array) -> float:
    """Its bound n·eps, up to 8 times `rounding`. Rounded data can leave a singular system so far
    from consistent."""
    return min(max(like.size * epsilon(like), rounding(like)), 8 * rounding(like))


def coarse_error(eps: float) -> float:
    """The backward error that F may show if it rounds x to a type with this `eps`.

    Half the digits: the judge sees a row's terms, and not those inside it that may cancel.
    """
    return eps**0.5
