"""The problem as it is given, and the one scaled problem that methods and the judge see."""

import copy
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._linear import Jacobian, Method, System, linearise
from .._maps import Map
from .._sets import BlockDiagonal, Geometry
from .._sets.layout import Layout
from .._util.arrays import Count, Flag, PerBlock, Scalar, Vector, epsilon, ratio
from .scaling import block_scales, by_variable, intercept
from .standard import Standard
from .tolerances import rounding, tolerances

_LAG = 10  # the most by which the scale of a nonlinear F may lag behind its Jacobian's
FAR = 1e3  # an x so many times the data may be running off
_ON_BOUNDARY = 4  # an offset within so many roundings of a cone's boundary counts as on it


class Iterate(eqx.Module):
    """x and y = F(x), in the caller's units. A method subclasses it for what else it carries."""

    x: Vector
    y: Vector


class Problem(eqx.Module):
    """Everything that a method is asked to solve.

    `tol` bounds the residual; if it is None, the judge decides. `target_mu` asks for the point with
    x ∘ F(x) = target_mu²·e, and only `ShiftedSPPA` is given one. Under `vmap`, a lane that has
    finished may take a step with the others. `active` is then false, and the step should start no
    search or fallback that they would wait for. A `budget` lowers the most steps at run time.
    """

    F: Map
    geometry: Geometry
    tol: Scalar | None
    linear: Method = eqx.field(static=True)
    verbose: Layout | None = eqx.field(static=True, default=None)  # names the rows in the log
    target_mu: Scalar | None = None
    active: Flag = True
    recover: bool = eqx.field(static=True, default=True)  # whether more follows a first attempt
    budget: Count | None = None

    @property
    def is_judged(self) -> bool:
        return self.tol is None and self.target_mu is None

    @property
    def standard(self) -> Standard | None:
        return self.F if isinstance(self.F, Standard) else None

    def steps_allowed(self, most: int) -> Count | int:
        return most if self.budget is None else jnp.minimum(self.budget, most)

    def at(self, x: Vector) -> Iterate:
        return Iterate(x, self.F(x))

    def where(self, active: Flag) -> "Problem":
        return dataclasses.replace(self, active=active)

    def jacobian(self, x: Vector) -> Jacobian:
        return linearise(self.F, x, self.linear)

    def residual(self, at: Iterate) -> Scalar:
        if self.standard is None:
            return self.geometry.residual(at.x, at.y)
        return self.standard.residual(self.geometry, at.x, at.y)


class DataNorms(NamedTuple):
    """The size of a problem's data, which no iterate can inflate.

    It comes from the residual at x = 0, so a huge entry that only keeps its variable at a bound
    does not count.
    """

    by_block: PerBlock
    largest: Scalar  # infinite for a homogeneous problem, whose solutions have no scale

    @staticmethod
    @jax.jit  # a program calls it in several places, and so traces and lowers it once
    def of(geometry: Geometry, offset: Vector) -> "DataNorms":
        blocks, sizes = geometry.blocks, geometry.blocks.norm1(offset)
        by_block = blocks.norm1(geometry.natural_map(jnp.zeros_like(offset), offset))
        roundoff = (np.array(blocks.sizes) > 1) & (
            by_block < _ON_BOUNDARY * epsilon(offset) * sizes
        )
        by_block = jnp.where(roundoff, 0, by_block)
        largest, least = jnp.max(by_block), jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
        return DataNorms(by_block, jnp.where(largest > 0, largest, least))

    @property
    def size(self) -> Scalar:
        """`largest`, or 1 for a homogeneous problem."""
        return jnp.where(jnp.isfinite(self.largest), self.largest, 1)


class Scaling(NamedTuple):
    """What the driver keeps from step to step."""

    by_block: PerBlock  # √α; 0 where no scale is known yet
    data: DataNorms

    @staticmethod
    def unknown(problem: Problem, like: Vector) -> "Scaling":
        zeros = jnp.zeros(problem.geometry.blocks.count, like.dtype)
        return Scaling(zeros, DataNorms(zeros, zeros[0]))

    @staticmethod
    def at(
        problem: Problem,
        here: Iterate,
        jacobian: Jacobian,
        last: PerBlock | None = None,
        afresh: Flag = True,
    ) -> "Scaling":
        """The scaling of this Jacobian or, unless `afresh`, its geometric mean with the last."""
        F, geometry = problem.F, problem.geometry
        scale = block_scales(F, jacobian, geometry, here.x, here.y)
        if last is not None:
            known = (scale > 0) & jnp.isfinite(scale)
            moved = jnp.where((last == 0) | afresh, scale, jnp.sqrt(last) * jnp.sqrt(scale))
            scale = jnp.where(known, jnp.clip(moved, scale / _LAG, scale * _LAG), last)
        return Scaling.by(scale, geometry, intercept(F, jacobian, here.x, here.y))

    @staticmethod
    def by(scale: PerBlock, geometry: Geometry, offset: Vector) -> "Scaling":
        factor = by_variable(scale, geometry.blocks)
        return Scaling(scale, DataNorms.of(geometry.scaled(factor), offset / factor))

    def relative_residual(self, problem: Problem, here: Iterate, natural: Vector | None) -> Scalar:
        """A cheap guess at the error of an iterate, by which the driver calls the judge."""
        geometry, scale = problem.geometry, by_variable(self.by_block, problem.geometry.blocks)
        if natural is None:
            natural = geometry.scaled(scale).natural_map(here.x * scale, here.y / scale)
        size = jnp.minimum(jnp.max(jnp.abs(here.x * scale)), FAR * self.data.largest)
        return ratio(jnp.max(jnp.abs(natural)), jnp.maximum(size, jnp.max(self.data.by_block)))

    def resolves(self, problem: Problem, x: Vector) -> Bool[Array, ""]:
        """Whether x is small enough for the rounding of F(x) to stay below the data."""
        size = jnp.max(jnp.abs(x * by_variable(self.by_block, problem.geometry.blocks)))
        return epsilon(x) * size <= 10 * tolerances(x).visible * self.data.largest


