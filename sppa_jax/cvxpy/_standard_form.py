"""Solving CVXPY's standard form, in NumPy arrays and float64."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from .._results.solution import SolveWarning
from .._sets import Cone
from .._solvers import InteriorPoint
from ..conic import ConicSolution
from ..conic._inputs import normalise
from ..conic._padding import Data, pad
from ..conic._solve import solve_checked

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
    semidefinite: tuple[int, ...] = ()
    exp: int = 0
    power: tuple[float, ...] = ()

    @property
    def program(self) -> Data:
        return self.P, self.c, self.A, self.b

    @property
    def others(self) -> dict[str, Any]:
        """The cones after `soc`."""
        return {"semidefinite": self.semidefinite, "exp": self.exp, "power": self.power}

    def violation(self, v: np.ndarray, dual: bool) -> np.ndarray:
        """How far each row of v is outside the cones or their duals. Equations count as ≥."""
        single, *tails, rest = np.split(v, np.cumsum([self.zero + self.nonneg, *self.soc]))
        cones = [np.full(len(own), np.linalg.norm(own[1:]) - own[0]) for own in tails]
        if len(rest):
            with jax.enable_x64(True):
                nearest = np.asarray(Cone(**self.others).project(-rest if dual else rest))
            cones.append(np.abs(nearest if dual else rest - nearest))
        return np.maximum(np.concatenate([-single, *cones]), 0)


def solve(form: StandardForm, start: np.ndarray | None, options: dict[str, Any]) -> ConicSolution:
    linear = options.get("linear", "auto")
    options = {name: value for name, value in options.items() if name != "linear"}
    allowed = linear == "auto" and not any(form.others.values())
    padded = pad(form.program, allowed, zero=form.zero, nonneg=form.nonneg, soc=form.soc)
    options |= {"solver": InteriorPoint(linear=linear), "x0": padded.start(start)}
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)  # CVXPY reports the status in its own way
        stated = normalise(*padded.program, **padded.cones, **form.others)
        solution = solve_checked(*stated, True, options)
        return padded.trim(jax.tree.map(np.array, solution))


def is_nearly_optimal(form: StandardForm, found: ConicSolution) -> bool:
    """Whether each row, and the duality gap, holds to a few digits of its terms or of 1."""
    P, c, A, b = form.program
    x, z = np.asarray(found.x), np.asarray(found.z)
    with np.errstate(all="ignore"):
        Px, s = np.zeros_like(x) if P is None else P @ x, b - A @ x
        primal, dual = form.violation(s, dual=False), form.violation(z, dual=True)
        primal[: form.zero], dual[: form.zero] = np.abs(s[: form.zero]), 0
        value, finite = x @ Px / 2 + c @ x, np.where(np.isfinite(b), b, 0)
        errors = (
            primal / np.maximum(np.abs(finite), 1),
            dual / np.abs(z).max(initial=1),
            np.abs(Px + A.T @ z + c) / np.abs([*c, *Px]).max(initial=1),
            [abs(x @ Px + c @ x + finite @ z) / max(abs(value), 1)],
        )
    return bool(np.concatenate(errors).max() <= _NEARLY)
