"""A JAX function of pytrees as a function of tensors."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
import torch
from jaxtyping import PyTree
from torch import Tensor

from .._lanes.eager import Static
from .._results.solution import Result, report
from ._autograd import apply_padded, uncompiled
from ._batches import Batch
from ._program import Programs
from ._tensors import as_tensors

T = TypeVar("T")

_CACHED = 64  # the most values of a function's other arguments whose programs are kept


def wrap(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function of pytrees of arrays, as a differentiable function of tensors.

    As under `jax.jit`, `fn` is traced once for each set of shapes and dtypes, and for each value
    of its other arguments, which must be hashable. It runs in float64 if some tensor is. Its
    derivatives start from the solutions of the forward pass, and solve nothing again.

    If it returns the result of a solve, the fields are tensors, and a failure gives a
    `SolveWarning`.

    Args:
        fn: A function that JAX can trace. It can neither call PyTorch nor close over a tensor.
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
        result = bridge(*args, **kwargs)
        for part in _results_in(result):
            reported(part, part.status, throw=False)
        return result

    return call


class Bridge:
    """`fn` on tensors, with no report of failures. It gets each `Batch` as it is."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        @functools.lru_cache(_CACHED)
        def programs(rest: Static) -> Programs:
            def flat(*arrays: Any) -> Any:
                args, kwargs = rest.join(arrays)
                with _WithoutPyTorch():
                    result = fn(*args, **kwargs)
                _register(result)
                return result

            return Programs(flat)

        self._programs = programs

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        values, rest = Static.split((args, kwargs), _is_data)
        parts = jax.tree.leaves((args, kwargs), is_leaf=lambda part: isinstance(part, Batch))
        batched = tuple(
            isinstance(part, Batch)
            for part in parts
            for leaf in jax.tree.leaves(part)
            if _is_data(leaf)
        )
        program, outputs = apply_padded(self._programs(rest), as_tensors(values), batched)
        return program.rest.join(outputs)


class _WithoutPyTorch(torch.overrides.TorchFunctionMode):
    """A tensor that a trace read would be a constant: without a gradient, and soon out of date."""

    _ADVICE = "Write the function with jax.numpy, and pass each tensor as an argument."

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise TypeError("A function that JAX traces has used a Tensor of PyTorch.")

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        if isinstance(error, TypeError) and "Tensor" in str(error):
            error.add_note(self._ADVICE)


def reported(result: T, status: Tensor, throw: bool, frames: int = 0) -> T:
    """`report`, from an `uncompiled` function that is so many more `frames` below its user."""
    # Nothing else reads a value under `torch.func`. Under `vmap` it has the codes of all members.
    codes: Any = np.from_dlpack(torch.func.debug_unwrap(status.cpu()))
    return report(result, codes, throw, frames=frames + 2)


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) or eqx.is_array(leaf)


def _results_in(tree: PyTree) -> list[Any]:
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Result))
    return [part for part in parts if isinstance(part, Result)]


def _register(tree: PyTree) -> None:
    """Let `torch.func` return the results in `tree`, and those within them."""
    for result in _results_in(tree):
        _register_class(type(result))
        _register(vars(result))


_register_class = functools.cache(torch.export.register_dataclass)
