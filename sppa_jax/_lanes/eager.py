"""Calls outside `jit`, where the wait for the compiler is ours to shorten."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._compat import Segments, is_traced, quick_compilation

P = ParamSpec("P")
T = TypeVar("T")

# With so few numbers in all, a solve's time goes to calling its kernels, however good they are.
_TINY = 300


def is_eager(tree: Any) -> bool:
    """Whether a computation on `tree` runs now, where under a trace it would only be recorded."""
    return not any(map(is_traced, [*jax.tree.leaves(tree), lax.iota("int32", 1)]))


def runs_now(tree: Any) -> bool:
    """Whether a computation on `tree` runs now on one device, perhaps under `grad` or `vmap`."""
    meshes = (
        jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)
    )
    alone = all(mesh.size <= 1 for mesh in (jax.sharding.get_abstract_mesh(), *meshes))
    return alone and is_eager(())


def quick_jit(fn: Callable[..., Any]) -> jax.stages.Wrapped:
    """`jax.jit` without optimisation, on a CPU. No other `jit` may enclose it."""
    options = quick_compilation() if jax.default_backend() == "cpu" else None
    return jax.jit(fn, compiler_options=options)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """What is no array in a pytree."""

    tree: Any
    leaves: tuple[Any, ...]
    types: tuple[type, ...]  # since 1 == 1.0 == True

    @staticmethod
    def split(
        value: Any, is_array: Callable[[Any], bool] = eqx.is_array
    ) -> tuple[list[Any], "Static"]:
        leaves, tree = jax.tree.flatten(value)
        rest = tuple(None if is_array(leaf) else leaf for leaf in leaves)
        return list(filter(is_array, leaves)), Static(tree, rest, tuple(map(type, rest)))

    def join(self, arrays: Any) -> Any:
        arrays = iter(arrays)
        return self.tree.unflatten(next(arrays) if leaf is None else leaf for leaf in self.leaves)


def front_jit(fn: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`. Outside `jit` the program is cut at each solve, whose stages can then
    be compiled as they are needed, and a tiny call is not optimised."""
    programs: weakref.WeakKeyDictionary[Any, tuple[Segments, Static]] = weakref.WeakKeyDictionary()

    def flat(arrays: list[Any], static: Static) -> tuple[list[Any], Static]:
        args, kwargs = static.join(arrays)
        return Static.split(cast(Callable[..., T], fn)(*args, **kwargs))

    flat.__name__ = getattr(fn, "__name__", "model")
    whole = jax.jit(flat, inline=True)  # a cut must not be hidden in a call

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays, static = Static.split((args, kwargs))
        if not runs_now(arrays):
            results, rest = whole(arrays, static)
            return rest.join(results)
        arrays = [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in arrays]
        traced = whole.trace(arrays, static)
        if traced.jaxpr not in programs:
            programs[traced.jaxpr] = Segments(traced.jaxpr), traced.out_info[1]
        segments, rest = programs[traced.jaxpr]
        tiny = is_eager(arrays) and sum(array.size for array in arrays) <= _TINY
        return rest.join(segments(quick_jit if tiny else jax.jit, *arrays))

    return call
