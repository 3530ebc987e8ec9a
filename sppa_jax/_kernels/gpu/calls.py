"""Each kernel as a JAX function of one member. The `.cu` files say what their operands are."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._util.arrays import Scalar, Vector
from ..base import Factorisation, Kernels, Proposal, Propose, SolveBy, SolveSystem, Square
from .launch import CompilationError, Kernel, Launcher, Source

LARGEST = 128  # a longer row of float32 would not fit a thread's registers


@dataclasses.dataclass(frozen=True)
class GpuKernels(Kernels):
    compiler: Callable[[Source], Launcher]
    optional: bool = True  # whether JAX code takes over from a kernel that does not compile

    def system(self, sizes: Sequence[int], dtype: np.dtype, method: SolveBy) -> SolveSystem | None:
        n = len(places := _places(sizes))
        constants = {
            "CONES": len(sizes),
            "EQUILIBRATED": method >= SolveBy.EQUILIBRATED,
            "TRANSPOSED": method == SolveBy.EQUILIBRATED_TRANSPOSED,
        }
        if not (kernel := _compiled(self, Source("system", n, dtype, tuple(constants.items())))):
            return None
        results = _floats(dtype, (n,), (), (1,) if kernel.source.staged else (n, n))

        def solve(J: Square, parts: Vector, rhs: Vector) -> tuple[Vector, Scalar]:
            solution, pivot, _ = kernel([places], [J, parts, rhs], results, solves=True)
            return solution, pivot

        return solve

    def factors(self, n: int, dtype: np.dtype, definite: bool) -> Factorisation | None:
        first, second = (
            _compiled(self, Source(name, n, dtype, (("DEFINITE", definite),)))
            for name in ("factorise", "substitute")
        )
        if not (first and second):
            return None

        def factorise(matrix: Square) -> tuple[Array, Vector]:
            factors, pivots = first([], [matrix], _floats(dtype, (n + (not definite), n), (n,)))
            return factors, pivots

        def substitute(factors: Array, rhs: Vector) -> Vector:
            return second([], [factors, rhs], _floats(dtype, (n,)), solves=True)[0]

        return Factorisation(factorise, substitute)

    def proposer(
        self, sizes: Sequence[int], dtype: np.dtype, psd: bool, judged: bool, **settings: float
    ) -> Propose | None:
        places = _places(sizes)
        constants = {"CONES": len(sizes), "WIDEST": max(1, *sizes), "PSD": psd, "FINISHED": judged}
        source = Source("affine", len(places), dtype, (*constants.items(),), (*settings.items(),))
        if not (kernel := _compiled(self, source)):
            return None
        results = *_floats(dtype, (len(places),), (len(sizes),)), jax.ShapeDtypeStruct((), np.int32)

        def propose(M: Square, q: Vector, x0: Vector, tol: Scalar | None) -> Proposal:
            tol = jnp.zeros((), dtype) if tol is None else tol
            return Proposal(*kernel([places], [M, q, x0, tol], results))

        return propose


@functools.cache
def _compiled(kernels: GpuKernels, source: Source) -> Kernel | None:
    if not 0 < source.n <= LARGEST:
        return None
    try:
        return Kernel(source, kernels.compiler(source))
    except CompilationError as error:
        if not kernels.optional:
            raise
        message = f"sppa-jax goes without its GPU kernel `{source.name}` at n = {source.n}: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None


def _places(sizes: Sequence[int]) -> np.ndarray:
    """The `Place` of each row."""
    widths = np.maximum(np.array(sizes, int), 1)
    table = np.c_[np.arange(len(sizes)), np.cumsum(widths) - widths, widths, np.equal(sizes, 0)]
    return np.repeat(table, widths, axis=0).astype(np.int32)


def _floats(dtype: np.dtype, *shapes: tuple[int, ...]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
