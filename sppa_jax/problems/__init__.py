"""Test problems: the paper's, its random family, and classics of nonlinear complementarity."""

from ._classic import classic
from ._names import names
from ._paper import paper
from ._problem import Problem
from ._random import soclcp5

__all__ = ["Problem", "classic", "names", "paper", "soclcp5"]
