"""Many problems at once: `map_batch` runs any function over a batch, and `solve_batch` a solve."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._compat import is_traced
from ..._lanes.eager import runs_now
from ..._maps import Affine
from ..._results.solution import Solution, report
from ..._sets import Set
from ..._util.checks import check_flag, check_options
from ..inputs import check_problem
from ..solve import FUNCTION_OPTIONS, OPTIONS, solve
from .axes import batch_size, split_batched
from .devices import choose_devices
from .plan import Plan

T = TypeVar("T")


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
            CPU's cache, or takes about 2 GB of an accelerator's memory.
        devices: The devices to spread the batch over. By default, all of them, on all hosts.
        progress: Whether to show a progress bar. Not under `jit`, `grad` or `vmap`.
    """
    return _map_batch(fn, xs, chunk_size, devices, progress)


def _map_batch(
    fn: Callable[[Any], T],
    xs: PyTree,
    chunk_size: int | None,
    devices: Sequence[Any] | None,
    progress: bool,
    frugal: bool = False,
) -> T:
    xs = jax.tree.map(jnp.asarray, xs)
    plan = Plan(fn, xs, batch_size(xs), chunk_size, devices, frugal)
    if not check_flag("progress", progress) or plan.size == 0:
        return plan(xs)
    if not plan.is_eager or any(map(is_traced, jax.tree.leaves(xs))):
        raise ValueError(
            "`progress=True` cannot work under jit, grad or vmap, where nothing runs until the "
            "end. Call map_batch outside them, or drop `progress`."
        )
    parts = plan.in_parts(lambda start, stop: jax.tree.map(lambda x: x[start:stop], xs), bar=True)
    return jax.tree.map(lambda *ys: jnp.concatenate(ys), *parts)


def solve_batch(
    F: Callable[..., Any],
    cone: PyTree[Set],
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
    own = "in_axes", "chunk_size", "devices", "progress"
    check_options("solve_batch", options, (*own, *OPTIONS, *FUNCTION_OPTIONS))
    batched, rebuild = split_batched(F, cone, x0, args, in_axes)

    def member(own: list[Array]) -> Solution:
        F, cone, x0, args = rebuild(own)
        return solve(F, cone, x0, args=args, **options)

    chosen = choose_devices(devices, batch_size(batched), stay=False)
    if chunk_size is None and progress is False and len(chosen) <= 1 and runs_now(batched):
        batched = jax.device_put(batched, chosen[0]) if chosen else batched
        solution = jax.vmap(member)(batched)  # its stages run in pieces of bounded memory
    else:
        frugal = isinstance(F, Affine) and progress is False
        solution = _map_batch(member, batched, chunk_size, devices, progress, frugal)
    return report(solution, solution.status, check_flag("throw", throw))
