"""A parametrised CVXPY problem as a JAX function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from .._compat import bcoo_of_any_arrays
from .._front.solve import OPTIONS
from .._lanes.eager import front_jit
from .._maps import matvec
from .._results.solution import Result, describe, exportable, or_nan, report
from .._util.arrays import Flag, is_concrete
from .._util.checks import check_flag, check_options, read
from .._util.constant import Constant
from ..conic import ConicSolution
from ..conic._boost import Pairs, paired_entries
from ..conic._convexity import is_convex, symmetric_part
from ..conic._inputs import Program
from ..conic._ordering import elimination_order
from ..conic._solution import as_start
from ..conic._solve import run
from ._model import AffineMap, Matrix, Model, Parameter, Reading
from ._translate import translate

_TOLERANCE = 1e-10  # CVXPY's, on the sign of a parameter and on an eigenvalue


@exportable
class LayerSolution(Result):
    """The result of `Layer.solve`. For a batch, every array has a leading axis.

    Attributes:
        x: A tuple with the value of each of the layer's variables.
        duals: A tuple with the `dual_value` of each of the problem's constraints.
        objective: The problem's value.
        status: A `Status` code.
        success: Whether `status` is `Status.SOLVED`.
        steps: The number of Newton steps.
        degenerate: Whether the solution lies at a kink.
        x_error: That of `conic`. It is large where the duality gap has hidden x.
        conic: The `ConicSolution` of CVXPY's standard form.
    """

    x: tuple[Array, ...]
    duals: tuple[Any, ...]
    objective: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    success: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    degenerate: Bool[Array, "*batch"]
    x_error: Float[Array, "*batch"]
    conic: ConicSolution

    def __repr__(self) -> str:
        return describe(self, "objective", ".9g") or super().__repr__()

    @property
    def residual(self) -> Float[Array, "*batch"]:
        """That of the optimality conditions."""
        return self.conic.residual

    @property
    def unique(self) -> Bool[Array, "*batch"]:
        """Whether the solution of CVXPY's standard form is, with its duals and added variables."""
        return self.conic.unique


class Layer(eqx.Module):
    """A CVXPY problem as a differentiable function from its parameters to its variables.

    CVXPY runs once, here. The layer holds only constants, so it copies, pickles and exports, and
    may be an argument of `jit` or a field of a module.

    Args:
        problem: A DPP problem. `quad_form` may take a parameter in the objective.
        parameters: All of its parameters, in the order in which the layer takes their values.
        variables: The variables that the layer returns.
        gp: Whether the problem is a geometric program, as in `problem.solve(gp=True)`.
        **options: Those of `conic.solve`, such as `tol`, `grad_smoothing` and `throw`.
    """

    model: Constant = eqx.field(static=True, repr=False)
    position: Constant = eqx.field(static=True, repr=False)
    options: Constant = eqx.field(static=True)

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        *,
        gp: bool = False,
        **options: Any,
    ) -> None:
        _check_options(options)
        model = translate(problem, parameters, variables, check_flag("gp", gp))
        pattern = _program(model, lambda data: data.constant)
        self.model, self.options = Constant(model), Constant(options)
        self.position = Constant(elimination_order(pattern, model.cone))

    def __call__(self, *values: Any, **options: Any) -> tuple[Array, ...]:
        """The value of each variable, or NaN if the solve failed. It takes what `solve` takes."""
        solution, throw = self._attempt(values, options)
        return report(or_nan(solution.x, solution.success), solution.status, throw)

    def solve(self, *values: Any, **options: Any) -> LayerSolution:
        """The variables, the duals, the objective and the status.

        A member that failed has its best finite iterate, and zero derivatives.

        Args:
            *values: One for each parameter. A value with an extra leading axis is a batch, and
                the others are then shared.
            **options: These override the layer's. `x0` is an earlier result to start from.
        """
        solution, throw = self._attempt(values, options)
        return report(solution, solution.status, throw)

    def _attempt(
        self, values: Sequence[Any], options: dict[str, Any]
    ) -> tuple[LayerSolution, bool]:
        _check_options(options, "x0")
        options, model = self.options.value | options, self.model.value
        throw = check_flag("throw", options.pop("throw", False))
        values = _checked(model.parameters, values)
        start = _start(options.pop("x0", None), model.cone.size)
        return _solve_members(self, values, start, options), throw


def _check_options(options: dict[str, Any], *more: str) -> None:
    if "solver_args" in options or isinstance(options.get("solver"), str):
        raise TypeError(
            "A layer has its own solver, and takes no solver's name or `solver_args`. Drop them, "
            "or pass `tol` and `max_steps`."
        )
    check_options("Layer", options, (*more, *OPTIONS))


def _checked(parameters: tuple[Parameter, ...], values: Sequence[Any]) -> list[Array]:
    if len(values) != len(parameters):
        names = ", ".join(parameter.name for parameter in parameters)
        raise TypeError(
            f"The layer takes {len(parameters)} values ({names}), but got {len(values)}."
        )
    names = _labels(parameters)
    for name, value in zip(names, values, strict=True):
        if value is None or scipy.sparse.issparse(value):
            raise TypeError(f"{name} must be a dense array, but got {type(value).__name__}.")
    arrays = read({}, dict(zip(names, values, strict=True)), on_host=True)
    for name, own, value in zip(names, parameters, arrays, strict=True):
        if own.shape not in (value.shape, value.shape[1:]):
            raise ValueError(
                f"{name} needs the shape {own.shape}, with one more axis in front for a batch, "
                f"but has {value.shape}."
            )
        if is_concrete(value) and _has_wrong_sign(own, np.asarray(value)):
            sign = "nonnegative" if own.nonneg else "nonpositive"
            raise ValueError(f"{name} is declared {sign}, but has an entry of the other sign.")
    return arrays


