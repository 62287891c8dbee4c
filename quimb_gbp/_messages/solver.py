"""Run one attempt: start, iterate, and judge what comes out."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import Budget
from .attempt import Attempt, Outcome, Status
from .collapse import (
    FreezeWatch,
    cancels,
    has_underflowed,
    is_impossible,
    is_suspect,
)
from .iteration import End, Iteration
from .kernels.base import Messages
from .setup import Setup

# A watchful attempt looks at its beliefs after this many sweeps.
_WATCH = 48

Report = Callable[[list[float]], None]


def default_tol(like: Array) -> float:
    return 2e-5 if bk.is_single(like) else 1e-8


@dataclass(frozen=True, eq=False)
class Solution:
    """An outcome of sweeps, with all that the observables need."""

    setup: Setup
    outcome: Outcome
    #: an array with the backend, device and dtype of the user's network
    like: Array
    budget: Budget


class Solver:
    """The sweeps of one attempt, which can pause and go on."""

    def __init__(
        self, setup: Setup, attempt: Attempt, seed: int | None
    ) -> None:
        assert attempt.stage is not None
        self.setup, self.attempt, kernel = setup, attempt, setup.kernel
        x = setup.start(attempt, seed)
        #: tells which beliefs should not vanish; a warm start may be frozen
        self._start = (
            kernel.uniform() if isinstance(attempt.start, Messages) else x
        )
        x = x if attempt.resume is None else attempt.resume
        self._run = Iteration(kernel, attempt.stage, x)
        self._watch = (
            FreezeWatch.of(kernel) if attempt.stops_if_frozen else None
        )
        self._is_zero = kernel.is_empty() or not all(
            stacks.peaks().all() for stacks in setup.network.layers
        )
        #: the latest state, with its residual, that had not frozen
        self._thawed = x, math.inf

    @property
    def residuals(self) -> list[float]:
        return self._run.residuals

    @property
    def residual(self) -> float:
        return self._run.now.residual

    def run(self, sweeps: float, tol: float, report: Report) -> Outcome | None:
        """The outcome, or None if that needs more than `sweeps` sweeps."""
        if self._is_zero:
            return self._zero()
        run, share = self._run, self.attempt.share
        tol = tol if self.attempt.tol is None else self.attempt.tol
        last = min(run.now.sweeps + sweeps, share)
        while True:
            if not run.now.sweeps % _WATCH and self._has_frozen():
                return self._outcome(Status.COLLAPSED, *self._thawed)
            stop = min(last, (run.now.sweeps // _WATCH + 1) * _WATCH)
            end = run.advance(stop, tol, report)
            if end is End.SETTLED:
                return self._judged(tol)
            if end is End.STALLED:
                return self._diverged()
            if stop == share:
                return self.so_far(Status.ITERATION_LIMIT)
            if stop == last:
                return None

    def so_far(self, status: Status) -> Outcome:
        """The present state as an outcome."""
        return self._outcome(status, self._run.now.x, self._run.now.residual)

    def _outcome(self, status: Status, x: Array, residual: float) -> Outcome:
        setup, now = self.setup, self._run.now
        bethe = setup.kernel.wiring.region_graph.bethe
        return Outcome(
            self.attempt,
            status,
            setup.log_z(x),
            x,
            residual,
            last=(now.x, now.residual),
            sweeps=now.sweeps,
            messages=setup.messages(x) if bethe else None,
        )

    def _diverged(self) -> Outcome:
        now = self._run.now
        return self._outcome(Status.DIVERGED, now.best, now.lowest)

    def _zero(self) -> Outcome:
        outcome = self._outcome(Status.CONVERGED, self._run.now.x, 0.0)
        return replace(outcome, log_z=complex(-math.inf))

    def _has_frozen(self) -> bool:
        now = self._run.now
        if self._watch is None or now.residual > 0.05:
            return False
        if self._watch.sees_freezing(now.x):
            # without an earlier state, this one has to do
            if self._thawed[1] == math.inf:
                self._thawed = now.x, now.residual
            return True
        self._thawed = now.x, now.residual
        return False

    def _judged(self, tol: float) -> Outcome:
        """Whether a state that has stopped moving is a true fixed point."""
        kernel, now = self.setup.kernel, self._run.now
        if self._has_frozen():
            return self._outcome(Status.COLLAPSED, *self._thawed)
        outcome = self.so_far(Status.CONVERGED)
        log_z = outcome.log_z
        if log_z.real == -math.inf:
            # signed terms can cancel, but positive ones have only underflowed
            lost = replace(outcome, status=Status.COLLAPSED)
            return lost if kernel.nonnegative else self._zero()
        if not kernel.nonnegative and cancels(kernel, now.x, now.residual):
            exact = kernel.wiring.region_graph.is_forest
            nothing = exact and cancels(kernel, now.x, 0.0)
            return self._zero() if nothing else self._diverged()
        wrong_sign = (
            self.setup.network.hermitian and math.cos(log_z.imag) < 0.99
        )
        if not cmath.isfinite(log_z) or wrong_sign:
            return self._diverged()
        # BP's own fixed points are what is asked for, wherever they lie
        plain = kernel.wiring.region_graph.bethe and not kernel.nonnegative
        if plain or not is_suspect(kernel, now.x, self._start, tol):
            return outcome
        return replace(
            outcome,
            suspect=True,
            impossible=self._run.stage.descends
            and is_impossible(kernel, now.x),
            underflowed=has_underflowed(kernel, now.x),
        )
