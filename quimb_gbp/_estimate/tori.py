"""An infinite lattice from the slope of ln Z between tori of growing size.

On a torus, ln Z is the number of cells times its limit, plus a lesser term.
With a gap that term is constant, ground states and all, and the slope between
two tori cancels it. For ice and dimers in 3D it grows, but no faster than the
logarithm of the side, which three tori cancel. On small tori that fit goes too
far, so the value lies between the two.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._auto.settings import Limits
from .._base.budget import Budget
from .._base.clock import seconds_left
from .._base.ragged import Floats
from .._network.read import read_source
from . import constants as c
from .ladder import Ladder, Problem, Rung, host_cache
from .rule import rounding, verdict
from .scheduler import Scheduler


@dataclass(eq=False)
class _Torus:
    side: int
    cells: int
    scheduler: Scheduler
    #: the length of its next turn
    seconds: float


class Tori(Ladder):
    """Gives turns to tori, each with the `ladders` of a finite network."""

    name = family = "tori"

    def __init__(
        self, problem: Problem, ladders: Callable[[Problem], list[Ladder]]
    ) -> None:
        super().__init__(problem)
        self._ladders = ladders
        self._tori: list[_Torus] = []
        #: every side is a multiple of this
        self._period = 2

    def cost(self) -> float:
        torus = self._neediest()
        if torus is None and self._next_side() is None:
            return math.inf
        turn = min(torus.seconds, seconds_left() / 2) if torus else 0.0
        return max(turn, c.SHORTEST_TORUS_TURN)

    def step(self, seconds: float) -> Rung | None:
        torus = self._neediest() or self._added(seconds)
        torus.scheduler.run(min(torus.seconds, seconds))
        torus.seconds *= 2
        tori = self._tori
        rungs = [_fitted(tori[k : k + 3]) for k in range(len(tori) - 2)]
        errors = [rung.error for rung in rungs]
        if min(errors, default=math.inf) < math.inf:
            # smaller tori are no second opinion, but larger ones are
            return verdict(rungs[errors.index(min(errors)) :])
        slopes = [_slope(*pair) for pair in zip(tori, tori[1:])]
        usable = [s for s in slopes if math.isfinite(s.value)]
        return replace(usable[-1], error=math.inf) if usable else None

    def _neediest(self) -> _Torus | None:
        """The torus whose error matters most, unless a larger is needed."""
        if len(last := self._tori[-3:]) < 3:
            return None
        # what a second of its time takes off the square of the error
        gains = {
            torus: (min(torus.scheduler.best.error, c.NO_BAR) * weight) ** 2
            / torus.seconds
            for torus, weight in zip(last, _weights(last))
            if torus.scheduler.best.error > c.SETTLED * torus.cells
        }
        before, now = _slope(*last[:2]), _slope(*last[1:])
        drift = abs(now.value - before.value)
        drifts = drift > c.DRIFT_BARS * max(now.error, before.error)
        if (drifts or not gains) and self._next_side() is not None:
            return None
        return max(gains, key=gains.__getitem__, default=None)

    def _next_side(self) -> int | None:
        """Sides are even, for dimers, and hold whole periods of any order."""
        cell = self.problem.tn
        side = self._tori[-1].side if self._tori else 2 * (self._period == 2)
        side += self._period * max(1, side // (4 * self._period))
        tensors = side**cell.ndim * cell.tn.num_tensors
        return side if tensors <= c.LARGEST_TORUS else None

    def _added(self, seconds: float) -> _Torus:
        """Set up the next larger torus."""
        problem = self.problem
        if not self._tori:
            run = problem.solved("auto", Limits(c.SIDE_SWEEPS), plain=True)
            cells = run.attempt.cells
            self._period = math.lcm(2, *(cells.shape if cells else ()))
        side = self._next_side() or self._period
        tn = problem.tn.tile([side] * problem.tn.ndim)
        earlier = [torus.seconds / 2 for torus in self._tori]
        turn = max(c.FIRST_TURN, c.TENSOR_TURN * tn.num_tensors, *earlier)
        memory = c.TORUS_MEMORY * problem.cache.budget.memory
        budget = Budget(memory, max(turn, c.EXACT_TORUS_SHARE * seconds))
        cache = host_cache(read_source(tn, (), False, budget), budget)
        ladders = self._ladders(replace(problem, tn=tn, cache=cache))
        torus = _Torus(side, side**problem.tn.ndim, Scheduler(ladders), turn)
        self._tori.append(torus)
        return torus


def _slope(small: _Torus, large: _Torus) -> Rung:
    """The difference in ln Z over the difference in cells."""
    a, b = small.scheduler.best, large.scheduler.best
    cells = large.cells - small.cells
    value = (b.value - a.value) / cells
    error = math.hypot(a.error, b.error) / cells
    method = f"tori of side {small.side} and {large.side}: {b.method}"
    return Rung(method, value, error if math.isfinite(value) else math.inf)


def _weights(tori: list[_Torus]) -> Floats:
    """The three weights w for which ``w @ ln Z`` is the value for one cell.

    They mix the last slope with f in ``ln Z = f cells + a ln(side) + b``.
    """
    terms = [[torus.cells, math.log(torus.side), 1] for torus in tori]
    slope = np.array([0, -1, 1]) / (tori[2].cells - tori[1].cells)
    return (1 - c.FIT_SHARE) * slope + c.FIT_SHARE * np.linalg.inv(terms)[0]


def _fitted(tori: list[_Torus]) -> Rung:
    """The value from three tori. Its error has their bars, and the drift."""
    before, now = _slope(*tori[:2]), _slope(*tori[1:])
    if math.inf in (before.error, now.error):
        return replace(now, error=math.inf)
    rungs, weights = [torus.scheduler.best for torus in tori], _weights(tori)
    value = float(weights @ [rung.value for rung in rungs])
    errors = weights * [rung.error for rung in rungs]
    drift, floor = now.value - before.value, rounding(value)
    method = f"tori of side {tori[0].side} to {tori[2].side}"
    removed = abs(rungs[2].value / tori[2].cells - now.value)
    error = max(
        math.hypot(*errors, drift, floor), c.CORRECTION_SHARE * removed
    )
    return Rung(f"{method}: {rungs[2].method}", value, error)
