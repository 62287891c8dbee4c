"""Every automatic choice, and the one driver that carries them out."""

from .driver import Driver
from .policy import next_attempt, planned
from .settings import (
    DEFAULT_MAX_ITERATIONS,
    DEFAULT_MAX_MEMORY,
    Limits,
    Request,
    Settings,
)
from .survey import Survey

__all__ = [
    "DEFAULT_MAX_ITERATIONS",
    "DEFAULT_MAX_MEMORY",
    "Driver",
    "Limits",
    "Request",
    "Settings",
    "Survey",
    "next_attempt",
    "planned",
]
