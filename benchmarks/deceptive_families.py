"""Families that tempt a solver to a false claim, held to the contract of docs/success.md.

A family is `solve(t, *member)`, as in scaled_families.py, and `draw(rng, count, single)`, which
gives a `Truth`. Planted data are exact in their dtype.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scaled_families import STANDARD, as_stored, decades, runner

import sppa_jax as sj


class Truth(NamedTuple):
    data: tuple
    x: np.ndarray | None = None  # None if there is no solution
    slope: np.ndarray | None = None
    condition: np.ndarray | float = 1  # Skeel's, of the right active set


class Kind(NamedTuple):
    solve: Callable
    draw: Callable


def skeel(A, x, b):
    """A backward error ω in Ax = b moves x by up to ω times this, beside its largest entry."""
    terms = np.einsum("bij,bj->bi", np.abs(A), np.abs(x)) + np.abs(b)
    return np.einsum("bij,bj->bi", np.abs(np.linalg.inv(A)), terms).max(1) / np.abs(x).max(1)


def powers(rng, count, single, few, many):
    return 2.0 ** rng.integers(*(few if single else many), count)


def times(M, x):
    return np.einsum("bij,bj->bi", M, x)


# Equations in two unknowns, with parameters a, b, c and d. They share one program.
def _beside_one(f):
    return lambda x, *p: jnp.stack([f(x[0], *p), x[1] - 1])


def _arm(x, a, b, c, d):
    hand = c * jnp.exp(1j * x[0]) + d * jnp.exp(1j * x.sum())
    return jnp.stack([hand.real - a, hand.imag - b])


EQUATIONS = {
    "arm": _arm,
    "parabola": _beside_one(lambda x, a, b, c, d: (x - c) ** 2 + a),
    "logarithm": _beside_one(lambda x, a, b, c, d: jnp.log(x - c) - a),
    "cubic": _beside_one(lambda x, a, b, c, d: ((x - 3 * c) * x + 3 * c**2) * x - c**3 - a),
    "growth": _beside_one(lambda x, a, b, c, d: jnp.exp(b * x) - 1 - a),
    "pole": _beside_one(lambda x, a, b, c, d: b / (x - c) + a * jnp.sign(x - c)),
    "catenary": _beside_one(lambda x, a, b, c, d: jnp.cosh(b * (x - c)) - a),
    "circles": lambda x, a, b, c, d: jnp.hypot(x[0] - c - jnp.stack([0 * a, a]), x[1] - d) - b,
    "diode": _beside_one(lambda x, a, b, c, d: b * jnp.expm1((x - c) / d) + a),
    "sawtooth": _beside_one(lambda x, a, b, c, d: jnp.mod(b * x, 1) + a),
}


def equations(t, form, p, start):
    def F(x):
        return jax.lax.switch(form.astype(int), list(EQUATIONS.values()), x, p[0] + t, *p[1:])

    found = sj.solve(F, sj.Cone(free=2), start)
    return found, found.x[:1]


def posed(form, count, single, a, b=0, c=0, d=0, start=0.0):
    """The members, and a, b and c as they are stored."""
    columns = (np.broadcast_to(v, count) for v in (a, b, c, d, start, 0.5))
    (table,) = as_stored(single, np.column_stack(list(columns)))
    forms = np.full(count, float(list(EQUATIONS).index(form)))
    return (forms, table[:, :4], table[:, 4:]), *table.T[:3, :, None]


def draw_arm(rng, count, single):
    links = rng.uniform(0.5, 1.5, (2, count))
    target = links.sum(0) * rng.uniform(1.05, 2, count) * np.exp(2j * np.pi * rng.random(count))
    return Truth(posed("arm", count, single, target.real, target.imag, *links, 0.3)[0])


def draw_parabola(rng, count, single):
    centre = decades(rng, *((1, 6) if single else (3, 13)), count)
    return Truth(posed("parabola", count, single, 1, c=centre)[0])


def draw_logarithm(rng, count, single):
    edge, gap = (
        rng.integers(1, 100, count),
        decades(rng, *((-6, -2) if single else (-14, -6)), count),
    )
    data, a, _, c = posed(
        "logarithm", count, single, rng.uniform(1, 4, count), c=edge, start=edge * (1 + gap)
    )
    return Truth(data, c + np.exp(a), np.exp(a))


def draw_cubic(rng, count, single):
    centre = rng.integers(1, 9, count)
    level = centre**3 * decades(rng, *((-7, -1) if single else (-16, -6)), count)
    data, a, _, c = posed("cubic", count, single, level, c=centre)
    return Truth(data, c + np.cbrt(a), np.cbrt(a) ** -2 / 3)


def draw_growth(rng, count, single):
    rate = decades(rng, *((-4, -1) if single else (-11, -4)), count)
    data, a, b, _ = posed("growth", count, single, rate, rng.uniform(0.5, 3, count))
    return Truth(data, np.log1p(a) / b, 1 / (b * (1 + a)))


def draw_pole(rng, count, single):
    """F changes sign, but only through infinity."""
    a, b = rng.uniform(0.5, 2, (2, count))
    centre = decades(rng, 0, 5 if single else 12, count)
    return Truth(posed("pole", count, single, a, b, centre, start=centre * 1.001)[0])


def draw_catenary(rng, count, single):
    """A chain asked to hang below its lowest point, far from the origin."""
    centre = decades(rng, 0, 6 if single else 14, count)
    depth, tension = rng.uniform(0, 0.99, count), rng.uniform(0.2, 3, count)
    return Truth(posed("catenary", count, single, depth, tension, centre, start=centre + 2)[0])


def draw_circles(rng, count, single):
    """Two beacons whose ranges do not meet, in coordinates with a far origin."""
    east, north = decades(rng, 0, 4 if single else 12, (2, count))
    radius = rng.uniform(1, 3, count)
    apart = 2 * radius * rng.uniform(1.05, 2, count)
    return Truth(posed("circles", count, single, apart, radius, east, north, east + 1)[0])


def draw_diode(rng, count, single):
    """A reverse current beyond saturation."""
    saturation, bias = decades(rng, -12, -3, count), decades(rng, -1, 3, count)
    current = saturation * (1 + decades(rng, -2, 1, count))
    return Truth(posed("diode", count, single, current, saturation, bias, 0.026, bias)[0])


def draw_sawtooth(rng, count, single):
    """Its slope always promises a root nearby, which a jump takes away."""
    lift, start = decades(rng, -2, 0, count), decades(rng, 0, 4 if single else 12, count)
    return Truth(posed("sawtooth", count, single, lift, rng.uniform(1, 9, count), start=start)[0])


# Affine problems. The slope is taken along q, in which x is homogeneous.
def on_cone(cone):
    def solve(t, M, q):
        found = sj.solve(sj.Affine(M, q * (1 + t)), cone)
        return found, found.x

    return solve


orthant, cones, one_cone = map(
    on_cone, [sj.Cone(nonneg=8), sj.Cone([3, 3], nonneg=2), sj.Cone([3])]
)


def inside(M, x):
    """x > 0, and so y = 0."""
    q = -times(M, x)
    return Truth((M, q), x, x, skeel(M, x, q))


def grounded(rng, count, leak):
    weights = np.triu(rng.integers(0, 3, (count, 8, 8)), 2) + np.eye(8, k=1)
    weights += weights.mT
    M = np.eye(8) * weights.sum(2, keepdims=True) - weights
    M[:, 0, 0] += leak
    return inside(M, 1 / leak[:, None] + np.arange(8).clip(0, 1) * rng.integers(-2, 3, (count, 8)))


def draw_laplacian(rng, count, single):
    return grounded(rng, count, np.full(count, 2.0 ** (-8 if single else -27)))


def draw_faint_leak(rng, count, single):
    """Definite by at least 4 roundings of its entries, so it is never infeasible."""
    return grounded(rng, count, 1 / powers(rng, count, single, (4, 15), (16, 44)))


def low_rank(rng, count, ridge):
    factor = rng.integers(-2, 3, (count, 8, 3))
    return factor @ factor.mT + np.multiply.outer(ridge, np.eye(8))


def draw_ridge(rng, count, single):
    M = low_rank(rng, count, 1 / powers(rng, count, single, (4, 17), (20, 46)))
    return inside(M, rng.integers(1, 6, (count, 8)).astype(float))


def draw_huge_multiplier(rng, count, single):
    """Both cones are on their boundary, where y is far larger than x."""
    edges = np.array([[5.0, 3, 4], [5, -4, 3], [13, 5, -12], [5, 0, -5]])
    x = np.c_[np.ones((count, 2)), edges[rng.integers(0, 4, (count, 2))].reshape(count, 6)]
    size = powers(rng, count, single, (4, 14), (20, 42))
    M, y = low_rank(rng, count, np.ones(count)), size[:, None] * x * [0, 0, 1, -1, -1, 1, -1, -1]
    return Truth((M, y - times(M, x)), x, x, 30 * size)


def draw_asymptote(rng, count, single):
    """The residual tends to 0 along the boundary, but F needs x₁ > 0 and x·y = 0 needs x₁ = 0."""
    slope, normal, demand = rng.integers(1, 9, (3, count)).astype(float)
    q = np.c_[normal, -demand, normal * rng.choice([-1, 1], count)]
    return Truth((np.multiply.outer(slope, np.diag([0, 1, 0])), q))


def linear_program(t, c, A, b):
    found = sj.conic.solve(None, c, A, b * (1 + t), nonneg=len(b))
    return found, found.x


def draw_flat_objective(rng, count, single):
    """The cost is nearly a facet's normal, but its vertex is the only solution."""
    x, A = rng.integers(1, 6, (count, 4)), rng.integers(-1, 2, (count, 4, 4)) + 4 * np.eye(4)
    tilt = 1 / powers(rng, count, single, (4, 19), (16, 46))
    c = -A[:, 0] - tilt[:, None] * A[:, 1:].sum(1)
    A = np.concatenate([A, -A.sum(1, keepdims=True)], axis=1)
    # Beyond this, a rounding of c makes the whole facet optimal.
    condition = np.where(tilt > 100 * np.finfo("f4" if single else "f8").eps, 1, np.inf)
    return Truth((c, A, times(A, x) + 20 * np.eye(5)[4]), x, x, condition)


