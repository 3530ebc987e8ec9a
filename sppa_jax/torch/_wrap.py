"""A JAX function of pytrees as a function of tensors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import torch
from jaxtyping import PyTree
from torch import Tensor

from .._lanes.eager import Static
from .._results.solution import Result, report
from ._autograd import apply, uncompiled
from ._program import Function
from ._tensors import as_tensors

_CACHED = 256  # the most values of a function's other arguments whose programs are kept


def wrap(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function of pytrees of arrays, as a differentiable function of tensors.

    As under `jax.jit`, `fn` is traced once for each set of shapes and dtypes, and for each value
    of its other arguments, which must be hashable. It runs in float64 if some tensor is. Its
    derivatives start from the solutions of the forward pass, and solve nothing again.

    If it returns the result of a solve, the fields are tensors, and a failure gives a
    `SolveWarning`.

    Args:
        fn: A function that JAX can trace. It gets JAX arrays, so it cannot call PyTorch.
    """
    if not callable(fn) or isinstance(fn, torch.nn.Module):
        raise TypeError(
            f"`wrap` takes a JAX function, but got a {type(fn).__name__}. Write it with jax.numpy, "
            "and pass a module's parameters as its arguments."
        )
    bridge = Bridge(fn)

    @uncompiled
    @functools.wraps(fn, updated=())
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            result = bridge(*args, **kwargs)
        except TypeError as error:
            if "Tensor" in str(error):
                error.add_note(
                    "Write the function with jax.numpy, and pass each tensor as an argument."
                )
            raise
        for part in filter(_is_result, jax.tree.leaves(result, is_leaf=_is_result)):
            report(part, codes(part.status), throw=False)
        return result

    return call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    """An argument whose arrays have a leading axis of independent members, and may be padded."""

    value: PyTree


class Bridge:
    """`fn` on tensors, with no report of failures. It gets each `Batch` as it is."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        @functools.lru_cache(_CACHED)
        def function(rest: Static) -> Function:
            def flat(*arrays: Any) -> Any:
                args, kwargs = rest.join(arrays)
                result = fn(*args, **kwargs)
                _register(result)
                return result

            return Function(flat)

        self._function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        values, rest = Static.split((args, kwargs), _is_data)
        parts = jax.tree.leaves((args, kwargs), is_leaf=lambda part: isinstance(part, Batch))
        batched = tuple(
            isinstance(part, Batch)
            for part in parts
            for leaf in jax.tree.leaves(part)
            if _is_data(leaf)
        )
        program, outputs = apply(self._function(rest), as_tensors(values), batched)
        return program.rest.join(outputs)


def unbatched(value: Any) -> Any:
    return value.value if isinstance(value, Batch) else value


def codes(status: Tensor) -> np.ndarray:
    """As a NumPy array. Under `torch.func.vmap` these are the codes of all members."""
    return np.from_dlpack(torch.func.debug_unwrap(status.cpu()))


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) or eqx.is_array(leaf)


def _is_result(value: Any) -> bool:
    return isinstance(value, Result)


def _register(tree: PyTree) -> None:
    """Let `torch.func` return the results in `tree`, and those within them."""
    for result in filter(_is_result, jax.tree.leaves(tree, is_leaf=_is_result)):
        _register_class(type(result))
        _register(vars(result))


_register_class = functools.cache(torch.export.register_dataclass)
