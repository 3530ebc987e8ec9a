"""Products of free variables and the standard cones."""

import itertools
import numbers
import operator
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from .._util.arrays import PerBlock, Vector, is_concrete
from .base import Set
from .blocks import Blocks
from .frames import Rows
from .geometry import Geometry
from .kinds.base import Kind
from .kinds.exponential import Exponentials
from .kinds.power import Powers
from .kinds.semidefinite import Semidefinites
from .packing import packed_size
from .spectral import Spectrum, jordan_product


class Cone(Set):
    """A product of cones, in the order of the arguments below. It is hashable, and has no leaves.

    Args:
        free: How many variables are unconstrained. They come first.
        nonneg: How many half-lines follow.
        soc: The sizes of the second-order cones {x : x₀ ≥ ‖x₁..ₙ₋₁‖}. Size 1 is the half-line.
        semidefinite: The orders k of the cones of positive semidefinite matrices. Each holds its
            lower triangle by columns, in k(k + 1)/2 entries, with those off the diagonal times √2.
        exp: How many exponential cones follow, the closure of {(x, y, z) : y·exp(x/y) ≤ z, y > 0}.
        power: The exponents 0 < α < 1 of the cones {(x, y, z) : x^α·y^(1 − α) ≥ |z|}.
    """

    soc: tuple[int, ...] = eqx.field(static=True)
    free: int = eqx.field(static=True)
    nonneg: int = eqx.field(static=True)
    semidefinite: tuple[int, ...] = eqx.field(static=True)
    exp: int = eqx.field(static=True)
    power: tuple[float, ...] = eqx.field(static=True)

    _is_dual: ClassVar[bool] = False

    def __init__(
        self,
        soc: Iterable[int] = (),
        *,
        free: int = 0,
        nonneg: int = 0,
        semidefinite: Iterable[int] = (),
        exp: int = 0,
        power: Iterable[float] = (),
    ) -> None:
        sizes = _listed("soc", soc, "sizes", "Cone([3]), or soc=[3], for one cone of size 3")
        self.soc = tuple(_count("Each size in `soc`", size, least=1) for size in sizes)
        self.free = _count("`free`", free, least=0)
        self.nonneg = _count("`nonneg`", nonneg, least=0)
        orders = _listed("semidefinite", semidefinite, "orders", "[3] for one 3 × 3 matrix")
        self.semidefinite = tuple(_count("Each order in `semidefinite`", k, 1) for k in orders)
        self.exp = _count("`exp`", exp, least=0)
        self.power = tuple(map(_exponent, _listed("power", power, "exponents", "[0.5] for one")))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The migration of version 1 of pickled layers, whose cones lack these fields."""
        vars(self).update({"semidefinite": (), "exp": 0, "power": ()} | state)

    def __repr__(self) -> str:
        names = "free", "nonneg", "semidefinite", "exp", "power"
        given = [f", {name}={_shown(own)}" for name in names if (own := getattr(self, name))]
        return f"Cone({_shown(self.soc)}{''.join(given)})"

    @property
    def size(self) -> int:
        matrices = sum(map(packed_size, self.semidefinite))
        return self.free + self.nonneg + sum(self.soc) + matrices + 3 * (self.exp + len(self.power))

    def identity(self) -> Vector:
        """The centre e: (1, 0, …, 0) in a second-order cone, I in a semidefinite one, the fixed
        point of the barrier's negative gradient in the others, and 0 on free variables."""
        return self._geometry(jnp.result_type(float)).identity()

    def jordan_product(self, x: ArrayLike, y: ArrayLike) -> Vector:
        """x ∘ y = (⟨x, y⟩, x₀ȳ + y₀x̄) in each cone, and the plain product on single variables."""
        self._geometry(jnp.float32).require_second_order("`jordan_product`")
        return jordan_product(self._blocks(), *self._vectors(x=x, y=y))

    def spectral(self, x: ArrayLike) -> tuple[PerBlock, PerBlock, Vector]:
        """The spectral decomposition (λ₁, λ₂, w), with one λ₁ ≤ λ₂ for each block.

        Each block of x is λ₁(1, −w̄)/2 + λ₂(1, w̄)/2. The entries of w at the cones' axes are zero,
        and so is w̄ where the block lies on its axis. A single variable is a block of its own.
        """
        self._geometry(jnp.float32).require_second_order("`spectral`")
        spectrum = Spectrum.of(self._blocks(), *self._vectors(x=x))
        return spectrum.low, spectrum.high, spectrum.direction

    def _blocks(self) -> Blocks:
        matrices, triples = map(packed_size, self.semidefinite), self.exp + len(self.power)
        return Blocks((*[1] * (self.free + self.nonneg), *self.soc, *matrices, *[3] * triples))

    def _groups(self) -> tuple[Kind, ...]:
        first, groups = self.free + self.nonneg + len(self.soc), []
        starts, matrices = self._blocks().starts[first:].tolist(), len(self.semidefinite)
        for order in sorted(set(self.semidefinite) - {1}):  # that of order 1 is a half-line
            own = itertools.compress(starts, (k == order for k in self.semidefinite))
            groups.append(Semidefinites(Rows(tuple(own), packed_size(order)), order))
        triples = tuple(starts[matrices:])
        if self.exp:
            groups.append(Exponentials(Rows(triples[: self.exp], 3), self._is_dual))
        if self.power:
            groups.append(Powers(Rows(triples[self.exp :], 3), self._is_dual, self.power))
        return tuple(groups)

    def _geometry(self, dtype: DTypeLike) -> Geometry:
        blocks = self._blocks()
        intervals = (True,) * self.free + (False,) * (blocks.count - self.free)
        lower, upper = (jnp.full(self.size, end, dtype) for end in (-jnp.inf, jnp.inf))
        return Geometry(blocks, intervals, lower, upper, False, self._groups())


class Multipliers(Cone):
    """The set of a program's x and z: the `free` variables, and the duals of these cones."""

    _is_dual: ClassVar[bool] = True


def _listed(name: str, given: Any, what: str, example: str) -> list[Any]:
    try:
        return list(given)
    except TypeError:
        raise TypeError(
            f"`{name}` must list the {what} of the cones, but it is {given!r}. Write {example}."
        ) from None


def _shown(given: tuple[Any, ...] | int) -> str:
    if isinstance(given, int):
        return str(given)
    runs = [(value, len(list(run))) for value, run in itertools.groupby(given)]
    if len(given) > 4 * len(runs):
        return " + ".join(f"[{value}] * {count}" for value, count in runs)
    return str(list(given))


def _exponent(value: Any) -> float:
    if not (isinstance(value, numbers.Real) or (is_concrete(value) and value.shape == ())):
        raise TypeError(f"Each exponent in `power` must be a concrete number, but got {value!r}.")
    if not 0 < (alpha := float(value)) < 1:
        raise ValueError(f"Each exponent in `power` must lie between 0 and 1, but got {alpha}.")
    return alpha


def _count(what: str, value: Any, least: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(f"{what} must be a concrete integer, but got {value!r}.")
    if count < least:
        raise ValueError(f"{what} must be at least {least}, but got {count}.")
    return count
