"""The optional compiled kernels, for a CPU. Everything that they do, JAX code does too."""

from . import calls
from .library import Library, library

__all__ = ["Library", "calls", "library"]
