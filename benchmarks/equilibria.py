"""Models as their users would write them, with named parts and no Jacobian.

Each F takes `xp`, NumPy or jax.numpy, so that NumPy can judge an answer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sppa_jax as sj

FREE, POSITIVE = sj.Box(-np.inf, np.inf), sj.Box(0.0, np.inf)


class Model(NamedTuple):
    F: Callable  # (xp, x, *args)
    boxes: Any
    x0: Any
    args: tuple = ()

    def solve(self, **options):
        return sj.solve(partial(self.F, jnp), self.boxes, self.x0, args=self.args, **options)

    def residual(self, x):
        """The largest entry of x − clip(x − F(x))."""
        x = jax.tree.map(np.asarray, x)

        def error(x, y, box):
            return np.abs(np.clip(y, x - np.asarray(box.upper), x - np.asarray(box.lower))).max()

        return max(jax.tree.leaves(jax.tree.map(error, x, self.F(np, x, *self.args), self.boxes)))


def roads(tail, head, capacity, free_time, trips):
    """Wardrop's equilibrium in node-arc form, with a flow on each link for each destination."""
    nodes, links = np.eye(len(trips)), len(tail)
    leaving = (nodes[tail] - nodes[head]).T

    def F(xp, x, capacity, free_time, trips):
        travel = free_time * (1 + 0.15 * (x["volume"] / capacity) ** 4)
        return {
            "volume": x["volume"] - x["flow"].sum(axis=1),
            "flow": travel[:, None] + x["time"][head] - x["time"][tail],
            "time": leaving @ x["flow"] - trips,
        }

    # Nobody leaves their destination, or takes time to get there from there.
    boxes = {
        "volume": FREE,
        "flow": sj.Box(0.0, np.where(nodes[tail], 0, np.inf)),
        "time": sj.Box(0.0, np.where(nodes, 0, np.inf)),
    }
    x0 = {"volume": np.zeros(links), "flow": 0 * nodes[tail], "time": 0 * nodes}
    return Model(F, boxes, x0, (capacity, free_time, trips))


def road_grid(rng, rows, columns):
    """Two-way streets in any unit of flow, half to five times full, with some pairs untravelled."""
    number = np.arange(rows * columns).reshape(rows, columns)
    ends = np.r_[number[:, :-1].ravel(), number[:-1].ravel()]
    others = np.r_[number[:, 1:].ravel(), number[1:].ravel()]
    links, n, unit = 2 * len(ends), number.size, 10 ** rng.uniform(-1, 4)
    trips = rng.random((n, n)) * (rng.random((n, n)) < 0.9) * (1 - np.eye(n))
    trips *= unit * 10 ** rng.uniform(-0.3, 0.7) * 4 / n
    capacity, free_time = unit * rng.uniform(0.5, 2, links), rng.uniform(1, 10, links)
    return roads(np.r_[ends, others], np.r_[others, ends], capacity, free_time, trips)


def sioux_falls(folder, unit=1.0):
    """The network of LeBlanc, Morlok and Pierskalla (1975), and its best known link volumes."""
    links, trips, volumes = (
        np.loadtxt(folder / "traffic" / f"sioux_falls_{part}.txt")
        for part in ("links", "trips", "flows")
    )
    tail, head = links.T[:2].astype(int) - 1
    return roads(tail, head, links[:, 2] / unit, links[:, 3], trips / unit), volumes / unit


