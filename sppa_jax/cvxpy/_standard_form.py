"""Solving CVXPY's standard form, in NumPy arrays and float64, and again if its scale is poor."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from .._results.solution import SolveWarning, Status
from .._solvers import InteriorPoint
from ..conic import ConicSolution
from ..conic._inputs import normalise
from ..conic._padding import pad
from ..conic._solve import solve_checked

_RESCALINGS = 4  # each may gain about half of float64's digits
_POOR = 2.0**6  # a change of scale below this would not change the outcome
_NEARLY = 5e-5  # the relative error of an inaccurate solution, as in Clarabel


class StandardForm(NamedTuple):
    """The arguments of `conic.solve`, with SciPy matrices."""

    P: Any
    c: np.ndarray
    A: Any
    b: np.ndarray
    zero: int
    nonneg: int
    soc: tuple[int, ...]

    @property
    def heads(self) -> np.ndarray:
        """The first row of each cone that has a second."""
        sizes = np.array(self.soc, int)
        return (self.zero + self.nonneg + np.cumsum(sizes) - sizes)[sizes > 1]

    def violation(self, v: np.ndarray) -> np.ndarray:
        """How far each row of v is outside the cones. Equations count as inequalities."""
        tails = np.split(v[self.zero + self.nonneg :], np.cumsum(self.soc)[:-1]) if self.soc else []
        cones = [np.full(len(own), np.linalg.norm(own[1:]) - own[0]) for own in tails]
        return np.maximum(np.concatenate([-v[: self.zero + self.nonneg], *cones]), 0)


def solve(form: StandardForm, start: np.ndarray | None, options: dict[str, Any]) -> ConicSolution:
    """The attempt that succeeds, or else the first."""
    best = last = _attempt(form, start, options)
    rows, columns = sp.eye_array(len(form.b), format="csr"), np.ones(len(form.c))
    scaled, steps = form, best.steps
    # A budget would be overspent, and a residual would be measured in other units.
    limited = options.get("max_steps") is not None or options.get("tol") is not None
    for _ in range(0 if limited else _RESCALINGS):
        # A certificate in a lopsided cone may show no more than that the solution is huge.
        if last.success or (change := _rescaling(scaled, last)) is None:
            break
        rows, columns = change[0] @ rows, columns * change[1]
        scaled = _rescaled(scaled, *change)
        last = _attempt(scaled, None, options)
        steps += last.steps
        if last.success:
            x, z = columns * last.x, rows.T @ last.z
            best = dataclasses.replace(last, x=x, s=form.b - form.A @ x, z=z)
    return dataclasses.replace(best, steps=steps)


def is_nearly_optimal(form: StandardForm, found: ConicSolution) -> bool:
    """Whether each row, and the duality gap, holds to a few digits of its terms or of 1."""
    P, c, A, b = form[:4]
    x, z = np.asarray(found.x), np.asarray(found.z)
    with np.errstate(all="ignore"):
        Px, s = np.zeros_like(x) if P is None else P @ x, b - A @ x
        primal, dual = form.violation(s), form.violation(z)
        primal[: form.zero], dual[: form.zero] = np.abs(s[: form.zero]), 0
        value, finite = x @ Px / 2 + c @ x, np.where(np.isfinite(b), b, 0)
        errors = (
            primal / np.maximum(np.abs(finite), 1),
            dual / np.abs(z).max(initial=1),
            np.abs(Px + A.T @ z + c) / np.abs([*c, *Px]).max(initial=1),
            [abs(x @ Px + c @ x + finite @ z) / max(abs(value), 1)],
        )
    return bool(np.concatenate(errors).max() <= _NEARLY)


def _attempt(form: StandardForm, start: np.ndarray | None, options: dict[str, Any]) -> Any:
    linear = options.get("linear", "auto")
    options = {name: value for name, value in options.items() if name != "linear"}
    padded = pad(*form, allowed=linear == "auto")
    options |= {"solver": InteriorPoint(linear=linear), "x0": padded.start(start)}
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)  # CVXPY reports the status in its own way
        solution = solve_checked(*normalise(*padded.program, **padded.cones), True, options)
        return padded.trim(jax.tree.map(np.array, solution))


def _rescaling(form: StandardForm, failed: ConicSolution) -> tuple[Any, np.ndarray] | None:
    """A Lorentz boost of each cone, and a unit for each variable, that suit a failed iterate.

    CVXPY writes uv ≥ w² as the cone (u + v, u − v, 2w), whose rounding loses v if u is huge. The
    boost to (u/β, βv) keeps the cone. Powers of two keep the data exact.
    """
    heads, primal, dual = form.heads, _tilt(form, failed.s), -_tilt(form, failed.z)
    beta = np.exp2(np.where(np.abs(primal) > np.abs(dual), primal, dual))
    ray = failed.status == Status.UNBOUNDED
    units = np.exp2(np.rint(np.log2(np.maximum(np.abs(failed.x) * (not ray), 1))))
    if max(units.max(initial=1), beta.max(initial=1), 1 / beta.min(initial=1)) < _POOR:
        return None
    boost: Any = sp.eye_array(len(form.b), format="lil")
    boost[heads, heads] = boost[heads + 1, heads + 1] = (1 / beta + beta) / 2
    boost[heads, heads + 1] = boost[heads + 1, heads] = (1 / beta - beta) / 2
    return boost.tocsr(), units


def _rescaled(form: StandardForm, rows: Any, columns: np.ndarray) -> StandardForm:
    D = sp.diags_array(columns)
    P = None if form.P is None else D @ form.P @ D
    return form._replace(P=P, c=columns * form.c, A=rows @ form.A @ D, b=rows @ form.b)


def _tilt(form: StandardForm, point: Any) -> np.ndarray:
    """log₂ √(u/v) for each cone, rounded. Where rounding has lost u or v, w² / the other serves."""
    point, heads = np.asarray(point), form.heads
    ends = heads + np.array([size for size in form.soc if size > 1], int)
    w = np.array([np.linalg.norm(point[a + 2 : b]) for a, b in zip(heads, ends, strict=True)])
    u, v = np.abs(point[heads] + point[heads + 1]), np.abs(point[heads] - point[heads + 1])
    with np.errstate(all="ignore"):
        large = np.maximum(u, v)
        tilt = np.sign(u - v) * np.log2(large / np.maximum(np.minimum(u, v), w * w / large)) / 2
    return np.rint(np.nan_to_num(tilt, posinf=0, neginf=0))
