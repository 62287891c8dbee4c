"""The ladder of planar environments, whose bond grows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._auto.planar import balancing_seconds, sweep_seconds
from .._auto.run import Run
from .._auto.settings import Correction, Limits
from .._base.clock import check_time, seconds_left, stopwatch
from .._base.ragged import Floats
from .._messages.attempt import Status
from .._regions.grid import Grid
from .._regions.placement import Planar
from . import constants as c
from .ladder import Problem, Rung
from .rule import rounding
from .series import Series

CHECK = (
    "The planar sweeps have not settled, or disagree with those from another "
    "direction, or leave out loops around a torus. More time may help."
)
LOST = (
    "A boundary state drops a branch that matters further on, so the network "
    "has order over long distances. More time may help."
)
TIED = "Several phases tie, and differ in this value. The bar covers them all."


class PlanarSeries(Series):
    """Its error is that of the series of bonds, of the sweeps and of `doubt`.

    Corners can creep. Each step therefore takes three equal turns of sweeps,
    and adds the geometric tail that they point to. While that tail exceeds
    what the last bond changed, the next step keeps the bond and doubles the
    turns.
    """

    family = "planar"

    def __init__(self, problem: Problem, grid: Grid) -> None:
        super().__init__(problem, "planar")
        self._grid, self._turn = grid, c.PLANAR_TURN
        self._bond = max(c.FIRST_PLANAR_BOND, round(grid.sizes.max() ** 0.5))
        #: the latest run that is worth going on from
        self._run: Run | None = None
        #: the steps in a row that gave no bar, and whether more would add
        #: nothing
        self._barless, self._is_done = 0, False
        #: what the sweeps and the checks add to the error of each view
        self._floor = 0 * problem.spans
        self._tied: Floats | None = None

    @property
    def leads(self) -> bool:
        """On a torus, samplers are often the better method."""
        hopeful = self._barless <= c.PLANAR_PATIENCE and not self._grid.wraps
        return hopeful and self.cost() < seconds_left()

    def cost(self) -> float:
        if self._is_done or self._bond > c.LARGEST_PLANAR_BOND:
            return math.inf
        setup = balancing_seconds(self._grid) if self._tied is None else 0.0
        return setup + self._pace * self._predicted()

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
        views = zip(*(turn.views for turn in turns))
        drifts = np.array([_drift(list(view), residuals) for view in views])
        self._floor = drifts + self._doubt(run)
        best = self._judged(turns[-1])
        self._plan_next(float(drifts[0]))
        errors = np.array([r.error for r in best.views]) - self._tied
        floor = (
            3 * c.PLANAR_TOL * self.problem.spans * bool(self.problem.terms)
        )
        self._is_done = bool((errors <= floor).all())
        # more sweeps at one bond are no failure while their end is in sight
        if stays and drifts[0] < math.inf:
            self._barless -= 1
        self._barless = 0 if best.error < math.inf else self._barless
        return best

    def _plan_next(self, drift: float) -> None:
        """Longer turns while the sweeps' error matters; else a larger bond."""
        values = [r.value for r in self.rungs]
        change = abs(np.diff(values[-2:])).sum()
        if len(values) < len(c.WEIGHTS):
            change = max(change, c.FIRST_DRIFT * self.problem.spans[0])
        # a first bond that does not settle at all is too small
        is_hopeless = len(values) == 1 and drift == math.inf
        if drift > max(change, rounding(values[-1])) and not is_hopeless:
            self._turn *= 2
            return
        self._bond = math.ceil(c.BOND_GROWTH * self._bond)
        if len(values) == 1:
            # the slow creep away from the start is over
            self._turn = max(self._turn // 4, c.PLANAR_TURN)

    def _checked(self, rung: Rung, values: list[float], view: int) -> Rung:
        floor = float(self._floor[view])
        if floor == math.inf and not self._grid.period:
            return replace(
                rung, error=floor, guess=floor, doubts=(LOST,), sees_far=True
            )
        doubts = (
            ()
            if floor <= rung.error
            else (
                CHECK if self._tied is None or not self._tied[view] else TIED,
            )
        )
        return replace(
            rung,
            error=rung.error + floor,
            guess=rung.guess + floor,
            doubts=doubts
            if floor > c.WORTH_A_DOUBT * self.problem.spans[view]
            else (),
        )

    def _doubt(self, run: Run) -> Floats:
        """What neither a larger bond nor more sweeps would show."""
        problem, outcome = self.problem, run.result
        if self._tied is None:
            self._tied = problem.between(run.rivals())
        if not (self._grid.period or outcome.converged):
            return math.inf + problem.spans
        doubt = run.environment(Correction(0)).doubt()
        if problem.terms:
            # settled corners still have their residual, which moves an
            # observable
            creeps = outcome.status is Status.ITERATION_LIMIT
            residual = (
                outcome.residual if self._grid.period and not creeps else 0
            )
            doubt = min(doubt + residual + c.PLANAR_TOL, 1)
        return doubt * problem.spans + self._tied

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
