"""Run calls here or on an executor, while the clock and Ctrl-C still work."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, wait
from typing import Any, TypeVar

from .clock import check_time

T = TypeVar("T")


def as_executor(executor: Any) -> Executor | None:
    """The user's executor, checked; for a Dask client, its executor."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a concurrent.futures executor, not "
            f"{type(executor).__name__}."
        )
    is_dask = hasattr(executor, "get_executor")
    return executor.get_executor() if is_dask else executor


def gathered(
    calls: Iterable[Callable[[], T]], executor: Executor | None
) -> Iterator[T]:
    """The result of each call, in order. Leaving early cancels the rest."""
    if executor is None:
        yield from (call() for call in calls)
        return
    futures = [executor.submit(call) for call in calls]
    try:
        for future in futures:
            while not wait([future], timeout=0.1).done:
                check_time()
            yield future.result()
    finally:
        for future in futures:
            future.cancel()
