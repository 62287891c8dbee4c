"""The user's choices, checked once."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import Messages

#: The default limit on the memory of one problem, in bytes.
DEFAULT_MAX_MEMORY = 12e9


@dataclass(frozen=True)
class Settings:
    gauge: str = "auto"
    method: str = "auto"
    init: str | Messages = "auto"
    damping: float | None = None
    diis: bool | None = None
    seed: int | None = 0
    update: str = "auto"
    max_memory: float = DEFAULT_MAX_MEMORY

    def __post_init__(self) -> None:
        _one_of("gauge", self.gauge, "auto", "keep", "uniform")
        _one_of("method", self.method, "auto", "damped", "double-loop")
        _one_of("update", self.update, "auto", "sequential", "parallel")
        if not isinstance(self.init, Messages):
            choices = "auto", "uniform", "random", "bp"
            _one_of("init", self.init, *choices, also=", or a run's .messages")
        if self.damping is not None and not (
            _is_real(self.damping) and 0 <= self.damping < 1
        ):
            raise ValueError(
                "damping is the weight of the old message and must lie in "
                f"[0, 1), not {self.damping!r}."
            )
        if not isinstance(self.diis, bool | np.bool_ | None):
            raise TypeError(
                f"diis must be True, False or None, not {self.diis!r}."
            )
        if self.seed is not None and not _is_count(self.seed):
            raise ValueError(
                f"seed must be a non-negative integer, not {self.seed!r}."
            )
        if not (_is_real(self.max_memory) and self.max_memory > 0):
            raise ValueError(
                "max_memory must be a positive number of bytes, not "
                f"{self.max_memory!r}."
            )


def check_limits(max_iterations: Any, tol: Any) -> None:
    if not _is_count(max_iterations):
        raise ValueError(
            "max_iterations must be a non-negative integer, not "
            f"{max_iterations!r}."
        )
    if tol is not None and not (_is_real(tol) and tol >= 0):
        raise ValueError(f"tol must be a number of at least 0, not {tol!r}.")


def _one_of(name: str, value: Any, *choices: str, also: str = "") -> None:
    if not (isinstance(value, str) and value in choices):
        shown = repr(value) if np.isscalar(value) else type(value).__name__
        raise ValueError(
            f"{name} must be one of {list(choices)}{also}, not {shown}."
        )


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_count(value: Any) -> bool:
    return _is_real(value) and value >= 0 and value % 1 == 0
