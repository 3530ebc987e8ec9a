"""Recognise a file's format from its content, and hand it to that format's reader."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import (
    _cbf,
    _fclib,
    _hdf5,
    _lp,
    _matlab,
    _matrix_market,
    _mps,
    _numpy,
    _sdpa,
    _siconos,
    _table,
    _variables,
)
from ._errors import FileError, attempt, within
from ._matrices import as_vector, square_size
from ._problems import Problem
from ._source import read_bytes
from ._text import decode

KINDS = ("lcp", "mlcp", "soclcp", "box", "contact", "global-contact", "conic")
_COMPLEMENTARITY = {"lcp", "mlcp", "soclcp"}


def load(
    path: str | os.PathLike[str],
    *,
    q: str | os.PathLike[str] | None = None,
    soc: Sequence[int] | None = None,
    free: int | None = None,
    nonneg: int | None = None,
    kind: str | None = None,
) -> Problem:
    """Read a problem from a file, whose format is recognised from its content.

    Args:
        path: NumPy, MATLAB, FCLIB, Siconos text, CBF, SDPA, MPS, QPS, LP, Matrix Market or a plain
            table; it may be compressed with gzip, bzip2 or xz.
        q: The file of q, where `path` holds M alone.
        soc, free, nonneg: The cone that goes with M and q, as for `Cone`. Each of these options,
            and `q`, replaces a variable of the same name in the file.
        kind: "lcp", "mlcp", "soclcp", "box", "contact", "global-contact" or "conic", for content
            that can be read in more than one way.

    Returns:
        A `Complementarity`, `Contact`, `GlobalContact` or `ConeProgram`, with its data in float64
        as NumPy arrays or SciPy sparse arrays, and a method `solve(**options)`.

    Raises:
        ValueError: The content is not a valid problem. The message names the file and the place.
        OSError: The file cannot be opened.
        ImportError: The extra `hdf5` is missing for an HDF5 file, or `mps` for MPS, QPS or LP.
    """
    if kind is not None and kind not in KINDS:
        raise ValueError(f"`kind` must be one of {', '.join(KINDS)}, not {kind!r}.")
    cone = {"soc": soc, "free": free, "nonneg": nonneg}
    given: dict[str, Any] = {name: np.asarray(n) for name, n in cone.items() if n is not None}
    with within(path):
        found: Any = _read(Path(path), kind, is_table=q is not None)
        if isinstance(found, dict) and _variables.is_program(found, kind):
            found = _variables.program(found)
        is_whole = not isinstance(found, dict)
        if is_whole and (flag := min(given, default=None) if q is None else "q"):
            raise FileError(f"the file holds a whole problem, so --{flag} does not apply")
        size = 0 if q is None else square_size(_variables.require(found, "M"))
    if q is not None:
        with within(q):
            vector = _read(Path(q), None, is_table=True, length=size)
            named = vector if isinstance(vector, dict) else {}
            given["q"] = _variables.lone_q(named, size, "soc" in found | given)
    with within(path):
        problem = found if is_whole else _variables.complementarity(found | given, kind)
        # An MLCP without free variables is an LCP, so those kinds stand in for each other.
        if kind not in (None, problem.kind) and not {kind, problem.kind} <= _COMPLEMENTARITY:
            raise FileError(f"the problem is of the kind {problem.kind}, not {kind}")
    return problem


def _read(path: Path, kind: str | None, is_table: bool, length: int | None = None) -> Any:
    """A whole problem, or variables by name. A lone array is M or, given its `length`, q."""
    content, name = read_bytes(path), "M" if length is None else "q"
    if _numpy.SIGNATURE.match(content):
        return _variables.named(_numpy.read(content, _variables.NAMES, name))
    if _matlab.SIGNATURE.match(content):
        return _matlab.oriented(_variables.named(_matlab.read(content, _variables.NAMES)), length)
    if _hdf5.recognises(content):
        return _fclib.read(content, kind)
    text = decode(content)
    # MPS comes first, since its OBJSENSE is a keyword of CBF too.
    for reader in (_mps, _lp, _cbf):
        if reader.recognises(text):
            return reader.read(text)
    _table.check_octave(text)
    if _matrix_market.recognises(text):
        matrix = _matrix_market.read(text)
        return {name: matrix if length is None else as_vector(matrix, name)}
    return {name: _table.read(text, length)} if is_table else _read_numbers(text, kind)


def _read_numbers(text: str, kind: str | None) -> Problem:
    """SDPA and Siconos text have no keywords, and a small Siconos file may begin as SDPA does."""
    if kind != "conic" and not _sdpa.recognises(text):
        return _siconos.read(text, kind)
    if not isinstance(program := attempt(_sdpa.read, text), FileError):
        return program
    if not isinstance(problem := attempt(_siconos.read, text, kind), FileError):
        return problem
    raise FileError(f"{program} (read as SDPA)")
