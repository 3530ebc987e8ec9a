"""Following a curve of solutions from an easy problem to the given one, around all its folds.

In scaled variables, for data of size c and t = s/(1 + s), the problem at the parameter s > 0 is

    G(x, s) = x − P_μ(x − (1 − t)·F(x) − t·(x − a)) = 0,    μ = c·t.

For a large s its only solution is near the anchor a. For almost every anchor the solutions form a
smooth curve, which can end only at s = 0 or at infinity, and which is bounded if F is coercive.
The curve may turn back in s. That is where Newton's method stalls, so steps are measured along it.

Every other curve is Newton's homotopy, with a constant r in place of x − a that puts its start on
the curve. That need not be its only point at that s, but it needs no coercivity. It is bounded for
a bimatrix game, where the first kind runs off along a ray of the homogeneous problem.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from .._core.certificate import Rays
from .._core.method import RUNNING, Examination, Schedule
from .._core.problem import Iterate, ScaledProblem
from .._results.solution import Status
from .._sets import Geometry
from .._util.arrays import Count, Flag, Scalar, Vector, all_finite, epsilon, norm, select
from .shifted import restarts

_FIRST_S = 1e10  # so large that the anchor alone decides the solution
_CURVES, _NEARER = 16, 0.3  # each pair of curves is anchored this much nearer the start
_RETURNING = 100  # a curve has turned back for good once s is so many times its first
_BEYOND = 3  # at so many times the data over √eps, rounding in x makes the steps short
# Newton's homotopy begins at these s in turn, and is smooth enough there if its start is scattered
# by this share of s times the data. It may be a closed loop, so it has only so many steps.
_NEWTON_S, _SCATTER, _NEWTON_STEPS = (3, 0.3), 0.1, 300
# Distances, in the norm in which the curve bends over lengths of about 1.
_ON_CURVE, _OFF_CURVE, _FIRST_STEP, _LONGEST_STEP, _NO_STEP = 0.2, 1, 0.5, 3, 1e-5
_CORRECTIONS, _FIRST_TRIES = 3, 30  # Newton steps back to the curve, and to its first point
_LONGER, _SHORTER = 1.5, 3  # a step grows if it needed no correction, and shrinks if it is lost
# s stays positive: a step along the curve changes it by at most this share, and a move keeps this.
_MOST_CHANGE, _LEAST_KEPT = 0.9, 0.05
# The cosine of a turn that may be a jump to another stretch of the curve, which runs the other way.
_SHARP_TURN = 0.8
_LAST_S_POWER = 1.5  # a curve has ended once s is below this power of eps


class _Move(NamedTuple):
    """A change of x, the relative change of s, and the change of P's argument that they cause."""

    x: Vector
    s: Scalar
    z: Vector

    def apply(self, x: Vector, s: Scalar, length: Scalar | int) -> tuple[Vector, Scalar]:
        return x + length * self.x, s * jnp.maximum(1 + length * self.s, _LEAST_KEPT)


class _Curve(NamedTuple):
    """The last point that was on the curve, and how to go on from it. x is scaled."""

    anchor: Vector  # a, or −r
    x: Vector
    s: Scalar
    tangent: _Move
    length: Scalar  # zero until the curve is first reached


class _State(Iterate):
    s: Scalar
    curve: _Curve
    corrections: Count
    curves: Count  # how many have been begun
    age: Count  # the steps on this one
    x0: Vector


class Homotopy(Schedule[_State, None]):
    """A path-following method for problems that are far from monotone, such as games.

    It takes hundreds of steps where the default solver takes ten, but does not stop at a local
    minimum of the residual.
    """

    default_steps: ClassVar[int] = 5000
    rescales: ClassVar[bool] = False

    def check_set(self, geometry: Geometry) -> None:
        geometry.require_smoothing("Homotopy")

    def init(self, problem: ScaledProblem, x: Vector, y: Vector) -> _State:
        curve, none = _curve_from(x, _FIRST_S), jnp.int32(0)
        return _State(x, y, curve.s, curve, none, none, none, problem.x)

    def examine(self, problem: ScaledProblem, state: _State) -> tuple[Examination, None]:
        failure = jnp.where(state.curves > _CURVES, Status.STALLED, RUNNING)
        directions = jnp.stack([problem.x, state.curve.tangent.x])
        rays = Rays(
            directions, problem.is_far(problem.x), ~problem.scaling.resolves(problem.given, state.x)
        )
        return Examination(failure, rays if problem.F.affine else None), None

    def step(self, problem: ScaledProblem, state: _State, work: None) -> _State:
        x, s, curve, corrections = _follow(problem, state)
        geometry, size, eps = problem.geometry.smoothed(), problem.data.size, epsilon(x)
        diverged = ~all_finite(x) | (eps**0.5 * norm(x) > _BEYOND * size)
        diverged |= s > _RETURNING * _first_s(state.curves, x)
        stuck = jnp.where(curve.length > 0, curve.length < _NO_STEP, corrections > _FIRST_TRIES)
        stuck |= _is_newtons(state.curves) & (state.age > _NEWTON_STEPS)
        ended = (state.curves == 0) | diverged | stuck | (s < eps**_LAST_S_POWER)
        curves, zero = state.curves + ended.astype(jnp.int32), jnp.int32(0)

        # Each anchor is a pseudo-random point near the start, on the whole nearer than the last.
        newton, first, pairs = _is_newtons(curves), _first_s(curves, x), state.curves // 2
        plan = restarts.constants(restarts.FIRST_SCATTERED + pairs, x)
        spread = jnp.where(newton, _SCATTER * first / plan.radius, _NEARER ** pairs.astype(x.dtype))
        z = state.x0 + restarts.starting_point(plan, geometry, spread * size)
        slack = -geometry.natural_map(z, jnp.zeros_like(z), size * first / (1 + first))
        fresh = _curve_from(jnp.where(newton, z + slack, geometry.project(z)), first)
        x, s, curve = select(ended, (fresh.x, fresh.s, fresh), (x, s, curve))
        new = problem.at(x)
        r = ((1 + first) * slack - problem.view(new)[1]) / first
        curve = curve._replace(anchor=jnp.where(ended & newton, -r, curve.anchor))
        corrections, age = select(ended, (zero, zero), (corrections, state.age + 1))
        return _State(new.x, new.y, s, curve, corrections, curves, age, state.x0)


