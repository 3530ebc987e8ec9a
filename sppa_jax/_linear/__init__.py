"""The Newton system, for each way of holding a Jacobian. Solvers and derivatives share it."""

from .auto import Method, batch_limit, check_method, choose, for_products, linearise
from .base import Jacobian, System

__all__ = [
    "Jacobian",
    "Method",
    "System",
    "batch_limit",
    "check_method",
    "choose",
    "for_products",
    "linearise",
]
