"""The linear system of a cone program's derivative, by a compiled sparse LDLᵀ factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._compat import Traced
from .._kernels import Entries
from .._kernels.cpu import CpuKernels, calls
from .._lanes import Limit
from .._lanes.capacity import handed_lanes
from .._lanes.chunks import in_chunks, redo
from .._lanes.staging import Lanes, stage
from .._util.arrays import Scalar, Vector
from .base import REGULAR_POWER, System

# On the diagonal of the factors. Near √eps, their rounding costs refinement no more than it does.
SHIFT = 3e-8


class _Member(NamedTuple):
    J: Entries
    system: System
    cutoff: Scalar
    general: Traced


def least_squares(
    J: Entries,
    system: System,
    rhs: Vector,
    cutoff: Scalar,
    transpose: bool,
    general: Traced,
    limit: Limit,
) -> Vector:
    """`Jacobian.least_squares`. `general` serves the lanes that the kernel cannot vouch for."""

    def by_kernel(member: _Member, rhs: Vector) -> tuple[Array, Vector]:
        J, system, cutoff, _ = member
        A, B = system.A, system.B
        parts = jnp.concatenate([A.packed(), B.packed(), system.unit, *B.frames()])
        framed = [block for own in B.framed for block in own.rows.owners(B.blocks).tolist()]
        solution, growth = calls.saddle(J, parts, rhs, B.blocks.sizes, SHIFT, transpose, framed)
        return ~(growth * cutoff**REGULAR_POWER <= 1), solution

    def in_general(member: _Member, rhs: Vector) -> Vector:
        return member.general(rhs)

    def schedule(lanes: Lanes) -> Vector:
        if not isinstance(lanes.kernels, CpuKernels):
            return in_chunks(lanes, in_general, limit)
        left, solutions = lanes.run(by_kernel)
        left = jnp.any(left, axis=range(1, left.ndim))
        return redo(lanes, in_general, left, solutions, handed_lanes(limit))

    return stage(schedule, rhs, _Member(J, system, cutoff, general), rhs)
