"""Run a driver, and tell the user how it went."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from .._clock import OutOfTime
from .._errors import ConvergenceWarning, warn
from .._solver import Outcome, Report, Status, default_tol
from .._strategy import Driver, Limits
from .advice import advice


def run(
    driver: Driver, limits: Limits, info: dict[str, Any] | None, progbar: bool
) -> Outcome:
    if not isinstance(info, dict | None):
        raise TypeError(f"info must be a dict, not {type(info).__name__}.")
    with _progress(progbar) as report:
        outcome = driver.run(limits, report)
    if info is not None:
        info.update(summary(driver, outcome))
    if not outcome.converged:
        tol = limits.tolerance(default_tol(driver.survey.source.like))
        warn(advice(driver, outcome, tol), ConvergenceWarning)
    return outcome


@contextlib.contextmanager
def _progress(shown: bool) -> Iterator[Report | None]:
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(unit=" sweeps") as bar:

        def show(residuals: list[float]) -> None:
            bar.set_description(f"max|dM|={residuals[-1]:.2e}", False)
            bar.update(len(residuals))

        yield show


def summary(driver: Driver, outcome: Outcome) -> dict[str, Any]:
    return {
        "converged": outcome.converged,
        "status": str(outcome.status),
        "iterations": driver.sweeps,
        "max_mdiff": outcome.residual,
        "regions": outcome.attempt.name,
        "gauge": driver.gauge,
        "method": outcome.attempt.method,
        "attempts": [
            {
                "regions": step.attempt.name,
                "method": step.attempt.description,
                "status": str(step.status),
                "iterations": len(step.residuals),
            }
            for step in driver.history
        ],
    }


@contextlib.contextmanager
def in_time(driver: Driver) -> Iterator[None]:
    """Leave the block if the time runs out, and say so."""
    try:
        yield
    except OutOfTime:
        if driver.outcome is not None and driver.outcome.converged:
            driver.outcome = replace(driver.outcome, status=Status.TIME_LIMIT)
            warn(
                "The time limit was reached before the clusters were done, so "
                "the value has no correction. Try more time (max_time), or a "
                "smaller gloops.",
                ConvergenceWarning,
            )
