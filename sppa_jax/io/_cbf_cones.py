"""The cones of the Conic Benchmark Format, and the change of rows that turns them into ours."""

import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from . import _packing
from ._errors import MAX_SIZE
from ._matrices import Dense
from ._tokens import Tokens

# In the order of the rows of a `ConeProgram`. PSD is our name for a packed matrix.
_KINDS = (("L=",), ("L+", "L-"), ("Q", "QR"), ("PSD",), ("EXP", "EXP*"), ("POW", "POW*"))
_NAMES = ("F", "L=", "L+", "L-", "Q", "QR", "EXP", "EXP*", "@i:POW", "@i:POW*")
_POWER = re.compile(r"@([0-9]{1,9}):(POW\*?)")


class Cones(NamedTuple):
    """A list of cones. The parameter of a matrix is its order, and of a power cone its α."""

    names: NDArray[np.object_]
    sizes: NDArray[np.int64]
    parameters: Dense

    @property
    def total(self) -> int:
        return int(self.sizes.sum())

    @property
    def starts(self) -> NDArray[np.int64]:
        return np.cumsum(self.sizes) - self.sizes


NO_CONES = Cones(np.zeros(0, object), np.zeros(0, np.int64), np.zeros(0))


def read_weights(tokens: Tokens, section: str) -> list[Dense]:
    """POWCONES or POW*CONES: the weights of each power cone that others may refer to."""
    count = tokens.integer(f"the number of cones in {section}")
    total = tokens.integer(f"the number of weights in {section}")
    cones = []
    for _ in range(count):
        length = tokens.integer(f"a cone's number of weights in {section}", 1)
        span = tokens.take(length, f"a weight in {section}")
        span.require((weights := span.reals()) > 0, "a positive number")
        cones.append(weights)
    if (held := sum(map(len, cones))) != total:
        tokens.reject(f"the cones of {section} have {held} weights, not {total}")
    return cones


def read_matrices(tokens: Tokens, section: str) -> Cones:
    """PSDVAR or PSDCON."""
    count = tokens.integer(f"the number of matrices in {section}")
    span = tokens.take(count, f"an order in {section}")
    orders = span.integers(1).astype(float)
    return Cones(np.full(count, "PSD", object), _packing.lengths(span, orders), orders)


def read_cones(tokens: Tokens, section: str, sections: dict[str, Any]) -> Cones:
    """VAR or CON. The `sections` so far hold the weights of its power cones."""
    total = tokens.integer(f"the size of {section}", 0, MAX_SIZE)
    count = tokens.integer(f"the number of cones in {section}", 0, total)
    words, sizes = tokens.take(2 * count, section).columns("a cone", "a cone's size")
    names, exponents = words.words, np.zeros(count)
    known = np.isin(names, _NAMES[:-2])
    for i in np.flatnonzero(~known):
        if power := _POWER.fullmatch(names[i]):
            exponents[i] = _exponent(tokens, words.positions[i], power, sections)
            names[i], known[i] = power[2], True
    words.require(known, f"one of {', '.join(_NAMES)}")
    cones = Cones(names, sizes.integers(1, MAX_SIZE), exponents)
    sizes.require((names != "QR") | (cones.sizes >= 2), "2 or more in a rotated cone")
    only = "3, the only size of exponential and power cones that is supported,"
    sizes.require(~np.isin(names, _KINDS[-2] + _KINDS[-1]) | (cones.sizes == 3), only)
    if cones.total != total:
        tokens.reject(f"the cones of {section} cover {cones.total} entries, not {total}")
    return cones


def _exponent(
    tokens: Tokens, position: int, name: re.Match[str], sections: dict[str, Any]
) -> float:
    index, section = int(name[1]), f"{name[2]}CONES"
    if index >= len(listed := sections.get(section, [])):
        tokens.fail(position, f"{name[0]} needs cone {index} of a section {section} above it")
    if len(weights := listed[index]) != 2:
        cones = f"power cones with {len(weights)} weights ({name[0]})"
        tokens.fail(position, f"{cones} are not supported, only those with 2 and the size 3")
    weights = weights / weights.max()
    if not np.finfo(float).tiny < (alpha := weights[0] / weights.sum()) < 1:
        tokens.fail(position, f"one weight of {name[0]} is lost in rounding beside the other")
    return alpha


def to_standard(cones: Cones) -> tuple[sp.csr_array, dict[str, Any]]:
    """The matrix that takes these cones to ours, and drops free rows; and our cone's keywords."""
    zero, nonneg, soc, matrices, exp, power = kinds = [np.isin(cones.names, k) for k in _KINDS]
    rows = np.concatenate([np.flatnonzero(np.repeat(kind, cones.sizes)) for kind in kinds])
    return _change(cones)[rows], {
        "zero": int(cones.sizes[zero].sum()),
        "nonneg": int(cones.sizes[nonneg].sum()),
        "soc": tuple(cones.sizes[soc].tolist()),
        "semidefinite": tuple(cones.parameters[matrices].astype(int).tolist()),
        "exp": int(exp.sum()),
        "power": tuple(cones.parameters[power].tolist()),
    }


def _change(cones: Cones) -> sp.csr_array:
    alpha, root = cones.parameters[cones.names == "POW*"], np.sqrt(0.5)
    # The entries, by row and column, of the matrix that acts on the first rows of such a cone.
    corners: dict[str, dict[tuple[int, int], Any]] = {
        # 2uv ≥ |w|² with u, v ≥ 0 says that ((u + v)/√2, (u − v)/√2, w) is in the standard cone.
        "QR": {(0, 0): root, (0, 1): root, (1, 0): root, (1, 1): -root},
        # The file's (z, y, x) has y·exp(x/y) ≤ z.
        "EXP": {(0, 2): 1, (1, 1): 1, (2, 0): 1},
        # Its dual (w, v, u) has −u·exp(v/u − 1) ≤ w, so (u − v, −u, w) is in the cone itself.
        "EXP*": {(0, 2): 1, (0, 1): -1, (1, 2): -1, (2, 0): 1},
        # The dual of a power cone has (u/α)^α·(v/(1 − α))^(1 − α) ≥ |w|.
        "POW*": {(0, 0): 1 / alpha, (1, 1): 1 / (1 - alpha)},
    }
    diagonal = np.repeat(np.where(cones.names == "L-", -1.0, 1.0), cones.sizes)
    entries = []
    for name, corner in corners.items():
        first = cones.starts[cones.names == name]
        for (i, j), value in corner.items():
            diagonal[first + i] = 0
            entries.append((np.broadcast_to(value, first.shape), first + i, first + j))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    changed = sp.coo_array((values, (rows, columns)), (cones.total, cones.total))
    return sp.csr_array(sp.diags_array(diagonal) + changed)
