"""From a CVXPY problem to a `Model`, in which every parameter counts, or to a refusal."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.utilities.canonical import Canonical

from .._sets.cone import Multipliers
from ._model import AffineMap, Matrix, Model, Parameter
from ._readings import of_duals, of_variables
from ._solver import Solver, cones_of, require_certified
from ._values import fresh_value, lending

_TO_DPP = (
    "Compute any product or function of parameters in JAX, and pass it as one parameter. "
    "quad_form(x, P) takes a parameter only as a term of the objective, with none in x. "
    "Try sum_squares(L @ x)."
)
_AGREEMENT = 1e-9  # two evaluations of the same data differ only in the order of their sums


class _ProblemData(NamedTuple):
    """What `get_problem_data` returns."""

    data: dict[str, Any]
    chain: Any
    inverse: list[Any]


def translate(problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool) -> Model:
    """The model, checked against CVXPY's own data at fresh values of the parameters.

    CVXPY calls some problems DPP, and yet builds a parameter's present value into their data. So
    the model is built while the parameters have none.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"`problem` must be a cvxpy.Problem, but got {type(problem).__name__}.")
    held = _all_parameters(problem)
    _check_leaves("parameters", parameters, held, cp.Parameter)
    _check_leaves("variables", variables, problem.variables(), cp.Variable)
    listed = {leaf.id for leaf in parameters}
    if missing := [leaf.name() for leaf in held if leaf.id not in listed]:
        raise ValueError(f"`parameters` must list all of the problem's, but lacks {missing}.")
    _require_dpp(problem, gp)

    rng = np.random.default_rng(0)
    fresh = [fresh_value(leaf, rng) for leaf in parameters]

    @functools.cache
    def reference(quadratic: bool) -> _ProblemData:
        return _canonical(problem, parameters, fresh, quadratic, gp)

    def without(hidden: Sequence[Any], quadratic: bool) -> Model | None:
        """The model, unless CVXPY needs the value of one of the `hidden` parameters for it."""
        expected, ids = reference(quadratic), {leaf.id for leaf in hidden}
        given = [None if leaf.id in ids else v for leaf, v in zip(parameters, fresh, strict=True)]
        try:
            found = _canonical(problem, parameters, given, quadratic, gp) if ids else expected
            if cones_of(found.data[Solver.DIMS]) != cones_of(expected.data[Solver.DIMS]):
                return None
        except Exception:  # whatever None does to the code that has just worked with a value
            return None
        model = _model(problem, parameters, variables, found, gp)
        return model if _agrees(model, fresh, expected) else None

    # A quadratic objective takes square(p) for a constant, but cones can state it.
    model = without(parameters, True) or without(parameters, False)
    if model is None:
        culprits = [leaf for leaf in parameters if without([leaf], True) is None] or parameters
        raise ValueError(
            f"CVXPY builds the present value of {[leaf.name() for leaf in culprits]} into the "
            f"problem's data, so a layer could not vary it. That use is not DPP. {_TO_DPP}"
        )
    if (P := model.P) is not None and P.values.is_constant:
        n = len(model.c.constant)
        require_certified(sp.coo_array((P.values.constant, tuple(P.indices.T)), (n, n)))
    return model


def _all_parameters(problem: Any) -> list[Any]:
    """Also those that CVXPY does not count, in the options of atoms and cones, such as an α."""
    found, seen = {leaf.id: leaf for leaf in problem.parameters()}, {}
    parts: list[Any] = [problem.objective, *problem.constraints]
    while parts:
        if id(part := parts.pop()) in seen:
            continue
        seen[id(part)] = part
        if isinstance(part, cp.Parameter):
            found[part.id] = part
        elif isinstance(part, list | tuple):
            parts.extend(part)
        elif isinstance(part, Canonical) and not isinstance(part, Leaf):
            parts.extend([*getattr(part, "args", ()), *(part.get_data() or ())])
    return list(found.values())


