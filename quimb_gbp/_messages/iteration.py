"""The one loop: sweep, judge, extrapolate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

from .._base.backend import Array
from .._base.clock import check_time
from .anderson import Anderson, Memory
from .attempt import Stage
from .kernels.base import Kernel

# A residual above this means that beliefs have little in common.
_WILD = 0.5
# Leaving a saddle counts as progress this many times.
_MOST_ESCAPES = 30


class End(Enum):
    SETTLED = auto()
    OUT_OF_SWEEPS = auto()
    STALLED = auto()


@dataclass(frozen=True, eq=False)
class Progress:
    """All that changes. It is replaced whole, so Ctrl-C cannot tear it."""

    #: the latest state with a finite residual, the best, and the next to try
    x: Array
    best: Array
    proposal: Array
    residual: float = math.inf
    lowest: float = math.inf
    sweeps: int = 0
    #: the residual at the last real gain; sweeps since; wild sweeps in a row
    mark: float = math.inf
    idle: int = 0
    wild: int = 0
    escapes: int = 0
    stalled: bool = False
    memory: Memory | None = None


class Iteration:
    """One stage's sweeps, which can be resumed."""

    def __init__(self, kernel: Kernel, stage: Stage, x: Array) -> None:
        self.kernel, self.stage = kernel, stage
        self.now = Progress(x, x, x)
        self._residuals: list[float] = []
        self._anderson = Anderson(
            kernel.size, kernel.nonnegative, stage.avoids_saddles
        )

    @property
    def residuals(self) -> list[float]:
        return self._residuals[: self.now.sweeps]

    def advance(
        self, until: float, tol: float, report: Callable[[list[float]], None]
    ) -> End:
        """Sweep until there have been `until` sweeps in all."""
        stage = self.stage
        while (now := self.now).residual > tol and not now.stalled:
            if now.sweeps >= until:
                return End.OUT_OF_SWEEPS
            check_time()
            count = int(min(stage.sweeps, until - now.sweeps))
            x, residuals = self.kernel.sweep(
                now.proposal, count, stage.damping, stage.convex
            )
            self._residuals[now.sweeps :] = residuals
            self.now = self._after(now, x, residuals, tol)
            report(residuals)
        return End.STALLED if now.stalled else End.SETTLED

    def _after(
        self, old: Progress, x: Array, residuals: list[float], tol: float
    ) -> Progress:
        stage, count, residual = self.stage, len(residuals), residuals[-1]
        if not all(map(math.isfinite, residuals)):
            return replace(old, sweeps=old.sweeps + count, stalled=True)
        gained, lowest = residual < 0.7 * old.mark, min(residual, old.lowest)
        mark, idle = (residual, 0) if gained else (old.mark, old.idle + count)
        wild = old.wild + count if residual > _WILD else 0
        thrown_back = residual > max(_WILD, 1e3 * lowest)
        stalled = residual > tol and (
            idle > stage.patience
            or wild > stage.patience / 2
            or (thrown_back and stage.descends and stage.diis)
        )
        proposal, memory, escapes = x, None, old.escapes
        if stage.diis and residual > tol and not stalled:
            proposal, memory = self._anderson(old.proposal, x, old.memory)
            if memory.escaped and escapes < _MOST_ESCAPES:
                # the residual rises on the way down from a saddle
                mark, escapes = math.inf, escapes + 1
        best = x if residual < old.lowest else old.best
        return Progress(
            x, best, proposal, residual, lowest, old.sweeps + count,
            mark, idle, wild, escapes, stalled, memory,
        )  # fmt: skip
