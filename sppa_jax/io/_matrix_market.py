"""Matrix Market files.

SciPy's reader stops at the first character of a number that it does not know, so it takes
1.5D+02 and 1,5 for 1.5 and 1 without a word. This one shares the checks of the other text formats.
"""

import re

import numpy as np
import scipy.sparse as sp

from ._errors import MAX_SIZE, FileError
from ._matrices import Dense, Matrix
from ._text import quote
from ._tokens import Tokens

_BANNER_WITHIN = 4096  # characters, which leaves room for a title above it
_BANNER = re.compile(r"(?i)%MatrixMarket(.*)")
_QUALIFIERS = re.compile(
    r"matrix (array|coordinate) (real|double|integer|unsigned-integer|pattern) "
    r"(general|symmetric|skew-symmetric)"
)


def recognises(text: str) -> bool:
    return _BANNER.search(text, 0, _BANNER_WITHIN) is not None


def read(text: str) -> Matrix:
    banner = next(_BANNER.finditer(text))
    declared = " ".join(re.findall(r"[\w-]+", banner[1].lower()))
    if not (qualifiers := _QUALIFIERS.match(declared)):
        needed = "a real matrix is needed, such as 'matrix coordinate real general'"
        raise FileError(f"the Matrix Market banner declares {quote(declared)}, but {needed}")
    layout, field, symmetry = qualifiers.groups()
    sign = {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry]  # of the mirror image
    tokens = Tokens("\n" * text.count("\n", 0, banner.end()) + text[banner.end() :])
    rows = tokens.integer("the number of rows", 0, MAX_SIZE)
    columns = tokens.integer("the number of columns", 0, MAX_SIZE)
    if sign and rows != columns:
        tokens.reject(f"a {symmetry} matrix must be square, not {rows} by {columns}")

    if layout == "array":
        matrix = _array(tokens, rows, columns, sign)
    else:
        matrix = _coordinates(tokens, rows, columns, sign, field)
    if tokens.remaining:
        tokens.fail(tokens.position, "the file has more entries than its line of sizes declares")
    return matrix


def _array(tokens: Tokens, rows: int, columns: int, sign: int) -> Dense:
    if not sign:
        return tokens.reals(rows * columns, "the matrix").reshape(columns, rows).T
    # The lower triangle comes column by column; a skew matrix leaves out its zero diagonal.
    values = tokens.reals(rows * (rows + sign) // 2, "the matrix")
    j, i = np.triu_indices(rows, 1 if sign < 0 else 0)
    matrix = np.zeros((rows, rows))
    matrix[i, j], matrix[j, i] = values, sign * values
    return matrix


def _coordinates(tokens: Tokens, rows: int, columns: int, sign: int, field: str) -> sp.csr_array:
    count, has_values = tokens.integer("the number of entries"), field != "pattern"
    names = ("a row", "a column", "a value")[: 2 + has_values]
    fields = tokens.take(len(names) * count, "the matrix").columns(*names)
    i, j = fields[0].integers(1, rows) - 1, fields[1].integers(1, columns) - 1
    values = fields[2].reals() if has_values else np.ones(count)
    matrix = sp.csr_array((values, (i, j)), (rows, columns))
    if not sign:
        return matrix
    if np.any(i < j):
        fields[0].require(i <= j, "one triangle only, as the banner declares a symmetry,")
    off = i != j
    if sign < 0:
        fields[1].require(off | (values == 0), "no diagonal entry, as the matrix is skew,")
    return matrix + sp.csr_array((sign * values[off], (j[off], i[off])), (rows, columns))