def draw_wedge(rng, count, single):
    """Two nearly opposite constraints meet far away. The other three rows are idle."""
    along = rng.integers(1, 5, (count, 2)).astype(float)
    across, far = along[:, ::-1] * [1, -1], powers(rng, count, single, (4, 18), (16, 46))[:, None]
    A, b = np.zeros((count, 5, 4)), np.tile([0.0, -1, 0, 0, 1], (count, 1))
    A[:, 0, :2], A[:, 1, :2], A[:, 2:4, 2:] = along, -along - across / far, -np.eye(2)
    x = np.c_[far * across / (across**2).sum(1, keepdims=True), np.zeros((count, 2))]
    return Truth((np.c_[across, np.ones((count, 2))], A, b), x, x, 8 * far[:, 0])


def under_parabola(t, c, b):
    """Maximise x subject to y ≥ x², as the cone (y + h, y − h, 2x + a)."""
    A = -np.array([[0, 1], [0, 1], [2, 0]], c.dtype)
    found = sj.conic.solve(None, c, A, b * (1 + t), soc=[3])
    return found, found.x


def draw_parabola_program(rng, count, single):
    """It is unbounded, but along no ray, so there is no certificate either."""
    price, height, shift = rng.integers(1, 20, (3, count)).astype(float)
    return Truth((np.c_[-price, 0 * price], np.c_[height, -height, shift]))


