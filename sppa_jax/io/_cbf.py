"""The Conic Benchmark Format: optimise cᵀx + c₀, with x in the VAR and Ax + b in the CON cones."""

import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ._errors import MAX_SIZE, FileError
from ._problems import ConeProgram
from ._text import quote
from ._tokens import Tokens

_START = re.compile(
    r"(?m)^[ \t]*(?:VER|OBJSENSE|INT|(?:PSD)?(?:VAR|CON)|[A-Z]+COORD)"
    r"[ \t,;]*+(?:\d+|MIN|MAX)?[ \t]*(?:#.*)?$"
)
_CONES = ("F", "L=", "L+", "L-", "Q", "QR")
_UNSUPPORTED = {
    r"INT": "integer variables",
    r"PSDVAR|PSDCON|OBJFCOORD|[FHD]COORD|SVECPSD": "semidefinite parts",
    r"EXP\*?": "exponential cones",
    r"POW\*?CONES|POWH?\*?|@\d+": "power cones",
    r"CHANGE": "sequences of problems",
}


class _Cones(NamedTuple):
    names: NDArray[np.object_]
    sizes: NDArray[np.int64]

    @property
    def total(self) -> int:
        return int(self.sizes.sum())


_NO_CONES = _Cones(np.array([], dtype=object), np.array([], dtype=np.int64))


def recognises(text: str) -> bool:
    return any(re.search("VER|OBJSENSE", start) for start in _START.findall(text.upper()))


def read(text: str) -> ConeProgram:
    sections = _sections(Tokens(text.upper(), is_title=lambda line: not _START.match(line)))
    for keyword in ("OBJSENSE", "VAR"):
        if keyword not in sections:
            raise FileError(f"the section {keyword} is missing")
    variables, constraints = sections["VAR"], sections.get("CON", _NO_CONES)
    n, m = variables.total, constraints.total

    # A cone on the variables is one more constraint, whose rows are those of the identity.
    A = sp.vstack([sections.get("ACOORD", sp.csr_array((m, n))), sp.eye_array(n)])
    b = np.append(sections.get("BCOORD", np.zeros(m)), np.zeros(n))
    cones = _Cones(*map(np.concatenate, zip(constraints, variables, strict=True)))
    to_standard = _to_standard_cones(cones)
    maximize = sections["OBJSENSE"] == "MAX"
    sign = -1.0 if maximize else 1.0
    return ConeProgram(
        P=None,
        c=sign * sections.get("OBJACOORD", np.zeros(n)),
        A=sp.csr_array(-(to_standard @ A)),
        b=to_standard @ b,
        zero=int(cones.sizes[cones.names == "L="].sum()),
        nonneg=int(cones.sizes[np.isin(cones.names, ("L+", "L-"))].sum()),
        soc=tuple(cones.sizes[np.isin(cones.names, ("Q", "QR"))].tolist()),
        offset=sign * sections.get("OBJBCOORD", 0.0),
        maximize=maximize,
    )


def _sections(tokens: Tokens) -> dict[str, Any]:
    sections: dict[str, Any] = {}

    def size_of(section: str) -> int:
        if section == "VAR" and section not in sections:
            tokens.reject("the section VAR must come before the coefficients")
        return sections.setdefault(section, _NO_CONES).total

    while tokens.remaining:
        keyword = tokens.word("a keyword")
        if keyword in sections:
            tokens.reject(f"the section {keyword} appears twice, or after its coefficients")
        match keyword:
            case "VER":
                content = tokens.integer("the version", 1, 4)
            case "OBJSENSE":
                content = tokens.word(keyword)
                if content not in ("MIN", "MAX"):
                    tokens.reject(f"expected MIN or MAX, found {quote(content)}")
            case "VAR" | "CON":
                content = _read_cones(tokens, keyword)
            case "OBJACOORD" | "BCOORD":
                size = size_of("CON" if keyword == "BCOORD" else "VAR")
                content = _read_entries(tokens, keyword, size).toarray()
            case "OBJBCOORD":
                content = float(tokens.reals(1, keyword)[0])
            case "ACOORD":
                content = _read_entries(tokens, keyword, size_of("CON"), size_of("VAR"))
            case "INT" | "PSDVAR" | "PSDCON" | "OBJFCOORD" | "FCOORD" | "HCOORD" | "DCOORD":
                if content := tokens.integer(f"the number of entries in {keyword}"):
                    _refuse_unsupported(tokens, tokens.position - 2)
            case _:
                _refuse_unsupported(tokens, tokens.position - 1)
                tokens.reject(f"expected the keyword of a section, found {quote(keyword)}")
        sections[keyword] = content
    return sections


def _read_cones(tokens: Tokens, section: str) -> _Cones:
    total = tokens.integer(f"the size of {section}", 0, MAX_SIZE)
    count = tokens.integer(f"the number of cones in {section}", 0, total)
    names, sizes = tokens.take(2 * count, section).columns("a cone", "a cone's size")
    known = np.isin(names.words, _CONES)
    for position in names.positions[~known][:1]:
        _refuse_unsupported(tokens, position)
    names.require(known, f"one of {', '.join(_CONES)}")
    cones = _Cones(names.words, sizes.integers(1, MAX_SIZE))
    sizes.require((cones.names != "QR") | (cones.sizes >= 2), "2 or more in a rotated cone")
    if cones.total != total:
        tokens.reject(f"the cones of {section} cover {cones.total} entries, not {total}")
    return cones


def _read_entries(tokens: Tokens, section: str, *shape: int) -> sp.coo_array:
    count = tokens.integer(f"the number of entries in {section}")
    names = ("a row", "a column", "a value") if len(shape) == 2 else ("an index", "a value")
    *axes, values = tokens.take(len(names) * count, section).columns(*names)
    indices = tuple(axis.integers(0, size - 1) for axis, size in zip(axes, shape, strict=True))
    _, firsts = np.unique(np.ravel_multi_index(indices, shape), return_index=True)
    for again in np.delete(values.positions, firsts)[:1]:
        tokens.fail(again, f"this coefficient of {section} is given twice, which CBF forbids")
    return sp.coo_array((values.reals(), indices), shape=shape)


def _refuse_unsupported(tokens: Tokens, position: int) -> None:
    for pattern, feature in _UNSUPPORTED.items():
        if re.fullmatch(pattern, word := tokens.words[position]):
            tokens.fail(position, f"{feature} ({word}) are not supported")


def _to_standard_cones(cones: _Cones) -> sp.csr_array:
    """The matrix that takes these cones to {0} × R₊ × second-order cones, and drops free rows."""

    def rows_in(*names: str) -> NDArray[np.intp]:
        return np.flatnonzero(np.repeat(np.isin(cones.names, names), cones.sizes))

    diagonal = np.ones(cones.total)
    diagonal[rows_in("L-")] = -1
    # 2uv >= |w|² with u, v >= 0 says that ((u + v)/√2, (u − v)/√2, w) is in the standard cone.
    u = (np.cumsum(cones.sizes) - cones.sizes)[cones.names == "QR"]
    diagonal[u], diagonal[u + 1] = np.sqrt(0.5), -np.sqrt(0.5)
    across = sp.coo_array((diagonal[u], (u, u + 1)), (cones.total, cones.total))
    change = sp.csr_array(sp.diags_array(diagonal) + across + across.T)
    return change[np.concatenate([rows_in("L="), rows_in("L+", "L-"), rows_in("Q", "QR")])]
