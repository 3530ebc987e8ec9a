"""Families whose answer is hidden by scale, with their solutions and derivatives from NumPy.

A family is `solve(t, *member)`, which returns a result and the entries of x to watch, and
`draw(rng, count, single)`. That gives the members, the right entries and their slopes at t = 0.
With `single`, the scales are those that float32 can resolve.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import families
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import sppa_jax as sj


class Kind(NamedTuple):
    solve: Callable
    draw: Callable
    precisions: tuple = ("float64", "float32")


def decades(rng, low, high, size):
    return 10 ** rng.uniform(low, high, size)


def as_stored(single, *arrays):
    """The data as the solver will see them, so that the reference solves the same problem."""
    return tuple(np.asarray(a, "f4" if single else "f8").astype(float) for a in arrays)


def bisect(rising, low, high):
    for _ in range(200):
        middle = (low + high) / 2
        low, high = np.where(rising(middle) < 0, (middle, high), (low, middle))
    return low


def slope_of(f, step=1e-6):
    return (f(step) - f(-step)) / (2 * step)


def saturating(t, shift, level, huge):
    found = sj.solve(
        lambda x: jnp.stack([jnp.tanh(x[0] - shift) - level - t, x[1] - huge]), sj.Cone(nonneg=2)
    )
    return found, found.x[:1]


def draw_saturating(rng, count, single, levels=(-0.7, 0.9)):
    huge = decades(rng, *((2, 6) if single else (4, 14)), count)
    shift, level, huge = as_stored(
        single, rng.uniform(1, 3, count), rng.uniform(*levels, count), huge
    )
    with np.errstate(invalid="ignore"):
        return (
            (shift, level, huge),
            (shift + np.arctanh(level))[:, None],
            1 / (1 - level**2)[:, None],
        )


RING = np.array([(i, (i + turn) % 4) for turn in (1, 3) for i in range(4)]).T


def wardrop(xp, x, capacity, free_time, trips):
    """Link flows, flows by destination and travel times on a ring road of four nodes."""
    total, flow, time = x[:8], x[8:40].reshape(8, 4), x[40:].reshape(4, 4)
    incidence = (np.eye(4)[RING[0]] - np.eye(4)[RING[1]]).T.astype(x.dtype)
    delay = free_time * (1 + 0.15 * (total / capacity) ** 4)
    parts = (
        total - flow.sum(1),
        delay[:, None] + time[RING[1]] - time[RING[0]],
        incidence @ flow - trips,
    )
    return xp.concatenate([part.ravel() for part in parts])


ROAD_BOUNDS = (
    np.r_[np.full(8, -np.inf), np.zeros(48)],
    np.where(np.r_[np.zeros(8), np.eye(4)[RING[0]].ravel(), np.eye(4).ravel()], 0, np.inf),
)


def roads(t, capacity, free_time, trips, **options):
    found = sj.solve(
        lambda x: wardrop(jnp, x, capacity, free_time, trips), sj.Box(*ROAD_BOUNDS), **options
    )
    return found, found.x[:8]


def draw_roads(rng, count, single):
    """Each pair of nodes has two routes. Sweeps over the pairs equalise their times."""
    capacity, free_time = rng.uniform(0.5, 1.5, (count, 8)), rng.uniform(1, 5, (count, 8))
    trips = rng.uniform(0.1, 1, (count, 4, 4)) * (1 - np.eye(4))
    pairs = [(i, j) for i in range(4) for j in range(4) if i != j]
    forward = np.array([[(k - i) % 4 < (j - i) % 4 for k in range(4)] for i, j in pairs])
    backward = np.array([[(i - k) % 4 < (i - j) % 4 for k in range(4)] for i, j in pairs])
    switch = np.hstack([forward, -1.0 * backward])
    demand = np.stack([trips[:, i, j] for i, j in pairs], axis=1)
    share, total = np.zeros_like(demand), demand @ np.hstack([0 * forward, backward])
    for _ in range(3000):
        for k, route in enumerate(switch):
            excess = (free_time * (1 + 0.15 * (total / capacity) ** 4)) @ route
            curvature = (0.6 * free_time * total**3 / capacity**4) @ np.abs(route)
            new = np.clip(share[:, k] - excess / curvature, 0, demand[:, k])
            total, share[:, k] = total + np.outer(new - share[:, k], route), new
    return (capacity, free_time, trips), total, None


def economy(t, sigma, labour, tax, money):
    """Two sectors with CES costs, and the rent fixed at 1. The wage is watched."""

    def F(v):
        outputs, prices, wage, rent, income = v[:2], v[2:4], v[4], v[5], v[6] / money
        shares, supply = jnp.array([0.25, 0.75], v.dtype), labour * (1 + t)
        costs = (shares * wage ** (1 - sigma) + (1 - shares) * rent ** (1 - sigma)) ** (
            1 / (1 - sigma)
        )
        markets = [
            supply - jnp.sum(outputs * shares * (costs / wage) ** sigma),
            1 - jnp.sum(outputs * (1 - shares) * (costs / rent) ** sigma),
            income - wage * supply - rent - tax * costs[0] * outputs[0],
        ]
        profits = costs.at[0].multiply(1 + tax) - prices
        return money * jnp.concatenate([profits, outputs - income / 2 / prices, jnp.stack(markets)])

    fixed = np.arange(7) == 5
    box = sj.Box(1.0 * fixed, np.where(fixed, 1, np.inf))
    found = sj.solve(F, box, jnp.ones(7, money.dtype).at[6].set(2 * money))
    return found, found.x[4:5]


def draw_economy(rng, count, single):
    sigma = np.where(
        rng.random(count) < 0.6,
        rng.uniform(0.5 if single else 0.15, 0.8, count),
        rng.uniform(1.3, 3, count),
    )
    data = (
        sigma,
        decades(rng, -0.85, 0.85, count),
        rng.uniform(0, 0.5, count),
        decades(rng, 0, 4, count),
    )
    sigma, labour, tax, money = as_stored(single, *data)

    def wage(t):
        def excess(log_wage):
            w = np.exp((1 - sigma) * log_wage)
            x, y = 1 / (0.25 * w + 0.75) / (1 + tax), 1 / (0.75 * w + 0.25)
            return sigma * log_wage - np.log((x + 3 * y) / (3 * x + y) / (labour * (1 + t)))

        return np.exp(bisect(excess, np.full(count, -35.0), np.full(count, 35.0)))[:, None]

    return (sigma, labour, tax, money), wage(0), slope_of(wage)


def in_one_cone(t, M, q, dq):
    found = sj.solve(sj.Affine(M, q + t * dq), sj.Cone([len(q)]))
    return found, found.x


def draw_stiff_rows(rng, count, single, n=3):
    """The solution is inside the cone, and each row has a scale of its own. Half are diagonal."""
    G = np.eye(n) + 0.2 * rng.uniform(-1, 1, (count, n, n)) * rng.integers(0, 2, (count, 1, 1))
    rows = decades(rng, *((-3, 3) if single else (-6, 6)), (count, n))
    rows[::2] = np.where(rows[::2] == rows[::2].min(1, keepdims=True), rows[::2], 1)
    M, x = (
        rows[:, :, None] * np.where(np.arange(count)[:, None, None] % 2, np.eye(n), G),
        rng.uniform(-1, 1, (count, n)),
    )
    x[:, 0] = 3
    M, q = as_stored(single, M, -np.einsum("bij,bj->bi", M, x))
    solved = np.linalg.solve(M / rows[:, :, None], np.stack([-q / rows, -np.ones_like(q)], axis=2))
    return (M, q, rows), solved[..., 0], solved[..., 1]


def draw_stiff_edge(rng, count, single, n=3):
    """A diagonal M with one stiff row, and the solution on the cone's boundary."""
    tail, stiff = rng.uniform(0.3, 1, (count, n - 1)), decades(rng, 0, 5 if single else 10, count)
    x = np.c_[np.linalg.norm(tail, axis=1), tail]
    diagonal = np.where(np.arange(n) == rng.integers(0, n, (count, 1)), stiff[:, None], 1)
    sign = np.r_[1, -np.ones(n - 1)]
    diagonal, q = as_stored(
        single, diagonal, rng.uniform(0.2, 0.6, (count, 1)) * sign * x - diagonal * x
    )

    def solution(t):
        # (M − λ·sign) x = −q, with the λ that puts x on the boundary.
        def at(lam):
            return -(q + t * diagonal) / (diagonal - lam[:, None] * sign)

        return at(
            bisect(lambda lam: at(lam) ** 2 @ sign, np.zeros(count), np.minimum(diagonal[:, 0], 50))
        )

    return (diagonal[:, :, None] * np.eye(n), q, diagonal), solution(0), slope_of(solution, 1e-5)