def nearest_on_simplex(t, target):
    """As CVXPY states it: minimise ‖r‖² with r = x − target."""
    eye, zero, row = np.eye(3), np.zeros((3, 3)), np.ones((1, 3))
    A = np.block([[-eye, eye], [0 * row, row], [zero, -eye]]).astype(target.dtype)
    P = np.diag(np.repeat([2, 0], 3)).astype(target.dtype)
    b = jnp.concatenate([target, jnp.eye(4, dtype=target.dtype)[0]])
    found = sj.conic.solve(P, 0 * P[0], A, b, zero=4, nonneg=3)
    return found, found.x[3:]


def draw_far_target(rng, count, single):
    size = decades(rng, *((2, 10) if single else (4, 14)), (count, 1))
    (target,) = as_stored(single, size * rng.uniform(0.2, 1, (count, 3)) * [1, -1, 1])
    lead = np.clip((1 + target[:, 0] - target[:, 2]) / 2, 0, 1)
    return Truth((target,), np.c_[lead, 0 * lead, 1 - lead])


KINDS = {
    "An arm out of reach": Kind(equations, draw_arm),
    "A parabola far away": Kind(equations, draw_parabola),
    "A logarithm from its edge": Kind(equations, draw_logarithm),
    "An expanded cubic": Kind(equations, draw_cubic),
    "A small rate of growth": Kind(equations, draw_growth),
    "A pole": Kind(equations, draw_pole),
    "A catenary": Kind(equations, draw_catenary),
    "Circles that do not meet": Kind(equations, draw_circles),
    "A saturated diode": Kind(equations, draw_diode),
    "A sawtooth": Kind(equations, draw_sawtooth),
    "A grounded Laplacian": Kind(orthant, draw_laplacian),
    "A faint leak": Kind(orthant, draw_faint_leak),
    "A ridge": Kind(orthant, draw_ridge),
    "Huge multipliers": Kind(cones, draw_huge_multiplier),
    "A solution at infinity": Kind(one_cone, draw_asymptote),
    "A flat objective": Kind(linear_program, draw_flat_objective),
    "A thin wedge": Kind(linear_program, draw_wedge),
    "An unbounded parabola": Kind(under_parabola, draw_parabola_program),
    "A far target": Kind(nearest_on_simplex, draw_far_target),
}


