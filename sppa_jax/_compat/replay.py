"""A function as two programs: one that solves, and one that starts from the saved solutions."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from .jaxprs import Traced, _core, as_function
from .segments import Segments

T = TypeVar("T")

_NAME = "sppa_jax.solution"


def saved(result: T) -> T:
    """Mark the result of an iteration, which must have no derivative, for `Replay` to keep."""
    return jax.tree.map(lambda x: checkpoint_name(x, _NAME), result)


class Replay:
    """`fn` of flat arrays, split as `jax.checkpoint` splits a derivative, through calls and scans.

    `first` gives the results, and then the `saved` values that they need. From these and the same
    arguments, `again` gives the results that are `differentiable`, and runs no iteration.
    """

    def __init__(self, fn: Callable[..., Sequence[Array]], types: Sequence[Any]) -> None:
        from jax._src.interpreters.partial_eval import dce_jaxpr, partial_eval_jaxpr_custom

        traced, policy = Traced(fn, *types), jax.checkpoint_policies.save_only_these_names(_NAME)
        whole, self._data = traced.program.jaxpr, jax.device_put(traced.data)
        inputs, outputs = len(whole.invars), len(whole.outvars)
        first, again, *_, kept = partial_eval_jaxpr_custom(
            whole,
            in_unknowns=[False] * inputs,
            in_inst=True,
            ensure_out_unknowns=False,
            ensure_out_inst=True,
            saveable=policy,
        )
        self.differentiable = _dependent(again, again.invars[kept + len(self._data) :])
        self._again, used = dce_jaxpr(again, self.differentiable, [False] * kept + [True] * inputs)
        self._first, _ = dce_jaxpr(first, [True] * outputs + used[:kept], True)
        self._segments = Segments(_core().ClosedJaxpr(self._first, []))
        self.kept = sum(used[:kept])  # how many saved values follow the results
        ends: tuple[Any, ...] = *self._first.invars, *self._first.outvars
        self.size = sum(atom.aval.size for atom in ends)  # the numbers that `first` takes and gives

    def run(self, jit: Callable[..., Any], *args: Any) -> Sequence[Array]:
        """`first` on values, with each stage of a solve compiled when it is needed."""
        return self._segments(jit, *self._data, *args)

    def first(self, *args: Array) -> list[Array]:
        return as_function(self._first)(*self._data, *args)

    def again(self, values: Sequence[Array], args: Sequence[Array]) -> list[Array]:
        return as_function(self._again)(*values, *self._data, *args)


def _dependent(jaxpr: Any, sources: Sequence[Any]) -> list[bool]:
    """Which results are computed from the `sources` through floats alone."""

    def floats(atoms: Sequence[Any]) -> set[Any]:
        variables = (atom for atom in atoms if isinstance(atom, _core().Var))
        return {v for v in variables if jnp.issubdtype(getattr(v.aval, "dtype", int), jnp.inexact)}

    reached = floats(sources)
    for eqn in jaxpr.eqns:
        if floats(eqn.invars) & reached:
            reached |= floats(eqn.outvars)
    return [bool(floats([atom]) & reached) for atom in jaxpr.outvars]
