"""Which inputs of `solve_batch` are batched, and along which axes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, PyTree

from ..._maps import Affine, Tensor
from ..._sets.layout import is_set, pair_up
from ..._util.checks import float_dtype


def split_batched(
    F: Any, cone: Any, x0: Any, args: Any, in_axes: Any
) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """The batched arrays, batch axis first, and how one slice of each makes (F, cone, x0, args)."""
    cone, start = pair_up(cone, x0)
    if not any(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(x0)):
        # A list of Python numbers has no dtype of its own, so it must not force float64.
        dtype = float_dtype([F, args], widen=True) or jnp.result_type(float)
        start = jax.tree.map(lambda leaf: leaf.astype(dtype), start)
    inputs = (F, cone, start, tuple(args))
    leaves, tree = jax.tree.flatten(inputs, is_leaf=_is_sparse)
    axes = _leaf_axes(_default_axes(*inputs) if in_axes is None else in_axes, inputs)
    where = [i for i, axis in enumerate(axes) if axis is not None and _can_batch(leaves[i])]
    if not where:
        raise ValueError(
            "solve_batch found nothing batched: M, q and x0 have no extra leading axis, and `args` "
            "holds no array (a Python list is none). Use solve for one problem, or name the "
            "batched inputs, such as bounds, in `in_axes`."
        )

    def rebuild(own: list[Any]) -> Any:
        member = list(leaves)
        for i, piece in zip(where, own, strict=True):
            member[i] = _sparse_member(leaves[i], *piece) if _is_sparse(leaves[i]) else piece
        return tree.unflatten(member)

    return [_batch_first(leaves[i], axes[i]) for i in where], rebuild


def batch_size(xs: PyTree[Array]) -> int:
    shapes = [x.shape for x in jax.tree.leaves(xs)]
    if () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(
            f"A batch needs arrays that share their leading axis, but got shapes {shapes}. "
            "A Python list counts as separate arrays: join it with jnp.array."
        )
    return shapes[0][0]


def _is_sparse(value: Any) -> bool:
    return isinstance(value, BCOO)


def _can_batch(value: Any) -> bool:
    return eqx.is_array(value) or _is_sparse(value)


def _default_axes(F: Any, cone: Any, x0: Any, args: Any) -> tuple[Any, ...]:
    def leading(value: Any, ndim: int) -> int | None:
        return 0 if getattr(value, "ndim", 0) > ndim else None

    F_axes = None
    if isinstance(F, Affine):
        F_axes = Affine(leading(F.M, 2), leading(F.q, 1))
    elif isinstance(F, Tensor):
        F_axes = Tensor(None, leading(F.q, 1))
    return F_axes, None, 0 if x0 is not None and _has_own_starts(cone, x0, args) else None, 0


def _has_own_starts(cone: Any, x0: Any, args: Any) -> bool:
    """Whether x0 is batched. Bounds that are numbers fit any shape, so then `args` must tell."""
    starts, sets = jax.tree.leaves(x0), jax.tree.leaves(cone, is_leaf=is_set)
    lengths = {start.shape[:1] for start in starts}
    if len(lengths) != 1 or lengths == {()}:
        return False
    ranks = [len(own._shape(None)) for own in sets]
    if any(ranks):
        return all(start.ndim > rank for start, rank in zip(starts, ranks, strict=True))
    batch = {leaf.shape[:1] for leaf in jax.tree.leaves(args) if eqx.is_array(leaf)}
    if batch and batch != lengths:
        return False
    if batch and not is_set(cone):
        raise ValueError(
            "Every part of `x0` is as long as the batch, so it may be one start or one for each "
            "member. Pass in_axes=(None, None, None, 0) for one, or (None, None, 0, 0) for each."
        )
    return not is_set(cone) or starts[0].ndim > 1


def _leaf_axes(in_axes: Any, inputs: tuple[Any, ...]) -> list[Any]:
    """One axis for each leaf of `inputs`, from a prefix tree of axes."""
    if isinstance(in_axes, tuple | list) and len(in_axes) == 4:
        F, F_axes = inputs[0], in_axes[0]
        if isinstance(F, Affine) and isinstance(F_axes, Affine):
            F_axes = dataclasses.replace(F_axes, psd=F.psd)  # a promise is no part of the axes
        of_args = tuple(in_axes[3]) if isinstance(in_axes[3], list) else in_axes[3]
        in_axes = (F_axes, *in_axes[1:3], of_args)
    axes = []

    def collect(axis: Any, subtree: Any) -> None:
        if axis is not None and type(axis) is not int:
            raise ValueError(f"{axis!r} is neither an integer nor None")
        axes.extend([axis] * len(jax.tree.leaves(subtree, is_leaf=_is_sparse)))

    try:
        jax.tree.map(collect, in_axes, inputs, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            "`in_axes` must give axes for (F, cone, x0, args) as in jax.vmap, such as "
            f"(None, None, None, (0, None)), but got {in_axes!r}: {error}"
        ) from None
    return axes


def _batch_first(value: Any, axis: int) -> Any:
    if _is_sparse(value):
        if axis != 0 or value.n_batch != 1:
            raise ValueError(
                "A batched sparse matrix needs one leading batch axis, but got "
                f"{value!r} on axis {axis}. Build it with n_batch=1, or share it with `in_axes`."
            )
        # Indices with a leading axis of 1 are one pattern that the whole batch shares.
        return value.data, (value.indices if len(value.indices) > 1 else None)
    if not -value.ndim <= axis < value.ndim:
        raise ValueError(
            f"An input of shape {value.shape} has no axis {axis} to batch. Every array in `args` "
            "is batched by default: close over a shared one, or mark it None in `in_axes`."
        )
    return jnp.moveaxis(value, axis, 0) if axis else value  # outside `jit`, that would copy


def _sparse_member(batch: BCOO, data: Array, indices: Array | None) -> BCOO:
    return BCOO((data, batch.indices[0] if indices is None else indices), shape=batch.shape[1:])
