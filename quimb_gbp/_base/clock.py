"""A deadline that long work looks at between its steps, and a stopwatch."""

from __future__ import annotations

import ctypes
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import TypeVar

from numba.core import event

T = TypeVar("T")

_deadline = ContextVar("deadline", default=math.inf)
_compiler = event.TimingListener()
event.register("numba:compiler_lock", _compiler)


class OutOfTime(Exception):
    """The deadline has passed. It never reaches the user."""


def time_limit(seconds: float | None) -> AbstractContextManager[None]:
    """Set a deadline, unless an earlier one stands."""
    end = math.inf if seconds is None else time.perf_counter() + seconds
    return _until(min(end, _deadline.get()))


def overtime() -> AbstractContextManager[None]:
    """Lift the deadline, for work without which there is no answer at all."""
    return _until(math.inf)


def seconds_left() -> float:
    return _deadline.get() - time.perf_counter()


def check_time() -> None:
    if seconds_left() < 0:
        raise OutOfTime


def stopwatch() -> Callable[[], float]:
    """Time work from now on, in order to predict more of it.

    Compiling does not recur, so numba's share is left out.
    """
    start, before = time.perf_counter(), _seconds_compiling()

    def read() -> float:
        seconds = time.perf_counter() - start
        # another thread's compiling may have begun before the start
        return max(seconds - (_seconds_compiling() - before), seconds / 1000)

    return read


def _seconds_compiling() -> float:
    return _compiler.duration if _compiler.done else 0.0


class _Stop(BaseException):
    """Like Ctrl-C, it passes through ``except Exception``."""


def interruptible(work: Callable[..., T]) -> Callable[..., T]:
    """Stop other people's code at the deadline, the way that Ctrl-C would.

    Calls must not nest. As a context manager, this could be stopped while it
    exits, where nothing catches the exception.
    """
    return wraps(work)(lambda *a, **k: _watched(lambda: work(*a, **k)))


def _watched(work: Callable[[], T]) -> T:
    """Run `work`, while a second thread waits to raise `_Stop` in this one."""
    check_time()
    thread, done = ctypes.c_ulong(threading.get_ident()), threading.Event()
    send = ctypes.pythonapi.PyThreadState_SetAsyncExc

    def watch(seconds: float) -> None:
        while not done.wait(seconds):
            send(thread, ctypes.py_object(_Stop))
            # a finaliser or a garbage collector's hook may swallow it
            seconds = 0.5

    def finish() -> None:
        done.set()
        # if the watcher was first, its exception arrives here at the latest
        watcher.join()

    seconds = min(seconds_left(), threading.TIMEOUT_MAX)
    watcher = threading.Thread(target=watch, args=(seconds,), daemon=True)
    try:
        try:
            watcher.start()
            return work()
        finally:
            finish()
    except (_Stop, SystemError) as error:
        finish()
        # compiled code reports the exception as a SystemError
        if isinstance(error, SystemError) and seconds_left() > 0:
            raise
        raise OutOfTime from None


@contextmanager
def _until(end: float) -> Iterator[None]:
    token = _deadline.set(end)
    try:
        yield
    except SystemError as error:
        # Ctrl-C inside compiled code surfaces as the cause of a SystemError
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
    finally:
        _deadline.reset(token)