class ScaledProblem:
    """The problem in the variables √α·x and F/√α, linearised at the iterate `here`.

    Its Jacobian has entries of order 1. Vectors here are scaled, and an `Iterate` never is.
    """

    def __init__(
        self, problem: Problem, here: Iterate, jacobian: Jacobian, scaling: Scaling
    ) -> None:
        self.given, self.here, self.jacobian, self.scaling = problem, here, jacobian, scaling
        self.F, self.tol, self.active = problem.F, problem.tol, problem.active
        self.blocks, self.data = problem.geometry.blocks, scaling.data
        self.scale = by_variable(scaling.by_block, self.blocks)
        self.geometry = problem.geometry.scaled(self.scale)
        self.x, self.y = self.view(here)
        self.offset = intercept(self.F, jacobian, here.x, here.y) / self.scale
        self.natural = self.geometry.natural_map(self.x, self.y, problem.target_mu)

    @staticmethod
    def afresh(problem: Problem, here: Iterate, fixed: Scaling | None = None) -> "ScaledProblem":
        """From F, the set and x alone. An affine F has a `fixed` scaling, which may be at hand."""
        jacobian = problem.jacobian(here.x)
        scaling = fixed if fixed and problem.F.affine else Scaling.at(problem, here, jacobian)
        return ScaledProblem(problem, here, jacobian, scaling)

    def where(self, active: Flag) -> "ScaledProblem":
        other = copy.copy(self)
        other.active = active
        return other

    def with_map(self, F: Map) -> "ScaledProblem":
        """Another F in the same variables, seen from the same x and y."""
        other = copy.copy(self)
        other.F, other.given = F, dataclasses.replace(self.given, F=F)
        other.jacobian = other.given.jacobian(self.here.x)
        other.offset = intercept(F, other.jacobian, self.here.x, self.here.y) / self.scale
        return other

    def view(self, at: Iterate) -> tuple[Vector, Vector]:
        return at.x * self.scale, at.y / self.scale

    def at(self, x: Vector) -> Iterate:
        return self.given.at(x / self.scale)

    def mv(self, v: Vector) -> Vector:
        return self.jacobian.mv(v / self.scale) / self.scale

    def rmv(self, v: Vector) -> Vector:
        return self.jacobian.rmv(v / self.scale) / self.scale

    def magnitudes(self, v: Vector, transpose: bool = False) -> Vector:
        return self.jacobian.magnitudes(v / self.scale, transpose) / self.scale

    def system(self, A: BlockDiagonal, B: BlockDiagonal, careful: Flag = True) -> System:
        """A + BJ, for `jacobian` to solve."""
        return System(A, B, 1 / self.scale, careful)

    def is_far(self, x: Vector) -> Bool[Array, ""]:
        return jnp.max(jnp.abs(x)) > FAR * self.data.largest

    def block_terms(self) -> PerBlock:
        """The size of the terms that x contributes to each block of the residual."""
        # A free variable is no term of its own residual, and its scale may be a poor guess.
        counted = ~self.geometry.free | (self.F._structure.scales is not None)
        own = jnp.where(counted, jnp.abs(self.x), 0)
        return self.blocks.sum(self.jacobian.largest_terms(self.here.x) / self.scale + own)

    def noise(self, terms: PerBlock) -> PerBlock:
        """The residual that rounding alone can leave in each block, which has these terms."""
        # Where y holds x at a bound or the apex, the residual does not involve y.
        exposed = jnp.where(self.blocks.is_single | self.geometry.held(self.x, self.y), 0, self.y)
        noise = rounding(self.x) * (terms + self.blocks.norm1(exposed))
        return jnp.minimum(noise, tolerances(noise).visible * self.data.largest)
