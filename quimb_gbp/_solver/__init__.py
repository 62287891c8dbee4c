"""The start, the gauge, the iteration, its fall-backs and its status."""

from .settings import DEFAULT_MAX_MEMORY, Settings, check_limits
from .solver import CONVERGED, Solver

__all__ = [
    "CONVERGED",
    "DEFAULT_MAX_MEMORY",
    "Settings",
    "Solver",
    "check_limits",
]
