"""What a test problem is, and how one is found by its name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx

from .._sets import Set
from .._util.arrays import Vector


class Problem(eqx.Module):
    """A map and its set, for `solve(problem.F, problem.cone, problem.x0)`.

    `x0` is the customary start of a problem that has one, and otherwise None.
    """

    F: Callable[[Vector], Vector]
    cone: Set
    x0: Vector | None = None


def build(
    catalogue: Mapping[str, Callable[..., Problem]], name: str, sizes: dict[str, Any]
) -> Problem:
    """The problem that `catalogue` has under `name`, whatever its case and punctuation."""
    if not isinstance(name, str):
        raise TypeError(f"`name` must be one of {', '.join(catalogue)}, but got {name!r}.")
    known = {_plain(entry): entry for entry in catalogue}.get(_plain(name))
    if known is None:
        raise ValueError(f"There is no problem {name!r}. Choose from {', '.join(catalogue)}.")
    accepted = list(inspect.signature(catalogue[known]).parameters)
    if unknown := [size for size in sizes if size not in accepted]:
        fix = f"It takes {', '.join(accepted)}." if accepted else "Its size is fixed."
        raise TypeError(f"{known} has no option {', '.join(unknown)}. {fix}")
    return catalogue[known](**sizes)


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name)).lower()
