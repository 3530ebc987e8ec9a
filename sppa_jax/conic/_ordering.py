"""The order in which the compiled kernels eliminate the rows of a sparse program."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from .._linear.sparse.host.assembly import Pattern, minimum_degree
from .._sets import Blocks, Cone
from .._util.arrays import is_concrete
from ._inputs import Program
from ._saddle import is_wide

# The kernels give all rows of a cone the same columns. Where that multiplies the entries by more
# than this, beyond a number that is cheap anyway, the host's lifting of wide cones does better.
_MOST_GROWTH, _CHEAP = 10, 50_000


def elimination_order(program: Program, cone: Cone) -> np.ndarray | None:
    """Each row's place in it. None if the program is dense, or its pattern traced or unsuited."""
    P, c, A, _ = program
    sparse = [part for part in (P, A) if isinstance(part, BCOO)]
    known = all(is_concrete(part.indices) for part in sparse)
    if not (len(c) and sparse and known) or is_wide(cone):
        return None
    indices = [_indices(A) + np.array([[len(c), 0]]), *([] if P is None else [_indices(P)])]
    return _order(np.concatenate(indices).astype(np.int32).tobytes(), cone._blocks())


def _indices(matrix: Any) -> np.ndarray:
    if not isinstance(matrix, BCOO):
        return np.indices(matrix.shape).reshape(2, -1).T
    indices = np.asarray(matrix.indices)
    return indices[(indices[:, 0] < matrix.shape[0]) & (indices[:, 1] < matrix.shape[1])]


@functools.lru_cache(maxsize=8)
def _order(indices: bytes, blocks: Blocks) -> np.ndarray | None:
    rows, columns = np.frombuffer(indices, np.int32).reshape(-1, 2).T
    shape = blocks.count, blocks.size
    by_block = sp.csr_array((np.ones(len(rows)), (blocks.owner[rows], columns)), shape)
    if np.diff(by_block.indptr) @ np.array(blocks.sizes) > _MOST_GROWTH * len(rows) + _CHEAP:
        return None
    by_row: Any = by_block[blocks.owner].tocoo()
    return minimum_degree(Pattern(*by_row.coords), blocks.size).astype(np.int32)
