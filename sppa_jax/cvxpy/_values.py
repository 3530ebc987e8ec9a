"""Values of our own choosing for CVXPY's parameters, lent for as long as it reads a problem."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def fresh_value(parameter: Any, rng: np.random.Generator) -> np.ndarray:
    """A random value with the parameter's attributes. It is between 0 and 1 where it may be,
    which suits the domains of most atoms, and the exponent of a cone."""
    has, shape = parameter.attributes, parameter.shape
    bounds: Any = parameter.bounds or (-np.inf, np.inf)
    lower, upper = (each.toarray() if sp.issparse(each) else each for each in bounds)
    lower = np.maximum(lower, 0) if parameter.is_nonneg() else lower
    upper = np.minimum(upper, 0) if parameter.is_nonpos() else upper
    low = np.maximum(lower, np.minimum(-2 if has["NSD"] else 0, upper - 1))
    value = low + np.minimum(upper - low, 1) * rng.uniform(0.5, 0.9, shape)
    if has["PSD"] or has["NSD"]:  # a dominant diagonal
        value = np.where(np.eye(shape[-1], dtype=bool), value, value / (2 * shape[-1]))
    if has["PSD"] or has["NSD"] or has["symmetric"]:
        value = (value + value.swapaxes(-1, -2)) / 2
    value = np.clip(value, lower, upper)
    if has["diag"]:
        return value * np.eye(shape[-1])
    if has["sparsity"]:
        pattern = np.zeros(shape)
        pattern[parameter.sparse_idx] = 1
        return value * pattern
    return np.asarray(parameter.project(value, strict=False), float)


@contextlib.contextmanager
def lending(leaves: Sequence[Any], values: Sequence[np.ndarray | None]) -> Iterator[None]:
    """Give the leaves these values, and afterwards their own again, exactly as they were stored.

    A copy of the problem would not do: it shares the leaves in bounds and in atoms' options.
    """
    saved = [{name: vars(leaf)[name] for name in _stores(leaf)} for leaf in leaves]
    try:
        for leaf, value in zip(leaves, values, strict=True):
            leaf.save_value(value)
            if isinstance(leaf, cp.CallbackParam):
                leaf._callback = lambda value=value: value
        yield
    finally:
        for leaf, own in zip(leaves, saved, strict=True):
            vars(leaf).update(own)


def _stores(leaf: Any) -> tuple[str, ...]:
    return ("_value", "_callback") if isinstance(leaf, cp.CallbackParam) else ("_value",)
