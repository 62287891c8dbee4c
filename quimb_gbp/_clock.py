"""A deadline that long work looks at between its steps."""

from __future__ import annotations

import ctypes
import math
import threading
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


class _Stop(BaseException):
    """Like Ctrl-C, it passes through ``except Exception``."""


@contextmanager
def interruptible() -> Iterator[None]:
    """Stop other people's code at the deadline, the way that Ctrl-C would."""
    check_time()
    thread, running = ctypes.c_ulong(threading.get_ident()), threading.Lock()
    send = ctypes.pythonapi.PyThreadState_SetAsyncExc

    def stop() -> None:
        if running.acquire(blocking=False):
            send(thread, ctypes.py_object(_Stop))

    timer = threading.Timer(min(seconds_left(), threading.TIMEOUT_MAX), stop)
    timer.daemon = True
    try:
        timer.start()
        try:
            yield
        finally:
            running.acquire(blocking=False)
            # if the timer was first, its exception arrives here at the latest
            timer.cancel()
            timer.join()
    except (_Stop, SystemError) as error:
        # compiled code reports the exception as a SystemError
        if isinstance(error, SystemError) and seconds_left() > 0:
            raise
        raise OutOfTime from None


@contextmanager
def _until(end: float) -> Iterator[None]:
    token = _deadline.set(end)
    try:
        yield
    finally:
        _deadline.reset(token)