def far_disc(t, centre, point):
    A = jnp.eye(3, 2, -1, centre.dtype)
    b = jnp.concatenate([jnp.ones(1, centre.dtype), -centre])
    found = sj.conic.solve(A[1:], -point.at[0].add(t), -A, b, soc=[3])
    return found, found.x - centre


def draw_far_disc(rng, count, single):
    centre = decades(rng, *((0, 2.5) if single else (2, 9)), (count, 1)) * rng.choice(
        [-1, 1], (count, 2)
    )
    centre, point = as_stored(single, centre, centre + rng.uniform(1, 4, (count, 2)))
    away = point - centre
    length = np.linalg.norm(away, axis=1, keepdims=True)
    unit = away / length
    return (centre, point), unit, (np.eye(2)[0] - unit[:, :1] * unit) / length


def plants(t, build, run, output, demand):
    """The conditions of a linear program: three plants of at most 100 units meet a demand."""
    units, made, bought, price, scarcity = np.arange(15).reshape(5, 3)
    links = np.zeros((16, 16))
    links[made, price] = links[made, scarcity] = links[bought, 15] = -1
    links[bought, price] = 1
    M = jnp.asarray(links, build.dtype).at[units, scarcity].set(output)
    q = jnp.concatenate([build, run, jnp.zeros(9, build.dtype), -demand[None] * (1 + t)])
    lower, upper = np.zeros(16), np.full(16, np.inf)
    lower[12:], upper[units], upper[scarcity] = -np.inf, 100, 0
    found = sj.solve(sj.Affine(M - M.T, q), sj.Box(lower, upper))
    return found, found.x[:3]


