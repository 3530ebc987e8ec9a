"""What a person is shown of an iterate: in the log, and as the facts behind `explain`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Int

from .._compat import host_call
from .._linear import choose
from .._results.explain import Facts
from .._sets.layout import Layout
from .._util.arrays import Count, Flag, Scalar, Vector
from .problem import Iterate, Problem

_ROWS = 3  # that a result names
_LARGEST_ANALYSED = 1000  # unknowns, up to which a singular value decomposition takes a second


def no_rows() -> Int[Array, " rows"]:
    return jnp.full(_ROWS, -1, jnp.int32)


def furthest_rows(problem: Problem, at: Iterate) -> Int[Array, " rows"]:
    """The rows with the largest natural residuals, then −1. One that is not finite comes first."""
    error = jnp.nan_to_num(jnp.abs(problem.geometry.natural_map(at.x, at.y)))
    error = jnp.where(jnp.isfinite(at.y), error, jnp.inf)
    errors, rows = jax.lax.top_k(jnp.pad(error, (0, _ROWS)), _ROWS)
    return jnp.where(errors > 0, rows, -1)


def logged(problem: Problem, at: Iterate, residual: Scalar, step: Count, wanted: Flag) -> Scalar:
    """`residual`, after a line on the iterate if the problem is verbose."""
    if (layout := problem.verbose) is None:
        return residual

    def write(residual: Any, wanted: Any, step: Any, size: Any, row: Any, value: Any) -> Any:
        if wanted:
            furthest = f"  furthest F{layout.entry(int(row))} = {value:.3g}" if row >= 0 else ""
            print(
                f"step {step:3}  residual {residual:8.2e}  max |x| {size:8.2e}{furthest}",
                flush=True,
            )
        return residual

    row = furthest_rows(problem, at)[0]
    shown = jnp.asarray(wanted), step, jnp.max(jnp.abs(at.x)), row, at.y[row]
    return host_call(write, residual, residual, *shown, on_cpu=False)


def advice(problem: Problem, x: Vector) -> str:
    """What to try after a failure, beyond the message of its status."""
    if not _is_matrix_free(problem, x):
        return ""
    return (
        "Its steps were matrix-free, and those stall on ill-conditioned problems. If the Jacobian "
        'of F is sparse, first pass sparsity="auto", or its pattern.'
    )


def _is_matrix_free(problem: Problem, x: Vector) -> bool:
    return problem.F._structure.stored is None and choose(problem.F, x, problem.linear) == "krylov"


def inspect(problem: Problem, layout: Layout, x: np.ndarray, y: np.ndarray) -> Facts:
    """x, y and the facts go by the entries of the leaves, of which packing would drop some."""
    entries, places = Layout(layout.tree, layout.shapes), layout.places()
    at = Iterate(*(layout.join("x", entries.split(jnp.asarray(v))) for v in (x, y)))
    geometry, single = problem.geometry, problem.geometry.blocks.is_single
    lower = np.where(single & ~geometry.interval_variables, 0, geometry.lower)
    jacobian = system = None
    if not (_is_matrix_free(problem, at.x) or layout.packed):
        jacobian, system = _linearised(problem, at)
    if isinstance(jacobian, BCOO):
        indices = np.asarray(jacobian.indices)
        inside = (indices < len(x)).all(axis=1)  # the others are padding
        stored = np.asarray(jacobian.data)[inside], indices[inside].T
        jacobian = sp.coo_array(stored, shape=jacobian.shape)
    return Facts(
        lower=lower[places],
        upper=np.asarray(geometry.upper)[places],
        single=single[places],
        held=np.asarray(geometry.resting(geometry.derivative(at.x, at.y)[0]))[places],
        jacobian=None if jacobian is None else sp.csr_array(jacobian),
        system=None if system is None else np.asarray(system),
        advice=advice(problem, at.x),
    )


@eqx.filter_jit
def _linearised(problem: Problem, at: Iterate) -> tuple[Any, Array | None]:
    """J and, for a small problem, the derivative I − D + DJ of the natural map."""
    jacobian = problem.F._jacobian(at.x)
    if len(at.x) > _LARGEST_ANALYSED:
        return jacobian, None
    jacobian = jacobian.todense() if isinstance(jacobian, BCOO) else jacobian
    D, E = problem.geometry.derivative(at.x, at.y)
    by_column = jax.vmap(lambda v, image: E.mv(v) + D.mv(image), in_axes=1, out_axes=1)
    return jacobian, by_column(jnp.eye(len(at.x), dtype=at.x.dtype), jacobian)
