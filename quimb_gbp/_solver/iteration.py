"""The one loop: sweep, judge, extrapolate."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto

from .._backend import Array
from .._kernels import Kernel
from .anderson import Anderson
from .stages import Stage

# A residual above this means that beliefs have little in common.
_WILD = 0.5
# Leaving a saddle counts as progress this many times.
_MOST_ESCAPES = 30


class Outcome(Enum):
    SETTLED = auto()
    OUT_OF_SWEEPS = auto()
    STALLED = auto()
    BLOWN_UP = auto()


class Iteration:
    """One stage's progress, which can be resumed."""

    def __init__(self, kernel: Kernel, stage: Stage, x: Array) -> None:
        self.kernel, self.stage = kernel, stage
        #: the latest state with a finite residual, and that residual
        self.x, self.residual = x, math.inf
        #: the same for the lowest residual so far
        self.best, self.lowest = x, math.inf
        self._next = x
        self._escapes = 0
        self._anderson = Anderson(kernel.size, kernel.positive, stage.wary)
        self._mark, self._idle, self._wild = math.inf, 0, 0

    def advance(
        self, budget: int, tol: float, report: Callable[[list[float]], None]
    ) -> Outcome:
        stage = self.stage
        while budget > 0:
            count, start = min(stage.sweeps, budget), self._next
            x, residuals = self.kernel.sweep(
                start, count, stage.damping, stage.convex
            )
            budget -= count
            report(residuals)
            if not all(map(math.isfinite, residuals)):
                return Outcome.BLOWN_UP
            self.x = self._next = x
            self.residual = residuals[-1]
            if self.residual < self.lowest:
                self.best, self.lowest = x, self.residual
            if self.residual <= tol:
                return Outcome.SETTLED

            self._idle += count
            self._wild = self._wild + count if self.residual > _WILD else 0
            if self.residual < 0.7 * self._mark:
                self._mark, self._idle = self.residual, 0
            if self._idle > stage.patience or self._wild > stage.patience / 2:
                return Outcome.STALLED
            thrown_back = self.residual > max(_WILD, 1e3 * self.lowest)
            if thrown_back and stage.descends and stage.diis:
                return Outcome.STALLED
            if stage.diis:
                self._next = self._anderson(start, x)
                if self._anderson.escaped and self._escapes < _MOST_ESCAPES:
                    # the residual rises on the way down from a saddle
                    self._mark, self._escapes = math.inf, self._escapes + 1
        return Outcome.OUT_OF_SWEEPS

    def forget(self) -> None:
        """Free the history of the extrapolation."""
        self._anderson.reset()


def settle(
    kernel: Kernel, stages: list[Stage], x: Array, budget: int, tol: float
) -> Iteration:
    """Try stages in turn within one budget, and return the best of them."""
    runs: list[Iteration] = []
    used: list[float] = []
    for stage in stages:
        runs.append(run := Iteration(kernel, stage, x))
        outcome = run.advance(budget - len(used), tol, used.extend)
        run.forget()
        if outcome in (Outcome.SETTLED, Outcome.OUT_OF_SWEEPS):
            break
        if run.residual < 0.05:
            x = run.x
    return min(runs, key=lambda run: run.lowest)
