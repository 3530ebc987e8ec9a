"""Proofs that an affine problem is infeasible.

If d is a direction in which the set is unbounded, a solution needs ⟨d, F(x)⟩ ≥ 0. So d proves
infeasibility when ⟨d, Mx + q⟩ < 0 all over the set: for a cone, when −Mᵀd ∈ K* and qᵀd < 0. The
iterates of a monotone infeasible problem run off along such a d.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._arrays import Scalar, Vector, epsilon, norm
from .._linear import Jacobian
from .._sets import Geometry
from .accuracy import DataNorms, tolerances

FAR = 1e3  # an x so many times the data may be running off


def is_far(x: Vector, data: DataNorms) -> Bool[Array, ""]:
    return jnp.max(jnp.abs(x)) > FAR * data.largest


class Ray(NamedTuple):
    """A direction in which the set is unbounded. Any feasible x exceeds margin/violation."""

    direction: Vector  # scaled, and of unit length
    slope: Vector  # Mᵀd
    margin: Scalar
    violation: Scalar

    @staticmethod
    def along(
        direction: Vector, jacobian: Jacobian, q: Vector, geometry: Geometry, scale: Vector
    ) -> "Ray":
        """The nearest to `direction`, which like `q` and `geometry` is scaled by `scale`."""
        recession, eps = geometry.recession(), epsilon(q)
        d = recession.project(direction)
        d /= norm(d)
        slope = jacobian.rmv(d / scale) / scale
        margin = -(jnp.sum(q * d) + geometry.support(slope)) - 100 * eps * jnp.sum(jnp.abs(q * d))
        return Ray(d, slope, margin, norm(recession.project(slope)) + eps)

    def certificate(self, scale: Vector) -> Vector:
        """The direction in the caller's units."""
        return self.direction / scale / norm(self.direction / scale)

    def proves(self, data: DataNorms, lenient: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether a feasible x would lie so far beyond the data that rounding would hide them.

        Rounding bends a flight along a curved boundary, so once there is no hope of a solution the
        test is `lenient`.
        """
        tol = tolerances(self.margin)
        allowed = jnp.where(lenient, tol.last_certificate, tol.certificate)
        return self.violation * data.largest <= allowed * self.margin
