"""Plain tables of numbers, as typed, displayed, or exported by a spreadsheet, NumPy, pandas or R.

The shape that is needed confirms that titles and labels were no data.
"""

import csv
import re
from itertools import pairwise

import numpy as np

from ._errors import FileError, decoding, fail
from ._matrices import Dense
from ._text import WORD, is_title, line_at, lines_of, quote, to_numbers

_Row = tuple[int, list[str]]  # a line's number and its cells
_OCTAVE_TYPE = re.compile(r"(?m)^[#%] name: .*\n[#%] type: (.*\S)")
_OCTAVE_TABLES = re.compile(r"(global )?(float )?(matrix|scalar)|bool( matrix)?")
_LABEL = re.compile(r"(?i)i|n[or]\.?|(.*[ _])?(idx?|index|row|col|label|name|node|case|run)|Unn.*")
_FACTOR = re.compile(r"(?:.*=)? *([^\s=]*\d) *\*|Common scale factor is (\S+)")
# The operator ends an expression, not a name such as x* or a rule such as ----.
_OPERATOR = re.compile(r"(?<![-+*/A-Za-z])(?<!- )[-+*/\\^×·÷–]$|[-+*/\\^×·÷–] *(\[|\.{3}|…)[ .[]*$")


def check_octave(text: str) -> None:
    """Octave's text is a table only if it holds one full matrix."""
    for index, declared in enumerate(_OCTAVE_TYPE.finditer(text)):
        if index or not _OCTAVE_TABLES.fullmatch(declared[1]):
            line = line_at(text, declared.end())
            cause = "a second variable" if index else f"Octave's type {quote(declared[1])}"
            fail(line, f"{cause} is not read from Octave's text; use `save -v7`")


def read(text: str, length: int | None = None) -> Dense:
    """A square matrix, or a vector of the given length."""
    # NumPy prints brackets around a row, and MATLAB ends it with a semicolon.
    lines = (line.lstrip(" [").rstrip(" ];") for line in lines_of(text))
    if not (lines := [(number, line) for number, line in enumerate(lines, 1) if WORD.search(line)]):
        raise FileError("the file has no line of numbers")
    delimiter = _delimiter([line for _, line in lines])
    rows = _body([(number, _cells(line, delimiter)) for number, line in lines], delimiter, length)
    values, titles = _values(rows), lines[: -len(rows)]
    _check_shape(values.shape, length, titles)
    above = "\n".join(text.split("\n", rows[0][0] - 1)[:-1]).rstrip().rpartition("\n")[2]
    header, width = [c for c in _cells(above.lstrip("#% "), delimiter) if c], values.shape[1]
    _check_order(header[-width:] if len(header) >= width else [])
    is_prose = all(len(name) > 1 and name.isalpha() for name in header)
    naming = " ".join(header[:1] if is_prose else header)  # a remark may end in "case" or "run"
    is_remark = above.startswith(("#", "%")) and not (delimiter or _LABEL.match(naming))
    _refuse_indices(rows, values, [] if is_remark else header)
    for number, line in titles:
        title = " ".join(_cells(line, delimiter)).replace("\t", " ").strip(" ,")[-100:]
        if factor := _FACTOR.fullmatch(title.rstrip(" [.…")):  # of a MATLAB or Octave display
            with np.errstate(over="ignore"):
                values *= _values([(number, [factor[1] or factor[2]])])
        elif _OPERATOR.search(title):
            fail(number, f"{quote(title)} ends in an operator; apply or drop it")
    return values if length is None else values.ravel()


def _delimiter(lines: list[str]) -> str | None:
    """What separates the cells, or None for any white space. Titles have no say in it."""
    line = next((line for line in reversed(lines) if not is_title(line)), lines[-1]).strip(" \t;")
    if ";" in line:
        return ";"
    if re.fullmatch(r"[^\t ]+(\t[^\t ]+)+", line) and ",\t" not in line:
        return "\t"
    has_commas = all("," in line or is_title(line) for line in lines) and "," in line
    return "," if has_commas and not re.search(r"[^\s,]\s+[^\s,]", line) else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.strip(" \t;").rstrip(",").replace('"', "").split()
    with decoding("a row of the table"):
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _body(rows: list[_Row], delimiter: str | None, length: int | None) -> list[_Row]:
    """Drop titles, the header, and the column of row labels that pandas and R write."""
    for index, ((_, header), (_, row)) in enumerate(pairwise(rows)):
        corner, *names = header
        height = len(rows) - index - 1
        is_numbered = names == [str(i) for i in range(len(names))] and is_title(corner)  # ",0,1,2"
        # R leaves out the corner. Between commas, that could be a column with decimal commas.
        fits = len(row) - len(header) in ((0, 1) if corner and delimiter != "," else (0,))
        is_too_wide = len(row) - 1 == (1 if length else height) and length in (None, height)
        is_header = fits and all(names) and row[0] and (is_title(" ".join(names)) or is_numbered)
        if is_header and (not corner or (is_too_wide and _has_labels(rows[index + 1 :]))):
            _check_order([cells[0] for _, cells in rows[index + 1 :]])
            return [(number, cells[1:] or [""]) for number, cells in rows[index + 1 :]]
        if not is_title(" ".join(header)):
            return rows[index:]
    return rows[-1:]


