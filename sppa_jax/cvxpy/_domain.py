"""Moving a solution by its rounding error, to where CVXPY can evaluate the objective.

CVXPY writes roots, powers, quotients and logarithms with cones, such as uv ≥ w², that have two
positive entries u and v. It then reports the objective's own value at x. A solution may rest on an
edge of such a cone, with v = 0 or −1e-17, where that value is NaN or infinite.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ._standard_form import StandardForm

_EPS = float(np.finfo(float).eps)
_MARGIN = 16 * _EPS  # of a row's terms, since CVXPY sums them in another order
_LEAST = 1e-100  # positive, with a finite square and reciprocal, and a root that does not show
_SWEEPS = 100  # rows that share variables take a few each, and rows that conflict take all


def into_domain(form: StandardForm, x: np.ndarray) -> np.ndarray:
    """x, or if it is on an edge, a point beside it where every u and v is positive.

    The inequalities then hold exactly too, as far as they allow that, since they may bound u or v.
    """
    sizes = np.array(form.soc, int)
    starts = form.zero + form.nonneg + np.cumsum(sizes) - sizes
    used = (sizes > 2) & np.isfinite(form.b[starts])
    triples = len(form.b) - 3 * np.arange(form.exp + len(form.power), 0, -1)
    triples[: form.exp] += 1  # the first of the two entries
    if not (used.any() or len(triples)):
        return x
    heads, A, b = starts[used], sp.csr_array(form.A), form.b
    rest = np.arange(len(b)) < form.zero + form.nonneg + sum(form.soc)
    rest[heads] = rest[heads + 1] = False
    linear = form.zero + np.flatnonzero(np.isfinite(b[form.zero : form.zero + form.nonneg]))
    plain, pairs = np.concatenate([triples, triples + 1, linear]), slice(2 * len(heads))
    # The rows h − Gx are u and v of the second-order cones, of the others, and the inequalities.
    G: Any = sp.csr_array(sp.vstack([A[heads] + A[heads + 1], A[heads] - A[heads + 1], A[plain]]))
    h = np.concatenate([b[heads] + b[heads + 1], b[heads] - b[heads + 1], b[plain]])
    edges, magnitudes, signs = np.arange(len(h)) < len(h) - len(linear), abs(G), G.sign()
    movable = magnitudes.sum(axis=1) > 0

    def shortfall(x: np.ndarray) -> np.ndarray:
        """How far to raise each row that is below its least value: to twice that."""
        value = h - G @ x
        squares = np.add.reduceat(np.where(rest, b - A @ x, 0) ** 2, starts)[used]
        other = np.maximum(value[pairs].reshape(2, -1)[::-1], np.sqrt(squares) + _LEAST)
        least = _MARGIN * (magnitudes @ np.abs(x) + np.abs(h))
        # A quotient w²/v must stay near its bound u, also where all three are noise.
        least[pairs] = np.maximum(least[pairs], (squares / other / 2).ravel())
        least[edges] += _LEAST
        return np.where(movable & (value < least), 2 * least - value, 0)

    # Some powers leave the sign of their argument to a row such as x ≥ 0.
    positive = (h == 0) & ((signs > 0).sum(axis=1) == 0)
    if not shortfall(x)[edges | positive].any():
        return x
    # Where rows conflict, as x ≥ 0 and x ≤ 0 do, the signs of variables and then the edges win.
    for wanted in (np.ones_like(edges), edges | positive, edges):
        for _ in range(_SWEEPS):
            if not (short := wanted * shortfall(x)).any():
                return x
            # A row asks the same relative change of all its variables, and each takes the mean.
            size = np.abs(x) + _EPS * (np.abs(x).max() or 1)
            change = short / np.where(movable, magnitudes @ size, 1)
            x = x - size * (change @ signs) / np.maximum((short > 0) @ abs(signs), 1)
    return x
