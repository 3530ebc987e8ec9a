"""The LP format of CPLEX: checked statement by statement, and written again for HiGHS."""

import math
import re
from collections import defaultdict
from typing import NamedTuple, NoReturn

from . import _highs
from ._errors import fail
from ._highs import coefficient, number
from ._problems import ConeProgram
from ._text import line_at, quote

_COMMENT = re.compile(r"\\.*|```.*")
_SENSE = r"(?P<sense>min|max)(?:imi[sz]e|imum)?(?!\S)"
_CONSTRAINTS = r"subject[ \t]+to|such[ \t]+that|s\.t\.|st\.?"
_UNSUPPORTED = {
    r"general[ \t]+constraints|pwlobj|pwl": "piecewise-linear and general constraints",
    r"lazy[ \t]+constraints|user[ \t]+cuts": "lazy constraints and cuts",
    r"gen(?:erals?)?|int(?:egers?)?": "integer variables",
    r"bin(?:ary|aries)?": "binary variables",
    r"semi(?:s|-continuous)?": "semicontinuous variables",
    r"sos[12]?": "special ordered sets",
}
_OBJECTIVE = re.compile(rf"(?mi)^[ \t]*{_SENSE}")
_SECTION = rf"(?:(?:{_CONSTRAINTS})(?:[ \t]*:)?|bounds?|end|{'|'.join(_UNSUPPORTED)})(?!\S)"
# What tells a model from a table or a title that begins with "max".
_SIGNATURE = re.compile(
    rf"(?mi)^[ \t]*(?:(?:{_CONSTRAINTS}|bounds)(?!\S)[^<>=]{{0,9999}}[<>=]"
    rf"|{_SENSE}(?:[ \t]*\n\s*\w+:.*[-+] |[^<>=]{{0,9999}}^[ \t]*end\s*\Z))"
)
_TOKEN = re.compile(
    rf"(?mi)^[ \t]*(?P<section>{_SECTION})(?![ \t]*(?:[:<>=]|free\b))"
    r"|(?P<label>[^\s:<>=]{1,255}+[ \t]*:)"
    r"|(?P<doubtful>[\d.]+d[-+]?\d+|\d+,\d+)"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?(?![^\s<>=])|nan(?![^\s<>=]))"
    r"|(?P<name>(?:[^\W\d]|[~$@])(?:[^-+*/^<>=:;\[\]\s\ufffd]|\[[^][*^\s\ufffd]*\])*)"
    r"|(?P<comparison>[<>]=?|=[<>]?)|(?P<indicator>->)|(?P<sign>[-+])|(?P<newline>\n)|\S"
)
_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}
_OPEN = {"<=": [math.inf], ">=": [-math.inf], "=": []}

Terms = dict[tuple[int, ...], float]
"""The coefficient of each product of no, one or two variables."""


class _Token(NamedTuple):
    kind: str
    word: str
    line: int


def recognises(text: str) -> bool:
    start = _OBJECTIVE.search(text := _COMMENT.sub("", text))
    return start is not None and _SIGNATURE.search(text, start.start()) is not None


def read(text: str) -> ConeProgram:
    text = _COMMENT.sub("", text)
    start = next(_OBJECTIVE.finditer(text))  # below any title
    if early := re.search(rf"(?mi)^[ \t]*{_SECTION}[ \t]*$|[<>]=", text[: start.start()]):
        fail(line_at(text, early.start()), "the objective must come first")
    model = _Model(text, start.end())
    line, objective = model.objective()
    written: dict[str, list[str]] = {"st": [], "bounds": []}
    while (section := model.section()) != "end":
        while model.next.kind not in ("section", "end"):
            if section not in written:
                feature = next(v for k, v in _UNSUPPORTED.items() if re.fullmatch(k, section))
                fail(model.next.line, f"{feature} ({section}) are not supported")
            written[section] += model.constraint() if section == "st" else model.bound()
    model.take("end", "nothing but comments after End")
    if not model.columns:
        fail(model.line, "the file has no variables")
    # HiGHS numbers the variables as it meets them.
    every: Terms = {(j,): 0.0 for j in range(len(model.columns))}
    lines = [start["sense"], _spell(every | objective, line)]
    return _highs.read([*lines, "st", *written["st"], "bounds", *written["bounds"], "end"], "lp")


def _spell(terms: Terms, line: int) -> str:
    spelled: list[list[str]] = [[], [], []]
    for product, value in terms.items():
        factor = coefficient(value, line) if product else f"{value:+}"
        spelled[len(product)].append(f"{factor} {' * '.join(f'x{j}' for j in product)}")
    constant, linear, quadratic = map(" ".join, spelled)
    return f"{linear} + [ {quadratic} ] / 2 {constant}" if quadratic else f"{linear} {constant}"


