"""Calls outside any JAX transformation, where the wait for the compiler is ours to shorten."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax import lax

from .._compat import is_traced, quick_compilation

P = ParamSpec("P")
T = TypeVar("T")

# With so few numbers in all, a solve's time goes to calling its kernels, however good they are.
_TINY = 300


def is_eager(tree: Any) -> bool:
    """Whether a computation on `tree` runs now, where under a trace it would only be recorded."""
    return not any(map(is_traced, [*jax.tree.leaves(tree), lax.iota("int32", 1)]))


def front_jit(fn: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`, which compiles a tiny eager call without optimising it."""
    jit: Any = eqx.filter_jit  # its overloads omit the options that it passes on to `jax.jit`
    usual, quick = jit(fn), jit(fn, compiler_options=quick_compilation())

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays = [leaf for leaf in jax.tree.leaves(args) if eqx.is_array(leaf)]
        tiny = is_eager(arrays) and sum(array.size for array in arrays) <= _TINY
        return (quick if tiny and jax.default_backend() == "cpu" else usual)(*args, **kwargs)

    return call
