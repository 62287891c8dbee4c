"""Warnings and errors."""

import os
import sys
import warnings


class ConvergenceWarning(UserWarning):
    """A run ended without reaching a fixed point that can be trusted."""


class TooLargeError(ValueError):
    """The work asked for would not fit the memory limit."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the line that called into this package."""
    home = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(home)
        or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class TooWide(TooLargeError):
    """A product operator covers too much for this environment."""

    def __init__(self) -> None:
        super().__init__(
            "These sites cover too wide an area to be contracted together. "
            "Ask for fewer, raise max_memory, or use a finite network."
        )


class NoResponse(ValueError):
    """A fixed point is unstable, so it has no linear response."""


class AccuracyWarning(UserWarning):
    """A run converged, but there is evidence that its answer is far off.

    The text gives the evidence and what would help. It is also in
    ``info["doubts"]``.
    """
