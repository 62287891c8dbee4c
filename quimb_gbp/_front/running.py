"""Run a driver, and tell the user how it went."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from .._errors import ConvergenceWarning, warn
from .._progress import progress_bar
from .._solver import Outcome, Report, Status, default_tol
from .._strategy import Driver, Limits
from .advice import advice
from .answers import Answers


def run(
    driver: Driver, limits: Limits, info: dict[str, Any] | None, progbar: bool
) -> Outcome:
    if not isinstance(info, dict | None):
        raise TypeError(f"info must be a dict, not {type(info).__name__}.")
    with _progress(progbar) as show:
        outcome = driver.run(limits, show)
    if driver.store is not None and outcome.converged:
        driver.store["messages"] = driver.messages()
    if info is not None:
        info.update(_summary(driver, outcome))
    # with tol=0 the user asks for so many sweeps, and not for convergence
    counted = limits.tol == 0 and outcome.status is Status.ITERATION_LIMIT
    if not (outcome.converged or counted):
        tol = limits.tolerance(default_tol(driver.survey.source.like))
        warn(advice(driver, outcome, tol), ConvergenceWarning)
    return outcome


@contextlib.contextmanager
def _progress(shown: bool) -> Iterator[Report]:
    with progress_bar(shown, unit=" sweeps") as bar:

        def show(residuals: list[float]) -> None:
            bar.set_description_str(f"max|dM|={residuals[-1]:.2e}", False)
            bar.update(len(residuals))

        yield show


def report(answers: Answers, info: dict[str, Any] | None) -> None:
    """Bring `info` up to date, once the clusters have had their turn."""
    if info is not None:
        summary = _summary(answers.driver, answers.outcome)
        info.update(summary, gloops=answers.gloops)


def _summary(driver: Driver, outcome: Outcome) -> dict[str, Any]:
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
