"""A DPP problem as plain arrays: affine maps from its parameters to a cone program, and back."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.problems.problem_form import ProblemForm
from cvxpy.reductions.solution import Solution

from .._sets import Cone
from ._solver import Solver, dual_values, require_certified

_CONES = {
    "ExpCone": "the exponential cone (exp, log, entr and the like)",
    "PowCone3D": "the power cone",
    "PowConeND": "the power cone",
    "PSD": "the semidefinite cone",
}


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    nonneg: bool
    nonpos: bool


class AffineMap(NamedTuple):
    """The vector `constant` + Σ slopes[i] @ values[i].ravel()."""

    constant: np.ndarray
    slopes: tuple[Any, ...]

    @property
    def is_constant(self) -> bool:
        return not any(slope.nnz for slope in self.slopes)

    def rows(self, which: Any) -> "AffineMap":
        return AffineMap(self.constant[which], tuple(slope[which] for slope in self.slopes))


class Matrix(NamedTuple):
    values: AffineMap
    indices: np.ndarray


class Reading(NamedTuple):
    """The array `weights` * v[`places`]."""

    places: np.ndarray
    weights: np.ndarray


class Model(NamedTuple):
    """Minimise ½xᵀPx + cᵀx + offset with b − Ax in the cone. The objective is `sign` times that."""

    parameters: tuple[Parameter, ...]
    P: Matrix | None
    c: AffineMap
    offset: AffineMap
    A: Matrix
    b: AffineMap
    cone: Cone  # of x and z
    sign: int
    variables: tuple[Reading, ...]  # from x
    duals: tuple[Any, ...]  # from z, in the shape of each constraint's `dual_value`


def translate(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Model:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"`problem` must be a cvxpy.Problem, but got {type(problem).__name__}.")
    _check_leaves("parameters", parameters, problem.parameters(), cp.Parameter)
    _check_leaves("variables", variables, problem.variables(), cp.Variable)
    listed = {leaf.id for leaf in parameters}
    if missing := [leaf.name() for leaf in problem.parameters() if leaf.id not in listed]:
        raise ValueError(f"`parameters` must list all of the problem's, but lacks {missing}.")

    # A copy, so that the caller's problem keeps its cache.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Reading from a sparse")  # CVXPY's own read of `.value`
        data, chain, inverse = _canonical(cp.Problem(problem.objective, problem.constraints))
    program, dims = data[settings.PARAM_PROB], data[Solver.DIMS]
    n, m = program.x.size, len(data[settings.B])
    columns = [_columns(leaf, program, chain) for leaf in parameters]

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
    if P is not None and P.values.is_constant:
        require_certified(sp.coo_array((P.values.constant, tuple(P.indices.T)), (n, n)))
    return Model(
        tuple(Parameter(p.name(), p.shape, p.is_nonneg(), p.is_nonpos()) for p in parameters),
        P,
        cost.rows(slice(n)),
        cost.rows(slice(n, None)),
        as_matrix(rows, m, -1),
        as_data(b),
        Cone(dims.soc, free=n + dims.zero, nonneg=dims.nonneg),
        -1 if isinstance(problem.objective, cp.Maximize) else 1,
        _variables(variables, program, chain),
        _duals(problem.constraints, chain, inverse, m),
    )


def _check_leaves(name: str, given: Any, own: list[Any], kind: type) -> None:
    if not isinstance(given, list | tuple) or not all(isinstance(leaf, kind) for leaf in given):
        raise TypeError(f"`{name}` must be a list of cvxpy.{kind.__name__}, but got {given!r}.")
    known, ids = {leaf.id for leaf in own}, [leaf.id for leaf in given]
    hint = " For dual variables, read layer.solve(...).duals." * (kind is cp.Variable)
    if strangers := [leaf.name() for leaf in given if leaf.id not in known]:
        raise ValueError(f"`{name}` lists {strangers}, which the problem does not hold.{hint}")
    if twice := [leaf.name() for i, leaf in enumerate(given) if leaf.id in ids[:i]]:
        raise ValueError(f"`{name}` lists {twice} twice.")


def _canonical(problem: Any) -> Any:
    """CVXPY's standard form, or an error that names what is in the way."""
    for leaf in problem.variables() + problem.parameters():
        if leaf.is_complex():
            raise ValueError(f"{leaf.name()} is complex. Use its real and imaginary parts.")
    if problem.is_mixed_integer():
        raise ValueError("The problem has integer or Boolean variables, which have no derivative.")
    parts = *problem.constraints, problem.objective
    if culprits := [part for part in parts if not part.is_dcp()]:
        raise ValueError(f"A layer needs a convex problem, but `{culprits[0]}` is not DCP.")
    if not problem.is_dpp("dcp", quad_form_dpp="qp") or _hides_quad_form(problem.objective.expr):
        culprit = next((part for part in parts if not part.is_dcp(dpp=True)), parts[-1])
        raise ValueError(
            f"A layer needs a DPP problem, but `{culprit}` is not DPP. Compute any product or "
            "function of parameters in JAX, and pass it as one parameter. quad_form(x, P) takes a "
            "parameter only as a term of the objective, with none in x. Try sum_squares(L @ x)."
        )
    try:
        # Without parameters, CVXPY's default back end would build no tensors.
        backend = None if problem.parameters() else cp.SCIPY_CANON_BACKEND
        return problem.get_problem_data(Solver(), enforce_dpp=True, canon_backend=backend)
    except cp.SolverError as error:
        needed = {cone.__name__ for cone in ProblemForm(problem).cones()}
        lacking = sorted({_CONES[name] for name in needed & _CONES.keys()})
        raise ValueError(
            f"The problem needs {' and '.join(lacking) or ', '.join(sorted(needed))}, but a layer "
            "has only linear and second-order cones."
        ) from error


