"""The state of an iteration, and how a batch of sweeps changes it."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.backend import Array
from . import constants as c
from .anderson import Anderson, Memory
from .attempt import Stage


class Progress(NamedTuple):
    """All that changes. It is replaced whole, so Ctrl-C cannot tear it."""

    #: the latest state with a finite residual, the best, and the next to sweep
    x: Array
    best: Array
    next_x: Array
    #: the residuals of `x` and of `best`
    residual: float = math.inf
    lowest: float = math.inf
    sweeps: int = 0
    #: the residual when it last made progress, and the sweeps up to then
    mark: float = math.inf
    marked_at: int = 0
    #: the sweeps up to the last residual that was not large
    small_at: int = 0
    #: how often Anderson has left a saddle
    escapes: int = 0
    stalled: bool = False
    memory: Memory | None = None

    def swept(self, x: Array, residuals: list[float]) -> Progress:
        """The progress after sweeps that took `next_x` to `x`."""
        sweeps, residual = self.sweeps + len(residuals), residuals[-1]
        if not all(map(math.isfinite, residuals)):
            return self._replace(sweeps=sweeps, stalled=True)
        new = self._replace(x=x, next_x=x, residual=residual, sweeps=sweeps)
        if residual < self.lowest:
            new = new._replace(best=x, lowest=residual)
        if residual < c.PROGRESS * self.mark:
            new = new._replace(mark=residual, marked_at=sweeps)
        if residual <= c.LARGE_RESIDUAL:
            new = new._replace(small_at=sweeps)
        return new

    def is_stuck(self, stage: Stage) -> bool:
        """Whether more sweeps of `stage` are unlikely to converge."""
        setback = max(c.LARGE_RESIDUAL, c.SETBACK * self.lowest)
        return (
            self.sweeps - self.marked_at > stage.patience
            or self.sweeps - self.small_at > stage.patience / 2
            or (self.residual > setback and stage.descends and stage.diis)
        )

    def is_slow(self, stage: Stage) -> bool:
        """Whether acceleration is worth the memory of a huge history."""
        waited = self.sweeps - self.marked_at > stage.patience / 3
        return waited or self.sweeps > c.PLAIN_SWEEPS or bool(self.memory)

    def extrapolated(self, anderson: Anderson, before: Array) -> Progress:
        """With `next_x` extrapolated from the step `before` -> `x`."""
        next_x, memory = anderson(before, self.x, self.memory)
        new = self._replace(next_x=next_x, memory=memory)
        if memory.escaped and self.escapes < c.MOST_ESCAPES:
            # the residual rises on the way down from a saddle
            return new._replace(mark=math.inf, escapes=self.escapes + 1)
        return new
