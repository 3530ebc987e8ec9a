"""Krylov iterations on a linear map, built on lineax. Right-hand sides have length 1 or 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Float, Int

from .._util.arrays import Scalar, Vector, dot, epsilon, select

Linear = Callable[[Vector], Vector]

_CYCLE = 10  # products in one cycle of GMRES
_KEPT = 16  # corrections that later ones are combined with
_PATIENCE, _GAIN = 20, 0.9  # cycles in which the residual must fall by this factor
# On a chain of n variables the residual hardly falls until products have crossed much of it.
_CHAIN_SHARE = 0.2
_NOISE = 100  # the roundings that are left of a correction that earlier ones span
_TOLERANCE_POWER = 0.8  # LSMR is asked for no more than this power of eps

VECTORS = _CYCLE + 2 * _KEPT


class _Search(NamedTuple):
    v: Vector
    residual: Vector
    error: Scalar
    steps: Float[Array, "kept n"]
    images: Float[Array, "kept n"]  # of the steps; orthonormal
    cycles: Int[Array, ""]
    record: Scalar  # the error at its last progress
    idle: Int[Array, ""]


def minimise_residual(
    product: Linear, precondition: Linear, rhs: Vector, target: Scalar | float, most_cycles: int
) -> Vector:
    """The v whose residual is below `target`, or the best one found.

    Restarted GMRES forgets what it learnt, and crawls on an ill-conditioned system. So each cycle
    only proposes a correction, which is combined with the last few by the GCR method.
    """
    operator = _operator(lambda v: product(precondition(v)), rhs)
    # lineax spends its first step on the residual, so two steps are one cycle.
    gmres = lx.GMRES(rtol=0, atol=0, max_steps=2, restart=_CYCLE)

    patience = max(_PATIENCE, int(_CHAIN_SHARE * len(rhs) / _CYCLE))

    def unfinished(s: _Search) -> Array:
        return (s.error > target) & (s.cycles < most_cycles) & (s.idle < patience)

    def cycle(s: _Search) -> _Search:
        step = precondition(_run(gmres, operator, s.residual / s.error)[0])
        image = product(step)
        before = jnp.linalg.norm(image)
        overlap = dot(s.images, image)
        step, image = step - dot(overlap, s.steps), image - dot(overlap, s.images)
        length = jnp.linalg.norm(image)
        # A correction that adds only rounding, or is not finite, ends the search.
        useful = (length > _NOISE * epsilon(rhs) * before) & jnp.isfinite(jnp.linalg.norm(step))
        step, image = (jnp.where(useful, part / length, 0) for part in (step, image))
        amount = dot(s.residual, image)
        residual = s.residual - amount * image
        error, slot = jnp.linalg.norm(residual), s.cycles % _KEPT
        record, idle = select(error < _GAIN * s.record, (error, 0), (s.record, s.idle + 1))
        return _Search(
            s.v + amount * step,
            residual,
            error,
            s.steps.at[slot].set(step),
            s.images.at[slot].set(image),
            s.cycles + 1,
            record,
            jnp.where(useful, idle, patience),
        )

    size, blank, zero = jnp.linalg.norm(rhs), jnp.zeros((_KEPT, len(rhs)), rhs.dtype), jnp.int32(0)
    start = _Search(jnp.zeros_like(rhs), rhs, size, blank, blank, zero, size, zero)
    return lax.while_loop(unfinished, cycle, start).v


def least_norm(product: Linear, rhs: Vector, cutoff: Scalar, most_steps: int) -> Vector:
    """The least-squares solution of least norm, or NaN if `most_steps` do not find it."""
    tolerance = jnp.maximum(cutoff, epsilon(rhs) ** _TOLERANCE_POWER)
    lsmr = lx.LSMR(rtol=tolerance, atol=0, max_steps=most_steps, conlim=jnp.inf)  # pyright: ignore
    # lineax's LSMR mixes its vectors with constants of the default float type, so it runs in that.
    wide = rhs.astype(float)
    operator = _operator(lambda v: product(v.astype(rhs.dtype)).astype(float), wide)
    v, steps = _run(lsmr, operator, wide)
    return jnp.where(steps < most_steps, v.astype(rhs.dtype), jnp.nan)


def _operator(product: Linear, like: Vector) -> lx.AbstractLinearOperator:
    return lx.FunctionLinearOperator(product, jax.ShapeDtypeStruct(like.shape, like.dtype))


def _run(
    solver: lx.AbstractLinearSolver, operator: lx.AbstractLinearOperator, rhs: Vector
) -> tuple[Vector, Array]:
    """The result and the count of steps.

    `lx.linear_solve` would trace the solver later, outside this choice of precision.
    """
    with jax.default_matmul_precision("highest"):
        v, _, statistics = solver.compute(solver.init(operator, {}), rhs, {})
    return v, statistics["num_steps"]
