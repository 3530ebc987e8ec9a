"""Lorentz boosts, which change a program's rows and keep its second-order cones.

A modelling tool writes uv ≥ w² as the cone (u + v, u − v, 2w), whose rounding loses v if u is huge.
The boost to (u/β, βv) mends that. With a power of two for β, it keeps u and v exact.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Int

from .._sets import Cone
from .._util.arrays import Vector, epsilon, is_concrete
from ._inputs import Program

PerCone = Float[Array, " cones"]  # of those with a second row

_LOST = 4  # within so many roundings of u, the computed v is noise


class Pairs(NamedTuple):
    """The entries of a sparse A that a boost mixes: those of one column in a cone's first rows."""

    zeros: Int[Any, "added 2"]  # the indices to append, so that each such entry has a partner
    places: Int[Any, "2 pairs"]  # in A's data, with those zeros
    cones: Int[Any, " pairs"]


def first_rows(cone: Cone, n: int) -> Int[np.ndarray, "2 cones"]:
    """The first two rows of each second-order cone, in a program with `n` variables."""
    sizes = np.array(cone.soc, int)
    heads = (cone.free + cone.nonneg + np.cumsum(sizes) - sizes)[sizes > 1] - n
    return np.stack([heads, heads + 1]).astype(np.int32)


def paired_entries(A: Any, cone: Cone) -> Pairs | None:
    """None unless A is sparse, with a known pattern."""
    if not isinstance(A, BCOO) or not is_concrete(A.indices):
        return None
    (m, n), (rows, columns) = A.shape, np.asarray(A.indices).T
    first = first_rows(cone, n)
    owner, side = np.full((2, m + 1), -1)
    owner[first], side[first] = np.arange(first.shape[1]), [[0], [1]]
    rows = np.where(columns < n, np.minimum(rows, m), m)  # padding is out of range
    mixed = np.flatnonzero(owner[rows] >= 0)
    # An index may repeat. Its k-th entry is paired with the k-th of the other row.
    mixed = mixed[np.lexsort((columns[mixed], rows[mixed]))]
    rows, columns = rows[mixed], columns[mixed]
    index = rows.astype(np.int64) * n + columns
    repeat = np.arange(len(index)) - np.searchsorted(index, index)
    keys, pair = np.unique(np.stack([owner[rows], columns, repeat]), axis=1, return_inverse=True)
    places = np.full((2, keys.shape[1]), -1)
    places[side[rows], pair.ravel()] = mixed
    sides, lone = np.nonzero(places < 0)
    places[sides, lone] = len(A.indices) + np.arange(len(lone))
    zeros = np.stack([first[sides, keys[0, lone]], keys[1, lone]], axis=1)
    return Pairs(zeros.astype(A.indices.dtype), places.astype(np.int32), keys[0].astype(np.int32))


def boost(v: Array, rows: Any, beta: PerCone) -> Array:
    """v with each pair of `rows` boosted. Slacks take β, and multipliers 1/β."""
    if not beta.size:
        return v
    at = jnp.asarray(v).at[rows.astype(np.uint32)]
    old = at.get(mode="promise_in_bounds", unique_indices=True)
    beta, other = jnp.expand_dims(beta, (0, *range(2, old.ndim))), old[::-1]
    new = jnp.where(beta == 1, old, (old + other) * (0.5 / beta) + (old - other) * (0.5 * beta))
    return at.set(new, mode="promise_in_bounds", unique_indices=True)


def boosted(program: Program, cone: Cone, pairs: Pairs | None, beta: PerCone) -> Program:
    """A sparse A needs its `pairs`, unless there is no β."""
    (P, c, A, b), rows = program, first_rows(cone, len(program.c))
    if not beta.size:
        return program
    if pairs is None:
        return Program(P, c, boost(A, rows, beta), boost(b, rows, beta))
    values = boost(jnp.pad(A.data, (0, len(pairs.zeros))), pairs.places, beta[pairs.cones])
    A = BCOO((values, jnp.concatenate([A.indices, pairs.zeros])), shape=A.shape)
    return Program(P, c, A, boost(b, rows, beta))


def sum_over_w(terms: Vector, cone: Cone) -> PerCone:
    """In each cone of a vector like (x, z), the sum from its third entry on."""
    blocks, rows = cone._blocks(), first_rows(cone, 0)
    rest = np.ones(blocks.size, terms.dtype)
    rest[rows] = 0
    return blocks.sum(terms * rest)[blocks.owner[rows[0]]]


def tilt(point: Vector, cone: Cone) -> PerCone:
    """log₂ √(u/v) in each cone of a vector like (x, z), rounded, or 0 where it has no value.

    Where rounding has lost v, w²/u stands in for it.
    """
    squares, (head, second) = sum_over_w(point * point, cone), point[first_rows(cone, 0)]
    large, small = jnp.abs(head) + jnp.abs(second), jnp.abs(jnp.abs(head) - jnp.abs(second))
    noise = _LOST * epsilon(point) * large
    small = jnp.where(small > noise, small, jnp.minimum(squares / large, noise))
    found = jnp.sign(head * second) * jnp.rint(jnp.log2(large / small) / 2)
    return jnp.where(jnp.isfinite(found), found, 0)


def power_of_two(exponent: PerCone) -> PerCone:
    """Exactly, which `exp2` is not."""
    info = np.finfo(exponent.dtype)
    biased = (exponent + (info.maxexp - 1)).astype(f"int{info.bits}")
    return (biased << info.nmant).view(exponent.dtype)
