"""The Conic Benchmark Format: optimise cᵀx + c₀, with x in the VAR and Ax + b in the CON cones.

Packed, the matrices of PSDVAR are further variables, and those of PSDCON further constraints.
"""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _cbf_cones, _packing
from ._cbf_cones import NO_CONES, Cones
from ._errors import FileError
from ._problems import ConeProgram
from ._text import quote
from ._tokens import Tokens

_START = re.compile(
    r"(?m)^[ \t]*(?:VER|OBJSENSE|INT|(?:PSD)?(?:VAR|CON)|POW\*?CONES|[A-Z]+COORD)"
    r"[ \t,;]*+(?:\d+|MIN|MAX)?[ \t]*(?:#.*)?$"
)
_CONSTRAINTS, _VARIABLES = ("CON", "PSDCON"), ("VAR", "PSDVAR")
# Each section of coefficients, by the sections that its indices refer to.
_COEFFICIENTS = {
    ("VAR",): "OBJACOORD",
    ("PSDVAR",): "OBJFCOORD",
    ("CON",): "BCOORD",
    ("PSDCON",): "DCOORD",
    ("CON", "VAR"): "ACOORD",
    ("CON", "PSDVAR"): "FCOORD",
    ("PSDCON", "VAR"): "HCOORD",
}
_AXES = {section: axes for axes, section in _COEFFICIENTS.items()}


def recognises(text: str) -> bool:
    return any(re.search("VER|OBJSENSE", start) for start in _START.findall(text.upper()))


def read(text: str) -> ConeProgram:
    # A colon is part of the name of a power cone, as in @0:POW.
    sections = _sections(Tokens(text.upper(), lambda line: not _START.match(line), ":(?!POW)"))
    for keyword in ("OBJSENSE", "PSDVAR" if "PSDVAR" in sections else "VAR"):
        if keyword not in sections:
            raise FileError(f"the section {keyword} is missing")
    cones = {name: sections.get(name, NO_CONES) for name in _CONSTRAINTS + _VARIABLES}

    def block(*axes: str) -> sp.coo_array:
        given = sections.get(_COEFFICIENTS.get(axes, ""))
        return sp.coo_array(tuple(cones[axis].total for axis in axes)) if given is None else given

    c = np.concatenate([block(name).toarray() for name in _VARIABLES])
    A = sp.block_array([[block(row, column) for column in _VARIABLES] for row in _CONSTRAINTS])
    # A cone on the variables is one more constraint, whose rows are those of the identity.
    A = sp.vstack([A, sp.eye_array(len(c))])
    b = np.concatenate([*(block(name).toarray() for name in _CONSTRAINTS), np.zeros(len(c))])
    joined = Cones(*map(np.concatenate, zip(*cones.values(), strict=True)))
    to_standard, cone = _cbf_cones.to_standard(joined)
    maximize = sections["OBJSENSE"] == "MAX"
    sign = -1.0 if maximize else 1.0
    return ConeProgram(
        P=None,
        c=sign * c,
        A=sp.csr_array(-(to_standard @ A)),
        b=to_standard @ b,
        offset=sign * sections.get("OBJBCOORD", 0.0),
        maximize=maximize,
        **cone,
    )


def _sections(tokens: Tokens) -> dict[str, Any]:
    sections: dict[str, Any] = {}
    while tokens.remaining:
        keyword = tokens.word("a keyword")
        if keyword in sections:
            tokens.reject(f"the section {keyword} appears twice")
        match keyword:
            case "VER":
                content = tokens.integer("the version", 1, 4)
            case "OBJSENSE":
                content = tokens.word(keyword)
                if content not in ("MIN", "MAX"):
                    tokens.reject(f"expected MIN or MAX, found {quote(content)}")
            case "POWCONES" | "POW*CONES":
                content = _cbf_cones.read_weights(tokens, keyword)
            case "VAR" | "CON":
                content = _cbf_cones.read_cones(tokens, keyword, sections)
            case "PSDVAR" | "PSDCON":
                content = _cbf_cones.read_matrices(tokens, keyword)
            case "OBJBCOORD":
                content = float(tokens.reals(1, keyword)[0])
            case _ if keyword in _AXES:
                content = _read_entries(tokens, keyword, sections)
            case "INT":
                if content := tokens.integer("the number of entries in INT"):
                    tokens.fail(tokens.position - 2, "integer variables (INT) are not supported")
            case "CHANGE":
                tokens.reject("sequences of problems (CHANGE) are not supported")
            case _:
                tokens.reject(f"expected the keyword of a section, found {quote(keyword)}")
        sections[keyword] = content
    return sections


def _read_entries(tokens: Tokens, section: str, sections: dict[str, Any]) -> sp.coo_array | None:
    """Each entry has an index for each axis; a row and a column, if one of those is a matrix."""
    if not (count := tokens.integer(f"the number of entries in {section}")):
        return None
    axes = _AXES[section]
    for missing in (axis for axis in axes if axis not in sections):
        tokens.reject(f"the section {missing} must come before the coefficients of {section}")
    names = ["a row", "a column"] if len(axes) == 2 else ["an index"]
    if any(axis.startswith("PSD") for axis in axes):
        names = [*(f"an index of {axis}" for axis in axes), "a row", "a column"]
    *fields, values = tokens.take((len(names) + 1) * count, section).columns(*names, "a value")

    indices, factors = [], 1.0
    for axis, field in zip(axes, fields, strict=False):
        cones: Cones = sections[axis]
        if axis.startswith("PSD"):
            matrix = field.integers(0, len(cones.sizes) - 1)
            orders = cones.parameters[matrix].astype(np.int64)
            place, factors = _packing.places(orders, fields[-2], fields[-1], first=0)
            indices.append(cones.starts[matrix] + place)
        else:
            indices.append(field.integers(0, cones.total - 1))
    shape = tuple(sections[axis].total for axis in axes)
    twice = f"this coefficient of {section} is given twice, which CBF forbids"
    values.refuse_repeats(np.asarray(np.ravel_multi_index(indices, shape)), twice)
    with np.errstate(over="ignore"):  # the program reports what is not finite
        return sp.coo_array((factors * values.reals(), tuple(indices)), shape=shape)