def _labels(parameters: tuple[Parameter, ...]) -> list[str]:
    return [f"{own.name} (value {i})" for i, own in enumerate(parameters)]


def _has_wrong_sign(parameter: Parameter, value: Any) -> Any:
    below = parameter.nonneg and (value < -_TOLERANCE).any()
    return below | (parameter.nonpos and (value > _TOLERANCE).any())


def _start(x0: Any, size: int) -> Array | None:
    if x0 is None:
        return None
    if not isinstance(x0, LayerSolution):
        raise TypeError(f"`x0` must be a result of this layer's `solve`, but got {type(x0)}.")
    start = as_start(x0.conic)
    if start.shape[-1] != size or start.ndim > 2:
        raise ValueError("`x0` is the result of another layer, or of a batch with several axes.")
    return start


@front_jit
def _solve_members(
    layer: Layer, values: list[Array], start: Array | None, options: dict[str, Any]
) -> LayerSolution:
    model: Model = layer.model.value
    shapes = dict(zip(_labels(model.parameters), (p.shape for p in model.parameters), strict=True))
    shapes["x0"], sizes = (model.cone.size,), {}
    for (name, shape), value in zip(shapes.items(), [*values, start], strict=True):
        if value is not None and value.shape != shape:
            sizes[name] = value.shape[0]
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The batches must have one size, but have {sizes}.")
    *axes, start_axis = (0 if name in sizes else None for name in shapes)
    pairs = paired_entries(_program(model, lambda data: data.constant).A, model.cone)
    one = functools.partial(_solve_member, model, layer.position.value, pairs, options)
    return (jax.vmap(one, (axes, start_axis)) if sizes else one)(values, start)


def _solve_member(
    model: Model,
    position: np.ndarray | None,
    pairs: Pairs | None,
    options: dict[str, Any],
    values: list[Array],
    start: Array | None,
) -> LayerSolution:
    dtype = values[0].dtype if values else jnp.result_type(float)
    logs = list(map(_log, values)) if model.geometric else []
    evaluate = functools.partial(_evaluate, values + logs, dtype)
    program = _program(model, evaluate)
    convex: Flag = _is_convex(model.P, program.P)
    for parameter, value in zip(model.parameters, values, strict=True):
        convex &= jnp.logical_not(_has_wrong_sign(parameter, value))
    x0 = None if start is None else start.astype(dtype)
    found = run(program, model.cone, position, convex, options | {"x0": x0}, pairs)

    offset = evaluate(model.offset)[0]
    offset = jnp.where(found.success, offset, jax.lax.stop_gradient(offset))
    x, objective = _recover(model.variables, found.x), model.sign * (found.objective + offset)
    if model.geometric:
        x, objective = jax.tree.map(functools.partial(_exp, found.success), (x, objective))
    return LayerSolution(
        x=x,
        duals=_recover(model.duals, found.z),
        objective=objective,
        status=found.status,
        success=found.success,
        steps=found.steps,
        degenerate=found.degenerate,
        x_error=found.x_error,
        conic=found,
    )


def _log(value: Array) -> Array:
    """NaN where there is none, which fails that member and gives it no slope."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), jnp.nan)


def _exp(success: Flag, value: Array) -> Array:
    """A failed member's may be infinite, and must still have the slope 0."""
    kept = jnp.exp(jnp.where(success, value, 0))
    return jnp.where(success, kept, jnp.exp(jax.lax.stop_gradient(value)))


def _program(model: Model, evaluate: Callable[[AffineMap], Any]) -> Program:
    n, m = len(model.c.constant), len(model.b.constant)

    def matrix(own: Matrix, height: int) -> Any:
        return bcoo_of_any_arrays(evaluate(own.values), own.indices, (height, n))

    P = None if model.P is None else matrix(model.P, n)
    return Program(P, evaluate(model.c), matrix(model.A, m), evaluate(model.b))


def _evaluate(values: list[Array], dtype: Any, data: AffineMap) -> Array:
    """It reads only the values that enter it, so that a batch shares whatever it can."""
    total = jnp.asarray(data.constant, dtype)
    for slope, value in zip(data.slopes, values, strict=True):
        if slope.nnz:
            coo = slope.tocoo()
            entries = jnp.asarray(coo.data, dtype), jnp.asarray(np.stack(coo.coords, 1), jnp.int32)
            total += matvec(bcoo_of_any_arrays(*entries, coo.shape), jnp.ravel(value))
    return total


def _is_convex(stated: Matrix | None, P: Any) -> Flag:
    if stated is None or stated.values.is_constant:
        return True
    if np.array_equal(*stated.indices.T):
        return ~jnp.any(P.data < -_TOLERANCE)
    return is_convex(symmetric_part(P))


def _recover(readings: Any, v: Array) -> Any:
    def pick(own: Reading) -> Array:
        dtype = np.result_type(v.dtype, np.complex64) if np.iscomplexobj(own.weights) else v.dtype
        terms = v[own.places].astype(dtype) * np.asarray(own.weights, dtype)
        return terms.sum(axis=0) if own.mixed else terms

    return jax.tree.map(pick, readings, is_leaf=lambda part: isinstance(part, Reading))
