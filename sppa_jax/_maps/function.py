"""A user's callable as a map: its Jacobian, dense or by colours, from either mode of autodiff."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._compat import Traced
from .._util.arrays import Vector, all_finite, dot, epsilon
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
        # At a cusp, as of √x at 0, forward mode spreads NaN along whole rows. So the slopes are
        # taken beside it, and those in the variables that may have caused it count as zero. A loop
        # that retried would hold F once, but keep XLA from hoisting a constant part of J.
        suspect = (x == 0) & ~all_finite(jax.jvp(self, (x,), (jnp.ones_like(x),))[1])
        beside = jnp.where(suspect, epsilon(x) * jnp.max(jnp.abs(x)), x)
        if self.colouring is None:
            return jnp.where(suspect[None, :], 0, jax.jacfwd(self)(beside))
        return self.colouring.jacobian(self, beside, without=suspect)


def beyond_pattern(F: Map, x: Vector) -> Bool[Array, " n"] | bool:
    """The rows of the Jacobian at x that have entries which F's pattern leaves out."""
    colouring = F.colouring if isinstance(F, Function) else None
    return colouring is not None and colouring.misses(F, x)
