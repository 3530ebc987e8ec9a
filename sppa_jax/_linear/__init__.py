"""The Newton system, for each way of holding a Jacobian. Solvers and derivatives share it."""

from .auto import Method, check_method, lane_bytes, linearise
from .base import Jacobian, System
from .scaling import block_scales, by_variable

__all__ = [
    "Jacobian",
    "Method",
    "System",
    "block_scales",
    "by_variable",
    "check_method",
    "lane_bytes",
    "linearise",
]
