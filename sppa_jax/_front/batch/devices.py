"""Spreading a batch over devices and hosts, with JAX's own sharding."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..._compat import is_traced
from .axes import batch_size

_AXIS = "sppa_jax_batch"


def pad(xs: PyTree[Array], size: int) -> PyTree[Array]:
    """Lengthen the leading axis to `size` with copies of the last member."""

    def lengthen(x: Array) -> Array:
        if len(x) == size:
            return x
        return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (size - len(x), *x.shape[1:]))])

    return jax.tree.map(lengthen, xs)


def explicit_split(xs: PyTree[Array]) -> NamedSharding | None:
    """How an explicit mesh splits the leading axis of the batch, if one does."""
    shardings = (jax.typeof(x).sharding for x in jax.tree.leaves(xs))
    return next((s.update(spec=PartitionSpec(s.spec[0])) for s in shardings if s.spec[0]), None)


def choose_devices(devices: Sequence[Any] | None, size: int, stay: bool) -> tuple[Any, ...]:
    """The devices for a batch of `size`, or none if it stays where it is, as inside another map."""
    if devices is not None and not (
        isinstance(devices, Sequence) and devices and all(hasattr(d, "platform") for d in devices)
    ):
        raise TypeError(f"`devices` must list devices, as jax.devices() does, but got {devices!r}.")
    if devices is not None and len(set(devices)) < len(devices):
        raise ValueError(f"`devices` must name each device once, but got {devices!r}.")
    if stay or size == 0 or not jax.sharding.get_abstract_mesh().empty:
        return ()
    return tuple(devices or (jax.devices() if jax.device_count() > 1 else ()))


def place(inputs: tuple[Any, PyTree[Array]], devices: tuple[Any, ...]) -> tuple[Any, Any]:
    """Move the shared data and the batch to `devices`."""
    if not devices:
        return inputs
    mesh = _mesh(devices)

    def put(x: Array, split: bool) -> Array:
        spec = PartitionSpec(_AXIS) if split and len(x) % mesh.size == 0 else PartitionSpec()
        sharding = NamedSharding(mesh, spec)
        if is_traced(x) and not sharding.is_fully_addressable:
            return x
        if sharding.is_fully_addressable or not getattr(x, "is_fully_addressable", True):
            return jax.device_put(x, sharding)
        # Across hosts `device_put` would gather every copy to compare them, and refuse a NaN.
        return jax.make_array_from_callback(x.shape, sharding, x.__getitem__)

    shared, xs = inputs
    return jax.tree.map(lambda x: put(x, False), shared), jax.tree.map(lambda x: put(x, True), xs)


def over_devices(
    fn: Callable[[Any, Any], Any], shared: Any, xs: PyTree[Array], devices: tuple[Any, ...]
) -> Any:
    """`fn(shared, xs)`, with each device taking an equal part of the batch `xs`."""
    if (split := explicit_split(xs)) is not None:
        return _over_explicit_axes(lambda part: fn(shared, part), xs, split)
    if len(devices) <= 1:
        return fn(shared, xs)
    mesh, size = _mesh(devices), batch_size(xs)
    split, whole = PartitionSpec(_AXIS), PartitionSpec()
    sharded = jax.shard_map(
        fn, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    result = sharded(shared, pad(xs, size + -size % mesh.size))
    result = jax.tree.map(lambda y: y[:size], result)
    if len({device.process_index for device in devices}) > 1:
        # Every host gets the whole result, or none of them could read it.
        return jax.lax.with_sharding_constraint(result, NamedSharding(mesh, whole))
    return result


def _over_explicit_axes(fn: Callable[[Any], Any], xs: PyTree[Array], split: NamedSharding) -> Any:
    """`fn` on each device's part. A loop cannot run over an axis that is split, but `vmap` can."""
    size = batch_size(xs)
    (part,) = split.shard_shape((size,))

    def in_parts(x: Array) -> Array:
        return jax.sharding.reshard(x, split).reshape(
            size // part, part, *x.shape[1:], out_sharding=split
        )

    results = jax.vmap(fn)(jax.tree.map(in_parts, xs))
    return jax.tree.map(lambda y: y.reshape(size, *y.shape[2:], out_sharding=split), results)


def on_each_device(fn: Callable[..., Any], *args: Any, devices: tuple[Any, ...]) -> Any:
    """`fn(*args)`, whole on every device."""
    whole = PartitionSpec()
    return jax.shard_map(fn, mesh=_mesh(devices), in_specs=whole, out_specs=whole, check_vma=False)(
        *args
    )


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))
