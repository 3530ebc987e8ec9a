"""MPS and QPS files, fixed or free: checked line by line, and written again for HiGHS."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from . import _highs
from ._errors import FileError, attempt, fail
from ._highs import coefficient, number
from ._problems import ConeProgram
from ._text import quote

_START = re.compile(r"(?mi)^[ \t]*(?:NAME|ROWS|OBJSEN[SC]E?|OBJNAME)(?:[ \t].*)?$")
_SIGNATURE = re.compile(r"(?mi)^[ \t]*(?:ROWS(?:\s*\n\*.*)*+\s+[NELG][ \t]+\S|ENDATA[ \t]*$)")
# PuLP states the sense only in this comment.
_SENSE_COMMENT = re.compile(r"(?mi)^\*SENSE:(?=M)")
_COMMENT = re.compile(r"\*|\s+\*(\s|$)|```")
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")
_FIXED_WIDTH = 61
_ASYMMETRY = 1e-9  # the two triangles of QMATRIX may differ in their last printed digits
_WITH_ARGUMENT = ("NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION")
_UNSUPPORTED = {
    r"'?INTORG'?|LI|UI": "integer variables",
    r"BV": "binary variables",
    r"SC|SI": "semicontinuous variables",
    r"SOS|SETS|'?SOSORG'?": "special ordered sets",
    r"INDICATORS": "indicator constraints",
    r"QCMATRIX|QSECTION": "quadratic constraints",
    r"CSECTION": "cones in MPS files",
}
_SENSES = re.compile(r"(?i)(MIN|MAX)(IMI[SZ]E|IMUM)?")
# The sides that each type of bound sets, and the infinity that a type of row or bound may have.
_BOUNDS = {"LO": "l", "MI": "l", "UP": "u", "PL": "u", "FX": "lu", "FR": "lu"}
_OPEN = {"L": [math.inf], "UP": [math.inf], "G": [-math.inf], "LO": [-math.inf]}


def recognises(text: str) -> bool:
    return _SIGNATURE.search(text) is not None


def read(text: str) -> ConeProgram:
    text = _SENSE_COMMENT.sub("OBJSENSE ", text)
    first = text.count("\n", 0, start.start()) if (start := _START.search(text)) else 0
    numbered = list(enumerate(text.split("\n"), 1))[first:]  # below any title
    lines = [(i, line) for i, line in numbered if line.strip() and not _COMMENT.match(line)]
    free, fixed = _Model(), _Model()
    checked = attempt(free.check, lines, str.split)
    if isinstance(checked, FileError):
        # Names in the fixed format may hold spaces. The reading that gets further is the one meant.
        by_columns = attempt(fixed.check, lines, _fixed_fields)
        if fixed.line > free.line or not isinstance(by_columns, FileError):
            checked = by_columns
    if isinstance(checked, FileError):
        raise checked
    return _highs.read(checked, "mps")


def _fixed_fields(line: str) -> list[str]:
    fields = _FIXED.fullmatch(line.ljust(_FIXED_WIDTH))
    return [part.strip() for part in fields.groups() if part.strip()] if fields else line.split()


@dataclass
class _Model:
    """What the lines so far have declared, and the lines for HiGHS by section."""

    line: int = 0
    section: str = "NAME"
    objective: str | None = None
    types: dict[str, str] = field(default_factory=dict)
    rows: dict[str, str] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    sets: dict[str, str] = field(default_factory=dict)
    seen: dict[tuple[str, ...], int] = field(default_factory=dict)
    negative_upper: list[str] = field(default_factory=list)
    mirrored: dict[tuple[str, str], float] = field(default_factory=dict)
    written: dict[str, list[str]] = field(default_factory=dict)

    def check(self, lines: list[tuple[int, str]], split: Callable[[str], list[str]]) -> list[str]:
        readers = {
            "OBJSENSE": self._sense,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._side,
            "RANGES": self._side,
            "BOUNDS": self._bound,
            "QUADOBJ": self._quadratic,
            "QMATRIX": self._quadratic,
        }
        for self.line, line in lines:
            if self.section == "ENDATA":
                fail(self.line, "this line follows ENDATA; put a * before it if it is a remark")
            words = self._without_comment(split(line))
            keyword = words[0].upper()
            is_lone = len(words) == 1 and not (self.section == "OBJSENSE" and keyword[0] == "M")
            may_have_argument = not line[0].isspace() or self.section == "NAME"
            if is_lone or (keyword in _WITH_ARGUMENT and may_have_argument):
                self._begin(keyword, words[1:], {"NAME", "ENDATA", *readers})
            elif self.section == "NAME":
                fail(self.line, f"expected a section such as ROWS, found {quote(words[0])}")
            else:
                readers[self.section](words)
        self._check_end()
        sections = (name for name in readers if name in self.written)
        return ["NAME", *(row for s in sections for row in (s, *self.written[s])), "ENDATA"]

    def _without_comment(self, words: list[str]) -> list[str]:
        """After two fields, a $ begins a comment, unless it begins a name."""
        for i, word in enumerate(words[2:], 2):
            if word[0] == "$" and word not in self.rows and word not in self.columns:
                return words[:i]
        return words

    def _begin(self, keyword: str, arguments: list[str], known: set[str]) -> None:
        if keyword == "QSECTION" and arguments in ([], [self.objective]):
            keyword = "QUADOBJ"
        if keyword not in known:
            self._refuse(keyword)
            fail(self.line, f"{quote(keyword)} is not an entry, nor a section that is supported")
        if keyword == "NAME" and self.rows:
            fail(self.line, "NAME must come before ROWS")
        if {keyword, *self.written} >= {"QUADOBJ", "QMATRIX"}:
            fail(self.line, "the objective has both QUADOBJ and QMATRIX")
        self.section = keyword
        if keyword == "OBJSENSE" and arguments:
            self._sense(arguments)

    def _sense(self, words: list[str]) -> None:
        if not (sense := _SENSES.fullmatch(" ".join(words))):
            fail(self.line, f"expected MIN or MAX, found {quote(' '.join(words))}")
        written = [f" {sense[1].upper()}"]
        if self.written.setdefault("OBJSENSE", written) != written:
            fail(self.line, "the sense of the objective contradicts an earlier one")

    def _row(self, words: list[str]) -> None:
        self._expect(words, (2,), "a type and a name")
        kind, name = words[0].upper(), words[1]
        if kind not in ("N", "E", "L", "G"):
            fail(self.line, f"expected N, E, L or G for the type of a row, found {quote(words[0])}")
        self._once(f"the row {quote(name)}", name)
        self.types[name], self.rows[name] = kind, f"r{len(self.rows)}"
        if kind == "N" and self.objective is None:
            self.objective = name
        self._write(kind, self.rows[name])

    def _column(self, words: list[str]) -> None:
        if len(words) > 2 and words[-2].upper().strip("'") == "MARKER":
            self._refuse(words[-1].upper())
        self._expect(words, (3, 5), "a column, and once or twice a row and a value")
        name, last = words[0], next(reversed(self.columns), None)
        if name != last and name in self.columns:
            fail(self.line, f"the entries of the column {quote(name)} must follow each other")
        column = self.columns.setdefault(name, f"x{len(self.columns)}")
        for row, word in self._pairs(words[1:], self.rows, "ROWS"):
            self._once(f"the entry of {quote(name)} in {quote(row)}", name, row)
            self._write(column, self.rows[row], coefficient(number(word, self.line), self.line))

    def _side(self, words: list[str]) -> None:
        self._expect(words, (2, 3, 4, 5), "a set, and once or twice a row and a value")
        pairs = self._without_set(words, len(words) % 2 == 1)
        for row, word in self._pairs(pairs, self.rows, "ROWS"):
            self._once(f"the entry of {quote(row)} in {self.section}", row)
            kind, is_range = self.types[row], self.section == "RANGES"
            infinities = (math.inf, -math.inf) if is_range else _OPEN.get(kind, ())
            value = number(word, self.line, *infinities)
            if is_range and kind == "N":
                fail(self.line, f"the row {quote(row)} has the type N, and so can have no range")
            # HiGHS would take the side of any free row for the objective's constant.
            if kind != "N" or row == self.objective:
                self._write("set", self.rows[row], value)

    def _bound(self, words: list[str]) -> None:
        if (kind := words[0].upper()) not in _BOUNDS:
            self._refuse(kind)
            fail(self.line, f"expected one of {', '.join(_BOUNDS)}, found {quote(words[0])}")
        has_value = kind in ("LO", "UP", "FX")
        self._expect(words, (3, 4) if has_value else (2, 3, 4), "a type, set, column and value")
        name, *rest = self._without_set(words[1:], len(words) > 2 + has_value)
        self._require(name, self.columns, "COLUMNS")
        for side in _BOUNDS[kind]:
            self._once(f"a bound of {quote(name)} on that side", name, side)
        values = [number(rest[0], self.line, *_OPEN.get(kind, ()))] if has_value else []
        if kind == "UP" and values[0] < 0:
            self.negative_upper.append(name)
        self._write(kind, "set", self.columns[name], *values)

    def _quadratic(self, words: list[str]) -> None:
        self._expect(words, (3, 5), "a column, and once or twice a column and a value")
        self._require(name := words[0], self.columns, "COLUMNS")
        for other, word in self._pairs(words[1:], self.columns, "COLUMNS"):
            pair, value = (name, other), number(word, self.line)
            if self.section == "QMATRIX":
                self.mirrored[pair] = value
                self._once(f"the entry of {quote(name)} and {quote(other)}", *pair)
            else:
                self._once("this entry of one triangle, or its mirror image,", *sorted(pair))
            self._write(self.columns[name], self.columns[other], coefficient(value, self.line))

    def _check_end(self) -> None:
        if self.section != "ENDATA":
            fail(self.line, "the file ends without ENDATA, so it seems to be cut short")
        if not self.columns:
            fail(self.line, "the file has no variables in COLUMNS")
        for name in self.negative_upper:
            if ("BOUNDS", name, "l") not in self.seen:
                doubt = f"programs disagree on whether {quote(name)} keeps the lower bound 0"
                remedy = "add a bound MI or LO"
                fail(self.seen["BOUNDS", name, "u"], f"below a negative UP, {doubt}; {remedy}")
        for (i, j), value in self.mirrored.items():
            if not math.isclose(value, self.mirrored.get((j, i), 0), rel_tol=_ASYMMETRY):
                remedy = "QMATRIX holds both triangles, and QUADOBJ one"
                fail(self.seen["QMATRIX", i, j], f"this entry's mirror image differs; {remedy}")

    def _pairs(self, words: list[str], names: dict[str, str], at: str) -> Iterator[tuple[str, str]]:
        for name, word in zip(words[::2], words[1::2], strict=True):
            self._require(name, names, at)
            yield name, word

    def _without_set(self, words: list[str], has_set: bool) -> list[str]:
        """Further sets of sides, ranges or bounds are alternatives, of which one must be chosen."""
        if has_set and (first := self.sets.setdefault(self.section, words[0])) != words[0]:
            sets = f"the sets {quote(first)} and {quote(words[0])}"
            fail(self.line, f"{self.section} has {sets}, but only one is supported")
        return words[has_set:]

    def _expect(self, words: list[str], counts: tuple[int, ...], fields: str) -> None:
        if len(words) not in counts:
            fail(self.line, f"expected {fields} in {self.section}, found {len(words)} words")

    def _require(self, name: str, names: dict[str, str], section: str) -> None:
        if name not in names:
            fail(self.line, f"{quote(name)} is not declared in {section}")

    def _once(self, what: str, *key: str) -> None:
        if (self.section, *key) in self.seen:
            fail(self.line, f"{what} is given twice, first in line {self.seen[self.section, *key]}")
        self.seen[self.section, *key] = self.line

    def _refuse(self, word: str) -> None:
        for pattern, feature in _UNSUPPORTED.items():
            if re.fullmatch(pattern, word):
                fail(self.line, f"{feature} ({word}) are not supported")

    def _write(self, *words: object) -> None:
        self.written.setdefault(self.section, []).append(" " + " ".join(map(str, words)))
