"""Contact problems that the tests share."""

import numpy as np
from contact_tools import condensed

FRAME = np.eye(3)[[2, 0, 1]]  # the normal of the floor, then its tangents


def mixed(seed, free=2, nonneg=3, count=4, dim=6, freedoms=None):
    """M, H, f, w, friction and compliance with every kind of row, and NaN in the unused slots.

    The first freedom opens every limit and contact and moves no other row, so a solution exists.
    """
    rng, singles = np.random.default_rng(seed), free + nonneg
    n = singles + count * dim
    freedoms = freedoms or rng.integers(free + 2, 2 * n)
    heads = np.r_[free:singles, singles:n:dim]
    H = rng.normal(size=(freedoms, n))
    H[0] = np.isin(np.arange(n), heads) * (1 + np.abs(H[0]))
    w, compliance = np.zeros(n), 10 ** rng.uniform(-4, 0, n) * (rng.random(n) < 0.3)
    w[heads] = rng.normal(size=len(heads)) * (rng.random(len(heads)) < 0.3)
    friction = rng.uniform(0.1, 1.2, (count, dim - 1)) * (rng.random((count, dim - 1)) < 0.8)
    friction[:, 2:] *= 10 ** rng.uniform(-3, 0, friction[:, 2:].shape)
    for head in heads[rng.random(len(heads)) < 0.2]:
        slot = slice(head, head + (1 if head < singles else dim))
        H[:, slot] = w[slot] = compliance[slot] = np.nan
        w[head] = np.inf
        if head >= singles:
            friction[(head - singles) // dim] = np.nan
    f = rng.normal(size=freedoms) - 2 * np.eye(freedoms)[0]
    return np.diag(rng.uniform(0.5, 2, freedoms)), H, f, w, friction, compliance


def boxes(masses, half):
    """M and H of a stack of boxes, each on the four corners of its base."""
    a, b, c = half
    corners = np.array([(x, y, 0) for x in (a, -a) for y in (b, -b)])

    def face(height):
        arms = corners + np.array([0, 0, height])
        return np.vstack([np.hstack([FRAME, np.cross(arm, FRAME)]) for arm in arms]).T

    n, squares = len(masses), np.square(half)
    H = np.kron(np.eye(n), face(-c)) - np.kron(np.eye(n, k=1), face(c))
    return np.diag(np.outer(masses, np.r_[1, 1, 1, (squares.sum() - squares) / 3]).ravel()), H


def tripping(seed):
    """W, q and friction of a box that slides on a floor with a coefficient of 1.5 to 4."""
    rng = np.random.default_rng(seed)
    M, H = boxes([10 ** rng.uniform(-1, 1)], rng.uniform(0.05, 0.2, 3))
    angle, spin = (0, 0) if seed % 2 else (rng.uniform(0, 7), rng.normal())
    v = np.r_[rng.uniform(0.5, 8) * np.r_[np.cos(angle), np.sin(angle)], 0, 0, 0, spin]
    v[2] = -(10 ** rng.uniform(-2.5, -0.5))
    return *condensed(M, H, M @ v, np.zeros(12)), rng.uniform(1.5, 4)
