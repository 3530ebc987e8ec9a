"""The geometry of exponential cones, the closure of y·exp(x/y) ≤ z with y > 0.

The barrier is f = −log(yρ − x) − log y − log z, with ρ = log(z/y).
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._util.arrays import PerBlock, epsilon
from ..frames import Part
from ..kink import smoothly_positive
from .base import Code
from .nonsymmetric import Edge, Factor, Nonsymmetric, vector
from .roots import root

# The solutions of −∇f(e) = e, for the barriers of the cone and of its dual.
_CENTRES = (-0.827838399, 0.805102005, 1.290927713), (-1.051383945, 0.556409619, 1.258967885)
_SHADOW_STEPS = 5  # Newton's method rises to the root of that concave function from below
_ROOM = 1e3  # where ‖v‖ and μ are at most 1, y, z and λ are within this factor of [μ², 1]


class Exponentials(Nonsymmetric):
    name: ClassVar[str] = "an exponential cone"

    def kernel_code(self) -> tuple[Code, Any] | None:
        return (Code.EXPONENTIAL, 0) if self.dual else None

    def centre(self) -> np.ndarray:
        return np.array([_CENTRES[self.dual]])

    def onto_cone(self) -> np.ndarray:
        return np.array([[[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]]])

    def contains(self, p: Part) -> Bool[Array, " count"]:
        x, y, z = p.T
        return (y > 0) & (z > 0) & (y * jnp.log(z / y) > x)

    def face(self, v: Part) -> tuple[Bool[Array, " count"], Part]:
        return (v[:, 0] <= 0) & (v[:, 1] <= 0), vector(1, 0, (v[:, 2] > 0).astype(v.dtype))

    def edge(self, v: Part) -> Edge:
        """Friberg's equation in ρ, where p ∥ (ρ, 1, e^ρ) and d ∥ (−1, ρ − 1, e^−ρ)."""
        (r, s, t), far = v.T, 1 / epsilon(v)

        def weights(rho: PerBlock) -> tuple[PerBlock, PerBlock]:
            """1 and e^ρ, over the larger."""
            small = jnp.exp(jnp.where(rho < 0, rho, -rho))
            return jnp.where(rho < 0, 1, small), jnp.where(rho < 0, small, 1)

        def mismatch(rho: PerBlock) -> PerBlock:
            a, b = weights(rho)
            of_p, of_d = (rho - 1) * r + s, r - rho * s
            return of_p * b * b - of_d * a * a - t * a * b * (rho * (rho - 1) + 1)

        low = jnp.clip(jnp.where(r > 0, 1 - s / r, -far), -far, far)
        high = jnp.clip(jnp.where(s > 0, r / s, far), -far, far)
        rho = root(mismatch, low, high, jnp.clip(0, low, high))
        a, b = weights(rho)
        along, normal = vector(rho * a, a, b), vector(-b, (rho - 1) * b, a)
        squares = [jnp.sum(own * own, -1) for own in (along, normal)]
        y = jnp.maximum(jnp.sum(v * along, -1), 0) / squares[0]
        lam = jnp.maximum(-jnp.sum(v * normal, -1), 0) / squares[1]
        bend = jnp.log(lam / y * squares[0] / squares[1]) + rho
        return Edge(y[:, None] * along, lam[:, None] * normal, along, normal, bend)

    def prox(self, v: Part, mu: PerBlock) -> tuple[Part, Part, Factor]:
        """With λ = μ²/(yρ − x), each of y, z and λ is a smoothed positive part. For any λ the first
        two give ρ, and the third then gives λ."""
        (r, s, t), reach = v.T, jnp.log(_ROOM / mu**2)

        def arguments(rho: PerBlock, lam: PerBlock) -> tuple[PerBlock, PerBlock]:
            return s + (rho - 1) * lam, t + lam * jnp.exp(-rho)

        def log_part(argument: PerBlock) -> PerBlock:
            """The logarithm of the smoothed positive part, over μ."""
            return jnp.arcsinh(argument / (2 * mu))

        def rho_at(lam: PerBlock) -> PerBlock:
            def mismatch(rho: PerBlock) -> PerBlock:
                of_y, of_z = map(log_part, arguments(rho, lam))
                return rho + of_y - of_z

            return root(mismatch, -reach, reach, jnp.zeros_like(r))

        def mismatch(log_lam: PerBlock) -> PerBlock:
            rho = rho_at(lam := mu * jnp.exp(log_lam))
            return log_lam - log_part(r - rho * smoothly_positive(arguments(rho, lam)[0], mu))

        ends = jnp.log(mu / _ROOM), jnp.log(_ROOM / mu)
        rho = rho_at(lam := mu * jnp.exp(root(mismatch, *ends, jnp.zeros_like(r))))
        y, z = (smoothly_positive(own, mu) for own in arguments(rho, lam))
        gradient, G = _derivatives(y, z, rho, mu * mu / lam)
        return vector(r - lam, y, z), (mu * mu)[:, None] * gradient, mu[:, None, None] * G

    def barrier(self, p: Part) -> tuple[Part, Factor]:
        x, y, z = p.T
        return _derivatives(y, z, rho := jnp.log(z / y), y * rho - x)

    def shadow(self, d: Part) -> Part:
        """From the q with q + log(1 + q) = δ, for the margin δ of Td."""
        lam = -d[:, 0]
        delta = jnp.log(d[:, 2] / lam) + 1 + d[:, 1] / lam
        q = delta / 2
        for _ in range(_SHADOW_STEPS):
            q -= (q + jnp.log1p(q) - delta) / (1 + 1 / (1 + q))
        y, z = 1 / (lam * q), (1 + 1 / q) / d[:, 2]
        return vector(y * jnp.log(z / y) - 1 / lam, y, z)


def _derivatives(y: PerBlock, z: PerBlock, rho: PerBlock, gap: PerBlock) -> tuple[Part, Factor]:
    """`barrier`, given the `gap` yρ − x."""
    normal = vector(-1, rho - 1, y / z) / gap[:, None]
    bend = vector(0, 1 / y, -1 / z) * jnp.sqrt(y / gap)[:, None]
    of_y, of_z = vector(0, 1 / y, 0), vector(0, 0, 1 / z)
    return normal + of_y + of_z, vector(normal, bend, of_y, of_z)