def _has_labels(rows: list[_Row]) -> bool:
    labels, counts = [cells[0] for _, cells in rows], [str(i) for i in range(len(rows) + 1)]
    return labels in (counts[:-1], counts[1:]) or all(label[:1].isalpha() for label in labels)


def _check_order(labels: list[str]) -> None:
    """Labels that count, like x1, x2 or a, b, must agree with the places of their entries."""
    stems = {re.sub(r"^[a-z]$" if "a" in labels else r"\d+$", "", label) for label in labels}
    if len(stems) == 1 and labels != sorted(labels, key=lambda label: (len(label), label)):
        raise FileError(f"the labels {quote(' '.join(labels))} are out of order; sort or drop them")


def _values(rows: list[_Row]) -> Dense:
    first, width = rows[0][0], len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise FileError(f"line {number} has {len(cells)} entries, but line {first} has {width}")
    table = np.array([cells for _, cells in rows], dtype=object)
    table = table[:, np.argmax((table != "").any(axis=0)) :]  # a spreadsheet's empty margin
    lines = np.repeat([number for number, _ in rows], table.shape[1])
    values = to_numbers(table.ravel().tolist(), lines).reshape(table.shape)
    for row, column in np.argwhere(~np.isfinite(values))[:1].tolist():
        found = quote(cell) if (cell := str(table[row, column])) else "an empty cell"
        place = f"line {rows[row][0]}, column {column + 1}"
        raise FileError(f"{place}: expected a finite number, found {found}")
    return values


def _refuse_indices(rows: list[_Row], values: Dense, header: list[str]) -> None:
    """A column of row labels, or three triplets, can give a table just the shape that is needed."""
    is_index = np.all((values >= 0) & (values % 1 == 0), axis=0)
    is_rising = is_index & np.all(values[1:] >= values[:-1], axis=0)
    if values.shape == (3, 3) and is_index[:2].all() and values[:, :2].max() <= 3:
        # They show by sorted places that count from 1 or meet every row and column, or by spelling.
        is_spread = np.all(np.diff(np.sort(values[:, :2].T)) == 1)
        is_placed = is_spread or (values[:, :2].all() and np.any(values != values.T))
        *indices, reals = np.sum([["." in cell for cell in cells[-3:]] for _, cells in rows], 0)
        if (is_placed and is_rising[:2].any()) or (reals > 1 and not any(indices)):
            remedy = "give those a Matrix Market banner, or save a full matrix as .npy"
            raise FileError(f"the rows may be triplets of row, column and value; {remedy}")
    in_series = [bool(re.fullmatch(r"\w|.*\d\W*", name)) for name in header]  # a, b or q1, q2
    is_odd = in_series[:3] == [False, True, True] and len({*values[:, 0]}) == len(values)
    for i, name in enumerate(header if len(header) == values.shape[1] > 1 else []):
        if is_rising[i] and ((is_odd and not i) or _LABEL.fullmatch(name)):
            raise FileError(f"the column {quote(name)} may hold row labels; remove it or its name")


def _check_shape(shape: tuple[int, ...], length: int | None, titles: list[tuple[int, str]]) -> None:
    rows, columns = shape
    if rows == columns if length is None else shape in ((length, 1), (1, length)):
        return
    needed = "`M` must be square" if length is None else f"`q` must be a vector of {length} entries"
    message = f"{needed}, but the table has the shape {shape}"
    missing = (length or columns) - rows
    if titles and missing > 0:
        message += f"; line {titles[-1][0]}, {quote(titles[-1][1])}, was taken for a title"
    if missing == -1 or (length and shape == (2, length)):
        message += "; if its first row is the numbers of its columns, remove that"
    if columns == (rows if length is None else 1) + 1:
        message += "; remove any column of row labels, and write decimals with a point"
    raise FileError(message)
