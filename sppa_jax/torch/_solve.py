"""Affine problems whose data are tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from .._compat import bcoo_of_any_arrays
from .._front import solve as front
from .._front.batch import solve_batch
from .._maps import Affine
from .._results.solution import Solution, report
from .._sets import Set
from .._util.checks import as_matrix, check_flag, check_options
from ._autograd import uncompiled
from ._wrap import Batch, Bridge, codes, unbatched


@uncompiled
def solve(
    M: Any, q: Any, cone: Set, x0: Any = None, *, psd: bool = False, **options: Any
) -> Solution:
    """Find x in the cone K with Mx + q in its dual and ⟨x, Mx + q⟩ = 0.

    The result's fields are tensors, and `x` and `y` are differentiable in M, q and the bounds of a
    `Box`. Leading axes of M, q and x0 are a batch, and broadcast.

    Args:
        M: The matrix: dense, or one sparse matrix of PyTorch or SciPy.
        q: The offset.
        cone: A `Cone`, `Box`, `ConvexSet` or `Product`.
        x0: The start. By default, the point of the set nearest to 0.
        psd: A promise that M is symmetric positive semidefinite.
        **options: Those of `sppa_jax.solve`, and the `chunk_size` of `solve_batch`.
    """
    check_options("solve", options, (*front.OPTIONS, "chunk_size"))
    throw = check_flag("throw", options.pop("throw", False))
    data = {"M": (_matrix(M), 2), "q": (q, 1), "x0": (x0, 1)}
    solution = over_leading_axes(lambda *own: _bridge(own, cone, psd, **options), data)
    return report(solution, codes(solution.status), throw)


def _matrix(M: Any) -> Any:
    if not isinstance(M, Tensor):
        return as_matrix("M", M, on_host=True) if hasattr(M, "tocoo") else M
    if M.layout == torch.strided or M.ndim != 2:
        return M
    coo = M.to_sparse_coo().coalesce()
    return bcoo_of_any_arrays(coo.values(), coo.indices().T.int(), tuple(M.shape))


def over_leading_axes(call: Callable[..., Any], data: dict[str, tuple[Any, int]]) -> Any:
    """`call` on the named values, each of which has its rank and perhaps leading axes.

    These are broadcast and flattened into one `Batch`, and the results get them back.
    """
    values = [listed(value) for value, _ in data.values()]
    pairs = zip(values, data.values(), strict=True)
    leading = [tuple(getattr(value, "shape", ())[:-rank]) for value, (_, rank) in pairs]
    try:
        shape = np.broadcast_shapes(*leading)
    except ValueError:
        raise ValueError(
            f"The leading axes must broadcast, but are {dict(zip(data, leading, strict=True))}."
        ) from None

    def flattened(value: Any, own: tuple[int, ...]) -> Any:
        if not own:
            return value
        member, module = value.shape[len(own) :], torch if isinstance(value, Tensor) else np
        if own != shape or len(shape) > 1:
            value = module.broadcast_to(value, (*shape, *member)).reshape(math.prod(shape), *member)
        return Batch(value)

    result = call(*map(flattened, values, leading))
    if len(shape) <= 1:
        return result
    return jax.tree.map(lambda y: y.reshape(*shape, *y.shape[1:]), result)


def listed(value: Any) -> Any:
    """A list of numbers is one array, and not a pytree."""
    return np.array(value, float) if isinstance(value, list | tuple) else value


def each_member(fn: Callable[..., Any], values: Sequence[Any]) -> Any:
    """`fn(*values)`, mapped over those that are a `Batch`."""
    axes = tuple(0 if isinstance(value, Batch) else None for value in values)
    return (jax.vmap(fn, axes) if 0 in axes else fn)(*map(unbatched, values))


@Bridge
def _bridge(
    data: Sequence[Any], cone: Set, psd: bool, chunk_size: int | None = None, **options: Any
) -> Solution:
    if chunk_size is not None and any(isinstance(value, Batch) for value in data):
        M, q, x0 = map(unbatched, data)
        return solve_batch(Affine(M, q, psd=psd), cone, x0, chunk_size=chunk_size, **options)
    return each_member(
        lambda M, q, x0: front.solve(Affine(M, q, psd=psd), cone, x0, **options), data
    )
