"""Compile a loop with numba only once that pays.

Compiling takes seconds, and most first calls need less. So a loop runs as
NumPy code or as plain Python until it has cost as much as compiling it would.
numba then keeps the result on disk, and later processes use it at once.
"""

from __future__ import annotations

import contextlib
import math
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from functools import partial, update_wrapper
from time import perf_counter
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from .clock import check_time, seconds_left

#: "auto", or "always" or "never" to compile
MODE = os.environ.get("QUIMB_GBP_COMPILE", "") or "auto"
if MODE not in ("auto", "always", "never"):
    raise ValueError(
        f"QUIMB_GBP_COMPILE must be auto, always or never, not {MODE!r}."
    )
#: Compiling may take at most this share of the time that is left.
_TIME_SHARE = 0.3
#: Plain Python is a hundred times slower, and gives up after this share of the
#: time that compiling takes.
_PATIENCE = 0.2
_IN_ANOTHER_PROCESS = (
    "import importlib, pickle, sys;"
    "sys.path[:] = pickle.load(sys.stdin.buffer);"
    "module, name, types = pickle.load(sys.stdin.buffer);"
    "getattr(importlib.import_module(module), name).dispatcher.compile(types)"
)
#: Tells `tick` whether to give up on the loop that is being interpreted.
_gives_up: ContextVar[Callable[[], bool]] = ContextVar(
    "gives_up", default=bool
)


class _TooSlow(Exception):
    """An interpreted loop has cost as much as compiling it would."""


class Loop:
    """A function that numba compiles in about so many `seconds`.

    Until then it runs as `instead`, which gives the same result. By default
    that is its own Python code, which should call `tick` and may be cut short.
    So `changes` lists the arguments that it would leave half changed.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        seconds: float,
        instead: Callable[..., Any] | None = None,
        changes: tuple[int, ...] = (),
    ) -> None:
        update_wrapper(self, function)
        self._function, self._seconds = function, seconds
        self._instead, self._changes = instead or function, changes
        options: Any = {
            "nogil": True,
            "error_model": "numpy",
            "fastmath": {"contract"},
        }
        try:
            self.dispatcher = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # there is no place for a cache
            self.dispatcher = numba.njit(**options)(function)
        #: the time that it has taken without being compiled
        self.spent = 0.0
        self._ready: set[Hashable] = set()
        self._workers: dict[Hashable, subprocess.Popen[bytes]] = {}
        self._missing: set[Hashable] = set()

    def __call__(self, *arguments: Any) -> Any:
        if self.pays(arguments):
            return self.dispatcher(*arguments)
        changed = list(_arrays(tuple(arguments[k] for k in self._changes)))
        before, began = [x.copy() for x in changed], perf_counter()

        def gives_up() -> bool:
            ahead = perf_counter() - began
            share = _PATIENCE if self._instead is self._function else 1
            is_slow = self.spent + ahead > share * self._seconds
            return is_slow and self.pays(arguments, math.inf)

        token = _gives_up.set(gives_up)
        try:
            with np.errstate(all="ignore"):
                return self._instead(*arguments)
        except _TooSlow:
            for x, old in zip(changed, before):
                x[...] = old
            return self.dispatcher(*arguments)
        finally:
            _gives_up.reset(token)
            self.spent += perf_counter() - began

    def pays(self, arguments: tuple[Any, ...], ahead: float = 0.0) -> bool:
        """Whether to run compiled, if the other way needs `ahead` more
        seconds.

        If that pays but a deadline forbids it, another process compiles.
        """
        if MODE != "auto":
            return MODE != "never"
        kind = tuple(x.dtype.char for x in _arrays(arguments))
        if kind in self._ready:
            return True
        is_due = self.spent + ahead > self._seconds
        if self._is_stored(kind, arguments) or (
            is_due and self._seconds < _TIME_SHARE * seconds_left()
        ):
            self._ready.add(kind)
        elif is_due and kind not in self._workers:
            self._compile_elsewhere(kind, arguments)
        return kind in self._ready

    def _is_stored(self, kind: Hashable, arguments: tuple[Any, ...]) -> bool:
        """Whether numba's cache has it. That is looked up once, or twice."""
        worker = self._workers.get(kind)
        has_ended = (
            worker and worker.returncode is None and worker.poll() is not None
        )
        if kind in self._missing and not has_ended:
            return False
        self._missing.add(kind)
        files = getattr(
            getattr(self.dispatcher, "_cache", None), "_cache_file", None
        )
        types = tuple(map(numba.typeof, arguments))
        return bool(
            files and any(key[0] == types for key in files._load_index())
        )

    def _compile_elsewhere(
        self, kind: Hashable, arguments: tuple[Any, ...]
    ) -> None:
        job = (
            self._function.__module__,
            self._function.__name__,
            tuple(map(numba.typeof, arguments)),
        )
        command, quiet = (
            [sys.executable, "-c", _IN_ANOTHER_PROCESS],
            subprocess.DEVNULL,
        )
        with contextlib.suppress(OSError):
            worker = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet
            )
            self._workers[kind] = worker
            assert worker.stdin is not None
            with worker.stdin as pipe:
                pipe.write(pickle.dumps(sys.path) + pickle.dumps(job))


def compiled(
    seconds: float, **options: Any
) -> Callable[[Callable[..., Any]], Loop]:
    """Make a function a `Loop`."""
    return partial(Loop, seconds=seconds, **options)


def tick() -> None:
    """Let an interpreted loop stop here. Compiled, this does nothing."""
    check_time()
    if _gives_up.get()():
        raise _TooSlow


@overload(tick)
def _tick() -> Any:
    return lambda: None


def _arrays(arguments: tuple[Any, ...]) -> Iterator[np.ndarray]:
    for x in arguments:
        if isinstance(x, tuple):
            yield from _arrays(x)
        elif isinstance(x, np.ndarray):
            yield x
