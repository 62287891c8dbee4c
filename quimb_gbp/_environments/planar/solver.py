"""One attempt at one bond: sweep the boundaries once, or the corners on."""

from __future__ import annotations

import cmath
from dataclasses import replace
from typing import Any

import numpy as np

from ..._messages.attempt import Attempt, Outcome, Status
from ..._messages.solver import Report
from ..._regions.placement import Planar
from . import constants as c
from .environment import OpenPlane, PeriodicPlane


class PlanarSolver:
    """Can pause and go on. An outcome's state is its environment.

    ``attempt.resume`` is the environment to compute, or for corners the one to
    start from.
    """

    def __init__(self, attempt: Attempt) -> None:
        assert isinstance(attempt.plan, Planar) and attempt.plan.max_bond
        self.attempt, self._bond = attempt, int(attempt.plan.max_bond)
        #: replaced whole, so that Ctrl-C cannot tear it
        self._now: tuple[Any, list[float]] = attempt.resume, []

    @property
    def residuals(self) -> list[float]:
        return self._now[1]

    def run(self, sweeps: float, tol: float, report: Report) -> Outcome | None:
        """The outcome, or None if that needs more than `sweeps` sweeps."""
        if isinstance(self.attempt.resume, OpenPlane):
            return self._swept_once(report)
        tol = max(tol, self.attempt.tol or tol)
        last = len(self.residuals) + sweeps
        while not (self.residuals and self.residuals[-1] <= tol):
            if _wanders(self.residuals):
                return self.so_far(Status.DIVERGED)
            if len(self.residuals) >= self.attempt.share:
                return self.so_far(Status.ITERATION_LIMIT)
            if len(self.residuals) >= last:
                return None
            plane = self._now[0]
            corners = plane.corners.cut_to(self._bond)
            plane = PeriodicPlane(plane.lattice, corners, plane.budget)
            self._now = plane, [*self.residuals, corners.residual]
            report([corners.residual])
        outcome = self.so_far(Status.CONVERGED)
        assert outcome is not None
        if cmath.isfinite(outcome.log_z):
            return outcome
        # a zero may be only that of the start, which the corners cannot leave
        return replace(outcome, status=Status.DIVERGED)

    def so_far(self, status: Status) -> Outcome | None:
        """The present corners as an outcome. Boundaries have none half way."""
        plane, residuals = self._now
        if isinstance(plane, OpenPlane):
            return None
        residual, sweeps = plane.corners.residual, len(residuals)
        return Outcome(
            self.attempt, status, plane.log_z(), plane, residual, sweeps=sweeps
        )

    def _swept_once(self, report: Report) -> Outcome:
        plane = self.attempt.resume
        log_z, lost = plane.log_z(), float(np.linalg.norm(plane.sum.losses))
        self._now = plane, [lost]
        report([lost])
        status = Status.CONVERGED if lost < c.LOST_BRANCH else Status.DIVERGED
        return Outcome(self.attempt, status, log_z, plane, lost, sweeps=1)


def _wanders(residuals: list[float]) -> bool:
    """Whether the residual has long stopped falling.

    A steady rise is not that: the corners are then leaving an unstable state.
    """
    recent, earlier = residuals[-c.PATIENCE :], residuals[: -c.PATIENCE]
    if not earlier:
        return False
    steps = np.diff(recent[-c.PATIENCE // 2 :]) / recent[-1]
    steady = (steps > c.STEADY).all() or (steps < -c.STEADY).all()
    return not (steady or min(recent) < c.PROGRESS * min(earlier))
