"""The text of `Solution.explain`: which rows fail, and which mistakes in a model would do that."""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._sets.layout import Layout

_LISTED = 5  # the most names in a list
_FINDINGS = 3  # and the most findings of one kind
_NEAR = 1e-3  # the relative distance at which a failed iterate counts as at its bound
USE_FLOAT64 = 'Build the data in float64, after jax.config.update("jax_enable_x64", True).'


class Facts(NamedTuple):
    """The problem at the returned x."""

    lower: np.ndarray
    upper: np.ndarray
    single: np.ndarray  # the variables that are blocks of their own
    held: np.ndarray  # and those that F pushes to a bound or the apex
    jacobian: sp.csr_array | None
    system: np.ndarray | None  # the derivative of the natural map, unless the problem is large
    advice: str


# A result is a pytree of arrays, which cannot hold F. One made outside a trace finds it here.
_NARRATORS: dict[int, Callable[[Any], Iterator[str]]] = {}
_Source = Callable[[np.ndarray, np.ndarray], Facts]


def narrate(solution: Any, narrator: Callable[[Any], Iterator[str]]) -> None:
    """Let a model write the paragraphs on its result, in its own terms."""
    _NARRATORS[id(solution)] = narrator
    weakref.finalize(solution, _NARRATORS.pop, id(solution), None)


def remember(solution: Any, source: _Source) -> None:
    narrate(solution, functools.partial(_in_general, source=source))


def listing(names: Iterable[str], count: int, most: int = _LISTED) -> str:
    shown = ", ".join(itertools.islice(names, most))
    return f"{shown} and {count - most:,} more" if count > most else shown


class _Rows:
    """One result as vectors, with the names of their entries."""

    def __init__(self, solution: Any) -> None:
        self.layout = Layout.of(solution.x)
        self.x, self.y = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
            for tree in (solution.x, solution.y)
        )

    def names(self, letter: str, entries: Any) -> str:
        entries = np.atleast_1d(entries)
        return listing((letter + self.layout.entry(int(i)) for i in entries), len(entries))

    def bound(self, facts: Facts, i: int) -> str:
        lower, upper = facts.lower[i], facts.upper[i]
        if not facts.single[i]:
            return f"{self.names('x', i)} = 0"
        if lower == upper:
            return f"{self.names('x', i)} = {lower:.6g} (fixed)"
        if self.x[i] - lower < upper - self.x[i]:
            return f"{self.names('x', i)} ≥ {lower:.6g} (lower bound)"
        return f"{self.names('x', i)} ≤ {upper:.6g} (upper bound)"

    def bounds(self, facts: Facts, entries: np.ndarray) -> str:
        return listing((self.bound(facts, i) for i in entries), len(entries))


def findings(solution: Any) -> Iterator[str]:
    """Paragraphs on the result of one problem."""
    if any(np.size(leaf) for leaf in jax.tree.leaves(solution.x)):
        yield from _NARRATORS.get(id(solution), _in_general)(solution)


def _in_general(solution: Any, source: _Source | None = None) -> Iterator[str]:
    rows, failed = _Rows(solution), not solution.success
    # A model may report +inf in a row that it does not use. That leaves the residual finite.
    broken = np.flatnonzero(
        ~np.isfinite(rows.y) & ((rows.y != np.inf) | ~np.isfinite(solution.residual))
    )
    if broken.size:
        yield (
            f"F is NaN or infinite in {rows.names('F', broken)}, at every point tried. Look there "
            "for NaN in the data or in x0, a Box whose lower bound exceeds its upper, or a log, "
            "root, power or division that needs a bound."
        )
        return
    facts = source and source(rows.x, rows.y)
    if facts and facts.advice and failed:
        yield facts.advice
    if facts is None and failed and rows.x.dtype == np.float32:
        yield (
            "It ran in float32, which may not resolve a mass ratio, or a like ratio of coupled "
            f"weights or stiffnesses, beyond about 1e3. {USE_FLOAT64}"
        )
    furthest = solution.furthest_rows.tolist()
    if lines := [_violation(rows, facts, i) for i in furthest if i >= 0]:
        yield "\n".join(["Furthest from holding:", *lines])
    if solution.certificate is not None and (size := np.abs(solution.certificate).ravel()).any():
        conflict = np.flatnonzero(size > np.finfo(size.dtype).eps ** 0.25 * size.max())
        yield f"The certificate shows that these cannot all hold: {rows.names('F', conflict)}."
    if facts is None:
        yield "To have its Jacobian checked too, solve this problem alone and outside jit."
        return
    if facts.jacobian is not None:
        yield from _structure(rows, facts, facts.jacobian)
        yield from _signs(rows, facts, facts.jacobian)
    if not failed and (held := np.flatnonzero(facts.held & (facts.lower < facts.upper))).size:
        held = held[np.argsort(-np.abs(rows.y[held]), kind="stable")]
        yield (
            f"Active bounds, whose rows of F need not be 0: {rows.bounds(facts, held)}. "
            f"The largest is {rows.names('F', held[0])} = {rows.y[held[0]]:.6g}. If a row is meant "
            "as an equation, its bound excludes the solution."
        )


