"""Iterative refinement of an approximate solver against the true matrix."""

from collections.abc import Callable

import numpy as np

from .assembly import Values

Linear = Callable[[Values], Values]

_THREADED = 10_000  # from this length BLAS would wake its threads, which then spin beside XLA's
MOST_STEPS = 12
_PATIENCE = 3  # steps in which the residual must halve


def inner(u: Values, v: Values) -> float:
    return u.dot(v) if len(u) < _THREADED else np.einsum("i,i", u, v)


def length(v: Values) -> np.float64:
    return np.sqrt(inner(v, v))


def refine(
    product: Linear, solve: Linear, rhs: Values, target: float, most_steps: int = MOST_STEPS
) -> tuple[Values, float]:
    """A solution, and its residual relative to `rhs`, which is `target` unless progress stops.

    Each correction is combined with the earlier ones to minimise the residual. Plain refinement
    would crawl along every singular value that lies below the solver's regularisation.
    """
    size = length(rhs)
    v = solve(rhs)
    residual = rhs - product(v)
    errors = [length(residual) / size]
    first, history = v, []
    while errors[-1] > target and len(history) < most_steps:
        if len(errors) > _PATIENCE and errors[-1] > errors[-1 - _PATIENCE] / 2:
            break
        step = solve(residual)
        image = product(step)
        for earlier_step, earlier_image in history:
            overlap = inner(image, earlier_image)
            step, image = step - overlap * earlier_step, image - overlap * earlier_image
        unit = length(image)
        step, image = step / unit, image / unit
        history.append((step, image))
        amount = inner(residual, image)
        v, residual = v + amount * step, residual - amount * image
        errors.append(length(residual) / size)
    # The updated residual goes on falling after rounding has stopped the true one.
    error = length(rhs - product(v)) / size if history else errors[0]
    return (v, float(error)) if error < errors[0] else (first, float(errors[0]))