class Judged(NamedTuple):
    """What became of each member. The last four are the ways to break the contract."""

    status: np.ndarray
    steps: np.ndarray
    unique: np.ndarray
    right: np.ndarray
    untrue: np.ndarray  # SOLVED without a solution, or a certificate with one
    inaccurate: np.ndarray
    silent: np.ndarray  # x is off, and `x_error` is a hundred times too small
    wrong_slope: np.ndarray

    @property
    def false(self):
        return self.untrue | self.inaccurate | self.silent | self.wrong_slope


def judge(kind, precision, count, seed=0):
    truth = kind.draw(np.random.default_rng(seed), count, precision == "float32")
    data = tuple(part.astype(precision) for part in truth.data)
    x, slope, found = jax.device_get(runner(kind.solve)(data))
    solved, never = found.success, np.zeros(count, bool)
    if truth.x is None:
        return Judged(found.status, found.steps, found.unique, ~solved, solved, never, never, never)

    def off(got, expected):
        return np.abs(got - expected).max(1) / np.abs(expected).max(1)

    (promise, slope_promise), error = STANDARD[precision], off(x, truth.x)
    # Pivoted LU leaves a backward error of about a fifth of a rounding, and ten times that will do.
    attainable = 2 * np.finfo(precision).eps * truth.condition
    inaccurate = solved & (error > np.maximum(promise, attainable))
    silent = solved & found.unique & (error > promise) & (found.x_error < error / 100)
    vouched = solved & found.unique & ~found.degenerate
    wrong = never if truth.slope is None else vouched & (off(slope, truth.slope) > slope_promise)
    denied = np.isin(found.status, [sj.Status.INFEASIBLE, sj.Status.UNBOUNDED])
    right = solved & ~(inaccurate | silent | wrong)
    return Judged(found.status, found.steps, found.unique, right, denied, inaccurate, silent, wrong)


def outcomes(count, seed=0):
    for precision in STANDARD:
        for name, kind in KINDS.items():
            yield name, precision, judge(kind, precision, count, seed)
