"""A cursor over the words of a text, for formats that are a stream of numbers and keywords."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import dropwhile
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import FileError, fail
from ._matrices import LARGEST_EXACT_INTEGER, run_indices
from ._text import is_title, lines_of, quote, to_numbers

_LINE_OF_NUMBERS = re.compile(r"(?m)^[-+\d.,;:eEdD \t]+$")
_OTHER_SEPARATOR = re.compile(r"\d[ \t;]+[-+.\d]")
# A whole word such as -1,5e3, but not the row and the column in "1,5 : value".
_DECIMAL_COMMA = re.compile(r"(?<![^\s;:])([-+]?\d+),(\d+(?:[eEdD][-+]?\d+)?)(?![^\s;]| *:)")


class Tokens:
    """The words below a text's title, between white space, commas, semicolons or a `colon`."""

    def __init__(
        self, text: str, is_title: Callable[[str], bool] = is_title, colon: str = ":"
    ) -> None:
        lines = lines_of(text)
        body = "\n".join(dropwhile(is_title, lines))
        if not body:
            raise FileError("the file has no line of numbers")
        if "," in body and _commas_mark_decimals(body):
            body = _DECIMAL_COMMA.sub("\\1\0\\2", body)  # text holds no NUL
        body = re.sub(colon, " ", body).replace(",", " ").replace(";", " ").replace("\0", ",")
        counts = [len(line.split()) for line in body.split("\n")]
        self.words = np.array(words := body.split(), dtype=object)
        self.lines = 1 + len(lines) - len(counts) + run_indices(np.array(counts))
        self.values = to_numbers(words, self.lines)
        self.position = 0
        self.confirmed = 0

    @property
    def remaining(self) -> int:
        return len(self.words) - self.position

    def take(self, count: int, what: str) -> "Span":
        """The next `count` words. Nothing is allocated for a count that the file cannot meet."""
        remaining = self.remaining
        self.position += count
        if count > remaining:
            cut = f"the file ends before the end of {what} ({remaining:,} of {count:,} entries)"
            self.fail(len(self.words) - 1, f"{cut}; it is cut short, or a size in it is wrong")
        return Span(self, np.arange(self.position - count, self.position), what)

    def word(self, what: str) -> str:
        return self.take(1, what).words[0]

    def integer(self, what: str, low: int = 0, high: int = LARGEST_EXACT_INTEGER) -> int:
        return int(self.take(1, what).integers(low, high)[0])

    def reals(self, count: int, what: str) -> NDArray[np.float64]:
        return self.take(count, what).reals()

    def begins_line(self, position: int) -> bool:
        return position == len(self.words) or self.lines[position] != self.lines[position - 1]

    def confirm(self) -> None:
        """Note that the words so far have a structure too exact to be there by chance."""
        self.confirmed = self.position

    def reject(self, message: str) -> NoReturn:
        """Fail at the word that was taken last."""
        self.fail(self.position - 1, message)

    def fail(self, position: int, message: str) -> NoReturn:
        fail(self.lines[position], message)


@dataclass(frozen=True)
class Span:
    """Some words of a `Tokens`, which remember where they came from and what they stand for."""

    tokens: Tokens
    positions: NDArray[np.intp]
    what: str

    def __getitem__(self, index: Any) -> "Span":
        return Span(self.tokens, self.positions[index], self.what)

    @property
    def words(self) -> NDArray[np.object_]:
        return self.tokens.words[self.positions]

    def columns(self, *names: str) -> list["Span"]:
        """Read the words as the rows of a table, and return its columns."""
        columns = zip(self.positions.reshape(-1, len(names)).T, names, strict=True)
        return [Span(self.tokens, column, f"{name} in {self.what}") for column, name in columns]

    def require(self, valid: ArrayLike, expected: str) -> None:
        """Fail at the first word that is not `valid`."""
        if not np.all(valid):
            position = int(self.positions[np.argmin(valid)])
            found = quote(self.tokens.words[position])
            self.tokens.fail(position, f"expected {expected} for {self.what}, found {found}")

    def refuse_repeats(self, keys: NDArray[np.integer], message: str) -> None:
        """Fail at the first word whose key is that of an earlier one."""
        _, firsts = np.unique(keys, return_index=True)
        for again in np.delete(self.positions, firsts)[:1]:
            self.tokens.fail(again, message)

    def reals(self) -> NDArray[np.float64]:
        values = self.tokens.values[self.positions]
        self.require(np.isfinite(values), "a finite number")
        return values

    def integers(self, low: int = 0, high: int = LARGEST_EXACT_INTEGER) -> NDArray[np.int64]:
        values = self.tokens.values[self.positions]
        span = f"of {low} or more" if high == LARGEST_EXACT_INTEGER else f"from {low} to {high}"
        only = f"{low}" if low == high else "no entry, since a size above is 0,"
        expected = f"an integer {span}" if low < high else only
        self.require((values >= low) & (values <= high) & (values == np.floor(values)), expected)
        return values.astype(np.int64)

    def boundaries(self, end: int, *, from_zero: bool = True) -> NDArray[np.int64]:
        """Integers that never fall and finish at `end`, like the pointers of compressed rows."""
        values = self.integers(0, end)
        self.require(np.diff(values, prepend=0) >= 0, "rising numbers")
        self[-1:].integers(end, end)
        if from_zero:
            self[:1].integers(0, 0)
        return values


def _commas_mark_decimals(text: str) -> bool:
    """Whether "1,5" is one number. It is, unless commas alone separate the numbers of this text."""
    numbers = "\n".join(_LINE_OF_NUMBERS.findall(text))
    is_separated = _OTHER_SEPARATOR.search(numbers) is not None
    return "," in numbers and (is_separated or not {*",."} & {*_DECIMAL_COMMA.sub("0", numbers)})
