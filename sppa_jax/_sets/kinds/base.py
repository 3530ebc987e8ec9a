"""What a kind of set must offer, and all that follows for a cone from Moreau's decomposition."""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._kernels.cpu.calls import Code
from ..._util.arrays import PerBlock, Scalar, Vector, ratio
from ..frames import Frame, Framed, Part, Rows
from .scaling import BlockScaling

Linear = Callable[[Part], Part]
PerMember = Float[Array, "*count 1"]

KINK = 0.1  # D has a kink nearby if it changes by this much within the margin
_ROUNDINGS = 4  # that a projection's own arithmetic leaves, as a rule
CLEARLY_INSIDE = 1e-3  # the share of a point that its distance from the boundary must exceed


class Slopes(NamedTuple):
    """The eigenvalues of D and of I − D, each to full relative accuracy, in their frame."""

    frame: Frame
    slope: Part
    coslope: Part


class Kind(eqx.Module):
    """Equal sets on the blocks in `rows`. `Geometry` says what each method means.

    Methods take and give the part of a vector in those rows, or what broadcasts to it.
    """

    rows: Rows = eqx.field(static=True)

    name: ClassVar[str]  # for messages

    @abc.abstractmethod
    def project(self, z: Part) -> Part: ...

    @abc.abstractmethod
    def natural_map(self, x: Part, y: Part, mu: Scalar | None) -> Part: ...

    @abc.abstractmethod
    def slopes(self, z: Part, mu: Scalar | None) -> Slopes:
        """They have no derivative: `drift` has it."""

    @abc.abstractmethod
    def drift(self, z: Part, mu: Scalar | None) -> Linear: ...

    @abc.abstractmethod
    def near_kink(self, z: Part, margin: Part) -> Bool[Array, "..."]: ...

    @abc.abstractmethod
    def backward_error(self, x: Part, y: Part, sizes: Part, units: Part) -> Part: ...

    def held(self, x: Part, y: Part) -> Bool[Array, "..."]:
        return jnp.array(False)

    def movement(self, tangent: "Kind", z: Part) -> Part:
        return jnp.zeros_like(z)

    def scaled(self, factor: Vector) -> Self:
        return self

    def smoothed(self) -> Self:
        return self

    def moved(self, by: int) -> Self:
        return dataclasses.replace(self, rows=self.rows.moved(by))

    def joined(self, other: "Kind") -> Self | None:
        """One group for the blocks of both, if they are alike."""
        return None


def grouped(kinds: Iterable[Kind]) -> tuple[Kind, ...]:
    """As few groups as will do, since the traced program grows with their number."""
    groups: list[Kind] = []
    for kind in kinds:
        for index, group in enumerate(groups):
            if (both := group.joined(kind)) is not None:
                groups[index] = both
                break
        else:
            groups.append(kind)
    return tuple(groups)


@jax.custom_jvp
def change(value: Array) -> Array:
    """Zero, with the derivatives of `value`. Unless those are taken, `value` is never computed."""
    return jnp.zeros_like(value)


@change.defjvp
def _change_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return change(*primals), tangents[0]


class Split(NamedTuple):
    """v = p − d, with p = P_μ(v) in the cone and d in its dual, and the derivative of p."""

    p: Part
    d: Part
    slopes: Slopes


class Metric(NamedTuple):
    """A primal-dual scaling H of x and s, which has Hx = s, for a barrier f of the cone."""

    frame: Frame
    values: Part
    shadow: Part  # −∇f(x)
    correction: Callable[[Part, Part], Part]  # the second-order term of a step dx, ds