def _is_newtons(curves: Count) -> Flag:
    return curves % 2 == 0


def _first_s(curves: Count, like: Vector) -> Scalar:
    own = jnp.where(curves % 4 == 2, *_NEWTON_S)
    return jnp.where(_is_newtons(curves), own, _FIRST_S).astype(like.dtype)


def _curve_from(anchor: Vector, s: Scalar | float) -> _Curve:
    one, still = jnp.ones((), anchor.dtype), jnp.zeros_like(anchor)
    return _Curve(anchor, anchor, s * one, _Move(still, -one, still), 0 * one)


def _follow(problem: ScaledProblem, state: _State) -> tuple[Vector, Scalar, _Curve, Count]:
    """Correct the iterate, step along the curve if it is on it, or retry with a shorter step."""
    old = state.curve
    correction, tangent, distance, cosine = _linearise(problem, state)
    x, s = correction.apply(problem.x, state.s, 1)
    first = old.length == 0
    near = first | ((distance < _OFF_CURVE) & (cosine > _SHARP_TURN))
    arrived = near & (distance < _ON_CURVE)
    lost = ~arrived & ~first & ~(near & (state.corrections < _CORRECTIONS))

    longer = jnp.where(state.corrections == 0, _LONGER * old.length, old.length)
    longer = jnp.minimum(jnp.where(first, _FIRST_STEP, longer), _MOST_CHANGE / jnp.abs(tangent.s))
    here = _Curve(old.anchor, x, s, tangent, jnp.minimum(longer, _LONGEST_STEP))
    retry = old._replace(length=jnp.where(lost, old.length / _SHORTER, old.length))
    curve = select(arrived, here, retry)
    x, s = select(arrived | lost, curve.tangent.apply(curve.x, curve.s, curve.length), (x, s))
    return x, s, curve, jnp.where(arrived | lost, 0, state.corrections + 1)


def _linearise(problem: ScaledProblem, state: _State) -> tuple[_Move, _Move, Scalar, Scalar]:
    """The shortest Newton step, the unit tangent, the step's length and the cosine of the turn."""
    size, s, last = problem.data.size, state.s, state.curve.tangent
    geometry, x, y = problem.geometry.smoothed(), problem.x, problem.y
    # The sign of an equation is arbitrary, so a pull on its variable can make the curve diverge.
    # But without it the equations must determine those variables. Curves try both in turn.
    newton = _is_newtons(state.curves)
    pulled = (~geometry.free | (state.curves % 4 == 3)) & jnp.logical_not(newton)
    pull, anchor = jnp.asarray(pulled, x.dtype), jnp.where(pulled | newton, state.curve.anchor, 0)

    def perturbed(s: Scalar) -> tuple[Vector, Scalar]:
        return (y + s * (pull * x - anchor)) / (1 + s), size * s / (1 + s)

    (shifted, mu), (drift, _) = jax.jvp(perturbed, (s,), (s,))
    G, slope = jax.jvp(lambda s: geometry.natural_map(x, *perturbed(s)), (s,), (s,))
    D, E = geometry.derivative(x, shifted, mu)
    A = E.map(jnp.add, D.times(s / (1 + s) * geometry.blocks.mean(pull)))
    solve = problem.jacobian.factorise(problem.system(A, D.map(lambda d: d / (1 + s))))

    def move(dx: Vector, ds: int) -> _Move:
        dy = (problem.mv(dx) + s * pull * dx) / (1 + s) + ds * drift
        return _Move(dx, jnp.full_like(s, ds), dx - dy)

    # This weight is the reciprocal of the smoothed distance from P's argument to a kink.
    weight, extent = D.map(lambda d, e: jnp.sqrt(d * e) / mu, E), norm(x) + size

    def inner(a: _Move, b: _Move) -> Scalar:
        at_kinks = jnp.sum(weight.mv(a.z) * weight.mv(b.z))
        return at_kinks + jnp.sum(a.x / extent * b.x / extent) + a.s * b.s

    newton, along = move(solve(-G), 0), move(solve(-slope), 1)
    factor = jnp.copysign(inner(along, along) ** -0.5, inner(along, last))
    tangent = jax.tree.map(lambda part: factor * part, along)
    overlap = jnp.where(state.curve.length == 0, 0, inner(newton, tangent))
    correction = jax.tree.map(lambda a, b: a - overlap * b, newton, tangent)
    distance = jnp.sqrt(inner(correction, correction))
    return correction, tangent, distance, inner(tangent, last) / jnp.sqrt(inner(last, last))
