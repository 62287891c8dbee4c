"""Run one attempt: start, iterate, and judge what comes out."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import Budget
from .._base.clock import check_time
from . import collapse
from . import constants as c
from .anderson import Anderson
from .attempt import Attempt, Outcome, Status
from .iteration import Progress
from .kernels.base import Messages
from .setup import Setup

#: Is told the residuals of each batch of sweeps.
Report = Callable[[list[float]], None]


def default_tol(like: Array) -> float:
    return c.SINGLE_TOL if bk.is_single(like) else c.TOL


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
        self.setup, self.attempt, self.stage = setup, attempt, attempt.stage
        kernel, x = setup.kernel, setup.start(attempt, seed)
        warm = isinstance(attempt.start, Messages)
        # a warm start may be frozen
        self._start = collapse.Beginning.of(
            kernel, kernel.uniform() if warm else x
        )
        x = x if attempt.resume is None else attempt.resume
        self.now = Progress(x, x, x)
        self._residuals: list[float] = []
        self._anderson = Anderson(
            kernel.size, kernel.nonnegative, self.stage.avoids_saddles
        )
        watches = attempt.stops_if_frozen and kernel.nonnegative
        self._bounds = collapse.lowest_beliefs(kernel) if watches else None
        #: the latest state that was within those bounds
        self._unfrozen: tuple[Array, float] | None = None
        self._is_zero = kernel.is_empty() or not all(
            stacks.peaks().all() for stacks in setup.network.layers
        )

    @property
    def residuals(self) -> list[float]:
        return self._residuals[: self.now.sweeps]

    def run(self, sweeps: float, tol: float, report: Report) -> Outcome | None:
        """The outcome, or None if that needs more than `sweeps` sweeps."""
        if self._is_zero:
            return self._zero()
        tol = tol if self.attempt.tol is None else self.attempt.tol
        pause, share = self.now.sweeps + sweeps, self.attempt.share
        while (now := self.now).residual > tol and not now.stalled:
            if now.sweeps >= share:
                return self.so_far(Status.ITERATION_LIMIT)
            if now.sweeps >= pause:
                return None
            unwatched = now.sweeps % c.WATCH_SWEEPS
            if not unwatched and (frozen := self._frozen()):
                return frozen
            left = min(pause, share) - now.sweeps
            count = min(self.stage.sweeps, left, c.WATCH_SWEEPS - unwatched)
            report(self._sweep(int(count), tol))
        if now.stalled:
            return self._diverged()
        return self._frozen() or self._judged(tol)

    def _sweep(self, count: int, tol: float) -> list[float]:
        """Sweep `count` times, then extrapolate. Returns the residuals."""
        check_time()
        old, stage = self.now, self.stage
        x, residuals = self.setup.kernel.sweep(
            old.next_x, count, stage.damping, stage.convex
        )
        self._residuals[old.sweeps :] = residuals
        new = old.swept(x, residuals)
        if new.stalled or new.residual <= tol:
            new = new._replace(memory=None)  # Anderson's history is large
        elif new.is_stuck(stage):
            new = new._replace(memory=None, stalled=True)
        elif stage.diis and (len(x) < c.HUGE_STATE or new.is_slow(stage)):
            new = new.extrapolated(self._anderson, old.next_x)
        self.now = new
        return residuals

    def so_far(self, status: Status) -> Outcome:
        """The present state as an outcome."""
        return self._outcome(status, self.now.x, self.now.residual)

    def _outcome(self, status: Status, x: Array, residual: float) -> Outcome:
        setup, now = self.setup, self.now
        bethe = setup.kernel.wiring.region_graph.bethe
        compared = setup.kernel.nonnegative and not (bethe or setup.gauge)
        return Outcome(
            self.attempt,
            status,
            setup.log_z(x),
            x,
            residual,
            last=(now.x, now.residual),
            sweeps=now.sweeps,
            messages=setup.messages(x) if bethe else None,
            beliefs=setup.kernel.beliefs(x) if compared else None,
        )

    def _diverged(self) -> Outcome:
        return self._outcome(Status.DIVERGED, self.now.best, self.now.lowest)

    def _zero(self) -> Outcome:
        outcome = self._outcome(Status.CONVERGED, self.now.x, 0.0)
        return replace(outcome, log_z=complex(-math.inf))

    def _frozen(self) -> Outcome | None:
        """If a belief is below its bound, the last state in which none was."""
        x, residual = self.now.x, self.now.residual
        if self._bounds is None or residual > c.WATCH_RESIDUAL:
            return None
        if (self.setup.kernel.beliefs(x).data < self._bounds).any():
            x, residual = self._unfrozen or (x, residual)
            return self._outcome(Status.COLLAPSED, x, residual)
        self._unfrozen = x, residual
        return None

    def _judged(self, tol: float) -> Outcome:
        """Whether a state that has stopped moving is a true fixed point."""
        kernel, x = self.setup.kernel, self.now.x
        graph, signed = kernel.wiring.region_graph, not kernel.nonnegative
        outcome = self.so_far(Status.CONVERGED)
        if outcome.is_zero:
            # signed terms can cancel, but positive ones have only underflowed
            return self._zero() if signed else self.so_far(Status.COLLAPSED)
        if signed and collapse.cancels(kernel, x, outcome.residual):
            is_zero = graph.is_forest and collapse.cancels(kernel, x, 0.0)
            return self._zero() if is_zero else self._diverged()
        if not cmath.isfinite(outcome.log_z) or (
            self.setup.network.hermitian
            and not getattr(self.attempt.start, "crossed", False)
            and math.cos(outcome.log_z.imag) < c.POSITIVE_COSINE
        ):
            return self._diverged()
        # BP's own fixed points are what is asked for, wherever they lie
        trusted = graph.bethe and signed
        if trusted or not collapse.is_suspect(kernel, x, self._start, tol):
            return outcome
        impossible = self.stage.descends and collapse.is_impossible(kernel, x)
        underflowed = collapse.has_underflowed(kernel, x)
        return replace(
            outcome,
            suspect=True,
            impossible=impossible,
            underflowed=underflowed,
        )
