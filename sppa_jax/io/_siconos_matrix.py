"""A matrix in Siconos text, in dense, sparse-block or sparse storage."""

import numpy as np
import scipy.sparse as sp

from ._errors import MAX_SIZE
from ._matrices import Dense, Matrix, mirrored, run_indices
from ._tokens import Tokens

_TRIPLETS, _COMPRESSED_COLUMNS, _COMPRESSED_ROWS, _HALF_TRIPLETS = range(1, 5)
_LONGEST_BANNER = 40  # words


def read_matrix(tokens: Tokens, name: str, rows: int | None, columns: int | None) -> Matrix:
    """Read a matrix of the given shape. Without one, it is square and of any size."""
    what = f"the matrix {name}"
    storage = tokens.integer(f"the storage of {what}", 0, 2)
    rows = tokens.integer(f"the number of rows of {name}", *(() if rows is None else (rows, rows)))
    columns = rows if columns is None else columns
    tokens.integer(f"the number of columns of {name}", columns, columns)
    if max(rows, columns) > MAX_SIZE:
        tokens.confirm()
        tokens.reject(f"{what} is {rows:,} by {columns:,}; the limit is {MAX_SIZE:,} a side")
    return (_dense, _sparse_block, _sparse)[storage](tokens, what, rows, columns)


def _dense(tokens: Tokens, what: str, rows: int, columns: int) -> Dense:
    for size in (rows, columns):
        tokens.integer(f"the repeated shape of {what}", size, size)
    tokens.confirm()
    return tokens.reals(rows * columns, what).reshape(columns, rows).T


def _sparse_block(tokens: Tokens, what: str, rows: int, columns: int) -> sp.csr_array:
    count = tokens.integer(f"the number of blocks of {what}", 0, rows * columns)
    if count == 0:
        return sp.csr_array((rows, columns))
    block_rows = tokens.integer(f"the number of block rows of {what}", 1, rows)
    block_columns = tokens.integer(f"the number of block columns of {what}", 1, columns)
    row_ends = tokens.take(block_rows, f"the block rows of {what}")
    row_edges = np.append(0, row_ends.boundaries(rows, from_zero=False))
    tokens.confirm()
    column_ends = tokens.take(block_columns, f"the block columns of {what}")
    column_edges = np.append(0, column_ends.boundaries(columns, from_zero=False))

    # Empty block rows at the bottom may have no pointer.
    length = tokens.integer(f"the number of row pointers of {what}", 2, block_rows + 1)
    tokens.integer(f"the number of block indices of {what}", count, count)
    pointers = tokens.take(length, f"the row pointers of {what}").boundaries(count)
    i = run_indices(np.diff(pointers))
    j = tokens.take(count, f"the block indices of {what}").integers(0, block_columns - 1)

    heights = np.diff(row_edges)[i]
    areas = heights * np.diff(column_edges)[j]
    body = tokens.take(count + sum(areas.tolist()), f"the blocks of {what}")
    starts = np.cumsum(areas) - areas
    serials = starts + np.arange(count)
    body[serials].require(body[serials].reals() == np.arange(count), "the next block's number")
    block = run_indices(areas)
    entry = np.arange(len(block))
    column, row = np.divmod(entry - starts[block], heights[block])
    places = row_edges[i][block] + row, column_edges[j][block] + column
    return sp.csr_array((body[entry + block + 1].reals(), places), (rows, columns))


def _sparse(tokens: Tokens, what: str, rows: int, columns: int) -> sp.csr_array:
    layout = tokens.integer(f"the sparse layout of {what}", _TRIPLETS, _HALF_TRIPLETS)
    banner = tokens.take(1, f"the banner of {what}")
    banner.require(banner.words[0].lower().endswith("sparse"), "'CSparse Version ...'")
    tokens.confirm()
    if not any(tokens.word(banner.what).lower() == "nnz" for _ in range(_LONGEST_BANNER)):
        tokens.reject(f"{banner.what} does not give `nnz:`")
    count = tokens.integer(f"the number of entries of {what}")

    line = "row" if layout == _COMPRESSED_ROWS else "col"
    if line == "row":  # these are the compressed columns of the transpose
        rows, columns = columns, rows
    if layout in (_TRIPLETS, _HALF_TRIPLETS):
        i, j, values = tokens.take(3 * count, what).columns("a row", "a column", "a value")
        j = j.integers(0, columns - 1)
    else:
        tokens.take(2, f"the 1-norm of {what}")
        # `col j`, `locations a`, `to b` and `row value` are all pairs of words.
        keys, values = tokens.take(2 * (3 * columns + count), what).columns("a row", "a value")
        heads = np.flatnonzero(np.isin(np.strings.lower(keys.words.astype("U4")), ("col", line)))
        if len(heads) != columns or np.any(np.diff(heads, append=len(keys.words)) < 3):
            tokens.reject(f"{what} needs {columns:,} lines `{line} j : locations a to b`")
        lengths = np.diff(heads, append=len(keys.words)) - 3
        lasts = values[heads + 2]
        lasts.require(lasts.reals() == np.cumsum(lengths) - 1, "the column's last location")
        keys[:1].require(heads[:1] == 0, repr(line))
        entries = np.delete(np.arange(len(keys.words)), [heads, heads + 1, heads + 2])
        i, j, values = keys[entries], run_indices(lengths), values[entries]
    matrix = sp.csr_array((values.reals(), (i.integers(0, rows - 1), j)), (rows, columns))
    if layout != _HALF_TRIPLETS:
        return sp.csr_array(matrix.T) if layout == _COMPRESSED_ROWS else matrix
    if rows != columns or (whole := mirrored(matrix)) is matrix:
        tokens.reject(f"{what} is in half triplets, so it must be one triangle of a square")
    return sp.csr_array(whole)