def _check_leaves(name: str, given: Any, own: list[Any], kind: type) -> None:
    if not isinstance(given, list | tuple) or not all(isinstance(leaf, kind) for leaf in given):
        raise TypeError(f"`{name}` must be a list of cvxpy.{kind.__name__}, but got {given!r}.")
    known, ids = {leaf.id for leaf in own}, [leaf.id for leaf in given]
    hint = " For dual variables, read layer.solve(...).duals." * (kind is cp.Variable)
    if strangers := [leaf.name() for leaf in given if leaf.id not in known]:
        raise ValueError(f"`{name}` lists {strangers}, which the problem does not hold.{hint}")
    if twice := [leaf.name() for i, leaf in enumerate(given) if leaf.id in ids[:i]]:
        raise ValueError(f"`{name}` lists {twice} twice.")


def _require_dpp(problem: Any, gp: bool) -> None:
    for leaf in problem.variables() + problem.parameters():
        if leaf.is_complex():
            raise ValueError(f"{leaf.name()} is complex. Use its real and imaginary parts.")
    if problem.is_mixed_integer():
        raise ValueError("The problem has integer or Boolean variables, which have no derivative.")
    parts = *problem.constraints, problem.objective

    def follows(part: Any, dpp: bool) -> bool:
        return part.is_dgp(dpp=dpp) if gp else part.is_dcp(dpp=dpp)

    if culprits := [part for part in parts if not follows(part, False)]:
        needed, rules = ("geometric program", "DGP") if gp else ("convex problem", "DCP")
        hint = " It is a geometric program: pass gp=True." * (not gp and problem.is_dgp())
        raise ValueError(f"A layer needs a {needed}, but `{culprits[0]}` is not {rules}.{hint}")
    if not (problem.is_dpp("dgp") if gp else problem.is_dpp("dcp", quad_form_dpp="qp")):
        culprit = next((part for part in parts if not follows(part, True)), parts[-1])
        raise ValueError(f"A layer needs a DPP problem, but `{culprit}` is not DPP. {_TO_DPP}")


def _canonical(
    problem: Any, parameters: Sequence[Any], values: list[Any], quadratic: bool, gp: bool
) -> _ProblemData:
    """CVXPY's standard form at these values."""
    # A copy, so that the caller's problem keeps its cache.
    problem, variables = cp.Problem(problem.objective, problem.constraints), problem.variables()
    # Without parameters, CVXPY's default back end would build no tensors.
    backend = None if problem.parameters() else cp.SCIPY_CANON_BACKEND
    options = {"canon_backend": backend, "solver_opts": {"use_quad_obj": quadratic}}
    # CVXPY evaluates atoms at the last solution, which other parameters may put out of a domain.
    leaves, values = [*parameters, *variables], values + [None] * len(variables)
    with lending(leaves, values), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Reading from a sparse")  # CVXPY's own `.value`
        return _ProblemData(*problem.get_problem_data(Solver(), gp, enforce_dpp=True, **options))