class _Model:
    """A cursor over the tokens, which numbers the variables as it meets them."""

    def __init__(self, text: str, start: int) -> None:
        self.line = line = line_at(text, start)
        self.columns: dict[str, int] = {}
        tokens = []
        for found in _TOKEN.finditer(text, start):
            if (kind := found.lastgroup) == "newline":
                line += 1
            else:
                tokens.append(_Token(kind or found[0], found[kind or 0], line))
        self.pending = [_Token("end", "", tokens[-1].line if tokens else line), *reversed(tokens)]

    @property
    def next(self) -> _Token:
        return self.pending[-1]

    def accept(self, kind: str) -> str | None:
        if self.next.kind != kind:
            return None
        _, word, self.line = self.pending.pop()
        return word

    def take(self, kind: str, expected: str) -> str:
        return self._reject(expected) if (word := self.accept(kind)) is None else word

    def section(self) -> str:
        """The section that begins: "st", "bounds", "end", or one that is not supported."""
        name = self.take("section", "a sign, or a section such as Subject To").lower()
        name = "bounds" if name == "bound" else name
        return "st" if re.match(_CONSTRAINTS, name) else name

    def objective(self) -> tuple[int, Terms]:
        """Its first line and its terms, of which the quadratic ones are to be halved."""
        self.accept("label")
        return self.next.line, self._sum(is_objective=True)

    def constraint(self) -> list[str]:
        self.accept("label")
        line, terms = self.next.line, self._sum()
        constant, comparison = terms.pop((), 0.0), self._comparison()
        side = self._number(*_OPEN[comparison]) - constant
        if self.next.line == self.line and self.next.kind not in ("label", "end"):
            self._reject("a new line after the number on the right")
        return [f"{_spell(terms or {(0,): 0.0}, line)} {comparison} {side}"]

    def bound(self) -> list[str]:
        sides = []
        if self.next.kind != "name":
            value = self._number(math.inf, -math.inf)
            sides.append((_MIRRORED[self._comparison()], value))
        column = self._variable()
        if not sides and self.next.word.lower() == "free" and self.accept("name"):
            return [f"x{column} free"]
        if not sides or self.next.kind == "comparison":
            sides.append((self._comparison(), self._number(math.inf, -math.inf)))
        if len(sides) == 2 and {sides[0][0], sides[1][0]} != {"<=", ">="}:
            fail(self.line, "the two comparisons of a bound must point the same way")
        if any(math.isinf(value) and value not in _OPEN[way] for way, value in sides):
            fail(self.line, "no number meets this infinite bound")
        return [f"x{column} {comparison} {value}" for comparison, value in sides]

    def _sum(self, is_objective: bool = False) -> Terms:
        terms: Terms = defaultdict(float)
        while self.next.kind in (("sign",) if terms else ("sign", "number", "name", "[")):
            sign = self._sign()
            if self.accept("["):
                if not is_objective:
                    fail(self.line, "quadratic constraints are not supported")
                self._add_products(terms, sign)
            elif self.next.kind == "number":
                value = sign * self._number()
                terms[(self._variable(),) if self.next.kind == "name" else ()] += value
            else:
                terms[self._variable(),] += sign
        return terms

    def _add_products(self, terms: Terms, sign: float) -> None:
        """Read the rest of [ 2 x ^ 2 + x * y ] / 2."""
        while True:
            value = sign * self._sign() * (self._number() if self.next.kind == "number" else 1)
            first = second = self._variable()
            if self.accept("*"):
                second = self._variable()
            else:
                self._two("^", "* or ^ 2 within brackets")
            terms[min(first, second), max(first, second)] += value
            if self.next.kind != "sign":
                break
        self.take("]", "a sign or ]")
        self._two("/", "/ 2 after the brackets")

    def _two(self, operator: str, expected: str) -> None:
        self.take(operator, expected)
        if self._number() != 2:
            fail(self.line, f"expected 2 after {operator}")

    def _sign(self) -> float:
        sign = 1.0
        while word := self.accept("sign"):
            sign = -sign if word == "-" else sign
        return sign

    def _number(self, *infinities: float) -> float:
        sign = "-" * (self._sign() < 0)
        return number(sign + self.take("number", "a number"), self.line, *infinities)

    def _variable(self) -> int:
        return self.columns.setdefault(self.take("name", "a variable"), len(self.columns))

    def _comparison(self) -> str:
        word = self.take("comparison", "a sign or a comparison")
        return "<=" if "<" in word else ">=" if ">" in word else "="

    def _reject(self, expected: str) -> NoReturn:
        kind, word, line = self.next
        causes = {
            "end": "the file ends without End, so it seems to be cut short",
            "indicator": "indicator constraints (->) are not supported",
            "doubtful": f"{quote(word)} is ambiguous; write a number as in 1.5e+02, and a space"
            " before a variable",
            "\ufffd": "a name has a letter that is not UTF-8; save the file in that encoding",
        }
        fail(line, causes.get(kind, f"expected {expected}, found {quote(word)}"))
