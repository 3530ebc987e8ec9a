"""A primitive whose program is written when it is lowered.

Only then is the platform known, and every `vmap` that encloses it. Until then a `vmap` just notes
which operands it maps, so the work of tracing is not repeated for each transformation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array

from .manual import retype

# For each enclosing `vmap`, outermost first, the operands that have a leading axis for it.
Levels = tuple[tuple[bool, ...], ...]


class Site(NamedTuple):
    """Where a program is to run."""

    platform: str  # "cpu", "cuda" or "other"
    manual_axes: tuple[Any, ...] = ()  # of the enclosing `shard_map`s
    mesh: AbstractMesh | None = None  # of all devices, if the compiler may split it among them
    exported: bool = False  # whether it must run in a process without this package
    read: tuple[bool, ...] = ()  # which of its results are used


Build = Callable[[Site, Levels, list[Array]], Sequence[Array]]


def deferred(
    build: Build,
    operands: Sequence[Array],
    results: Sequence[Any],
    jaxprs: Sequence[Any] = (),
    cut: bool = False,
) -> list[Array]:
    """`build(site, levels, operands)`, whose results have a leading axis for every level.

    `results` are their types without those axes. `jaxprs` are the programs that it will run, whose
    effects it has. Its derivative is zero. Outside `jit`, `Segments` are `cut` here, so that
    `build` gets values.
    """
    return _deferred().bind(
        *operands,
        build=build,
        levels=(),
        results=tuple((result.shape, result.dtype) for result in results),
        jaxprs=tuple(jaxprs),
        read=(True,) * len(results),
        x64=jax.enable_x64.value,
        cut=cut,
    )


@functools.cache
def _deferred() -> Any:
    from jax.core import ShapedArray
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir, partial_eval

    primitive = Primitive("sppa_jax_deferred")
    primitive.multiple_results = True

    def typed(*avals: Any, levels: Levels, results: Any, jaxprs: Any, **_: Any) -> Any:
        sizes, names, mesh = _lane_axes(avals, levels)
        sharding = jax.NamedSharding(mesh, PartitionSpec(*names))
        types = [
            ShapedArray((*sizes, *shape), dtype, sharding=sharding) for shape, dtype in results
        ]
        return types, frozenset().union(*(jaxpr.effects for jaxpr in jaxprs))

    def batch(operands: Any, axes: Any, *, levels: Levels, **params: Any) -> Any:
        pairs = list(zip(operands, axes, strict=True))
        moved = [jnp.moveaxis(x, axis, 0) if axis else x for x, axis in pairs]  # eagerly, a copy
        level = tuple(axis is not None for axis in axes)
        results = primitive.bind(*moved, levels=(level, *levels), **params)
        return results, [0] * len(results)

    def constant(operands: Any, _tangents: Any, **params: Any) -> Any:
        results = primitive.bind(*operands, **params)
        return results, [ad.Zero(jax.typeof(y).to_tangent_aval()) for y in results]

    def evaluate(*operands: Array, **params: Any) -> Any:
        placed = [x for x in operands if isinstance(x, jax.Array)] or [jnp.zeros(())]
        devices = (device for x in placed for device in x.devices())
        platform = next((d.platform for d in devices if d.platform != "cpu"), "cpu")
        return _run(Site({"cpu": "cpu", "gpu": "cuda"}.get(platform, "other")), *operands, **params)

    def lower(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
        module = context.module_context
        site = _site(platform, module.axis_context)
        site = site._replace(exported=module.lowering_parameters.for_export)
        run = functools.partial(_run, site, **params)
        return mlir.lower_fun(run, multiple_results=True)(context, *operands)

    def prune(read: list[bool], *more: Any) -> Any:
        eqn = more[-1]  # JAX 0.12 passes the live inputs before it
        if not any(read) and not eqn.effects:
            return [False] * len(eqn.invars), None
        return [True] * len(eqn.invars), eqn.replace(params=eqn.params | {"read": tuple(read)})

    partial_eval.dce_rules[primitive] = prune
    primitive.def_effectful_abstract_eval(typed)
    primitive.def_impl(evaluate)
    ad.primitive_jvps[primitive] = constant
    batching.primitive_batchers[primitive] = batch
    for platform in ("cpu", "cuda", None):
        mlir.register_lowering(primitive, functools.partial(lower, platform or "other"), platform)
    return primitive


def _site(platform: str, devices: Any) -> Site:
    if hasattr(devices, "manual_axes"):
        mesh, manual = devices.mesh.abstract_mesh, tuple(devices.manual_axes)
        return Site(platform, manual, mesh if len(manual) < len(mesh.axis_names) else None)
    if getattr(devices, "num_devices", 1) == 1:
        return Site(platform)
    mesh = jax.sharding.get_abstract_mesh()
    mesh = AbstractMesh((devices.num_devices,), ("all",)) if mesh.empty else mesh
    return Site(platform, (), mesh)


def _lane_axes(avals: Sequence[Any], levels: Levels) -> tuple[list[int], list[Any], AbstractMesh]:
    """The size of each level and the explicit mesh axes that split it, and their mesh."""
    sizes, names, mesh = [], [], jax.sharding.get_abstract_mesh()
    for depth, level in enumerate(levels):
        i = level.index(True)
        axis = sum(outer[i] for outer in levels[:depth])
        sizes.append(avals[i].shape[axis])
        names.append(avals[i].sharding.spec[axis])
        mesh = mesh if names[-1] is None else avals[i].sharding.mesh
    return sizes, names, mesh


def _run(
    site: Site, *operands: Array, build: Build, levels: Levels, x64: bool, **params: Any
) -> Any:
    """`build`, with each device taking its own lanes where an explicit mesh splits them."""
    avals, site = list(map(jax.typeof, operands)), site._replace(read=params["read"])
    _, names, mesh = _lane_axes(avals, levels)
    with jax.enable_x64(x64):
        if not any(names):
            return build(site, levels, list(operands))

        depths = [sum(level[i] for level in levels) for i in range(len(operands))]
        inner = [aval.sharding.spec[depth:] for aval, depth in zip(avals, depths, strict=True)]
        split, context = PartitionSpec(*names), jax.sharding.get_abstract_mesh()
        if any(map(any, inner)):
            # A member is itself split among the devices, so all of them work on every lane.
            specs = (PartitionSpec(*[None] * d, *own) for d, own in zip(depths, inner, strict=True))
            whole = [_reshard(x, mesh, spec) for x, spec in zip(operands, specs, strict=True)]
            return [_reshard(y, mesh, split) for y in build(site, levels, whole)]

        def on_device(*parts: Array) -> list[Array]:
            # The programs were traced for replicated values on the explicit mesh.
            manual = jax.sharding.get_abstract_mesh()
            parts_ = [retype(part, frozenset(), mesh) for part in parts]
            with jax.sharding.use_abstract_mesh(context):
                results = build(site, levels, parts_)
                return [retype(y, frozenset(), manual) for y in results]

        specs = tuple(aval.sharding.spec for aval in avals)
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
        return sharded(*operands)


def _reshard(x: Array, mesh: AbstractMesh, spec: PartitionSpec) -> Array:
    return jax.sharding.reshard(x, jax.NamedSharding(mesh, spec))
