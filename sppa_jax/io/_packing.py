"""Symmetric matrices in files, and where their entries go when packed as `conic.solve` takes them.

A packed matrix is its lower triangle by columns, with the entries off the diagonal times √2, so
that the inner product of two is the trace of their product.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import MAX_SIZE
from ._matrices import Dense
from ._tokens import Span

Integers = NDArray[np.int64]


def lengths(span: Span, orders: Dense, is_diagonal: ArrayLike = False) -> Integers:
    """The entries of each matrix, unless they add up to more than can be held.

    The `orders`, read from `span`, are floats so that the square of a huge one cannot wrap.
    """
    entries = np.where(is_diagonal, orders, orders * (orders + 1) / 2)
    totals = np.cumsum(entries)
    for i in map(int, np.flatnonzero(totals > MAX_SIZE)[:1]):
        size = f"with it the matrices have {totals[i]:,.0f} entries, and the limit is {MAX_SIZE:,}"
        span.tokens.fail(span.positions[i], f"the order {span.words[i]} is too large: {size}")
    return entries.astype(np.int64)


def places(orders: Integers, rows: Span, columns: Span, first: int) -> tuple[Integers, Dense]:
    """The index and the factor of each entry, of either triangle, in a packed matrix of its order.

    The file counts rows and columns from `first`.
    """
    i, j = rows.integers(first) - first, columns.integers(first) - first
    for span, index in ((rows, i), (columns, j)):
        for bad in map(int, np.flatnonzero(index >= orders)[:1]):
            span[bad : bad + 1].integers(first, orders[bad] - 1 + first)
    i, j = np.maximum(i, j), np.minimum(i, j)
    return j * (2 * orders - j - 1) // 2 + i, np.where(i == j, 1, np.sqrt(2))