def draw_plants(rng, count, single):
    build, output = rng.uniform(3, 12, (count, 3)), rng.uniform(40, 90, (count, 3))
    run, demand = (
        rng.uniform(0.003, 0.02, (count, 3)),
        rng.uniform(0.1, 0.9, count) * 100 * output.sum(1),
    )
    build, run, output, demand = as_stored(single, build, run, output, demand)
    cost = build / output + run
    before = np.einsum("bij,bj->bi", cost[:, None, :] < cost[:, :, None], 100 * output)

    def built(t):
        return np.clip((demand[:, None] * (1 + t) - before) / output, 0, 100)

    return (build, run, output, demand), built(0), slope_of(built)


def equations(t, A, b):
    found = sj.conic.solve(jnp.eye(2, dtype=A.dtype), 0 * b, A, b * (1 + t), zero=2)
    return found, found.x


def draw_parallel(rng, count, single):
    """Least norm under two invertible equations that are nearly parallel, and exact in binary."""
    row, x = rng.integers(1, 8, (2, count, 2)).astype(float)
    A = np.stack([row, rng.integers(2, 5, (count, 1)) * row], axis=1)
    A[:, 1, 1] += 2.0 ** -rng.integers(*((1, 6) if single else (8, 23)), count)
    return (A, np.einsum("bij,bj->bi", A, x)), x, x


def draw_distant(rng, count, single):
    small = 2.0 ** -rng.integers(*((6, 16) if single else (14, 34)), count)
    A = np.zeros((count, 2, 2))
    A[:, 0, 0], A[:, 1, 0], A[:, 1, 1] = 1, 2, small
    x = np.c_[np.ones(count), rng.integers(1, 5, count) / small]
    return (A, np.einsum("bij,bj->bi", A, x)), x, x


def pricing(t, cost, appeal, sensitivity):
    """Three firms set prices under logit demand, from a start outside the bounds."""

    def F(price):
        pull = jnp.exp(appeal + t - sensitivity * price)
        share = pull / (1 + pull.sum())
        return -share * (1 - (price - cost) * sensitivity * (1 - share))

    found = sj.solve(F, sj.Box(cost, jnp.inf), jnp.zeros_like(cost))
    return found, found.x


