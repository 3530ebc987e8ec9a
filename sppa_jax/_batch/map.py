"""Many problems at once: `map_batch` runs any function over a batch, and `solve_batch` a solve."""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from .._checks import check_count, check_flag, check_options
from .._inputs import check_problem
from .._lanes.capacity import lanes_per_pool
from .._lanes.chunks import map_chunks
from .._sets import Set
from .._solution import Solution, raise_on_failure, report
from .._solve import OPTIONS, solve
from .._tracing import Traced
from .axes import split_batched
from .devices import check_shard_map, choose_devices, on_each_device, over_devices, place
from .parts import require_eager, with_progress

T = TypeVar("T")

_mapping = contextvars.ContextVar("mapping", default=False)


def map_batch(
    fn: Callable[[Any], T],
    xs: PyTree,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> T:
    """`jax.vmap(fn)(xs)`, in chunks of bounded memory and on all devices.

    Args:
        fn: A function of one element of the batch. Typically it builds a problem, solves it and
            returns what to keep.
        xs: A pytree of arrays that share their leading axis.
        chunk_size: The most elements that a device works on at once. By default a chunk fits a
            CPU's cache, or a share of an accelerator's memory.
        devices: The devices to spread the batch over. By default, all of them, on all hosts.
        progress: Whether to show a progress bar. Not under `jit`, `grad` or `vmap`.
    """
    check_shard_map()
    xs = jax.tree.map(jnp.asarray, xs)
    size = _batch_size(xs)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, least=1)
    devices = choose_devices(devices, size, nested=_mapping.get())

    token = _mapping.set(True)
    try:
        traced = Traced(fn, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs))
    finally:
        _mapping.reset(token)
    lanes = chunk_size or lanes_per_pool(_lane_bytes(traced), *devices[:1])

    def run(part: PyTree[Array]) -> T:
        return _map(*place((traced, part), devices), lanes, devices)

    if not check_flag("progress", progress):
        return run(xs)
    require_eager((traced, xs))
    return with_progress(run, xs, lanes * max(len(devices), 1))


def solve_batch(
    F: Callable[..., Any],
    cone: Set,
    x0: Any = None,
    *,
    args: tuple[Any, ...] = (),
    in_axes: Any = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    throw: bool = False,
    **options: Any,
) -> Solution:
    """Solve many problems, with the options of `solve` and of `map_batch`.

    By default `Affine`'s M and q, `Tensor`'s q and `x0` are batched if they have an extra leading
    axis, every array in `args` is batched, and all else is shared. `in_axes` overrides that for
    `(F, cone, x0, args)`, as in `jax.vmap`.
    """
    check_problem(F, cone, args)
    check_options(
        "solve_batch", options, ("in_axes", "chunk_size", "devices", "progress", *OPTIONS)
    )
    batched, rebuild = split_batched(F, cone, x0, args, in_axes)

    def member(own: list[Array]) -> Solution:
        F, cone, x0, args = rebuild(own)
        return solve(F, cone, x0, args=args, **options)

    solution = map_batch(member, batched, chunk_size=chunk_size, devices=devices, progress=progress)
    used = choose_devices(devices, len(solution.status), nested=_mapping.get())
    check = functools.partial(on_each_device, raise_on_failure, devices=used)
    return report(solution, solution.status, check_flag("throw", throw), check)


@eqx.filter_jit
def _map(fn: Traced, xs: PyTree[Array], lanes: int, devices: tuple[Any, ...]) -> Any:
    run = functools.partial(map_chunks, lanes=lanes)
    if len(devices) > 1 and fn.calls(raise_on_failure):
        return on_each_device(run, fn, xs, devices=devices)
    return over_devices(run, fn, xs, devices)


def _batch_size(xs: PyTree[Array]) -> int:
    shapes = [x.shape for x in jax.tree.leaves(xs)]
    if () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(
            f"A batch needs arrays that share their leading axis, but got shapes {shapes}. "
            "A Python list counts as separate arrays: join it with jnp.array."
        )
    return shapes[0][0]


def _lane_bytes(fn: Traced) -> int:
    """The size of the largest array that `fn` computes from its element of the batch."""
    jaxpr = fn.program.jaxpr
    own = set(jaxpr.invars[len(fn.data) - len(jaxpr.constvars) :])
    largest = max(map(_bytes, own))
    for eqn in jaxpr.eqns:
        if any(not isinstance(var, Literal) and var in own for var in eqn.invars):
            own.update(eqn.outvars)
            largest = max([largest, *map(_bytes, eqn.outvars)])
    return largest


def _bytes(var: Any) -> int:
    aval = var.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
