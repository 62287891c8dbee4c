"""A deadline that long work looks at between its steps."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The deadline has passed. It never reaches the user."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Set a deadline, unless an earlier one stands."""
    end = math.inf if seconds is None else time.perf_counter() + seconds
    with _until(min(end, _deadline.get())):
        yield


@contextmanager
def overtime() -> Iterator[None]:
    """Lift the deadline, for work without which there is no answer at all."""
    with _until(math.inf):
        yield


def seconds_left() -> float:
    return _deadline.get() - time.perf_counter()


def check_time() -> None:
    if seconds_left() < 0:
        raise OutOfTime


@contextmanager
def _until(end: float) -> Iterator[None]:
    token = _deadline.set(end)
    try:
        yield
    finally:
        _deadline.reset(token)