def draw_pricing(rng, count, single):
    data = (
        rng.uniform(0.1, 0.4, (count, 3)),
        rng.uniform(0, 4, (count, 3)),
        rng.uniform(3, 20, count),
    )
    cost, appeal, sensitivity = as_stored(single, *data)

    def prices(t):
        price = cost
        for _ in range(2000):
            pull = np.exp(appeal + t - sensitivity[:, None] * price)
            markup = 1 / sensitivity[:, None] / (1 - pull / (1 + pull.sum(1, keepdims=True)))
            price = 0.8 * price + 0.2 * (cost + markup)
        return price

    return (cost, appeal, sensitivity), prices(0), slope_of(prices)


def high_power(t, level, start):
    found = sj.solve(
        lambda x: jnp.stack([x[0] ** 7 - level * (1 + t), x[1] - 1]), sj.Cone(nonneg=2), start
    )
    return found, found.x


def draw_high_power(rng, count, single):
    level, start = as_stored(
        single, decades(rng, -1.6, 0, count) ** 7, rng.uniform(15, 25, (count, 2))
    )
    root = level ** (1 / 7)
    return (level, start), np.c_[root, np.ones(count)], np.c_[root / 7, np.zeros(count)]


def simplex(t, cost):
    n, eye = len(cost), jnp.eye(len(cost), dtype=cost.dtype)
    A, b = jnp.vstack([jnp.ones_like(cost), -eye]), jnp.eye(n + 1, dtype=cost.dtype)[0]
    found = sj.conic.solve(eye, cost + t * jnp.arange(n, dtype=cost.dtype), A, b, zero=1, nonneg=n)
    return found, found.x


def draw_simplex(rng, count, single, n=6):
    offset = decades(rng, *((0, 3) if single else (2, 9)), (count, 1))
    (cost,) = as_stored(single, offset + rng.uniform(0, 1, (count, n)))

    def nearest(t):
        score = offset - cost - t * np.arange(n)
        cut = ((np.cumsum(-np.sort(-score), axis=1) - 1) / np.arange(1, n + 1)).max(1)
        return np.maximum(score - cut[:, None], 0)

    return (cost,), nearest(0), slope_of(nearest, 1e-8)


def denoise(t, signal, radius):
    eye, blank = jnp.eye(3, dtype=signal.dtype), jnp.zeros((1, 6), signal.dtype)
    A = jnp.block([[eye, -eye], [-eye, -eye], [blank], [eye, 0 * eye]])
    b = jnp.concatenate([blank[0], radius[None] + t, signal])
    found = sj.conic.solve(
        None, jnp.repeat(jnp.arange(2, dtype=b.dtype), 3), A, b, nonneg=6, soc=[4]
    )
    return found, found.x[:3]


def draw_denoise(rng, count, single):
    """The least 1-norm within a small radius is a soft threshold."""
    signal = rng.uniform(1, 3, (count, 3)) * rng.choice([-1, 1], (count, 3)) * [1, 1, 0]
    signal, radius = as_stored(single, signal, decades(rng, -3 if single else -7, -1, count))
    slope = -np.sign(signal) / 2**0.5
    return (signal, radius), signal + radius[:, None] * slope, slope


def portfolio(t, mean, root, held):
    """The weights of greatest return, less a cost of trading, under a limit on risk."""
    n, dtype = len(mean), mean.dtype
    eye, blank, ones = np.eye(n), np.zeros((n, n)), np.ones((1, n))
    fixed = np.block(
        [[ones, 0 * ones], [-eye, blank], [eye, -eye], [-eye, -eye], [0 * ones, 0 * ones]]
    )
    A = jnp.vstack([fixed.astype(dtype), jnp.pad(-root.T, [(0, 0), (0, n)])])
    b = jnp.concatenate(
        [jnp.eye(n + 1, dtype=dtype)[0], held, -held, 0.007 * jnp.eye(n + 1, dtype=dtype)[0]]
    )
    c = jnp.concatenate(
        [-mean * (1 + t * jnp.cos(jnp.arange(n, dtype=dtype))), jnp.full_like(mean, 5e-4)]
    )
    found = sj.conic.solve(None, c, A, b, zero=1, nonneg=3 * n, soc=[n + 1])
    return found, found.x[:n]


def draw_portfolios(rng, count, single, n=20):
    """There is no closed form, so float64 is the reference for float32."""
    root = rng.normal(0, 3e-3, (count, n, n)) + 1e-2 * np.eye(n)
    data = as_stored(
        single, rng.uniform(1e-3, 1e-2, (count, n)), root, rng.dirichlet(np.ones(n), count)
    )
    x, slope, found = jax.device_get(runner(portfolio)(data))
    assert found.success.all()
    return data, x, slope