def _model(
    problem: Any,
    parameters: Sequence[Any],
    variables: Sequence[Any],
    canonical: _ProblemData,
    gp: bool,
) -> Model:
    data, chain, inverse = canonical
    program, dims = data[settings.PARAM_PROB], data[Solver.DIMS]
    n, m = program.x.size, len(data[settings.B])
    # Dgp2Dcp would divide by the present values. It gives each logarithm a parameter of its own.
    reductions = [own for own in chain.reductions if not isinstance(own, Dgp2Dcp)]
    columns = [_columns(leaf, leaf.id, program, reductions) for leaf in parameters]
    if gp:
        logs = {own: log for own, (log,) in chain.get(Dgp2Dcp).param_id_map.items()}
        columns += [_columns(p, logs.get(p.id), program, reductions) for p in parameters]

    def as_data(tensor: Any) -> AffineMap:
        tensor = sp.csr_array(tensor)
        return AffineMap(tensor[:, [-1]].toarray().ravel(), tuple(tensor @ own for own in columns))

    def as_matrix(tensor: Any, height: int, sign: int) -> Matrix:
        """The first n columns of a matrix that the rows of `tensor` hold in Fortran's order."""
        coo: Any = sp.coo_array(tensor)
        kept = (coo.row < height * n) & (coo.data != 0)
        places, rows = np.unique(coo.row[kept], return_inverse=True)
        entries = sign * coo.data[kept], (rows, coo.col[kept])
        indices = np.stack(np.divmod(places, max(height, 1))[::-1], axis=1).astype(np.int32)
        return Matrix(as_data(sp.coo_array(entries, (len(places), coo.shape[1]))), indices)

    cost = as_data(program.q)
    rows: Any = sp.coo_array(program.A if m else (0, program.q.shape[1]))
    last = rows.row >= m * n
    b = sp.coo_array(
        (rows.data[last], (rows.row[last] - m * n, rows.col[last])), (m, rows.shape[1])
    )
    P = None if program.P is None else as_matrix(program.P, n, 1)
    return Model(
        tuple(Parameter(p.name(), p.shape, p.is_nonneg(), p.is_nonpos()) for p in parameters),
        P,
        cost.rows(slice(n)),
        cost.rows(slice(n, None)),
        as_matrix(rows, m, -1),
        as_data(b),
        Multipliers(free=n + dims.zero, **cones_of(dims)),
        -1 if isinstance(problem.objective, cp.Maximize) else 1,
        of_variables(variables, program, chain),
        of_duals(problem.constraints, chain, inverse, n, m),
        gp,
    )


def _columns(parameter: Any, known_as: int | None, program: Any, reductions: list[Any]) -> Any:
    """The matrix that takes the parameter's value, in C's order, to CVXPY's parameter vector."""
    places = np.arange(parameter.size).reshape(parameter.shape)
    symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    # CVXPY reads one triangle. The mean of both gives a symmetric gradient.
    views = [places, places.swapaxes(-1, -2)] if symmetric else [places]
    matrix = sp.csr_array((program.q.shape[1], parameter.size))
    for view in views:
        lowered = {known_as: view}
        for reduction in reductions:
            lowered = reduction.param_forward(lowered)
        for key in lowered.keys() & program.param_id_to_col.keys():
            columns = np.ravel(lowered[key], order="F").astype(int)
            rows = program.param_id_to_col[key] + np.arange(len(columns))
            matrix += sp.csr_array(
                (np.full(len(rows), 1 / len(views)), (rows, columns)), matrix.shape
            )
    return matrix


def _agrees(model: Model, values: list[np.ndarray], expected: _ProblemData) -> bool:
    """Whether the model has CVXPY's data at these values. A matrix is known by a product."""
    data, n = expected.data, len(model.c.constant)
    if data[settings.A].shape != (len(model.b.constant), n):
        return False
    v = np.random.default_rng(0).uniform(1, 2, n)
    if model.geometric:
        values = values + [np.log(np.where(own > 0, own, np.nan)) for own in values]

    def product(own: Matrix | None, height: int) -> np.ndarray:
        if own is None:
            return np.zeros(height)
        return sp.csr_array((own.values.at(values), tuple(own.indices.T)), (height, n)) @ v

    P = data.get(settings.P)
    pairs = (
        (product(model.P, n), np.zeros(n) if P is None else P @ v),
        (product(model.A, len(model.b.constant)), data[settings.A] @ v),
        (model.c.at(values), data[settings.C]),
        (model.b.at(values), data[settings.B]),
        (model.offset.at(values), np.ravel(expected.inverse[-1][settings.OFFSET])),
    )
    # The fresh values are near 1, and their terms may cancel.
    sizes = (np.max(np.abs(b), where=np.isfinite(b), initial=1) for _, b in pairs)
    return all(
        np.allclose(a, b, rtol=0, atol=_AGREEMENT * size, equal_nan=True)
        for (a, b), size in zip(pairs, sizes, strict=True)
    )
