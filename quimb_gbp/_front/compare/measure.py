"""Run the trials against the clock, the cheapest of each method first."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.clock import OutOfTime, overtime, seconds_left, time_limit
from ..._base.errors import TooLargeError
from .table import Row
from .trial import Exhausted, Skipped, Task, Trial

# No row takes the time of all that are to come, but one of so many shares.
_SHARES = 4


def measure_all(
    task: Task, small: Task, trials: list[Trial], max_seconds: float, bar: Any
) -> list[Row]:
    """Run each curve's first size, then each one's second, and so on.

    `small` is a network of the same kind, on which to compile and warm up.
    """
    rows: dict[int, Row] = {}
    # for a curve of growing sizes, the least seconds that its next will take
    least: dict[str, float] = {}
    order = sorted(range(len(trials)), key=lambda k: trials[k].step)
    for done, k in enumerate(order):
        trial, blank = trials[k], trials[k].row
        bar.set_description_str(blank.method, refresh=False)
        bar.update()
        seconds = seconds_left() / min(len(order) - done, _SHARES)
        limit = "max_time"
        if max_seconds < seconds and not trial.given:
            seconds, limit = max_seconds, "max_seconds"
        row, took = replace(blank, note=f"would pass {limit}"), math.inf
        if least.get(blank.curve, 0.0) < seconds:
            if blank.curve not in least:
                with contextlib.suppress(Exception), overtime():
                    trial.run(small)
            try:
                with contextlib.suppress(OutOfTime), time_limit(seconds):
                    row, took = _measured(trial, task)
            except Exhausted:
                continue
            except Exception as error:  # one failure must not stop the rest
                row, took = replace(blank, note=_reason(error)), 0.0
        rows[k] = row
        if trial.growth:
            least[blank.curve] = trial.growth * took
    return [rows[k] for k in sorted(rows)]


def _measured(trial: Trial, task: Task) -> tuple[Row, float]:
    """The filled row, and its seconds without the work that it shares."""
    start = perf_counter()
    result = trial.run(task)
    value, note, is_nan = None, result.note, math.isnan(result.log_z)
    if task.energy is not None:
        try:
            if result.expect is None:
                raise Skipped("it has none")
            total = bk.to_numpy(result.expect(task.energy))
            value = np.real_if_close(total, 1e5).item()
        except Exception as error:
            note = f"no expectation values: {_reason(error)}"
    took = perf_counter() - start
    return replace(
        trial.row,
        method=result.method or trial.row.method,
        log_z=float(result.log_z),
        seconds=took + result.earlier,
        converged=result.converged and not is_nan,
        expectation=value,
        note=note or ("gave NaN" if is_nan else ""),
    ), took + min(result.earlier, 0)


def _reason(error: Exception) -> str:
    if isinstance(error, OutOfTime):
        return "out of time"
    text = " ".join(str(error).split()).split(". ")[0][:120]
    if isinstance(error, TooLargeError):
        return f"too large: {text}"
    if isinstance(error, Skipped):
        return text
    return f"{type(error).__name__}: {text}"
