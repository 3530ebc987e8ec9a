"""What the contact benchmarks share: the files, and error measures written in NumPy alone."""

import os
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

TOLERANCE = 1e-8


def folder():
    """The folder of contact files, or None."""
    path = Path(os.environ.get("SPPA_JAX_DATA", "")) / "contact"
    if "SPPA_JAX_DATA" in os.environ and path.is_dir():
        return path
    print("Skipping the problem files: SPPA_JAX_DATA names no folder of them.", file=sys.stderr)
    return None


def local_form(problem):
    """W and q of a local or a global problem."""
    if problem.kind == "contact":
        return sp.csr_array(problem.W), problem.q
    H, solve = sp.csc_array(problem.H), splu(sp.csc_array(problem.M)).solve
    return sp.csr_array(H.T @ solve(H.toarray())), H.T @ solve(problem.f) + problem.w


def local_error(W, q, friction, r):
    """Siconos's ‖r − project(r − û)‖ / max(‖q‖, ‖r‖, ‖u‖), and relative however small they are."""
    if len(q) == 0:
        return 0.0
    u = (W @ r + q).reshape(len(friction), -1)
    r = r.reshape(u.shape)
    z = r - u
    z[:, 0] -= friction * np.linalg.norm(u[:, 1:], axis=1)
    error = np.linalg.norm(r - _project(z, friction))
    return error / (max(map(np.linalg.norm, (q, r, u))) or 1)


def condensed(M, H, f, w):
    """W and q. What is not finite stays in its own slot."""
    mobility = H.T @ np.linalg.inv(M)
    return mobility @ H, np.where(w == np.inf, w, mobility @ f + w)


def violation(W, q, friction, r, free=0, nonneg=0):
    """The largest natural residual of a joint, limit or contact, relative to q.

    `friction` has a column for each direction. The cones are made standard, and r a velocity.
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
    y[:, 0] += np.linalg.norm(y[:, 1:], axis=1)
    errors.append(np.linalg.norm(x - _project(x - y, np.ones(count)), axis=1))
    return np.concatenate(errors).max()


def _project(z, friction):
    """Each row of z on its round friction cone."""
    normal, radius = z[:, 0], np.linalg.norm(z[:, 1:], axis=1)
    inside = (radius <= friction * normal) & (normal >= 0)
    normal = np.where(inside, normal, np.maximum(normal + friction * radius, 0) / (1 + friction**2))
    shrink = np.where(inside, 1, friction * normal / np.where(radius > 0, radius, 1))
    return np.column_stack([normal, shrink[:, None] * z[:, 1:]])
