"""Affine problems whose data are tensors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._compat import bcoo_of_any_arrays
from .._front import solve as front
from .._front.batch import solve_batch
from .._maps import Affine
from .._results.solution import Solution
from .._sets import Set
from .._util.checks import as_matrix, check_flag, check_options
from ._autograd import uncompiled
from ._batches import Batch, each_member, over_leading_axes, unbatched
from ._tensors import as_option, listed
from ._wrap import Bridge, reported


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
        x0: The start, such as an earlier `x`. By default, the point of the set nearest to 0.
        psd: A promise that M is symmetric positive semidefinite.
        **options: Those of `sppa_jax.solve`, and the `chunk_size` of `solve_batch`.
    """
    check_options("solve", options, (*front.OPTIONS, "chunk_size"))
    throw = check_flag("throw", options.pop("throw", False))
    options = {name: as_option(name, value) for name, value in options.items()}
    data = {"M": (listed(_matrix(M)), 2), "q": (listed(q), 1), "x0": (listed(x0), 1)}
    solution = over_leading_axes(lambda *members: _bridge(members, cone, psd, **options), data)
    return reported(solution, solution.status, throw)


def _matrix(M: Any) -> Any:
    if not isinstance(M, Tensor):
        return as_matrix("M", M, on_host=True) if hasattr(M, "tocoo") else M
    if M.layout == torch.strided or M.ndim != 2:
        return M
    coo = M.to_sparse_coo().coalesce()
    return bcoo_of_any_arrays(coo.values(), coo.indices().T.int(), tuple(M.shape))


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
