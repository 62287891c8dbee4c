"""Progress bars, in a terminal or a notebook."""

from __future__ import annotations

import threading
from functools import cache
from importlib import import_module
from typing import Any


def progress_bar(shown: bool, **options: Any) -> Any:
    """A tqdm bar, which does nothing unless it is `shown`."""
    return _bar_class(bool(shown))(disable=not shown, **options)


@cache
def _bar_class(shown: bool) -> Any:
    """tqdm without its lock between processes, or its monitor thread.

    That lock would fix the start method of the user's `multiprocessing`.
    """
    base = import_module("tqdm.auto" if shown else "tqdm").tqdm
    settings = {"_lock": threading.RLock(), "monitor_interval": 0}
    return type("Bar", (base,), settings)
