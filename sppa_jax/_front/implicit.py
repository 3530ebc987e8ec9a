"""The one derivative rule: the implicit function theorem on the natural residual at the solution.

In scaled variables the solution satisfies x = P(x − F(x, θ)). With D the derivative of P and J
that of F in x,

    (I − D + DJ) dx = −D·∂F/∂θ·dθ + (the movement of active bounds).

The rule is a JVP made of differentiable operations, so JAX derives reverse mode and higher orders
from it. It never sees the iterations, and so serves every solver.
"""

import contextlib
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._compat import Traced, isolated
from .._core.judge.evidence import cone_weights, units, within_cones
from .._core.scaling import block_scales, by_variable, intercept
from .._lanes import chunked, stand_in
from .._linear import Method, System, batch_limit, for_products, linearise, saddle
from .._maps import Map
from .._maps.function import Function, ReverseOnly, beyond_pattern
from .._sets import Geometry
from .._util.arrays import PerBlock, Vector, all_finite, epsilon, frozen

# An error in x moves a zero singular value by about as much. So the cutoff below which one counts
# as zero grows by this multiple of the relative residual, but by no more than the second number.
_CUTOFF_PER_RESIDUAL, _MOST_CUTOFF = 100, 1e-6


class BasePoint(eqx.Module):
    """Where to differentiate: x and y = F(x) on the central path at `mu`, or at the solution."""

    x: Vector
    y: Vector
    ok: Bool[Array, ""]
    mu: Float[Array, ""] | None


def attach(F: Map, geometry: Geometry, point: BasePoint, linear: Method) -> tuple[Vector, Vector]:
    """`point.x` and `point.y`, as differentiable functions of F's data and the set's bounds."""
    # Reverse mode keeps only these inputs. Otherwise a `scan` would store, at each of its steps,
    # a guarded copy of the weights that the steps share.
    return eqx.filter_checkpoint(_solution, prevent_cse=False)((F, geometry), point, linear=linear)


@isolated
def evaluate_at(fn: Traced, x: Vector, ok: Bool[Array, ""]) -> Any:
    """`fn(x)` at a solution, with no derivative in a failed lane."""
    guarded, at = _guard(ok, (fn, x))

    def leaf(value: Array, donor: Array) -> Array:
        return graft(value, jnp.where(ok, donor, 0)) if eqx.is_inexact_array(value) else value

    return jax.tree.map(leaf, frozen(fn)(frozen(x)), guarded(at))


@jax.custom_jvp
def graft(value: Any, donor: Any) -> Any:
    """`value`, with the derivative of `donor`."""
    return value


@graft.defjvp
def _graft_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return graft(*primals), tangents[1]


@eqx.filter_custom_jvp
def _solution(
    data: tuple[Map, Geometry], point: BasePoint, *, linear: Method
) -> tuple[Vector, Vector]:
    return point.x, point.y


@_solution.def_jvp
def _solution_jvp(primals: Any, tangents: Any, *, linear: Method) -> tuple[Any, Any]:
    (data, point), (data_dot, _) = primals, tangents
    x, y = _solution(data, point, linear=linear)
    return (x, y), _guarded_tangents(linear, data, BasePoint(x, y, point.ok, point.mu), data_dot)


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
    harmless = mu is not None or F._structure.psd or F._structure.scales is not None
    pinned = geometry.held(*lax.stop_gradient((x, y))) & (not harmless)
    x = _off_cusp(F, geometry, x)

    def evaluate(moving: Any) -> tuple[Vector, Geometry]:
        F, geometry = eqx.combine(moving, fixed)
        return F(x), geometry

    _, partials = eqx.filter_jvp(evaluate, (moving,), (moving_dot,))
    x_dot, y_dot = _tangents(linear, F, geometry, BasePoint(x, y, ok, mu), pinned, *partials)
    return jnp.where(ok, x_dot, 0), jnp.where(ok, y_dot, 0)