def _violation(rows: _Rows, facts: Facts | None, i: int) -> str:
    x, y = rows.x, rows.y
    line = f"  {rows.names('F', i)} = {y[i]:.6g} at {rows.names('x', i)} = {x[i]:.6g}"
    if facts is None or not facts.single[i]:
        return line
    near = _NEAR * np.maximum(np.abs(x), np.abs(y))
    if not facts.lower[i] - near[i] <= x[i] <= facts.upper[i] + near[i]:
        return f"{line}, which breaks {rows.bound(facts, i)}"
    at_lower, at_upper = x <= facts.lower + near, x >= facts.upper - near
    need = "≥ 0" if at_lower[i] else "≤ 0" if at_upper[i] else "0"
    line += f", but must be {need} there"
    if facts.jacobian is None:
        return line
    remedy = -y[i] * facts.jacobian[[i]].toarray()[0]  # the way in which each variable would help
    blocked = ((remedy > 0) & at_upper) | ((remedy < 0) & at_lower)
    stops = rows.bounds(facts, np.flatnonzero(blocked))
    return f"{line}; bounds keep it from that: {stops}" if stops else line


def _structure(rows: _Rows, facts: Facts, jacobian: sp.csr_array) -> Iterator[str]:
    """Equations that are missing, redundant, or in conflict with bounds."""
    entries = abs(jacobian)
    constant, unused = ((entries.sum(axis=axis) == 0) & ~facts.held for axis in (1, 0))
    if constant.any():
        yield (
            f"No unknown changes {rows.names('F', np.flatnonzero(constant))} here. "
            "An equation may be missing."
        )
    if unused.any():
        yield (
            f"No row of F depends on {rows.names('x', np.flatnonzero(unused))} here. "
            "An equation or a term may be missing."
        )
    if facts.system is None or not np.isfinite(facts.system).all():
        return
    left, right = map(linked, null_spaces(facts.system)[:2])
    for group in [group for group in left if len(group) > 1 and not facts.held[group].all()][
        :_FINDINGS
    ]:
        names, held = rows.names("F", group[~facts.held[group]]), group[facts.held[group]]
        if held.size:
            yield f"The values of {names} are tied to the bounds {rows.bounds(facts, held)}."
        else:
            yield (
                f"The rows {names} are linearly dependent here: one is redundant or contradicts "
                "the others. Replace it by the equation that is missing, such as a normalisation."
            )
    for group in [group for group in right if not unused[group].all()][:_FINDINGS]:
        yield f"The equations do not determine {rows.names('x', group)}, so x is not unique here."


def null_spaces(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bases of the left and right null spaces after equilibration, and its factors on columns."""

    def factors(matrix: np.ndarray, axis: int) -> np.ndarray:
        size = np.abs(matrix).max(axis=axis, keepdims=True)
        return 1 / np.where(size > 0, size, 1)

    matrix = factors(matrix, 1) * matrix
    columns = factors(matrix, 0)
    left, values, right = np.linalg.svd(matrix * columns)
    null = values <= np.finfo(matrix.dtype).eps ** 0.7 * values[0]
    return left[:, null], right[null].T, columns[0]


def linked(basis: np.ndarray) -> list[np.ndarray]:
    """The groups of entries that the vectors of a null space tie together."""
    ties = np.abs(basis @ basis.T) > np.finfo(basis.dtype).eps ** 0.6
    labels = connected_components(sp.csr_array(ties))[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels[ties.diagonal()])]


def _signs(rows: _Rows, facts: Facts, jacobian: sp.csr_array) -> Iterator[str]:
    """Negative principal minors of order 1 and 2, which no monotone F has, however it is scaled."""
    # The sign of an equation is arbitrary.
    bounded = np.isfinite(facts.lower) | np.isfinite(facts.upper) | ~facts.single
    signed, diagonal = bounded & (facts.lower < facts.upper), jacobian.diagonal()
    convention = "At a lower bound F must be ≥ 0: write cost less price, or supply less demand."
    if (falling := np.flatnonzero(signed & (diagonal < 0))).size:
        yield (
            f"Check the sign of {rows.names('F', falling)}: such a row falls as its own unknown "
            f"rises. {convention}"
        )
    products = sp.triu(jacobian * jacobian.T, 1).tocoo()
    i, j = products.coords
    wrong = signed[i] & signed[j] & (diagonal[i] >= 0) & (diagonal[j] >= 0)
    wrong &= products.data > 1.001 * diagonal[i] * diagonal[j]
    if wrong.any():
        involved, counts = np.unique([i[wrong], j[wrong]], return_counts=True)
        suspects = involved[np.argsort(-counts, kind="stable")]
        yield (
            f"Check the signs of {rows.names('F', suspects)}: pairs of them move the same way with "
            f"each other's unknowns, so F is not monotone here. {convention}"
        )
