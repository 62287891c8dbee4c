"""The ladder of planar environments, whose bond grows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._auto.planar import sweep_seconds
from .._auto.run import Run
from .._auto.settings import Correction, Limits
from .._base.clock import check_time, seconds_left, stopwatch
from .._messages.attempt import Status
from .._regions.grid import Grid
from .._regions.placement import Planar
from . import constants as c
from .ladder import Problem, Rung
from .rule import rounding
from .series import Series


class PlanarSeries(Series):
    """Its error is that of the series of bonds, of the sweeps and of `doubt`.

    Corners can creep. Each step therefore takes three equal turns of sweeps,
    and adds the geometric tail that they point to. While that tail exceeds
    what the last bond changed, the next step keeps the bond and doubles the
    turns.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        super().__init__(problem, "planar")
        self._grid, self._turn = grid, c.PLANAR_TURN
        self._bond = max(c.FIRST_PLANAR_BOND, round(grid.sizes.max() ** 0.5))
        #: the latest run that is worth going on from
        self._run: Run | None = None
        #: the steps in a row that gave no bar, and whether more would add
        #: nothing
        self._barless, self._is_done = 0, False
        #: the largest that the terms' sum can be, or 0 for ln Z
        self._norm = sum(
            np.linalg.norm(G, 2) for G in problem.question.operators
        )

    @property
    def leads(self) -> bool:
        """On a torus, samplers are often the better method."""
        hopeful = self._barless <= c.PLANAR_PATIENCE and not self._grid.wraps
        return hopeful and self.cost() < seconds_left()

    def cost(self) -> float:
        if self._is_done or self._bond > c.LARGEST_PLANAR_BOND:
            return math.inf
        return self._pace * self._predicted()

    def step(self, seconds: float) -> Rung | None:
        stays = bool(self._run and self._run.bond == self._bond)
        predicted, took = self._predicted(), stopwatch()
        run, turns, residuals = self._swept(stays)
        if self._run:
            self._pace = max(took() / predicted, c.FASTEST_PACE)
        self._barless += 1
        failed = run.result.status is Status.DIVERGED
        if failed and self._grid.period and residuals[-1] > c.PLANAR_NOISE:
            # wandering corners give no value, and are no start for the next
            # bond
            self._bond = math.ceil(c.BOND_GROWTH * self._bond)
            return None
        self._run, self.rungs = run, self.rungs[:-1] if stays else self.rungs
        best, drift = self._judged(turns[-1]), _drift(turns, residuals)
        change = abs(np.diff([math.inf, *(r.value for r in self.rungs)])[-1])
        if drift > max(change, rounding(best.value)):
            self._turn *= 2
        else:
            self._bond = math.ceil(c.BOND_GROWTH * self._bond)
        error = best.error + drift + self._doubt(run)
        self._is_done = error <= c.PLANAR_TOL * self._norm * 3
        self._barless = 0 if error < math.inf else self._barless
        return replace(best, error=error, preferred=True)

    def _doubt(self, run: Run) -> float:
        """What neither a larger bond nor more sweeps would show."""
        doubt, outcome = run.environment(Correction(0)).doubt(), run.result
        if not (self._grid.period or outcome.converged):
            return math.inf
        if not self.problem.terms:
            return doubt
        # settled corners still have their residual, which moves an observable
        creeps = outcome.status is Status.ITERATION_LIMIT
        residual = outcome.residual if self._grid.period and not creeps else 0
        return float(self._norm * min(doubt + residual + c.PLANAR_TOL, 2))

    def _swept(self, stays: bool) -> tuple[Run, list[Rung], list[float]]:
        """A run at the present bond, and each turn's value and residual."""
        problem, limits = self.problem, Limits(self._turn, c.PLANAR_TOL)
        if not (run := self._run) or not stays:
            init = run.messages() if run else "auto"
            first = (
                limits
                if run
                else Limits(c.FIRST_PLANAR_SWEEPS, c.ROUGH_PLANAR_TOL)
            )
            run = problem.solved(
                Planar(self._bond), first, init=init, stands_in=False
            )
        turns, residuals, name = [], [], f"planar, bond {self._bond}"
        for turn in range(3):
            if turn or not self._run:
                run.advance(limits)
            check_time()
            turns.append(
                problem.measured(run.environment(Correction(0)), name)
            )
            residuals.append(run.result.residual)
            if run.result.status is not Status.ITERATION_LIMIT:
                return run, turns[-1:], residuals[-1:]
        return run, turns, residuals

    def _predicted(self) -> float:
        """Three turns of corners, or boundaries from two directions."""
        sweeps = 3 * self._turn if self._grid.period else 2
        measuring = c.MEASURING_SWEEPS if self.problem.terms else 0
        return (sweeps + measuring) * sweep_seconds(self._grid, self._bond)


def _drift(turns: list[Rung], residuals: list[float]) -> float:
    """What further sweeps may still change, from three values a turn apart."""
    if len(values := [rung.value for rung in turns]) == 1:
        return 0.0
    before, now = abs(np.diff(values))
    # a slow change can hide under a fast one, but the residual shows it sooner
    ratio = residuals[2] / residuals[1]
    if now > rounding(values[-1]):
        ratio = max(ratio, min(now / max(before, now), c.SLOWEST_TURN))
    if not ratio < 1:
        return math.inf
    return float(
        max(now, before * ratio**2) * (1 + c.TAILS * ratio / (1 - ratio))
    )
