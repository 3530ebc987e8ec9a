"""The geometry of power cones, w = x^α·y^β ≥ |z| with β = 1 − α.

The barrier is Chares's, f = −log(w² − z²) − β·log x − α·log y.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._util.arrays import PerBlock, Scalar, epsilon
from ..frames import Part
from ..kink import smoothly_positive
from .base import Code, Kind, Linear
from .nonsymmetric import Edge, Factor, Nonsymmetric, vector
from .roots import root

Pair = Float[Array, "count 2"]  # for x and y

# The least |v₃|, and the least share of it, as powers of the least float. The squares in the
# equation's slope then stay in range.
_LEAST, _LEAST_SHARE = 0.24, 0.45
_FLAT = 40  # beyond this margin of Td, a shadow's z is nothing beside its w


class _Parts(NamedTuple):
    """|v₃| = `kept` + `lost`, and the first two entries of p and of d."""

    kept: PerBlock
    lost: PerBlock
    p: Pair
    d: Pair


class Powers(Nonsymmetric):
    exponents: tuple[float, ...] = eqx.field(static=True, repr=False)

    name: ClassVar[str] = "a power cone"

    def joined(self, other: Kind) -> Self | None:
        if (both := super().joined(other)) is None or not isinstance(other, Powers):
            return None
        return dataclasses.replace(both, exponents=self.exponents + other.exponents)

    def kernel_code(self) -> tuple[Code, Any] | None:
        return (Code.POWER, self.exponents) if self.dual else None

    def centre(self) -> np.ndarray:
        return np.pad(np.sqrt(1 + self._weights()), [(0, 0), (0, 1)])

    def onto_cone(self) -> np.ndarray:
        return np.eye(3) / np.pad(self._weights(), [(0, 0), (0, 1)], constant_values=1)[:, None]

    def drift(self, z: Part, mu: Scalar | None) -> Linear:
        """For α = ½, D is smooth across z₃ = 0. Its formula is not, so z moves off it."""
        gap = epsilon(z) ** 0.5 * jnp.max(jnp.abs(jax.lax.stop_gradient(z)), -1)
        near = (np.array(self.exponents) == 0.5) & (jnp.abs(z[:, 2]) < gap / 2)
        return super().drift(z + vector(0, 0, jnp.where(near, gap, 0)), mu)

    def contains(self, p: Part) -> Bool[Array, " count"]:
        return jnp.all(p[:, :2] > 0, -1) & (self._mean(p[:, :2]) > jnp.abs(p[:, 2]))

    def face(self, v: Part) -> tuple[Bool[Array, " count"], Part]:
        """Beside the ray of x, y grows like |z|^(1/β): z is free if that is flatter than z²."""
        keeps = v[:, :2] > 0
        own, other = jnp.max(v[:, :2], -1), jnp.min(v[:, :2], -1)
        alpha = jnp.sum(jnp.where(keeps, self._weights(v), 0), -1)
        of_z = jnp.where(alpha == 0.5, own / (own - 2 * other), alpha > 0.5)
        return v[:, 2] == 0, jnp.column_stack([keeps, of_z]).astype(v.dtype)

    def edge(self, v: Part) -> Edge:
        kept, lost, p, d = self._solve(v, None)
        sign = jnp.where(v[:, 2] < 0, -1, 1)
        p, d = jnp.column_stack([p, sign * kept]), jnp.column_stack([d, -sign * lost])
        along, normal = (own / jnp.max(jnp.abs(own), -1, keepdims=True) for own in (p, d))
        # (1 − κ)/κ = αβ·kept·lost³·‖p‖²/(xy‖d‖)², where x·d₁ = α·kept·lost.
        lengths = [
            jnp.log(jnp.max(jnp.abs(own), -1)) + jnp.log(jnp.sum(unit * unit, -1)) / 2
            for own, unit in ((p, along), (d, normal))
        ]
        bend = jnp.log(jnp.prod(self._weights(v), -1) * kept) + 3 * jnp.log(lost)
        bend += 2 * (lengths[0] - lengths[1] - jnp.sum(jnp.log(p[:, :2]), -1))
        return Edge(p, d, along, normal, bend)

    def prox(self, v: Part, mu: PerBlock) -> tuple[Part, Part, Factor]:
        kept, lost, p, d = self._solve(v, mu)
        share, wide = v[:, 2] / (kept + lost), self._mean(p) + kept
        narrow = 2 * mu * mu * (kept / lost) / wide
        gaps = jnp.where(share > 0, narrow, wide), jnp.where(share > 0, wide, narrow)
        G = mu[:, None, None] * self._derivatives(p, *gaps)[1]
        return jnp.column_stack([p, share * kept]), jnp.column_stack([d, -share * lost]), G

    def barrier(self, p: Part) -> tuple[Part, Factor]:
        w = self._mean(p[:, :2])
        return self._derivatives(p[:, :2], w - p[:, 2], w + p[:, 2])

    def shadow(self, d: Part) -> Part:
        """From the multiplier λ = 2z²/(w² − z²), which the margin δ of Td determines."""
        weights = self._weights(d)
        delta = jnp.minimum(jnp.log(self._mean(d[:, :2] / weights) / jnp.abs(d[:, 2])), _FLAT)

        def mismatch(log_lam: PerBlock) -> PerBlock:
            inverse = jnp.exp(-log_lam)
            margin = jnp.sum(weights * jnp.log1p((1 + 1 / weights) * inverse[:, None]), -1)
            return jnp.log(delta / (margin - jnp.log1p(2 * inverse) / 2))

        reach = jnp.full_like(delta, 2 * _FLAT + 2)
        lam = jnp.exp(root(mismatch, -reach, reach, jnp.log(2 / jnp.expm1(delta)) - delta))
        p = ((lam[:, None] + 1) * weights + 1) / d[:, :2]
        return jnp.column_stack([p, -d[:, 2] * self._mean(p) ** 2 / (lam + 2)])

    def _weights(self, like: Array | None = None) -> np.ndarray:
        alpha = np.array(self.exponents)
        return np.column_stack([alpha, 1 - alpha]).astype(float if like is None else like.dtype)

    def _mean(self, p: Pair) -> PerBlock:
        weights = self._weights(p)
        return p[:, 0] ** weights[:, 0] * p[:, 1] ** weights[:, 1]

    def _solve(self, v: Part, mu: PerBlock | None) -> _Parts:
        """The unknown is the logit of the share of |v₃| that p keeps. For any share, x and y are
        smoothed positive parts, and they must have w² = kept·(kept + 2μ²/lost)."""
        weights, tiny = self._weights(v), float(jnp.finfo(v.dtype).tiny)
        whole = jnp.maximum(jnp.abs(v[:, 2]), tiny**_LEAST)

        def at(logit: PerBlock) -> tuple[PerBlock, PerBlock, Pair]:
            kept, lost = whole * jax.nn.sigmoid(logit), whole * jax.nn.sigmoid(-logit)
            # The smoothing of x is √(α·kept·lost + (1 + α)μ²), which must not underflow.
            own = (jnp.sqrt(kept) * jnp.sqrt(lost))[:, None]
            if mu is None:
                return kept, lost, own * np.sqrt(weights)
            return kept, lost, jnp.sqrt(weights * own**2 + (1 + weights) * mu[:, None] ** 2)

        def mismatch(logit: PerBlock) -> PerBlock:
            kept, _, widths = at(logit)
            w = kept if mu is None else jnp.sqrt(kept * kept + 2 * mu * mu * jnp.exp(logit))
            logs = jnp.log(w[:, None] / widths) - jnp.arcsinh(v[:, :2] / (2 * widths))
            return jnp.sum(weights * logs, -1)

        reach = jnp.full_like(whole, -_LEAST_SHARE * np.log(tiny))
        kept, lost, widths = at(root(mismatch, -reach, reach, jnp.zeros_like(whole)))
        return _Parts(
            kept, lost, *(smoothly_positive(own, widths) for own in (v[:, :2], -v[:, :2]))
        )

    def _derivatives(self, p: Pair, below: PerBlock, above: PerBlock) -> tuple[Part, Factor]:
        """`barrier`, given the gaps w − z and w + z."""
        (x, y), (a, b), w = p.T, self._weights(p).T, self._mean(p)
        first = vector(a * w / x, b * w / y, -1) / below[:, None]
        second = vector(a * w / x, b * w / y, 1) / above[:, None]
        bend = vector(1 / x, -1 / y, 0) * jnp.sqrt(a * b * (w / below + w / above))[:, None]
        own = vector(np.sqrt(b) / x, 0, 0), vector(0, np.sqrt(a) / y, 0)
        return first + second + vector(b / x, a / y, 0), vector(first, second, bend, *own)
