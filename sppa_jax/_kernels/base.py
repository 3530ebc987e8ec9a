"""What the kernels of any platform offer.

Each kernel is a JAX function of one member, to be called from `Lanes.run`. It takes one `vmap` over
members, which may share any operand, and inside that any number over right-hand sides alone. All
floats have one dtype. `sizes` are those of the blocks, with 0 for a free variable.
"""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._util.arrays import Count, PerBlock, Scalar, Vector

Square = Float[Array, "n n"]


class SolveBy(enum.IntEnum):
    """How `system` factorises."""

    PIVOTED = 0
    DEFINITE = 1  # it may try Cholesky first, unless the member is careful
    EQUILIBRATED = 2
    EQUILIBRATED_TRANSPOSED = 3


class Entries(eqx.Module):
    """The first `primal` columns of a program's matrix [[P, Aᵀ], [−A, 0]], which determine it.

    Entries elsewhere are ignored, and repeated ones are summed. `position` is each row's place in
    the order of elimination. All members have the same `indices` and `position`.
    """

    values: Float[Array, " entries"]
    indices: Int[Array, "entries 2"]
    position: Int[Array, " n"]
    primal: int = eqx.field(static=True)


class Factorisation(NamedTuple):
    """A matrix as factors in the kernels' own form and the magnitudes of its pivots, and the
    solution for such factors. Unless they are of a definite matrix, they have one more row."""

    factorise: Callable[[Square], tuple[Float[Array, "rows n"], Vector]]
    substitute: Callable[[Float[Array, "rows n"], Vector], Vector]


class Proposal(NamedTuple):
    """An x that has not been judged."""

    x: Vector
    scales: PerBlock  # √α
    steps: Count  # or −1, if there is nothing to propose


SolveSystem = Callable[[Square, Vector, Vector], tuple[Vector, Scalar]]
Propose = Callable[[Square, Vector, Vector, Scalar | None], Proposal]


@dataclasses.dataclass(frozen=True)
class Kernels:
    """No kernels, for this reason. Each method gives None where there is no kernel for its work."""

    description: str

    def __bool__(self) -> bool:
        return type(self) is not Kernels

    def __str__(self) -> str:
        return f"{'in use,' if self else 'off:'} {self.description}"

    def system(self, sizes: Sequence[int], dtype: np.dtype, method: SolveBy) -> SolveSystem | None:
        """(J, parts, rhs) ↦ a Newton system's solution, and its least pivot if it is equilibrated.

        `parts` joins the packed A and B, the unit, the sizes of the unknowns, and `careful`.
        """
        return None

    def factors(self, n: int, dtype: np.dtype, definite: bool) -> Factorisation | None:
        """By pivoted LU, or without pivoting, which gives NaN unless the matrix is `definite`."""
        return None

    def proposer(
        self, sizes: Sequence[int], dtype: np.dtype, psd: bool, judged: bool, **settings: float
    ) -> Propose | None:
        """(M, q, x0, tol) ↦ the first attempt on Mx + q, which has no `tol` if it is `judged`."""
        return None
