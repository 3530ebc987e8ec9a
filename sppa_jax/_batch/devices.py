"""Spreading a batch over devices and hosts, with JAX's own sharding."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._lanes.chunks import pad_lanes

_AXIS = "sppa_jax_batch"


def check_shard_map() -> None:
    """Refuse a `shard_map` that tracks which values vary, as a `Traced` program cannot.

    Gradients of replicated values would silently miss their sum over the devices.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if axes and any(jax.typeof(jax.lax.axis_index(axis)).manual_axis_type.varying for axis in axes):
        raise ValueError(
            "sppa_jax cannot run inside a shard_map with check_vma=True, JAX's default. Pass "
            "check_vma=False to it, or let solve_batch or map_batch spread the batch."
        )


def choose_devices(devices: Sequence[Any] | None, size: int, nested: bool) -> tuple[Any, ...]:
    """The devices for a batch of `size`, or none if it stays where it is, as inside another map."""
    if devices is not None and not (
        isinstance(devices, Sequence) and devices and all(hasattr(d, "platform") for d in devices)
    ):
        raise TypeError(f"`devices` must list devices, as jax.devices() does, but got {devices!r}.")
    if devices is not None and len(set(devices)) < len(devices):
        raise ValueError(f"`devices` must name each device once, but got {devices!r}.")
    if nested or size == 0 or not jax.sharding.get_abstract_mesh().empty:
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
        if isinstance(x, Tracer) and not sharding.is_fully_addressable:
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
    if len(devices) <= 1:
        return fn(shared, xs)
    mesh, size = _mesh(devices), len(jax.tree.leaves(xs)[0])
    split, whole = PartitionSpec(_AXIS), PartitionSpec()
    sharded = jax.shard_map(
        fn, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    result = sharded(shared, pad_lanes(xs, size + -size % mesh.size))
    result = jax.tree.map(lambda y: y[:size], result)
    if len({device.process_index for device in devices}) > 1:
        # Every host gets the whole result, or none of them could read it.
        return jax.lax.with_sharding_constraint(result, NamedSharding(mesh, whole))
    return result


def on_each_device(fn: Callable[..., Any], *args: Any, devices: tuple[Any, ...]) -> Any:
    """`fn(*args)`, whole on every device, for an `fn` that may raise at run time.

    If only one device raised, the others would wait for it for ever.
    """
    if len(devices) <= 1:
        return fn(*args)
    whole = PartitionSpec()
    return jax.shard_map(fn, mesh=_mesh(devices), in_specs=whole, out_specs=whole, check_vma=False)(
        *args
    )


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))
