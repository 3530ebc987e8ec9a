"""The one judge. It sees F, the set and x, and never changes x. docs/success.md has the rule."""

from .accept import Reason, Ruling, accept
from .evidence import Evidence
from .sensitivity import Sensitivity, sensitivity

__all__ = ["Evidence", "Reason", "Ruling", "Sensitivity", "accept", "sensitivity"]
