"""How CVXPY reads variables and duals from a solution of its standard form, found by probing."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution

from ._model import Reading
from ._solver import Solver, dual_values

# Two entries of z share a class only if the number of classes divides their distance, and no
# distance below 27,720 is a multiple of all numbers up to this.
_MOST_CLASSES = 12


def of_variables(variables: Sequence[Any], program: Any, chain: Any) -> tuple[Reading, ...]:
    def recover(x: np.ndarray) -> list[np.ndarray]:
        values = program.split_solution(x)
        for reduction in reversed(chain.reductions):
            if isinstance(reduction, Dgp2Dcp):  # it would multiply by the present values
                ids = reduction.var_id_map.items()
                values = {own: values[log] for own, (log,) in ids if log in values}
            else:
                values = reduction.var_forward(values)
        found = [values.get(leaf.id, np.zeros(leaf.shape)) for leaf in variables]
        return [each.toarray() if sp.issparse(each) else each for each in found]

    return tuple(_readings(recover, program.x.size))


def of_duals(constraints: list[Any], chain: Any, inverse: Any, n: int, m: int) -> tuple[Any, ...]:
    def recover(z: np.ndarray) -> list[Any]:
        primal = {inverse[-1][Solver.VAR_ID]: np.zeros(n)}
        solution = Solution(settings.OPTIMAL, 0.0, primal, dual_values(z, inverse[-1]), {})
        for reduction, own in reversed(list(zip(chain.reductions, inverse, strict=True))[:-1]):
            solution = reduction.invert(solution, own)
        copies = [constraint.copy() for constraint in constraints]
        for constraint, copy in zip(constraints, copies, strict=True):
            if constraint.id in solution.dual_vars:
                copy.save_dual_value(solution.dual_vars[constraint.id])
        return [copy.dual_value for copy in copies]

    return tuple(_readings(recover, m))


def _readings(recover: Callable[[np.ndarray], Any], size: int) -> Any:
    """A `Reading` for each array that a linear map returns.

    Two probes show which entry of the input is copied to each place, and a third whether that is
    all. Where entries are mixed, as for a rotated cone or a complex equation, the input is split
    into ever more classes, until no place takes two entries from one.
    """
    index, sample = np.arange(size), np.random.default_rng(0).random(size)
    expected, tree = jax.tree.flatten(recover(sample))
    found: list[Reading | None] = [None] * len(expected)

    def probe(vectors: np.ndarray) -> list[np.ndarray]:
        results = [jax.tree.leaves(recover(v.astype(float))) for v in vectors]
        return [np.stack(parts) for parts in zip(*results, strict=True)]

    for count in range(1, _MOST_CLASSES + 1):
        if all(found):
            break
        classes = index % count == np.arange(count)[:, None]
        for k, (weights, moments) in enumerate(
            zip(probe(classes), probe(classes * index), strict=True)
        ):
            places = np.rint(np.real(moments / np.where(weights == 0, 1, weights)))
            places = np.clip(places, 0, size - 1).astype(np.int32)
            if not found[k] and np.allclose((weights * sample[places]).sum(0), expected[k]):
                mixed = count > 1
                found[k] = Reading(places, weights, True) if mixed else Reading(*places, *weights)
    return tree.unflatten(found)
