"""The names of the test problems."""

from typing import Literal

from . import _classic, _paper

_FAMILIES = {"paper": _paper.CATALOGUE, "classic": _classic.CATALOGUE}


def names(family: Literal["paper", "classic"] | None = None) -> tuple[str, ...]:
    """The names that `paper` or `classic` takes. By default, those of both."""
    if family not in (None, *_FAMILIES):
        raise ValueError(f'`family` must be "paper", "classic" or None, but got {family!r}.')
    return tuple(name for key, own in _FAMILIES.items() if family in (None, key) for name in own)
