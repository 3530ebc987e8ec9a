"""How well the problem determines an accepted x: `x_error`, `unique` and `degenerate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._lanes import any_lane
from ..._util.arrays import Flag, Scalar, epsilon, ratio, reciprocal
from ..newton import Newton, least_shift
from ..tolerances import rounding, tolerances
from .accept import Ruling
from .evidence import Evidence, within_cones
from .probes import patterns

# If the product takes away this share, a singular value is near those that the derivative drops.
NEARLY_SINGULAR = 0.1
_NULL = 0.5  # and if it takes away this share, there is a null space
_UNSETTLED = 4  # a model's backward error of so many roundings shows a doubt about its active set
_KINK_RESIDUALS = 10  # x cannot be told from a kink that is within so many residuals
_SAMPLES = 3  # of rounding

_Refinement = tuple[Array, Array, Array]


class Sensitivity(NamedTuple):
    degenerate: Bool[Array, ""]
    x_error: Scalar
    unique: Bool[Array, ""]

    @staticmethod
    def of_failure(like: Array) -> "Sensitivity":
        return Sensitivity(jnp.array(False), jnp.full((), jnp.inf, like.dtype), jnp.array(False))


def sensitivity(
    evidence: Evidence, newton: Newton, ruling: Ruling | None, wanted: Flag
) -> Sensitivity:
    """From the Newton correction for the residual and for rounding. A `tol` gives no `ruling`.

    With A the system and A′ the regularised one, A′⁻¹A is I on the directions that A determines
    and 0 on its null space. So a product with it removes what is not unique.
    """
    problem, terms, eps = evidence.problem, evidence.terms, epsilon(evidence.terms)
    probed = None if ruling is None else ruling.probed
    jacobian, system = evidence.regularised(newton.system.carefully(), least_shift(terms))
    solve = jax.vmap(jacobian.factorise(system))
    product = jax.vmap(lambda v: newton.system.mv(problem.jacobian.mv, v))

    # The last column looks for a null space, also in rows without terms.
    doubt = eps * terms if probed is None else eps * terms + probed.noise / problem.scale
    sizes = jnp.stack([*[doubt] * _SAMPLES, jnp.where(terms > 0, terms, problem.data.size)])
    rhs = jax.vmap(system.B.mv)(sizes * patterns(_SAMPLES + 1, terms))
    rhs += (np.arange(_SAMPLES + 1) < _SAMPLES).astype(terms.dtype)[:, None] * newton.phi[None]
    units = jnp.where(evidence.units > 0, evidence.units, problem.data.size)

    def refine(carry: _Refinement) -> _Refinement:
        turn, old, share = carry
        dx = solve(jnp.where(wanted, lax.cond(turn == 0, lambda v: v, product, old), 0))
        lost, whole = (jnp.max(jnp.abs(v) / units) for v in (old[-1] - dx[-1], old[-1]))
        share = jnp.where(turn == 1, ratio(lost, whole), share)
        return turn + 1, jnp.where((turn < 2) | ~(share < _NULL), dx, old), share

    def refining(carry: _Refinement) -> Array:
        return carry[0] < jnp.where(any_lane(~(carry[2] < _NULL)), 3, 2)

    first = jnp.int32(0), rhs, jnp.zeros((), terms.dtype)
    _, dx, share = lax.while_loop(refining, refine, first)
    unique = share < _NULL
    dx = jnp.max(jnp.abs(dx[:-1]), axis=0)
    x_error = evidence.relative(dx, eps**0.5) + eps

    # x is at a kink as far as its residual and rounding can tell, or its derivative is unresolved.
    margin = tolerances(terms).kink * problem.block_terms()
    margin += _KINK_RESIDUALS * problem.blocks.norm1(problem.natural)
    degenerate = problem.geometry.near_kink(problem.x, problem.y, margin)
    if ruling is not None:
        units = within_cones(problem.geometry, problem.x, evidence.units)
        degenerate |= jnp.max(dx * reciprocal(units)) > tolerances(terms).unresolved
        degenerate |= unique & (share > NEARLY_SINGULAR)
        if probed is not None:
            degenerate |= probed.curved
        else:
            degenerate |= evidence.error > _UNSETTLED * rounding(terms)
    return Sensitivity(degenerate, jnp.where(jnp.isnan(x_error), jnp.inf, x_error), unique)
