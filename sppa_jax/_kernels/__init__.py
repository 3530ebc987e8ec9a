"""The optional compiled kernels, for a CPU and a GPU. JAX code does all that they do."""

from .base import Entries, Kernels, SolveBy
from .choice import check_switch, is_emulated, kernels_for

__all__ = ["Entries", "Kernels", "SolveBy", "check_switch", "is_emulated", "kernels_for"]
