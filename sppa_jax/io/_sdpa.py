"""SDPA's sparse format: minimise cᵀx, with Σxᵢ·Fᵢ − F₀ positive semidefinite and block diagonal.

A file has the number of variables, the number of blocks, their orders and c; and then a line of
matrix, block, row, column and value for each entry.
"""

import re
from itertools import dropwhile

import numpy as np
import scipy.sparse as sp

from . import _packing
from ._errors import MAX_SIZE, fail
from ._matrices import LARGEST_EXACT_INTEGER
from ._problems import ConeProgram
from ._text import line_at, lines_of
from ._tokens import Span, Tokens

_PUNCTUATION = str.maketrans(",;(){}", 6 * " ")
_COMMENT = re.compile(r'["*](?<!\S["*]).*')
_LABEL = re.compile(r"(?i)(=|\s(?!nan\b|inf\b)[a-z]).*")  # as in "3 = mDIM"
_COUNT = re.compile(r"\s*\+?0*[1-9][0-9]{0,17}\s*")
_ENTRY = re.compile(r"\s*(\d+\s+){4}\S+\s*")
# Other programs state these in what is a comment to SDPA.
_EXTENSION = re.compile(r"(?mi)^\*[ \t]*(INTEGER|RANK1)\*?[ \t]*$")
_SAMPLE = 20  # `recognises` tests so many of the last lines


def recognises(text: str) -> bool:
    """Whether two counts come first, and most of the rest fits them. The format has no keyword."""
    lines = [line for line in _lines(text) if line.strip()]
    if len(lines) < 3 or not all(map(_COUNT.fullmatch, lines[:2])):
        return False
    (variables, blocks), orders = map(int, lines[:2]), lines[2].split()
    last = lines[4:][-_SAMPLE:]
    # Four lone numbers that begin with 1 and 1 are also how Siconos begins an MLCP.
    is_telling = variables * blocks > 1 or not last
    signs = [
        len(orders) == blocks,
        len(orders) == blocks > 2,
        is_telling and len(lines) > 3 and len(lines[3].split()) == variables,
        2 * sum(map(bool, map(_ENTRY.fullmatch, last))) > len(last),
    ]
    return sum(signs) >= 2


def read(text: str) -> ConeProgram:
    if extension := _EXTENSION.search(text):
        line, name = line_at(text, extension.start()), extension[1].upper()
        feature = "integer variables" if name == "INTEGER" else "constraints on the rank"
        fail(line, f"{feature} (*{name}) are not supported")
    tokens = Tokens("\n".join(_lines(text)), lambda line: not line.strip())
    n = tokens.integer("the number of variables", 1, MAX_SIZE)
    span = tokens.take(tokens.integer("the number of blocks", 1), "the order of a block")
    span.require(((sizes := span.reals()) != 0) & (sizes == np.floor(sizes)), "a nonzero integer")
    # A negative order marks a diagonal block, whose entries are inequalities.
    is_diagonal, sizes = sizes <= 1, np.minimum(np.abs(sizes), LARGEST_EXACT_INTEGER)
    orders, lengths = sizes.astype(np.int64), _packing.lengths(span, sizes, is_diagonal)
    _check_line_end(tokens, f"the orders of the {len(orders)} blocks")
    c = tokens.reals(n, "the objective")
    _check_line_end(tokens, f"the {n} coefficients of the objective")

    matrices, blocks, rows, columns, values = _entries(tokens)
    matrix, block = matrices.integers(0, n), blocks.integers(1, len(orders)) - 1
    place, factors = _packing.places(orders[block], rows, columns, first=1)
    columns.require(~is_diagonal[block] | (factors == 1), "the row, as the block is diagonal,")
    diagonal_first = np.argsort(~is_diagonal, kind="stable")
    starts = np.empty_like(lengths)
    starts[diagonal_first] = np.cumsum(lengths[diagonal_first]) - lengths[diagonal_first]
    row = starts[block] + np.where(is_diagonal[block], rows.integers() - 1, place)
    values.refuse_repeats(row * (n + 1) + matrix, "this entry, or its mirror image, is given twice")
    if n not in matrix:
        tokens.reject(f"the file ends with no entry of matrix {n}, the last; it seems cut short")
    with np.errstate(over="ignore"):  # the program reports what is not finite
        F = sp.csc_array((-factors * values.reals(), (row, matrix)), (lengths.sum(), n + 1))
    F.eliminate_zeros()
    return ConeProgram(
        P=None,
        c=c,
        A=sp.csr_array(F[:, 1:]),
        b=F[:, :1].toarray().ravel(),
        zero=0,
        nonneg=int(lengths[is_diagonal].sum()),
        soc=(),
        offset=0.0,
        semidefinite=tuple(orders[~is_diagonal].tolist()),
    )


def _lines(text: str) -> list[str]:
    """Every line, without titles, comments, punctuation and the labels of the first lines."""
    lines = lines_of(_COMMENT.sub("", text).translate(_PUNCTUATION))
    filled = (i for i, line in enumerate(lines) if line.strip())
    body = dropwhile(lambda i: not re.match(r"\s*\+?\d+(?![^\s=])", lines[i]), filled)
    header = [i for _, i in zip(range(4), body, strict=False)]
    for i in header:
        lines[i] = _LABEL.sub("", lines[i])
    return [""] * header[0] + lines[header[0] :] if header else []


def _check_line_end(tokens: Tokens, what: str) -> None:
    if not tokens.begins_line(tokens.position):
        tokens.reject(f"{what} end within this line, so there are too many or too few of them")


def _entries(tokens: Tokens) -> list[Span]:
    names = ("the matrix", "the block", "the row", "the column", "the value")
    span = tokens.take(tokens.remaining, "an entry")
    lines, counts = np.unique(tokens.lines[span.positions], return_counts=True)
    for i in np.flatnonzero(counts != len(names))[:1]:
        needed = f"an entry of SDPA's sparse format has five: {', '.join(names)}"
        fail(int(lines[i]), f"found {counts[i]} numbers, but {needed}")
    return span.columns(*names)
