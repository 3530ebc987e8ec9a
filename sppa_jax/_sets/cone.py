"""Products of free variables, half-lines and second-order cones."""

import itertools
import operator
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from .._util.arrays import PerBlock, Vector
from .base import Set
from .blocks import Blocks
from .geometry import Geometry
from .spectral import Spectrum, jordan_product


class Cone(Set):
    """`free` unconstrained variables, then `nonneg` half-lines, then one cone per entry of `soc`.

    A second-order cone of size n is {x : x₀ ≥ ‖x₁..ₙ₋₁‖}; size 1 is the half-line. A `Cone` is a
    hashable pytree without leaves.
    """

    soc: tuple[int, ...] = eqx.field(static=True)
    free: int = eqx.field(static=True)
    nonneg: int = eqx.field(static=True)

    def __init__(self, soc: Iterable[int] = (), *, free: int = 0, nonneg: int = 0) -> None:
        try:
            sizes = list(soc)
        except TypeError:
            raise TypeError(
                f"`soc` must list the sizes of the cones, but it is {soc!r}. "
                "Write Cone([3]), or soc=[3], for one cone of size 3."
            ) from None
        self.soc = tuple(_count("Each size in `soc`", size, least=1) for size in sizes)
        self.free = _count("`free`", free, least=0)
        self.nonneg = _count("`nonneg`", nonneg, least=0)

    def __repr__(self) -> str:
        runs = [(size, len(list(run))) for size, run in itertools.groupby(self.soc)]
        soc = str(list(self.soc))
        if len(self.soc) > 4 * len(runs):
            soc = " + ".join(f"[{size}] * {count}" for size, count in runs)
        counts = [f", {name}={n}" for name in ("free", "nonneg") if (n := getattr(self, name))]
        return f"Cone({soc}{''.join(counts)})"

    @property
    def size(self) -> int:
        return self.free + self.nonneg + sum(self.soc)

    def identity(self) -> Vector:
        """The Jordan identity e: (1, 0, …, 0) in each cone, and 0 on free variables."""
        return self._geometry(jnp.result_type(float)).identity()

    def jordan_product(self, x: ArrayLike, y: ArrayLike) -> Vector:
        """x ∘ y = (⟨x, y⟩, x₀ȳ + y₀x̄) in each cone, and the plain product on single variables."""
        return jordan_product(self._blocks(), *self._vectors(x=x, y=y))

    def spectral(self, x: ArrayLike) -> tuple[PerBlock, PerBlock, Vector]:
        """The spectral decomposition (λ₁, λ₂, w), with one λ₁ ≤ λ₂ for each block.

        Each block of x is λ₁(1, −w̄)/2 + λ₂(1, w̄)/2. The entries of w at the cones' axes are zero,
        and so is w̄ where the block lies on its axis. A single variable is a block of its own.
        """
        spectrum = Spectrum.of(self._blocks(), *self._vectors(x=x))
        return spectrum.low, spectrum.high, spectrum.direction

    def _blocks(self) -> Blocks:
        return Blocks((1,) * (self.free + self.nonneg) + self.soc)

    def _geometry(self, dtype: DTypeLike) -> Geometry:
        intervals = (True,) * self.free + (False,) * (self.nonneg + len(self.soc))
        lower, upper = (jnp.full(self.size, end, dtype) for end in (-jnp.inf, jnp.inf))
        return Geometry(self._blocks(), intervals, lower, upper, bounded=False)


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
