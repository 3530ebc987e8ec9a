"""A JAX function of flat arrays, traced for the types of some tensors, and its transformations.

A derivative is another such function. It starts from the saved solutions, so it solves nothing.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array
from torch import Tensor

from .._compat import Replay
from .._lanes import capacity
from .._lanes.eager import Static, quick_jit
from ._batches import Widths
from ._tensors import device_of, is_double, settings, to_jax, to_torch, type_of

Mask = tuple[bool, ...]


class Programs:
    """`fn(*arrays)`, which returns a pytree, with a program for each set of types."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self._fn, self._known = fn, {}
        self.widths: dict[Any, Widths] = {}  # by the types of one member of a batch

    def at(self, tensors: Sequence[Tensor]) -> "Program":
        key = tuple((tensor.shape, tensor.dtype, tensor.device) for tensor in tensors)
        if key not in self._known:
            self._known[key] = Program(self._fn, tensors)
        return self._known[key]


class Program:
    """Its outputs are the arrays of the function's result, and then the saved solutions."""

    rest: Static  # the result but for its arrays

    def __init__(self, fn: Callable[..., Any], tensors: Sequence[Tensor]) -> None:
        def flat(*arrays: Array) -> list[Array]:
            results, self.rest = Static.split(fn(*arrays))
            # A tensor may be changed in place, so no result may share the memory of another array.
            return [jnp.array(result, copy=True) for result in results]

        self._place, self._work = (device_of(tensors), is_double(tensors)), 0
        with settings(*self._place):
            self._replay = Replay(flat, list(map(type_of, tensors)))
        self.inputs, self.results = len(tensors), len(self._replay.differentiable)
        self.differentiable = (*self._replay.differentiable, *[False] * self._replay.kept)
        self._derived: dict[Any, Programs] = {}

    def __call__(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        self._work += self._replay.size
        jit = jax.jit if self._work > capacity.QUICK_WORK else quick_jit
        with settings(*self._place):
            return tuple(map(to_torch, self._replay.run(jit, *map(to_jax, tensors))))

    def mapped(self, batched: Mask) -> Programs:
        """`jax.vmap` of it, over the leading axis of these inputs."""
        axes = tuple(0 if flag else None for flag in batched)
        return self._once(("vmap", axes), lambda *x: jax.vmap(self._replay.first, axes)(*x))

    def pullback(self, wanted: Mask, given: Mask) -> Programs:
        """(inputs, saved, the gradients of the `given` outputs) ↦ those of the `wanted` inputs."""

        def pull(*arrays: Array) -> list[Array]:
            fn, moving, gradients = self._at(arrays, wanted)
            among = list(compress(given, self.differentiable))
            _, transposed = jax.vjp(lambda *x: list(compress(fn(*x), among)), *moving)
            # PyTorch's gradient of a complex number is the conjugate of JAX's.
            return list(map(jnp.conj, transposed(list(map(jnp.conj, gradients)))))

        return self._once(("vjp", wanted, given), pull)

    def pushforward(self, given: Mask) -> Programs:
        """(inputs, saved, the tangents of the `given` inputs) ↦ those of the outputs with one."""
        return self._once(("jvp", given), lambda *arrays: jax.jvp(*self._at(arrays, given))[1])

    def _once(self, key: Any, fn: Callable[..., Any]) -> Programs:
        return self._derived.setdefault(key, Programs(fn))

    def _at(
        self, arrays: Sequence[Array], moving: Mask
    ) -> tuple[Callable[..., list[Array]], Sequence[Array], Sequence[Array]]:
        """The differentiable outputs as a function of the `moving` inputs; those; what follows."""
        end = self.inputs + self._replay.kept
        inputs, saved = arrays[: self.inputs], arrays[self.inputs : end]

        def fn(*own: Array) -> list[Array]:
            return self._replay.again(saved, spread(own, moving, inputs))

        return fn, tuple(compress(inputs, moving)), arrays[end:]


def spread(values: Sequence[Any], mask: Mask, others: Sequence[Any] | None = None) -> list[Any]:
    """The inverse of `compress`: `values` where the mask is set, and `others` or None elsewhere."""
    own, others = iter(values), others or [None] * len(mask)
    return [next(own) if flag else other for flag, other in zip(mask, others, strict=True)]
