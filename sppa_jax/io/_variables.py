"""Problems stated as named arrays: M and q with a cone or bounds, or a quadratic program."""

import math
import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _matrices
from ._errors import FileError, attempt
from ._matrices import Dense, Matrix, as_real, as_vector, check_finite, check_shape, with_infinity
from ._problems import Complementarity, ConeProgram

_CONE = ("soc", "free", "nonneg")
_PAIRS = (("lb", "ub"), ("lower", "upper"), ("l", "u"))
_BOUNDS = tuple(name for pair in _PAIRS for name in pair)
_SPELLINGS = {name.lower(): name for name in (*"MqPArGhb", "mu", *_CONE, *_BOUNDS)}
# What other solvers call their bounds, constraints, integer variables and sense.
BOUND_NAMES = r"x?_?(lb|ub|lo|hi|low|high|lower|upper)_?(x|bounds?)?|x_?(l|u|min|max)|bounds"
_UNREAD = rf"{BOUND_NAMES}|[lu]b(a|g|nd)|b[lu][cx]|xupp|z_?(min|max)|[ab]_?(eq?|in(eq)?|ub)|findex"
_UNREAD += "|intcon|integrality|[cv]type|sense|maximi[sz]e|cones"
NAMES = re.compile("|".join([*_SPELLINGS, _UNREAD]), re.IGNORECASE)
_REMEDIES = {
    "M": "a problem needs `M`, `q` and `soc`",
    "q": "add it, or pass its file with --q",
    "soc": "add it, or `lb` and `ub`, or give the cone with --soc, --free or --nonneg",
}


def is_program(variables: dict[str, Any], kind: str | None) -> bool:
    return kind == "conic" or ("M" not in variables and any(name in variables for name in "Plu"))


def named(found: dict[str, Any]) -> dict[str, Any]:
    """The variables under our spelling of their names. An optional one that is empty is absent."""
    variables = {}
    for key, value in found.items():
        name, shape = _SPELLINGS.get(key.lower(), key), getattr(value, "shape", ())
        # A letter's case may tell two things apart: M from a count m, and q from a matrix Q.
        is_misfit = name in "MPqr" and name.isupper() != (shape[-2:-1] == shape[-1:] > (1,))
        is_misfit |= name in found or (name == "r" and "q" in found)  # that R is a weight or data
        name = key if len(key) == 1 and is_misfit else name
        if 0 not in shape or name in "MqPAlu":
            if name in variables:
                raise FileError(f"`{name}` is there twice, in different letter cases")
            variables[name] = value
    return variables


def lone_q(variables: dict[str, Any], size: int, has_soc: bool) -> Dense:
    """The q of a second file, which may not bring bounds."""
    q = _vectors(require(variables, "q"), "q", size)
    if names := _bounds(variables, q, size, has_soc):
        raise FileError(f"`{names[0]}` looks like a bound, but only q is read here; save it with M")
    return q


def require(variables: dict[str, Any], name: str) -> Matrix:
    if name not in variables:
        held = ", ".join(f"`{key}`" for key in list(variables)[:12]) or "nothing"
        remedy = _REMEDIES.get(name, "a quadratic program needs `P`, `q`, `A`, `l` and `u`")
        raise FileError(f"`{name}` is missing (there is {held}); {remedy}")
    return as_real(variables[name], name)


def _refuse_others(variables: dict[str, Any], size: int, read: set[str]) -> None:
    """Refuse what could change the problem and is not `read`: by name, or as rows and a side."""
    entries = {name: math.prod(getattr(value, "shape", ())) for name, value in variables.items()}
    others = {name for name in variables if re.fullmatch(_UNREAD, name, re.IGNORECASE)}
    unknown = {name for name, value in variables.items() if isinstance(value, FileError)}
    pairs = [(A, b) for A, b in ("Gh", "Ab") if A in variables and b in variables]
    others |= {A for A, b in pairs if {A, b} & unknown or entries[A] == size * entries[b]}
    others |= {name for name in "LU" if entries.get(name) == size}  # beside l and u
    others |= variables.keys() & {*_CONE, "mu" if "soc" in variables else None}
    if others := others - read:
        remedy = "M takes a cone or `lb` and `ub`, and P takes only l ≤ Ax ≤ u"
        raise FileError(f"`{min(others)}` does not apply, but could change the problem: {remedy}")


def _bounds(variables: dict[str, Any], q: Dense, size: int, has_soc: bool) -> tuple[str, ...]:
    """The names of the bounds. Matrices l and u are factors, and a lone one may be anything."""
    _refuse_others(variables, size, {*_CONE, *_BOUNDS})
    names = tuple(name for name in _BOUNDS if name in variables and len(name) > 1)
    lu = {k: attempt(_vectors, variables[k], k, size) for k in "lu" if k in variables}
    fit = tuple(k for k, v in lu.items() if np.shape(v) == q.shape or 0 < np.size(v) in np.shape(v))
    is_length = fit == ("l",) and math.prod(variables["l"].shape) == 1
    return names if len(fit) == 1 and (has_soc or names or is_length) else names + fit


def complementarity(variables: dict[str, Any], kind: str | None) -> Complementarity:
    size = _matrices.square_size(M := require(variables, "M"))
    q = _vectors(require(variables, "q"), "q", size)
    if not (names := _bounds(variables, q, size, "soc" in variables)):
        if size and not variables.keys() & _CONE:
            require(variables, "soc")
        soc = tuple(_matrices.as_counts(variables.get("soc", np.zeros(0)), "soc").tolist())
        free, nonneg = (_matrices.as_count(variables.get(k, np.array(0)), k) for k in _CONE[1:])
        return Complementarity(M, q, soc, free, nonneg)
    if names not in _PAIRS or variables.keys() & _CONE:
        remedy = "give either cones or one pair of bounds, like `lb` and `ub`, with ±inf for none"
        raise FileError(f"`{names[0]}` looks like a bound; {remedy}")
    if "l" in names and kind is None and getattr(variables.get("A"), "shape", None) == (size, size):
        raise FileError("`l` and `u` may bound x or Ax; pass --kind box or --kind conic")
    lower, upper = (with_infinity(_vectors(variables[name], name, size)) for name in names)
    return Complementarity(M, q, lower=lower, upper=upper)


def _vectors(value: Any, name: str, size: int) -> Dense:
    """A vector or a batch of them. A column, a sparse row and a bound's one number are vectors."""
    is_sparse_row = sp.issparse(value) and value.shape[0] == 1
    value = _matrices.as_dense(value, name)
    if value.size == 1 and name != "q":
        return np.full(size, value.item())
    return value.ravel() if is_sparse_row or (value.shape[1:] == (1,) and size != 1) else value


def program(variables: dict[str, Any]) -> ConeProgram:
    """Minimise ½xᵀPx + qᵀx + r with l ≤ Ax ≤ u."""
    P, A = (require(variables, name) for name in "PA")
    q, lower, upper = (as_vector(require(variables, name), name) for name in "qlu")
    r = as_vector(variables.get("r", np.zeros(1)), "r")
    n, m = len(q), len(lower)
    _refuse_others(variables, n, {"A", *(_CONE if "M" in variables else ())})  # the cone is M's
    if m == 0 and 0 in _matrices.shape_of(A):  # MATLAB's [] is 0 by 0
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
    A, P = sp.csr_array(A), sp.csr_array(_matrices.mirrored(P))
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
