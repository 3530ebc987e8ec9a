"""Imports point down the layers of docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import sppa_jax

PACKAGE = Path(sppa_jax.__file__).parent
LAYERS = [
    "_compat",
    "_util",
    "_kernels",
    "_lanes",
    "_sets",
    "_maps _results smoothing",
    "_linear",
    "_core",
    "_solvers",
    "_front",
    "__init__",
    "nn contact conic problems",
    "io cvxpy",
    "torch",
    "_cli __main__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def imported(path):
    """The top-level modules of the package that a file imports."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for root, part, *_ in (f"{name}.".split(".") for name in names):
            if root == "sppa_jax":
                yield part if part in LEVEL else "__init__"


def test_imports_point_down():
    pairs = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), target)
        for path in PACKAGE.rglob("*.py")
        for target in imported(path)
    }
    assert ("_front", "_solvers") in pairs
    assert [(source, target) for source, target in pairs if LEVEL[target] > LEVEL[source]] == []
