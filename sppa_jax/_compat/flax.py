"""Messages for two mistakes with flax that would otherwise lose weights in silence.

Nothing here imports flax, or does anything in a program that has not.
"""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .various import is_traced


def warn_if_nnx_skips(layer_type: type) -> None:
    """From now on, warn when NNX takes apart a layer whose weights are not among its variables."""
    graph = sys.modules.get("flax.nnx.graphlib")
    if graph is None or layer_type in getattr(graph, "PYTREE_REGISTRY", [layer_type]):
        return
    usual = graph.PYTREE_NODE_IMPL

    def flatten(layer: Any) -> Any:
        if any(map(eqx.is_inexact_array, jax.tree.leaves(layer, is_leaf=graph.is_graph_node))):
            warnings.warn(
                f"flax NNX will not train the weights of this {layer_type.__name__}, which are "
                "plain arrays. Store it as nnx.data(jax.tree.map(nnx.Param, layer)), or with "
                "nnx.Variable in place of nnx.Param to keep them fixed.",
                stacklevel=2,
            )
        return usual.flatten(layer)

    graph.register_pytree_node_type(layer_type, flatten, usual.unflatten)


def refusing_linen_init() -> contextlib.AbstractContextManager[Any]:
    """A context for tracing F, in which weights that linen created would be leaked tracers."""
    linen = sys.modules.get("flax.linen")
    return contextlib.nullcontext() if linen is None else linen.intercept_methods(_intercept)


def _intercept(method: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
    module = context.module
    count = functools.partial(_traced_weights, module)
    before, result = count(), method(*args, **kwargs)
    if count() > before:
        raise TypeError(
            f"The flax {type(module).__name__} {'/'.join(module.path)!r} creates its weights "
            "inside `F`, where they cannot outlive the solve. Build it outside F, and call it "
            "once before solving: `if self.is_initializing(): F(x0, *args)`."
        )
    return result


def _traced_weights(module: Any) -> int:
    if module.scope is None:
        return 0
    return sum(map(is_traced, jax.tree.leaves(module.variables.get("params"))))
