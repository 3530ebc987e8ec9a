"""The Newton system, for each way of holding a Jacobian. Solvers and derivatives share it."""

from .auto import Method, batch_limit, check_method, linearise
from .base import Jacobian, System
from .scaling import block_scales, by_variable

__all__ = [
    "Jacobian",
    "Method",
    "System",
    "batch_limit",
    "block_scales",
    "by_variable",
    "check_method",
    "linearise",
]
