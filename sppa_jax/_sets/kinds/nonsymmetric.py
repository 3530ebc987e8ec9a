"""What the exponential and the power cones share: three dimensions, and a dual that differs.

A linear map T takes the dual cone onto the cone. So one barrier serves both, and one projection,
since the dual's parts of v are the cone's parts of −v, swapped.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._util.arrays import PerBlock, Scalar, epsilon
from ..frames import Frame, Part, times
from ..kink import kink
from .base import KINK, ConeKind, Kind, Linear, Metric, Slopes, Split, change

Factor = Float[Array, "count 3 columns"]

_SWEEPS = 4  # of Jacobi's method, which converges quadratically
_HALVINGS, _LONGEST = 12, 1.02  # the search for the longest step, which may be a little above 1


class Edge(NamedTuple):
    """The parts of a point that is projected on the curved boundary."""

    p: Part
    d: Part
    along: Part  # the direction of p, which may itself underflow
    normal: Part  # and of d
    bend: PerBlock  # log((1 − κ)/κ), for the slope κ of P along p × d


class Nonsymmetric(ConeKind):
    """The abstract methods describe the cone itself, whether or not the blocks hold its `dual`.

    Newton's method hardly gains by smoothing these cones, and a smoothed projection is costly. So μ
    counts only if they are `smooth`.
    """

    dual: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True, default=False, kw_only=True)

    degree: ClassVar[int] = 3  # pyright: ignore[reportIncompatibleVariableOverride]

    @abc.abstractmethod
    def onto_cone(self) -> np.ndarray:
        """T, a symmetric matrix for each block or for all."""

    @abc.abstractmethod
    def contains(self, p: Part) -> Bool[Array, " count"]:
        """Whether p is in the interior."""

    @abc.abstractmethod
    def face(self, v: Part) -> tuple[Bool[Array, " count"], Part]:
        """Whether v is projected on a flat part of the boundary, and the diagonal of D there."""

    @abc.abstractmethod
    def edge(self, v: Part) -> Edge:
        """For a v of size 1 that is projected on the curved part."""

    @abc.abstractmethod
    def prox(self, v: Part, mu: PerBlock) -> tuple[Part, Part, Factor]:
        """p and d = −μ²∇f(p) for a v of size 1 at most, and G with GGᵀ = μ²∇²f(p)."""

    @abc.abstractmethod
    def barrier(self, p: Part) -> tuple[Part, Factor]:
        """−∇f(p), and G with GGᵀ = ∇²f(p)."""

    @abc.abstractmethod
    def shadow(self, d: Part) -> Part:
        """The p with −∇f(p) = d."""

    def joined(self, other: Kind) -> Self | None:
        return super().joined(other) if getattr(other, "dual", None) == self.dual else None

    def smoothed(self) -> Self:
        return dataclasses.replace(self, smooth=True)

    def natural_map(self, x: Part, y: Part, mu: Scalar | None) -> Part:
        return super().natural_map(x, y, mu if self.smooth else None)

    def split(self, v: Part, mu: Scalar | None) -> Split:
        v = -v if self.dual else v
        own = self._prox(v, mu) if self.smooth and mu is not None else self._projection(v)
        p, d, (frame, slope, coslope) = own
        return Split(d, p, Slopes(frame, coslope, slope)) if self.dual else own

    def centred(self, x: Part, y: Part, mu: Scalar) -> tuple[Part, Part]:
        """p and d, each moved inside by as much as smoothing moves them on a half-line."""
        p, d = self.split(x - y, None)[:2]
        centre = self.centre().astype(x.dtype)
        p_move, d_move = (kink(jnp.sqrt(_inner(v, v)), mu).excess[:, None] for v in (d, p))
        return p + p_move * centre, d + d_move * centre

    def drift(self, z: Part, mu: Scalar | None) -> Linear:
        def column(axis: Array) -> Part:
            move = jnp.broadcast_to(axis, z.shape)
            return jax.jvp(lambda z: self.split(z, mu).p, (z,), (move,))[1]

        D = change(jax.vmap(column, out_axes=-1)(jnp.eye(3, dtype=z.dtype)))
        return lambda v: times(D, v)

    def near_kink(self, z: Part, margin: Part) -> Bool[Array, "count 1"]:
        """A move along the centre crosses every kink, and D loses or gains an eigenvalue there."""
        margin = jnp.maximum(margin, epsilon(z) * _size(z) + jnp.finfo(z.dtype).tiny ** 0.5)
        move = margin * self.centre().astype(z.dtype)
        traces = jax.vmap(lambda z: self.slopes(z, None).slope)(jnp.stack([z + move, z - move]))
        return jnp.abs(jnp.sum(traces[0] - traces[1], -1, keepdims=True)) > KINK

    def is_inside_dual(self, y: Part) -> Bool[Array, " count"]:
        return self.contains(y if self.dual else self._onto(y))

    def metric(self, x: Part, s: Part) -> Metric:
        """Dahl and Andersen's scaling and corrector, in Mathematical Programming 194 (2022)."""
        p, d = self._sides(x, s)
        (gradient, G), mu = self.barrier(p), _inner(p, d)[:, None] / 3
        axes, curvatures = _principal_axes(G)
        p_off, d_off = p - mu * self.shadow(d), d - mu * gradient
        off, across = _inner(p_off, d_off)[:, None], jnp.cross(p, p_off)
        across *= jnp.sqrt(mu / _inner(axes.turn(across) ** 2, 1 / curvatures)[:, None])
        secant = jnp.stack([d_off / jnp.sqrt(off), across, jnp.zeros_like(p)], -1)
        # On the central path the secant is lost in rounding. The Hessian then serves across p.
        hessian = axes.vectors * jnp.sqrt(mu * curvatures)[:, None]
        hessian -= gradient[..., None] * times(hessian.mT, p)[:, None] / 3
        usable = (off > epsilon(x) ** 0.5 * mu)[..., None]
        usable &= jnp.all(jnp.isfinite(secant), (1, 2), keepdims=True)
        factor = jnp.dstack([d / jnp.sqrt(3 * mu), jnp.where(usable, secant, hessian)])

        def correction(dx: Part, ds: Part) -> Part:
            dp, dd = self._sides(dx, ds)
            w = axes.turn_back(axes.turn(dd) / curvatures)

            def curved(p: Part) -> Part:
                G = self.barrier(p)[1]
                return jnp.sum(G * times(G.mT, w)[:, None], -1)

            return self._from_cone(jax.jvp(curved, (p,), (dp,))[1] / -2)

        frame, values = _principal_axes(jax.vmap(self._from_cone, -1, -1)(factor))
        return Metric(frame, values, self._from_cone(gradient), correction)

    def rate(self, x: Part, s: Part, dx: Part, ds: Part) -> PerBlock:
        (p, d), (dp, dd) = self._sides(x, s), self._sides(dx, ds)
        points, moves = jnp.stack([p, self._onto(d)]), jnp.stack([dp, self._onto(dd)])

        def halve(_: int, carry: tuple[PerBlock, Scalar]) -> tuple[PerBlock, Scalar]:
            length, more = carry
            inside = jax.vmap(self.contains)(points + (length + more)[None, :, None] * moves)
            return jnp.where(jnp.all(inside, 0), length + more, length), more / 2

        first = jnp.full(len(x), epsilon(x), x.dtype), jnp.asarray(_LONGEST / 2, x.dtype)
        return 1 / lax.fori_loop(0, _HALVINGS, halve, first)[0]

    @jax.jit
    def _projection(self, v: Part) -> Split:
        size = _size(v)
        unit = v / size
        inside, polar = self.contains(unit), self.contains(self._onto(-unit))
        apex = jnp.all(v == 0, -1)  # where the blocks' own projection has the slope 0
        inside, polar = inside | (apex & self.dual), polar | apex
        on_face, diagonal = self.face(lax.stop_gradient(unit))
        flat = (inside | polar | on_face)[:, None]
        diagonal = jnp.where(inside[:, None], 1, jnp.where(polar[:, None], 0, diagonal))

        edge = self.edge(jnp.where(flat, np.array([[1, 1, 2]], v.dtype), unit))
        along, normal, bend = lax.stop_gradient(edge[2:])
        along, normal = (own / jnp.sqrt(_inner(own, own))[:, None] for own in (along, normal))
        U = jnp.stack([along, normal, jnp.cross(along, normal)], -1)
        bend, one = jnp.nan_to_num(bend), jnp.ones_like(bend)
        slopes = Slopes(
            Frame(jnp.where(flat[..., None], np.eye(3, dtype=v.dtype)[None], U)),
            jnp.where(flat, diagonal, vector(one, 0, jax.nn.sigmoid(-bend))),
            jnp.where(flat, 1 - diagonal, vector(0, one, jax.nn.sigmoid(bend))),
        )
        p = jnp.where(flat, diagonal * v, size * edge.p)
        return Split(p, jnp.where(flat, (diagonal - 1) * v, size * edge.d), slopes)

    @jax.jit
    def _prox(self, v: Part, mu: Scalar) -> Split:
        """Rounding costs p a relative error of eps·‖v‖/μ, so μ is kept above √eps·‖v‖."""
        size = jnp.maximum(_size(v), lax.stop_gradient(mu))
        p, d, G = self.prox(v / size, jnp.maximum(mu / size[:, 0], epsilon(v) ** 0.5))
        frame, h = _principal_axes(lax.stop_gradient(G))
        return Split(size * p, size * d, Slopes(frame, 1 / (1 + h), 1 / (1 + 1 / h)))

    def _onto(self, d: Part) -> Part:
        return times(jnp.asarray(self.onto_cone(), d.dtype), d)

    def _from_cone(self, d: Part) -> Part:
        """A multiplier of the cone itself as one of these blocks."""
        return self._onto(d) if self.dual else d

    def _sides(self, x: Part, s: Part) -> tuple[Part, Part]:
        """A point of the cone and one of its dual, with the same inner product."""
        if not self.dual:
            return x, s
        return self._onto(x), times(jnp.asarray(np.linalg.inv(self.onto_cone()), s.dtype), s)


