"""Problems stated as named arrays: M and q with a cone or bounds, or a quadratic program."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ._errors import FileError, attempt
from ._matrices import (
    Dense,
    Matrix,
    as_count,
    as_counts,
    as_dense,
    as_real,
    as_vector,
    check_finite,
    check_shape,
    mirrored,
    shape_of,
    square_size,
    with_infinity,
)
from ._problems import Complementarity, ConeProgram

_CONE = ("soc", "free", "nonneg")
_PAIRS = (("lb", "ub"), ("lower", "upper"), ("l", "u"))
_BOUNDS = tuple(name for pair in _PAIRS for name in pair)
# The other constraints of a quadratic program, as CVXOPT, MATLAB and SciPy name them.
_CONSTRAINTS = {"G": "h", "Aeq": "beq", "Aineq": "bineq", "A_eq": "b_eq", "A_ub": "b_ub"}
_OPTIONAL = {*_CONE, *_BOUNDS, *_CONSTRAINTS, "r"} - {"l", "u"}
NAMES = {"M", "q", "P", "A", "l", "u", *_OPTIONAL}
_REMEDIES = {
    "M": "a problem needs `M`, `q` and `soc`",
    "q": "add it, or pass its file with --q",
    "soc": "add it, or `lb` and `ub`, or give the cone with --soc, --free or --nonneg",
}


def is_program(variables: dict[str, Any], kind: str | None) -> bool:
    return kind == "conic" or ("M" not in variables and any(name in variables for name in "Plu"))


def to_problem(variables: dict[str, Any], kind: str | None) -> Complementarity | ConeProgram:
    stated = _stated(variables)
    return _program(stated) if is_program(stated, kind) else _complementarity(stated, kind)


def lone_q(variables: dict[str, Any], size: int) -> Dense:
    """The q of a second file, which may not bring bounds."""
    q = _vectors(require(variables, "q"), "q", size)
    if names := _bounds(_stated(variables), q, size):
        raise FileError(f"`{names[0]}` looks like a bound, but only q is read here; save it with M")
    return q


def require(variables: dict[str, Any], name: str) -> Matrix:
    if name not in variables:
        held = ", ".join(f"`{key}`" for key in list(variables)[:12]) or "nothing"
        remedy = _REMEDIES.get(name, "a quadratic program needs `P`, `q`, `A`, `l` and `u`")
        raise FileError(f"`{name}` is missing (there is {held}); {remedy}")
    return as_real(variables[name], name)


def _stated(variables: dict[str, Any]) -> dict[str, Any]:
    """An optional variable that is empty, like MATLAB's [], is absent."""
    empty = {name for name in _OPTIONAL if 0 in getattr(variables.get(name), "shape", ())}
    return {name: value for name, value in variables.items() if name not in empty}


def _bounds(variables: dict[str, Any], q: Dense, size: int) -> tuple[str, ...]:
    # `l` and `u` are common names, so they count only as a pair of q's shape or of one member's.
    short = [attempt(_vectors, variables[name], name, size) for name in "lu" if name in variables]
    is_pair = sum(getattr(bound, "shape", None) in (q.shape, (size,)) for bound in short) == 2
    return tuple(name for name in _BOUNDS if name in variables and (is_pair or len(name) > 1))


def _complementarity(variables: dict[str, Any], kind: str | None) -> Complementarity:
    size = square_size(M := require(variables, "M"))
    q = _vectors(require(variables, "q"), "q", size)
    if not (names := _bounds(variables, q, size)):
        if size and not variables.keys() & _CONE:
            require(variables, "soc")
        soc = tuple(as_counts(variables.get("soc", np.zeros(0)), "soc").tolist())
        free, nonneg = (as_count(variables.get(name, np.array(0)), name) for name in _CONE[1:])
        return Complementarity(M, q, soc, free, nonneg)
    if names not in _PAIRS or variables.keys() & _CONE:
        raise FileError(
            f"`{names[0]}` looks like a bound; give either cones or one pair of bounds (`lb` and "
            "`ub`, `lower` and `upper`, or `l` and `u`), with ±inf for no bound"
        )
    if "l" in names and kind is None and getattr(variables.get("A"), "shape", None) == (size, size):
        raise FileError("`l` and `u` may bound x or Ax; pass --kind box or --kind conic")
    lower, upper = (with_infinity(_vectors(variables[name], name, size)) for name in names)
    return Complementarity(M, q, lower=lower, upper=upper)


def _vectors(value: Any, name: str, size: int) -> Dense:
    """A vector, which may be a column, or a batch of vectors."""
    value = as_dense(value, name)
    return value[:, 0] if value.shape[1:] == (1,) and size != 1 else value


def _program(variables: dict[str, Any]) -> ConeProgram:
    """Minimise ½xᵀPx + qᵀx + r with l ≤ Ax ≤ u."""
    others = {left for left, right in _CONSTRAINTS.items() if {left, right} <= variables.keys()}
    if "M" not in variables:  # or else the cones and bounds are M's
        others |= variables.keys() & {*_CONE, *_BOUNDS} - {"l", "u"}
    if others:
        raise FileError(f"`{min(others)}` does not apply: a quadratic program has only l ≤ Ax ≤ u")
    P, A = (require(variables, name) for name in "PA")
    q, lower, upper = (as_vector(require(variables, name), name) for name in "qlu")
    r = as_vector(variables.get("r", np.zeros(1)), "r")
    n, m = len(q), len(lower)
    if m == 0 and 0 in shape_of(A):  # MATLAB's [] is 0 by 0
        A = np.zeros((0, n))
    for name, value, shape in (("P", P, (n, n)), ("q", q, (n,)), ("A", A, (m, n)), ("r", r, (1,))):
        check_shape(value, shape, name)
        check_finite(value, name)
    check_shape(upper, (m,), "u")
    # Written so that a NaN counts as a bound, and is then reported.
    has_lower, has_upper = with_infinity(lower) != -np.inf, with_infinity(upper) != np.inf
    check_finite(np.where(has_lower, lower, 0), "l")
    check_finite(np.where(has_upper, upper, 0), "u")

    equal = has_lower & has_upper & (lower == upper)
    above, below = has_upper & ~equal, has_lower & ~equal
    A, P = sp.csr_array(A), sp.csr_array(mirrored(P))
    return ConeProgram(
        P=sp.csr_array(P / 2 + P.T / 2),
        c=q,
        A=sp.csr_array(sp.vstack([A[equal], A[above], -A[below]])),
        b=np.concatenate([upper[equal], upper[above], -lower[below]]),
        zero=int(equal.sum()),
        nonneg=int(above.sum() + below.sum()),
        soc=(),
        offset=float(r[0]),
    )
