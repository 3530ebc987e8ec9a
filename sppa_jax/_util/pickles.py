"""The migration of pickles: they name each class by its module, and some modules have moved."""

import importlib
import sys

# Version 1 of pickled layers and results.
_MOVED = {
    "_constant": "_util.constant",
    "_optimise": "_front.optimise",
    "_solution": "_results.solution",
}


def register_old_modules(package: str) -> None:
    """Pickle looks a module up in `sys.modules` after it has imported the package."""
    for old, new in _MOVED.items():
        sys.modules[f"{package}.{old}"] = importlib.import_module(f"{package}.{new}")