def _hides_quad_form(expression: Any, is_term: bool = True) -> bool:
    """Whether a `quad_form` with a parameter is inside a nonlinear atom.

    CVXPY calls that DPP, but then factorises the parameter's present value once and for all.
    """
    if isinstance(expression, QuadForm) and expression.args[1].parameters() and not is_term:
        return True
    is_term &= isinstance(expression, AffAtom)
    return any(_hides_quad_form(part, is_term) for part in expression.args)


def _columns(parameter: Any, program: Any, chain: Any) -> Any:
    """The matrix that takes the parameter's value, in C's order, to CVXPY's parameter vector."""
    places = np.arange(parameter.size).reshape(parameter.shape)
    symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    # CVXPY reads one triangle. The mean of both gives a symmetric gradient.
    views = [places, places.swapaxes(-1, -2)] if symmetric else [places]
    matrix = sp.csr_array((program.q.shape[1], parameter.size))
    for view in views:
        lowered = {parameter.id: view}
        for reduction in chain.reductions:
            lowered = reduction.param_forward(lowered)
        for key in lowered.keys() & program.param_id_to_col.keys():
            columns = np.ravel(lowered[key], order="F").astype(int)
            rows = program.param_id_to_col[key] + np.arange(len(columns))
            matrix += sp.csr_array(
                (np.full(len(rows), 1 / len(views)), (rows, columns)), matrix.shape
            )
    return matrix


def _variables(variables: Sequence[Any], program: Any, chain: Any) -> tuple[Reading, ...]:
    def recover(x: np.ndarray) -> list[np.ndarray]:
        values = program.split_solution(x)
        for reduction in reversed(chain.reductions):
            values = reduction.var_forward(values)
        found = [values.get(leaf.id, np.zeros(leaf.shape)) for leaf in variables]
        return [each.toarray() if sp.issparse(each) else each for each in found]

    return tuple(_readings(recover, program.x.size))


def _duals(constraints: list[Any], chain: Any, inverse: Any, m: int) -> tuple[Any, ...]:
    def recover(z: np.ndarray) -> list[Any]:
        solution = Solution(settings.INFEASIBLE, 0.0, {}, dual_values(z, inverse[-1]), {})
        for reduction, own in reversed(list(zip(chain.reductions, inverse, strict=True))[:-1]):
            solution = reduction.invert(solution, own)
        copies = [constraint.copy() for constraint in constraints]
        for constraint, copy in zip(constraints, copies, strict=True):
            if constraint.id in solution.dual_vars:
                copy.save_dual_value(solution.dual_vars[constraint.id])
        return [copy.dual_value for copy in copies]

    return tuple(_readings(recover, m))


def _readings(recover: Any, size: int) -> Any:
    """Find out by two probes which entry of its input a linear map copies to each place.

    A third probe shows where it mixes entries, as for a rotated cone. That gives None.
    """
    probes = np.ones(size), np.arange(size, dtype=float), np.random.default_rng(0).random(size)

    def reading(weights: Any, places: Any, check: Any) -> Reading | None:
        weights = np.asarray(weights, float)
        index = np.rint(places / np.where(weights == 0, 1, weights)).astype(np.int32)
        copied = np.allclose(weights * probes[2].take(index, mode="clip"), check)
        return Reading(index, weights) if copied else None

    return jax.tree.map(reading, *map(recover, probes))
