"""The text of `explain` for a contact problem, in terms of joints, limits and contacts."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._core.inspection import inspect
from .._core.problem import Problem
from .._results.explain import USE_FLOAT64, linked, listing, null_spaces
from .._results.solution import Solution, Status
from .._sets.layout import Layout
from ._law import Coulomb
from ._rows import Rows


class Diagnosis(NamedTuple):
    """The law is built only if a person asks."""

    law: Callable[[], Coulomb]
    rows: Rows

    def advice(self, solution: Solution) -> str:
        """The likely cause of a failure, beyond the message of its status."""
        if solution.status == Status.NONFINITE:
            return (
                "+inf is allowed only where it marks an unused limit or contact. No `friction` or "
                "`compliance` may be negative, and a mass matrix must be invertible."
            )
        if solution.x.dtype == np.float32:
            return (
                "It ran in float32, which cannot resolve a mass ratio beyond about 1e3 between "
                "bodies that press on each other: the rounding of W hides the heavy one. "
                + USE_FLOAT64
            )
        return ""

    def findings(self, solution: Solution) -> Iterator[str]:
        r, u = np.asarray(solution.x), np.asarray(solution.y)
        if solution.success:
            yield from self._ambiguity(r)
            return
        if advice := self.advice(solution):
            yield advice
        if solution.status == Status.NONFINITE:
            return
        owner = self.rows.blocks.owner[self.rows.bodies :]
        furthest = [row for row in np.asarray(solution.furthest_rows) if row >= 0]
        lines = ["Furthest from holding:"]
        for block in dict.fromkeys(owner[furthest]):
            own = owner == block
            lines.append(
                f"  {self._names([own.argmax()])}: r = {_show(r[own])}, u = {_show(u[own])}"
            )
        yield "\n".join(lines)
        yield (
            "If these rows ask for motions that exclude each other, as when a wedged body must "
            "leave both walls, there is no solution. Soften the correction of drift and "
            "penetration in them, or give them `compliance`."
        )

    def _ambiguity(self, r: np.ndarray) -> Iterator[str]:
        """What the linearised law leaves open: the reactions alone, or the motion too."""
        if self.rows.bodies:
            return
        law = self.law()
        x = law.variables(jnp.asarray(r))
        problem = Problem(law, self.rows.cone._geometry(r.dtype), None, "auto")
        facts = inspect(problem, Layout.of(x), np.asarray(x), np.asarray(law(x)))
        if (system := facts.system) is None:
            return
        _, basis, units = null_spaces(system)
        columns = np.asarray(law.contacts.columns)
        W = law.response.M
        W = np.asarray(W if eqx.is_array(W) else W.todense())
        # A direction that is off and an unused joint have no reaction to share.
        basis = basis * ((columns != 0) & W.any(axis=0))[:, None]
        if not (groups := linked(basis)):
            return
        text = (
            f"The reactions of {self._names(np.concatenate(groups))} are redundant, so they are "
            "not unique and nor are their derivatives."
        )
        dr = (columns * units)[:, None] * basis
        rounding = np.finfo(r.dtype).eps ** 0.4 * (np.abs(W) @ np.abs(dr)).max()
        if np.abs(W @ dr).max() > rounding:
            text += " The motion depends on how they share the load, so it is not unique either."
        else:
            text += " The motion does not depend on how they share the load."
        yield f"{text} `compliance` makes them unique."

    def _names(self, rows: Iterable[int]) -> str:
        names = dict.fromkeys(self.rows.name(row) for row in sorted(rows))
        return listing(names, len(names))


def _show(values: np.ndarray) -> str:
    text = ", ".join(f"{value:.4g}" for value in values)
    return f"({text})" if len(values) > 1 else text