def _tangents(
    linear: Method,
    F: Map,
    geometry: Geometry,
    point: BasePoint,
    pinned: Bool[Array, " n"],
    F_dot: Vector | None,
    geometry_dot: Geometry,
) -> tuple[Vector, Vector]:
    """The tangents of x and y, given how F(x) and the bounds move while x is held.

    The tangents of `pinned` variables are known, so their columns leave the system. A huge one, as
    at a cusp, would make it look singular.
    """
    x, y, mu = point.x, point.y, point.mu
    F_dot = jnp.zeros_like(x) if F_dot is None else F_dot

    def push(v: Vector) -> Vector:
        return jax.jvp(F, (x,), (v,))[1]

    base, limit = lax.stop_gradient((F, x, y, geometry)), batch_limit(F, x, linear)
    scale, weight, sizes = chunked(lambda: _scale(linear, *base, pinned), limit=limit)
    # The central path is that of the problem as it is stated.
    weight = weight if mu is None else jnp.ones_like(weight)
    rows = geometry.blocks.spread(weight) / scale
    scaled, scaled_x, scaled_y = geometry.scaled(scale), x * scale, y * rows
    D, E = scaled.derivative(scaled.off_axis(scaled_x, scaled_y, mu), scaled_y, mu)
    unit = jnp.where(pinned, 0, 1 / scale)
    D = D.times(weight)
    drift = scaled.drift(scaled_x, scaled_y, mu) if geometry.groups else None

    def times_D(v: Vector) -> Vector:
        return D.mv(v) if drift is None else D.mv(v) + drift(v)

    def product(v: Vector) -> Vector:
        image = unit * push(unit * v)
        fixed = E.mv(v) + D.mv(image)
        return fixed if drift is None else fixed + drift(image - v)

    rhs = -times_D(F_dot / scale)
    if geometry.bounded:
        widths = None if mu is None else mu / scale
        carried = geometry.movement(geometry_dot, x, scaled_y / scale, widths)
        rhs += scale * carried - times_D(push(jnp.where(pinned, carried, 0)) / scale)

    cutoff = _cutoff(*lax.stop_gradient((scaled, scaled_x, scaled_y, mu)))
    parts, sizes = lax.stop_gradient(((E, D, unit), sizes))
    heavy = *base[:2], parts, sizes, cutoff

    def solve(transpose: bool, _: Any, rhs: Vector) -> Vector:
        general = Traced(lambda b: _least_squares(linear, transpose, heavy, b), rhs)
        entries = base[0]._structure.entries if linear == "auto" else None
        if entries is None:
            return chunked(general, rhs, limit=limit)
        return saddle.least_squares(
            entries(), System(*parts), rhs, cutoff, transpose, general, limit
        )

    x_dot = lax.custom_linear_solve(
        product,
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
def _scale(
    linear: Method, F: Map, x: Vector, y: Vector, geometry: Geometry, pinned: Array
) -> tuple[Vector, PerBlock, Vector]:
    """√α, the weights under which `finish` found the active set, and the scaled sizes of x."""
    jacobian = for_products(F, x, linear)
    scale = by_variable(block_scales(F, jacobian, geometry, x, y, ~pinned), geometry.blocks)
    terms = jacobian.magnitudes(x) + jnp.abs(intercept(F, jacobian, x, y))
    sizes = within_cones(geometry, x, units(jacobian.magnitudes, x, terms))
    return scale, cone_weights(geometry, terms, y), scale * sizes


@functools.partial(jax.jit, static_argnums=(0, 1))
def _least_squares(linear: Method, transpose: bool, heavy: Any, rhs: Vector) -> Vector:
    F, x, parts, sizes, cutoff = heavy
    system = System(*parts, sizes=sizes)
    solved = linearise(F, x, linear).least_squares(system, rhs, cutoff, transpose)
    return jnp.where(jnp.any(beyond_pattern(F, x)), jnp.nan, solved)


def _cutoff(geometry: Geometry, x: Vector, y: Vector, mu: Array | None) -> Float[Array, ""]:
    """The singular value below which the system counts as singular."""
    roundoff = 10 * epsilon(x) * min(x.size, 100) ** 0.5
    error = jnp.max(jnp.abs(geometry.natural_map(x, y, mu)))
    relative = error / jnp.maximum(jnp.max(jnp.abs(x)), jnp.finfo(x.dtype).tiny)
    return roundoff + jnp.minimum(_CUTOFF_PER_RESIDUAL * relative, _MOST_CUTOFF)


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

    smooth = None
    if not isinstance(F.traced, ReverseOnly):
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            smooth = all_finite(jnp.stack(jax.jvp(slope, (at,), (jnp.ones_like(at),))))
    if smooth is None:  # F has only a first derivative
        smooth = all_finite(slope(at))
    eps, largest = epsilon(x), jnp.max(jnp.abs(at))
    # The move changes x^p by gap^p, so from 0 it is as short as a finite curvature of ‖x‖ allows.
    least = max(eps**3, float(jnp.finfo(x.dtype).tiny) ** 0.25)
    from_zero = jnp.where(largest > 0, jnp.minimum(eps * largest, least), least)
    gap = jnp.where(at != 0, eps * jnp.abs(at), from_zero)
    return x + jnp.where(smooth, 0, jnp.where(at >= upper, -gap, gap))