def rectangles(t, A, b, move):
    found = sj.conic.solve(None, jnp.eye(3, dtype=b.dtype)[2], A, b + t * move, nonneg=8)
    return found, found.x[2:]


def draw_rectangles(rng, count, single):
    """The factor by which two rectangles far from the origin must grow to touch, by HiGHS."""
    sides, members, answers = np.r_[np.eye(2), -np.eye(2)], [], []
    for angle in rng.uniform(0.2, 1.3, count):
        turned = sides @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        centre, halves = decades(rng, 0, 2.3 if single else 6, 2), rng.uniform(0.2, 1, (2, 2))
        offset = rng.uniform(1, 3, 2) * rng.choice([-1, 1], 2)
        A = np.c_[np.r_[sides, turned], -np.tile(halves, 2).ravel()]
        A, b = as_stored(single, A, np.r_[sides @ centre, turned @ (centre + offset)])
        members.append((A, b, np.r_[np.zeros(4), turned[:, 0]]))
        peer = linprog([0, 0, 1], A, b - A[:, :2] @ centre, bounds=(None, None))
        answers.append((peer.fun, peer.ineqlin.marginals @ members[-1][2]))
    return tuple(map(np.array, zip(*members, strict=True))), *np.array(answers).T[..., None]


def entropy(t, gain):
    def F(v):
        return jnp.concatenate(
            [v[1:].sum(keepdims=True) - 1, jnp.log(v[1:]) - gain.at[0].add(t) - v[0]]
        )

    start = jnp.full(len(gain) + 1, 1 / len(gain), gain.dtype)
    found = sj.solve(F, sj.Cone(free=1, nonneg=len(gain)), start)
    return found, found.x[1:]


def draw_entropy(rng, count, single):
    (gain,) = as_stored(single, 10 * rng.normal(size=(count, 10)))
    x = np.exp(gain) / np.exp(gain).sum(1, keepdims=True)
    return (gain,), x, x * (np.eye(10)[0] - x[:, :1])


def hidden(t, M, q, dq, shift, columns):
    """A problem on a box, behind scales and a shift, with a huge neighbour as its last variable."""
    found = sj.solve(sj.Affine(M, q + t * dq), sj.Box(shift, jnp.inf))
    return found, ((found.x - shift) * columns)[:-1]


def draw_hidden(rng, count, single, n=8):
    G = families.gram(rng, count, n, n) + families.skew(rng, count, n) + np.eye(n)
    free = rng.random((count, n)) < 0.6
    x, y = rng.uniform(0.3, 1, (2, count, n)) * np.stack([free, ~free])
    G[:, -1, :-1] = G[:, :-1, -1] = 0
    x[:, -1], y[:, -1] = decades(rng, 0, 6 if single else 12, count), 0
    rows, columns = 2.0 ** rng.integers(*((-10, 10) if single else (-20, 20)), (2, count, n))
    shift = np.round(decades(rng, 0, 2 if single else 6, (count, 1))) * rng.integers(
        -1, 2, (count, n)
    )
    (G,) = as_stored(single, G)
    q = y - np.einsum("bij,bj->bi", G, x + shift)
    reduced = np.where(free[:, :, None] & free[:, None, :], G, np.eye(n))
    slope = -np.linalg.solve(reduced, 1.0 * free[..., None])[..., 0]
    data = rows[:, :, None] * G * columns[:, None, :], rows * q, rows, shift / columns, columns
    return data, x[:, :-1], slope[:, :-1]


def standard_form(t, A, b, c):
    rows = jnp.vstack([A, -jnp.eye(len(c), dtype=c.dtype)])
    right = jnp.concatenate([b, jnp.zeros_like(c)])
    found = sj.conic.solve(None, c, rows, right, zero=len(b), nonneg=len(c))
    return found, found.objective[None]


