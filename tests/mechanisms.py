"""Contact problems that the tests share, and Coulomb's law judged in NumPy alone."""

import numpy as np

FRAME = np.eye(3)[[2, 0, 1]]  # the normal of the floor, then its tangents


def violation(W, q, friction, r, free=0, nonneg=0):
    """How far r is from the law in the worst joint, limit or contact, relative to q.

    `friction` has a column for each direction. A direction is measured by its coefficient.
    """
    singles, (count, directions) = free + nonneg, np.shape(friction)
    owner = np.r_[np.arange(singles), singles + np.arange(count).repeat(directions + 1)]
    used = ~np.isin(owner, owner[q == np.inf])
    W, q = np.where(np.outer(used, used), W, 0), np.where(used, q, 0)
    friction = np.where(used[singles :: directions + 1, None], friction, 0)
    widths = np.r_[np.ones(singles), np.c_[np.ones(count), friction].ravel()]
    r = np.asarray(r, float)
    if r[~used].any() or r[widths == 0].any():
        return np.inf
    size = np.abs(widths * q).max() or 1
    x = r / np.where(widths > 0, widths, 1) * np.diag(W)[np.searchsorted(owner, owner)] / size
    y = widths * (W @ r + q) / size
    errors = [np.abs(y[:free]), np.abs(np.minimum(x, y)[free:singles])]
    x, y = (v[singles:].reshape(count, directions + 1) for v in (x, y))
    force, slip = np.linalg.norm(x[:, 1:], axis=1), np.linalg.norm(y[:, 1:], axis=1)
    separates = np.maximum(np.linalg.norm(x, axis=1), -y[:, 0])
    sticks = np.linalg.norm(y, axis=1)
    opposed = x[:, 1:] + (x[:, 0] / np.where(slip > 0, slip, 1))[:, None] * y[:, 1:]
    slides = np.maximum(np.abs(y[:, 0]), np.linalg.norm(opposed, axis=1))
    errors.append(np.maximum(force - x[:, 0], 0) + np.min([separates, sticks, slides], axis=0))
    return np.concatenate(errors).max()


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


def condensed(M, H, f, w):
    """W and q. What is not finite stays in its own slot."""
    mobility = H.T @ np.linalg.inv(M)
    return mobility @ H, np.where(w == np.inf, w, mobility @ f + w)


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