class ConeKind(Kind):
    """Cones. A new one needs the abstract methods here, and a place in `Cone`."""

    degree: eqx.AbstractVar[int]  # of the barrier

    @abc.abstractmethod
    def split(self, v: Part, mu: Scalar | None) -> Split:
        """p and d have derivatives of any order, in v and μ."""

    @abc.abstractmethod
    def centre(self) -> np.ndarray:
        """The e with −∇f(e) = e, which is inside both the cone and its dual."""

    @abc.abstractmethod
    def is_inside_dual(self, y: Part) -> Bool[Array, " count"]: ...

    @abc.abstractmethod
    def metric(self, x: Part, s: Part) -> Metric: ...

    @abc.abstractmethod
    def rate(self, x: Part, s: Part, dx: Part, ds: Part) -> PerBlock:
        """The reciprocal of the step length at which x or s meets its boundary, if above 0.99."""

    @abc.abstractmethod
    def kernel_code(self) -> tuple[Code, Any] | None:
        """How the CPU's kernel for programs knows these cones, if it does, and their parameters."""

    def depth(self, y: Part) -> PerMember:
        """A lower bound on how far y is inside the dual cone, if it is."""
        return jnp.zeros_like(y[:, :1])

    def sizes(self, x: Part) -> Part:
        return x

    def joined(self, other: Kind) -> Self | None:
        if type(other) is not type(self) or other.rows.size != self.rows.size:
            return None
        starts = np.append(self.rows.starts, other.rows.starts).tolist()
        return dataclasses.replace(self, rows=Rows(tuple(starts), self.rows.size))

    def project(self, z: Part) -> Part:
        return self.split(z, None).p

    def natural_map(self, x: Part, y: Part, mu: Scalar | None) -> Part:
        p, d, (frame, slope, coslope) = self.split(x - y, mu)
        if mu is None:
            # P(z) = Dz on a cone. This form cancels nothing, and an error in D hardly enters it.
            return frame.turn_back(coslope * frame.turn(x) + slope * frame.turn(y))
        return jnp.where(jnp.abs(p) + jnp.abs(x) < jnp.abs(d) + jnp.abs(y), x - p, y - d)

    def slopes(self, z: Part, mu: Scalar | None) -> Slopes:
        return self.split(*lax.stop_gradient((z, mu))).slopes

    def centred(self, x: Part, y: Part, mu: Scalar) -> tuple[Part, Part]:
        return self.split(x - y, mu)[:2]

    def backward_error(self, x: Part, y: Part, sizes: Part, units: Part) -> Part:
        """The natural map in its frame, over what y's terms and x's units contribute to it.

        With γ·sizes as large as x, an error in y does not decide which face x is on.
        """
        extent, largest = (jnp.max(jnp.abs(v), -1, keepdims=True) for v in (x, sizes))
        gamma = jnp.where((extent > 0) & (largest > 0), extent / largest, 1)
        frame, slope, coslope = self.slopes(x - gamma * y, None)
        miss = coslope * frame.turn(x) + slope * frame.turn(gamma * y)
        terms = coslope * frame.terms(jnp.minimum(units, extent))
        terms += slope * frame.terms(gamma * sizes)
        return jnp.max(ratio(jnp.abs(miss), _ROUNDINGS * terms), -1, keepdims=True)

    def held(self, x: Part, y: Part) -> Bool[Array, "count 1"]:
        margin = CLEARLY_INSIDE * jnp.max(jnp.abs(y), -1, keepdims=True)
        inside = self.is_inside_dual(y - margin * self.centre().astype(y.dtype))
        return (jnp.all(x == 0, -1) & inside)[:, None]

    def height(self, v: Part) -> PerMember:
        return jnp.sum(self.centre().astype(v.dtype) * v, -1, keepdims=True) / self.degree

    def scaling(self, x: Vector, s: Vector, shift: Scalar | float) -> BlockScaling:
        return _ConeScaling(self, x, s, shift)


class _ConeScaling(BlockScaling):
    """Here the second-order term is held as it enters g."""

    def __init__(self, kind: ConeKind, x: Vector, s: Vector, shift: Scalar | float) -> None:
        self.kind, shape = kind, kind.rows.index.shape
        self.x, self.s = x.reshape(shape), s.reshape(shape)
        self.metric = kind.metric(self.x, self.s)
        self.square = Framed(kind.rows, *self.metric[:2])
        super().__init__(self.square, shift, x * s, shape[0] * kind.degree)

    def predict(self, dx: Vector) -> tuple[PerBlock, Vector]:
        dx = dx.reshape(self.x.shape)
        ds = -self.s - self.square.mv(dx)
        return self.kind.rate(self.x, self.s, dx, ds), self.metric.correction(dx, ds).ravel()

    def correct(self, second: Vector, target: Scalar) -> Vector:
        return (self.s - target * self.metric.shadow).ravel() + second

    def slack_step(self, dx: Vector, linear: Vector, g: Vector) -> tuple[Vector, PerBlock]:
        ds = self._ds(dx, linear, g)
        return ds, self.kind.rate(self.x, self.s, *(v.reshape(self.x.shape) for v in (dx, ds)))
