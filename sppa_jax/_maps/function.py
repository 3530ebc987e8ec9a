"""A user's callable as a map: its Jacobian, dense or by colours, from either mode of autodiff."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool

from .._compat import Traced
from .._lanes import any_lane
from .._util.arrays import Vector, dot, epsilon
from .base import Map, Matrix, Structure
from .sparsity import Colouring


class ReverseOnly(eqx.Module):
    """A program that holds a `custom_vjp`, with a forward mode made from its reverse mode.

    If that is `transposable`, a JVP is its transpose. Otherwise, as with the adaptive steps of
    `odeint`, a JVP takes the whole Jacobian, at one VJP for each row.
    """

    traced: Traced
    transposable: bool = eqx.field(static=True)

    def __init__(self, traced: Traced, x: jax.ShapeDtypeStruct) -> None:
        def transposed(x: Vector) -> Vector:
            return _push((traced, x), eqx.filter((traced, x), eqx.is_inexact_array), True)[1]

        self.traced = traced
        try:
            jax.eval_shape(transposed, x)
        except (AssertionError, NotImplementedError, TypeError, ValueError):
            self.transposable = False
        else:
            self.transposable = True

    def __call__(self, x: Vector) -> Vector:
        return _apply((self.traced, x), transposable=self.transposable)


@eqx.filter_custom_jvp
def _apply(call: tuple[Traced, Vector], *, transposable: bool) -> Vector:
    return call[0](call[1])


@_apply.def_jvp
def _apply_jvp(primals: Any, tangents: Any, *, transposable: bool) -> tuple[Vector, Vector]:
    return _push(primals[0], tangents[0], transposable)


def _push(call: tuple[Traced, Vector], tangent: Any, transposable: bool) -> tuple[Vector, Vector]:
    moves = jax.tree.map(eqx.is_array, tangent, is_leaf=lambda leaf: leaf is None)
    moving, fixed = eqx.partition(call, moves)

    def evaluate(moving: Any) -> Vector:
        traced, x = eqx.combine(moving, fixed)
        return traced(x)

    y, pull = jax.vjp(evaluate, moving)
    if transposable:
        return y, jax.linear_transpose(pull, y)((tangent,))[0]
    rows = jax.vmap(pull)(jnp.eye(len(y), dtype=y.dtype))
    pairs = zip(jax.tree.leaves(rows), jax.tree.leaves(tangent), strict=True)
    terms = (dot(J.reshape(len(y), v.size), v.ravel()).astype(y.dtype) for J, v in pairs)
    return y, sum(terms, jnp.zeros_like(y))


class Function(Map):
    """A user's callable with its `args`, traced, and what the user has said of its Jacobian."""

    traced: Traced | ReverseOnly
    colouring: Colouring | None = None
    psd: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Vector) -> Vector:
        return self.traced(x).astype(x.dtype)

    @property
    def _structure(self) -> Structure:
        return Structure(self.psd, stored=self.colouring and self.colouring.pattern)

    def _jacobian(self, x: Vector) -> Matrix:
        # At a cusp, as of √x at 0, forward mode spreads NaN along whole rows. The slopes are then
        # taken again beside it, and those in the variables that may have caused it count as zero.
        colouring, n = self.colouring, len(x)

        def take(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            tries, suspect, _ = carry
            at = jnp.where(suspect, epsilon(x) * jnp.max(jnp.abs(x)), x)
            slopes = colouring.jacobian(self, at).data if colouring else jax.jacfwd(self)(at)
            return tries + 1, suspect | ((x == 0) & ~jnp.isfinite(jnp.sum(slopes))), slopes

        def again(carry: tuple[Array, Array, Array]) -> Array:
            return carry[0] < jnp.where(any_lane(jnp.any(carry[1])), 2, 1)

        blank = jnp.zeros(len(colouring.indices) if colouring else (n, n), x.dtype)
        _, suspect, slopes = lax.while_loop(again, take, (jnp.int32(0), jnp.zeros(n, bool), blank))
        if colouring is None:
            return jnp.where(suspect[None, :], 0, slopes)
        slopes = jnp.where(suspect[colouring.indices[:, 1]], 0, slopes)
        return BCOO((slopes, colouring.indices), shape=(n, n))


def beyond_pattern(F: Map, x: Vector) -> Bool[Array, " n"] | bool:
    """The rows of the Jacobian at x that have entries which a user's pattern leaves out."""
    colouring = F.colouring if isinstance(F, Function) else None
    return colouring is not None and not colouring.detected and colouring.misses(F, x)