def bearing(cells=100):
    """Kostreva's (1984) lubricated line contact on [−3, 2]. With 100 cells the offset is 1.1483."""
    width, nodes = 5 / cells, np.arange(cells + 1)
    weights = np.r_[0.5, np.ones(cells - 1), 0.5]
    distance = width * (nodes[None, :] - nodes[:, None] - 0.5)
    kernel = weights[None, :] * distance * np.log(np.abs(distance)) / np.pi

    def F(xp, x, viscosity, speed):
        p = xp.pad(x["pressure"], (1, 1))  # from the inlet to one node past the outlet
        slope = p[1:] - xp.pad(p[:-2], (1, 0))
        film = (width * (nodes + 0.5) - 3) ** 2 + 1 + x["offset"] + kernel @ slope
        squeezed = film**3 * xp.diff(p) / width / xp.exp(viscosity * (p[:-1] + p[1:]) / 2)
        load = 2 / np.pi * width * weights @ p[:-1]
        return {"offset": 1 - load, "pressure": xp.diff(speed * film - squeezed) / width}

    hat = np.maximum(1 - np.abs(width * nodes[1:] / 2 - 1), 0)
    boxes, x0 = {"offset": FREE, "pressure": POSITIVE}, {"offset": 1.6, "pressure": hat}
    return Model(F, boxes, x0, (2.832, 6.057))


def membrane(side):
    """Bratu's equation −Δu = λ·exp(u) on the unit square, under a ceiling that it touches."""

    def F(xp, u, heat):
        edged = xp.pad(u, 1)
        bending = xp.diff(edged, 2, axis=0)[:, 1:-1] + xp.diff(edged, 2, axis=1)[1:-1]
        return -bending - heat * xp.exp(u) / (side + 1) ** 2

    return Model(F, sj.Box(0.0, 0.6), np.zeros((side, side)), (6.0,))


def oscillators(count=10, periods=200):
    """Pontryagin's conditions for bringing a ring of Van der Pol oscillators to rest in time 10."""
    h = 10 / periods

    def F(xp, x, coupling):
        def before(states, first):
            return xp.concatenate([first[None], states[:-1]])

        def after(values):
            return xp.pad(values[1:], ((0, 1), (0, 0)))

        v, p = before(x["v"], np.zeros(count)), before(x["p"], np.linspace(0.5, 1, count))
        force = (1 - p**2) * v - p + x["u"] + coupling * (xp.roll(p, 1, axis=1) - p)
        a, b = x["v*"], x["p*"]  # the costates
        pull = coupling * (xp.roll(a, -1, axis=1) - a) - (1 + 2 * p * v) * a
        return {
            "v": 2 * h * x["v"] - a + after(a + h * ((1 - p**2) * a + b)),
            "p": 2 * h * x["p"] - b + after(b + h * pull),
            "u": h * (2 * x["u"] + a),
            "v*": x["v"] - v - h * force,
            "p*": x["p"] - p - h * v,
        }

    boxes = dict.fromkeys(["v", "p", "v*", "p*"], FREE) | {"u": sj.Box(-0.75, 1.0)}
    return Model(F, boxes, dict.fromkeys(boxes, np.zeros((periods, count))), (0.2,))


def brands(rng, firms=12, buyers=25):
    """Bertrand prices under mixed logit demand. F fades to 0 as prices rise."""
    cost, appeal = rng.uniform(0.1, 0.4, firms), rng.uniform(2, 9, (buyers, firms))
    sensitivity = rng.uniform(3, 20, (buyers, 1))

    def F(xp, price, cost):
        odds = xp.exp(appeal - sensitivity * price[None])
        shares = odds / (1 + odds.sum(axis=1, keepdims=True))
        return (shares * (sensitivity * (price - cost)[None] * (1 - shares) - 1)).mean(axis=0)

    return Model(F, sj.Box(cost, np.inf), cost + 0.01, (cost,))


def mine(periods=120):
    """Hotelling's mine. Its rent grows with interest, and so spans many orders of magnitude."""

    def F(xp, x, interest, stock):
        earlier = xp.concatenate([stock * np.ones(1), x["left"][:-1]])
        later = xp.pad(x["rent"][1:], (0, 1))
        return {
            "sold": x["rent"] + x["sold"] / 5 - 40,
            "rent": earlier - x["sold"] - x["left"],
            "left": x["rent"] - later / (1 + interest),
        }

    boxes = dict.fromkeys(["sold", "rent", "left"], POSITIVE)
    return Model(F, boxes, dict.fromkeys(boxes, np.zeros(periods)), (0.15, 20_000.0))