def draw_degenerate(rng, count, single, m=12, n=30):
    """Too few positive entries for a basis, too many without a reduced cost, and a redundant row.

    The data are small integers times powers of two, so the planted value is exact in any dtype.
    """
    A = rng.integers(-9, 10, (count, m, n)) * (rng.random((count, m, n)) < 0.3)
    A[:, 0], A[:, -1] = 1, A[:, 1] - A[:, 2]
    x = rng.integers(1, 10, (count, n)) * (np.arange(n) < m // 2)
    reduced = rng.integers(1, 10, (count, n)) * (np.arange(n) >= m + 3)
    y, reach = rng.integers(-9, 10, (count, m)), 4 if single else 12
    y[:, 0] += 200  # so that the value is not a difference of its terms
    b, c = np.einsum("bij,bj->bi", A, x), np.einsum("bij,bi->bj", A, y) + reduced
    rows, columns = (2.0 ** rng.integers(-reach, reach, (count, k)) for k in (m, n))
    data = rows[:, :, None] * A * columns[:, None, :], rows * b, columns * c
    return data, np.sum(c * x, axis=1, keepdims=True, dtype=float), None


KINDS = {
    "Beside a huge neighbour": Kind(saturating, draw_saturating),
    "The same, with no solution": Kind(
        saturating, lambda *given: draw_saturating(*given, (1.1, 3))
    ),
    "Road networks": Kind(roads, draw_roads, ("float64",)),
    "Economies": Kind(economy, draw_economy),
    "Stiff rows inside a cone": Kind(in_one_cone, draw_stiff_rows),
    "A stiff row on its boundary": Kind(in_one_cone, draw_stiff_edge),
    "A disc far from the origin": Kind(far_disc, draw_far_disc),
    "A linear program's conditions": Kind(plants, draw_plants),
    "Degenerate linear programs": Kind(standard_form, draw_degenerate),
    "Nearly parallel equations": Kind(equations, draw_parallel),
    "A solution far beyond the data": Kind(equations, draw_distant),
    "Logit prices": Kind(pricing, draw_pricing),
    "A seventh power": Kind(high_power, draw_high_power),
    "A simplex with offset costs": Kind(simplex, draw_simplex),
    "Denoising in a small ball": Kind(denoise, draw_denoise),
    "Portfolios": Kind(portfolio, draw_portfolios, ("float32",)),
    "Rectangles far from the origin": Kind(rectangles, draw_rectangles),
    "Entropy on a simplex": Kind(entropy, draw_entropy),
    "Scales, a shift and a neighbour": Kind(hidden, draw_hidden),
}

# The most by which a success may be off, and its derivative, beside the largest watched entry.
STANDARD = {"float64": (1e-4, 1e-3), "float32": (1e-2, 5e-2)}


class Judged(NamedTuple):
    """What became of each member."""

    status: np.ndarray
    steps: np.ndarray
    right: np.ndarray  # solved with the right x and slope, or not solved where there is no solution
    false: np.ndarray  # a success or a certificate that is not true
    error: np.ndarray
    slope_error: np.ndarray
    x_error: np.ndarray


@functools.cache
def runner(solve):
    def member(data):
        def watched(t):
            found, x = solve(t, *data)
            return x, found

        zero = jnp.zeros((), data[0].dtype)
        return jax.jvp(watched, (zero,), (zero + 1,), has_aux=True)

    return jax.jit(lambda data: sj.map_batch(member, data))


def judge(kind, precision, count, seed=0):
    data, x, slope = kind.draw(np.random.default_rng(seed), count, precision == "float32")
    run = runner(kind.solve)
    got, got_slope, found = jax.device_get(run(tuple(part.astype(precision) for part in data)))
    solvable, size = np.isfinite(x).all(1), np.abs(x).max(1)
    size = np.where(size == 0, 1, size)
    error = np.abs(got - x).max(1) / size
    slope_error = np.zeros(count)
    if slope is not None:
        steepest = np.maximum(np.abs(slope).max(1), 1e-3 * size)
        slope_error = np.where(found.degenerate, 0, np.abs(got_slope - slope).max(1) / steepest)
    true = (error <= STANDARD[precision][0]) & (slope_error <= STANDARD[precision][1])
    denied = np.isin(found.status, [sj.Status.INFEASIBLE, sj.Status.UNBOUNDED]) & solvable
    right = np.where(solvable, found.success & true, ~found.success)
    false = (found.success & ~true) | denied
    return Judged(found.status, found.steps, right, false, error, slope_error, found.x_error)


def outcomes(count, seed=0):
    for name, kind in KINDS.items():
        for precision in kind.precisions:
            yield name, precision, judge(kind, precision, count, seed)
