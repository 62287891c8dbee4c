"""Run the trials against the clock, the cheapest of each method first."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.clock import OutOfTime, overtime, seconds_left, time_limit
from ..._base.errors import TooLargeError
from .table import Row
from .trial import Curve, Exhausted, Skipped, Task, Trial


def measure_all(
    task: Task,
    small: Task,
    curves: list[Curve],
    max_seconds: float,
    report: Callable[[str], None],
) -> list[Row]:
    """`small` is a network of the same kind, on which to warm up."""
    rows: list[list[Row]] = [[] for _ in curves]
    # the least that each curve's next trial will take
    least, turns = [0.0] * len(curves), _turns(curves)
    for done, (k, trial) in enumerate(turns):
        curve = curves[k]
        report(trial.method)
        # no row takes the time of all those that are still to come
        seconds = seconds_left() / min(len(turns) - done, 4)
        limit = "max_time"
        if max_seconds < seconds and not curve.given:
            seconds, limit = max_seconds, "max_seconds"
        blank = Row(
            trial.method, curve.family, trial.setting, curve=curve.label
        )
        found = None
        if least[k] < seconds:
            if not (rows[k] and curve.growth):
                with contextlib.suppress(Exception), overtime():
                    trial.run(small)
            start = perf_counter()
            try:
                with time_limit(seconds):
                    found = _measured(blank, trial, task)
            except Exhausted:
                continue
        rows[k].append(found or replace(blank, note=f"would pass {limit}"))
        if curve.growth and found:
            # a row's seconds may hold a start that the next one shares
            own = min(np.nan_to_num(found.seconds), perf_counter() - start)
            least[k] = curve.growth * own
        elif curve.growth:
            least[k] = math.inf
    return [row for own in rows for row in own]


def _turns(curves: list[Curve]) -> list[tuple[int, Trial]]:
    """Each curve's first size, then each one's second, and so on."""
    turns = [
        (step if curve.growth else 0, k, trial)
        for k, curve in enumerate(curves)
        for step, trial in enumerate(curve.trials)
    ]
    return [turn[1:] for turn in sorted(turns, key=lambda turn: turn[0])]


def _measured(row: Row, trial: Trial, task: Task) -> Row | None:
    """The row with its values, or None if the time ran out."""
    start = perf_counter()
    try:
        result = trial.run(task)
    except OutOfTime:
        return None
    except Exhausted:
        raise
    except Exception as error:  # one method's failure must not stop the rest
        return replace(row, note=_reason(error))
    value, note = None, result.note
    if task.energy is not None:
        try:
            value = _expectation(result.expect)
        except Exception as error:
            note = f"no expectation values: {_reason(error)}"
    return replace(
        row,
        method=result.method or row.method,
        log_z=float(result.log_z),
        seconds=perf_counter() - start + result.earlier,
        converged=result.converged and not math.isnan(result.log_z),
        expectation=value,
        note=note or "gave NaN" * math.isnan(result.log_z),
    )


def _expectation(expect: Callable[[], Any] | None) -> Any:
    if expect is None:
        raise Skipped("it has none")
    return np.real_if_close(bk.to_numpy(expect()), 1e5).item()


def _reason(error: Exception) -> str:
    if isinstance(error, OutOfTime):
        return "out of time"
    text = " ".join(str(error).split()).split(". ")[0][:120]
    if isinstance(error, TooLargeError):
        return f"too large: {text}"
    if isinstance(error, Skipped):
        return text
    return f"{type(error).__name__}: {text}"
