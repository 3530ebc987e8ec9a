"""Plain tables of numbers, as typed, displayed, or exported by a spreadsheet, NumPy, pandas or R.

The shape that is needed confirms that titles and labels were no data.
"""

import csv
import re
from itertools import pairwise

import numpy as np

from ._errors import FileError, decoding
from ._matrices import Dense
from ._text import WORD, is_title, lines_of, quote, to_numbers

_Row = tuple[int, list[str]]  # a line's number and its cells
_OCTAVE_TYPE = re.compile(r"(?m)^[#%] name: .*\n[#%] type: (.*\S)")
_OCTAVE_TABLES = re.compile(r"(global )?(float )?(matrix|scalar)|bool( matrix)?")
_FACTOR = re.compile(r"(?:.*=)? *([^\s=]*\d) *\*|Common scale factor is (\S+)")
# The operator ends an expression, not a name such as x* or a rule such as ----.
_OPERATOR = re.compile(r"(?<![-+*/A-Za-z])[-+*/\\^×·÷–]$|[-+*/\\^×·÷–] *(\[|\.\.\.|…)[ \[.]*$")


def read(text: str, length: int | None = None) -> Dense:
    """A square matrix, or a vector of the given length."""
    for index, declared in enumerate(_OCTAVE_TYPE.finditer(text)):
        if index or not _OCTAVE_TABLES.fullmatch(declared[1]):
            line = 1 + text.count("\n", 0, declared.end())
            cause = "a second variable" if index else f"Octave's type {quote(declared[1])}"
            raise FileError(f"line {line}: {cause} cannot be read from text; use `save -v7`")
    # NumPy prints brackets around a row, and MATLAB ends it with a semicolon.
    lines = (line.lstrip(" [").rstrip(" ];") for line in lines_of(text))
    lines = [(number, line) for number, line in enumerate(lines, 1) if WORD.search(line)]
    if not lines:
        raise FileError("the file has no line of numbers")
    delimiter = _delimiter([line for _, line in lines])
    rows = _body([(number, _cells(line, delimiter)) for number, line in lines], delimiter, length)
    values, titles = _values(rows), lines[: -len(rows)]
    _check_shape(values.shape, length, titles)
    for number, line in titles:
        title = " ".join(_cells(line, delimiter)).replace("\t", " ").strip(" ,")[-100:]
        if factor := _FACTOR.fullmatch(title.rstrip(" [.…")):  # of a MATLAB or Octave display
            with np.errstate(over="ignore"):
                values *= _values([(number, [factor[1] or factor[2]])])
        elif _OPERATOR.search(title):
            raise FileError(
                f"line {number}: {quote(title)} ends in an operator; apply or remove it"
            )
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
        return line.strip(" \t;").replace('"', "").split()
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
            return [(number, cells[1:] or [""]) for number, cells in rows[index + 1 :]]
        if not is_title(" ".join(header)):
            return rows[index:]
    return rows[-1:]


def _has_labels(rows: list[_Row]) -> bool:
    labels, counts = [cells[0] for _, cells in rows], [str(i) for i in range(len(rows) + 1)]
    return labels in (counts[:-1], counts[1:]) or all(label[:1].isalpha() for label in labels)


def _values(rows: list[_Row]) -> Dense:
    first_number, first = rows[0]
    for number, cells in rows:
        if len(cells) != len(first):
            raise FileError(
                f"line {number} has {len(cells)} entries, but line {first_number} has {len(first)}"
            )
    table = np.array([cells for _, cells in rows], dtype=object)
    table = table[:, np.argmax((table != "").any(axis=0)) :]  # a spreadsheet's empty margin
    lines = np.repeat([number for number, _ in rows], table.shape[1])
    values = to_numbers(table.ravel().tolist(), lines).reshape(table.shape)
    for row, column in np.argwhere(~np.isfinite(values))[:1].tolist():
        found = quote(cell) if (cell := str(table[row, column])) else "an empty cell"
        raise FileError(
            f"line {rows[row][0]}, column {column + 1}: expected a finite number, found {found}"
        )
    return values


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