def vector(*entries: Array | float) -> Array:
    """The entries along a new last axis."""
    dtype = jnp.result_type(*entries)
    return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(own, dtype) for own in entries)), -1)


def _inner(u: Part, v: Part) -> PerBlock:
    return jnp.sum(u * v, -1)


def _size(v: Part) -> Float[Array, "count 1"]:
    largest = jnp.max(jnp.abs(lax.stop_gradient(v)), -1, keepdims=True)
    return jnp.maximum(largest, jnp.finfo(v.dtype).tiny)


def _principal_axes(G: Factor) -> tuple[Frame, Part]:
    """The frame and eigenvalues of GGᵀ, by one-sided Jacobi rotations, which keep small ones."""
    count, _, width = G.shape

    def rotate(_: int, rows: Array) -> Array:
        u, v, w = jnp.unstack(rows, axis=1)
        a, b = u[:, :width], v[:, :width]
        off, gap = 2 * _inner(a, b), _inner(b, b) - _inner(a, a)
        tan = jnp.where(off == 0, 0, off / (gap + jnp.copysign(jnp.hypot(gap, off), gap)))[:, None]
        cos = lax.rsqrt(1 + tan * tan)
        return jnp.stack([cos * (v + tan * u), w, cos * (u - tan * v)], 1)

    rows = jnp.dstack([G, jnp.broadcast_to(jnp.eye(3, dtype=G.dtype), (count, 3, 3))])
    turned, axes = jnp.split(lax.fori_loop(0, 3 * _SWEEPS, rotate, rows), [width], -1)
    return Frame(axes.mT), _inner(turned, turned)
