"""The one derivative rule: the implicit function theorem on the natural residual at the solution.

In scaled variables the solution satisfies x = P(x − F(x, θ)). With D the derivative of P and J
that of F in x,

    (I − D + DJ) dx = −D·∂F/∂θ·dθ + (the movement of active bounds).

The rule is a JVP made of differentiable operations, so JAX derives reverse mode and higher orders
from it. It never sees the iterations, and so serves every solver.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ._arrays import Vector, all_finite, epsilon
from ._compat import isolated
from ._lanes import chunked, stand_in
from ._linear import Method, System, batch_limit, block_scales, by_variable, linearise
from ._maps import Function, Map
from ._sets import Geometry


class BasePoint(eqx.Module):
    """Where to differentiate: x and y = F(x) on the central path at `mu`, or at the solution."""

    x: Vector
    y: Vector
    ok: Bool[Array, ""]
    mu: Float[Array, ""] | None


def attach(F: Map, geometry: Geometry, point: BasePoint, linear: Method) -> tuple[Vector, Vector]:
    """`point.x` and `point.y`, as differentiable functions of F's data and the set's bounds."""
    return _solution((F, geometry), point, linear=linear)


@eqx.filter_custom_jvp
def _solution(
    data: tuple[Map, Geometry], point: BasePoint, *, linear: Method
) -> tuple[Vector, Vector]:
    return point.x, point.y


@_solution.def_jvp
def _solution_jvp(primals: Any, tangents: Any, *, linear: Method) -> tuple[Any, Any]:
    (data, point), (data_dot, _) = primals, tangents
    x, y = _solution(data, point, linear=linear)
    # Reverse mode keeps only these inputs. Otherwise a `scan` would store, at each of its steps,
    # a guarded copy of the weights that the steps share.
    rule = jax.checkpoint(functools.partial(_guarded_tangents, linear), prevent_cse=False)
    return (x, y), rule(data, BasePoint(x, y, point.ok, point.mu), data_dot)


@isolated
def _guarded_tangents(
    linear: Method, data: Any, point: BasePoint, data_dot: Any
) -> tuple[Any, Any]:
    """The tangents of x and y, which are zero in a failed lane.

    Masking them is not enough: in reverse mode 0 × NaN from that lane's data would reach the
    weights that it shares. So it computes with a solved lane's data, and its own are masked too.
    """
    ok = point.ok
    moving, fixed = eqx.partition(data, jax.tree.map(eqx.is_array, data_dot, is_leaf=_is_none))
    moving, moving_dot = jax.jvp(functools.partial(_guard, ok), (moving,), (data_dot,))
    fixed, x, y, mu = _guard(ok, (fixed, point.x, point.y, point.mu))
    F, geometry = eqx.combine(moving, fixed)
    # The columns of a semidefinite or a balanced matrix do no harm.
    harmless = mu is not None or F._psd or F._scales is not None
    pinned = jnp.zeros(len(x), bool) if harmless else _pinned(*lax.stop_gradient((geometry, x, y)))
    x = _off_cusp(F, geometry, x)

    def evaluate(moving: Any) -> tuple[Vector, Vector, Vector]:
        F, geometry = eqx.combine(moving, fixed)
        return F(x), geometry.lower, geometry.upper

    _, partials = jax.jvp(evaluate, (moving,), (moving_dot,))
    x_dot, y_dot = _tangents(linear, F, geometry, BasePoint(x, y, ok, mu), pinned, *partials)
    return jnp.where(ok, x_dot, 0), jnp.where(ok, y_dot, 0)


def _tangents(
    linear: Method,
    F: Map,
    geometry: Geometry,
    point: BasePoint,
    pinned: Bool[Array, " n"],
    F_dot: Vector,
    lower_dot: Vector,
    upper_dot: Vector,
) -> tuple[Vector, Vector]:
    """The tangents of x and y, given how F(x) and the bounds move while x is held.

    The tangents of `pinned` variables are known, so their columns leave the system. A huge one, as
    at a cusp, would make it look singular.
    """
    x, y, mu = point.x, point.y, point.mu

    def push(v: Vector) -> Vector:
        return jax.jvp(F, (x,), (v,))[1]

    frozen = lax.stop_gradient((F, x, y))
    limit = batch_limit(F, x, linear)
    scale = chunked(lambda: _scale(linear, (*frozen, pinned), geometry.blocks), limit=limit)
    scaled = geometry.scaled(scale), x * scale, y / scale
    D, E = scaled[0].derivative(*_off_axis(*scaled, mu), mu)
    unit = jnp.where(pinned, 0, 1 / scale)
    system = System(E, D, unit)
    rhs = -D.mv(F_dot / scale)
    if geometry.bounded:
        by_lower, by_upper = scaled[0].bound_derivative(*scaled[1:], mu)
        carried = by_lower * lower_dot + by_upper * upper_dot
        rhs += scale * carried - D.mv(push(jnp.where(pinned, carried, 0)) / scale)

    cutoff = _cutoff(*lax.stop_gradient((*scaled, mu)))
    heavy = (*frozen[:2], lax.stop_gradient((E, D, unit)), cutoff)

    def solve(transpose: bool, _: Any, rhs: Vector) -> Vector:
        return chunked(lambda b: _least_squares(linear, transpose, heavy, b), rhs, limit=limit)

    x_dot = lax.custom_linear_solve(
        functools.partial(system.mv, push),
        rhs,
        solve=functools.partial(solve, False),
        transpose_solve=functools.partial(solve, True),
    )
    x_dot /= scale
    return x_dot, push(x_dot) + F_dot


def _is_none(value: Any) -> bool:
    return value is None


def _guard(ok: Bool[Array, ""], tree: Any) -> Any:
    """Replace what only failed lanes use by a solved lane's value, with no derivative."""

    def guard(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return stand_in(ok, leaf)[1]
        used, substitute = stand_in(ok, lax.stop_gradient(leaf))
        return jnp.where(used, leaf, substitute)

    return jax.tree.map(guard, tree)


# Each enclosing transformation traces these two several times. `jit` makes that a cache hit.
@functools.partial(jax.jit, static_argnums=0)
def _scale(linear: Method, frozen: tuple[Map, Vector, Vector, Array], blocks: Any) -> Vector:
    F, x, y, pinned = frozen
    scale = block_scales(F, linearise(F, x, linear), blocks, x, y, moving=~pinned)
    return by_variable(scale, blocks)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _least_squares(linear: Method, transpose: bool, heavy: Any, rhs: Vector) -> Vector:
    F, x, system, cutoff = heavy
    return linearise(F, x, linear).least_squares(System(*system), rhs, cutoff, transpose)


def _cutoff(geometry: Geometry, x: Vector, y: Vector, mu: Array | None) -> Float[Array, ""]:
    """The singular value below which the system counts as singular.

    An error in x moves a zero singular value by about as much, so the cutoff follows the residual.
    """
    eps = epsilon(x)
    error = jnp.max(jnp.abs(geometry.natural_map(x, y, mu)))
    relative = error / jnp.maximum(jnp.max(jnp.abs(x)), jnp.finfo(x.dtype).tiny)
    return 10 * eps * min(x.size, 100) ** 0.5 + jnp.minimum(100 * relative, 1e-6)


def _pinned(geometry: Geometry, x: Vector, y: Vector) -> Bool[Array, " n"]:
    """The variables that F holds exactly at a bound or the apex, which no rescaling changes."""
    at_apex = geometry.blocks.spread(geometry.held_at_apex(x, y))
    at_bound = ((x == geometry.lower) & (y > 0)) | ((x == geometry.upper) & (y < 0))
    return jnp.where(geometry.interval_variables, at_bound, at_apex)


def _off_cusp(F: Map, geometry: Geometry, x: Vector) -> Vector:
    """x, moved into the set by a rounding error if F has no finite slope or curvature there.

    Solutions rest exactly at bounds and at the apex, which is where √x and ‖x‖ have their cusps.
    Such a variable stays put, but its zero tangent times an infinite slope would be NaN.
    """
    if not isinstance(F, Function):
        return x
    F, upper, at = lax.stop_gradient((F, geometry.upper, x))

    def slope(at: Vector) -> Vector:
        return jax.jvp(F, (at,), (jnp.ones_like(at),))[1]

    try:
        smooth = all_finite(jnp.stack(jax.jvp(slope, (at,), (jnp.ones_like(at),))))
    except (NotImplementedError, TypeError, ValueError):  # F has only a first derivative
        smooth = all_finite(slope(at))
    eps, largest = epsilon(x), jnp.max(jnp.abs(at))
    # The move changes x^p by gap^p, so from 0 it is as short as a finite curvature of ‖x‖ allows.
    least = max(eps**3, float(jnp.finfo(x.dtype).tiny) ** 0.25)
    from_zero = jnp.where(largest > 0, jnp.minimum(eps * largest, least), least)
    gap = jnp.where(at != 0, eps * jnp.abs(at), from_zero)
    return x + jnp.where(smooth, 0, jnp.where(at >= upper, -gap, gap))


def _off_axis(geometry: Geometry, x: Vector, y: Vector, mu: Array | None) -> tuple[Vector, Vector]:
    """x and y, with x − y moved just off each cone's axis.

    D is held by the direction of the tail, whose derivative is missing on the axis and overflows
    next to it. D itself is smooth there, so second derivatives take the limit from beside it.
    """
    blocks, z = geometry.blocks, lax.stop_gradient(x - y)
    gap = epsilon(x) ** 0.5 * (jnp.abs(blocks.head(z)) + (0 if mu is None else mu))
    nudge = jnp.where(blocks.norm1(blocks.tail(z)) < gap / 2, gap, 0)
    return x + blocks.tail(blocks.spread(nudge)), y
