"""Working inside a `shard_map`, whose types say over which mesh axes each value varies.

Those types must agree between the branches of a `cond` and the turns of a loop, and a traced
program cannot be run again on others. So the solver runs on values that are stripped of them.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array

T = TypeVar("T")


def isolated(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, run on each device as if it were alone. Its result varies wherever an argument does.

    The gradient in an argument that does not vary is summed over the devices. Call it under `jit`.
    """

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        arrays, rest = eqx.partition(args, eqx.is_array)
        axes = frozenset().union(*map(_varying, jax.tree.leaves(arrays)))
        if not axes:
            return fn(*args)

        def strip(x: Array) -> Array:
            missing = tuple(axes - _varying(x))
            return retype(lax.pcast(x, missing, to="varying") if missing else x, frozenset())

        result = fn(*eqx.combine(jax.tree.map(strip, arrays), rest))
        return jax.tree.map(lambda y: retype(y, axes), result)

    return call


def unchecked(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, such that its traced program accepts both varying values and stripped ones."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes or not _varying(lax.axis_index(axes[0])):
        return fn
    whole = PartitionSpec()
    return jax.shard_map(
        fn, in_specs=whole, out_specs=whole, axis_names=_AlreadyManual(axes), check_vma=False
    )


class _AlreadyManual(frozenset[Any]):
    """Axes for a `shard_map` that only turns the check off. JAX 0.12 subtracts the manual axes and
    refuses an empty remainder, though it runs one correctly."""

    def __sub__(self, other: Any) -> "_AlreadyManual":
        return _AlreadyManual()

    def __bool__(self) -> bool:
        return True


def _varying(x: Any) -> frozenset[Any]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return jax.typeof(x).manual_axis_type.varying


def retype(x: Array, varying: frozenset[Any], mesh: Any = None) -> Array:
    """The same bits on each device, typed as `varying`, and as replicated on `mesh` if given."""
    return _retype().bind(x, varying=varying, mesh=mesh)


@functools.cache
def _retype() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def typed(aval: Any, *, varying: frozenset[Any], mesh: Any) -> Any:
        sharding = aval.sharding if mesh is None else jax.NamedSharding(mesh, PartitionSpec())
        manual = aval.manual_axis_type.update(varying=varying)
        return aval.update(sharding=sharding, manual_axis_type=manual)

    def transpose(cotangent: Any, x: Any, **_: Any) -> list[Any]:
        return [retype(cotangent, x.aval.manual_axis_type.varying)]

    primitive = Primitive("sppa_jax_retype")
    primitive.def_abstract_eval(typed)
    ad.deflinear2(primitive, transpose)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _context, x, **_: [x])
    return primitive
