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

from .._base.budget import Budget
from .._base.clock import seconds_left
from .._network.source import read_source
from .ladder import Ladder, Problem, Rung, host_cache
from .rule import rounding, verdict
from .scheduler import Scheduler

# No torus has more tensors than this.
_LARGEST = 20_000
# A larger torus scatters far more, so the drift must be this many bars first.
_DRIFT = 6
# The fit's share in the value, calibrated on diamond ice and cubic dimers.
_FIT = 0.75
# The error is at least this share of what the slope corrects the largest by.
_UNSURE = 0.05


@dataclass(eq=False)
class _Torus:
    side: int
    cells: int
    scheduler: Scheduler
    #: the length of its next turn
    seconds: float


class Tori(Ladder):
    name = "tori"

    def __init__(
        self, problem: Problem, ladders: Callable[[Problem], list[Ladder]]
    ) -> None:
        super().__init__(problem)
        self._ladders = ladders
        self._tori: list[_Torus] = []

    def cost(self) -> float:
        torus = self._neediest()
        if torus is None and self._next_side() is None:
            return math.inf
        return max(
            min(torus.seconds if torus else 0.2, seconds_left() / 2), 0.2
        )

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
            torus: (min(torus.scheduler.best.error, 10) * weight) ** 2
            / torus.seconds
            for torus, weight in zip(last, _weights(last))
            if torus.scheduler.best.error > 2e-9 * torus.cells
        }
        before, now = _slope(*last[:2]), _slope(*last[1:])
        drift = abs(now.value - before.value)
        drifts = drift > _DRIFT * max(now.error, before.error)
        if (drifts or not gains) and self._next_side() is not None:
            return None
        return max(gains, key=gains.__getitem__, default=None)

    def _next_side(self) -> int | None:
        """Sides are even, which suits dimers and antiferromagnets."""
        cell = self.problem.tn
        side = self._tori[-1].side if self._tori else 2
        side += 2 * max(1, side // 8)
        return (
            side if side**cell.ndim * cell.tn.num_tensors <= _LARGEST else None
        )

    def _added(self, seconds: float) -> _Torus:
        problem, side = self.problem, self._next_side()
        assert side is not None
        tn = problem.tn.tile([side] * problem.tn.ndim)
        memory = problem.cache.budget.memory / 4
        turn = max(
            0.5, 4e-3 * tn.num_tensors, *(t.seconds / 2 for t in self._tori)
        )
        budget = Budget(memory, max(turn, seconds / 20))
        source = read_source(tn, (), False, budget)
        own = replace(
            problem,
            tn=tn,
            cache=host_cache(source, budget),
        )
        self._tori.append(
            _Torus(
                side,
                side**problem.tn.ndim,
                Scheduler(self._ladders(own)),
                turn,
            )
        )
        return self._tori[-1]


def _slope(small: _Torus, large: _Torus) -> Rung:
    a, b, cells = (
        small.scheduler.best,
        large.scheduler.best,
        large.cells - small.cells,
    )
    value = (b.value - a.value) / cells
    error = math.hypot(a.error, b.error) / cells
    method = f"tori of side {small.side} and {large.side}: {b.method}"
    return Rung(method, value, error if math.isfinite(value) else math.inf)


def _weights(tori: list[_Torus]) -> np.ndarray:
    """The mix of three ln Z that gives the value for one cell."""
    terms = [[torus.cells, math.log(torus.side), 1] for torus in tori]
    slope = np.array([0, -1, 1]) / (tori[2].cells - tori[1].cells)
    return (1 - _FIT) * slope + _FIT * np.linalg.inv(terms)[0]


def _fitted(tori: list[_Torus]) -> Rung:
    """Its error is that of sampling, and the drift between the two slopes."""
    before, now = _slope(*tori[:2]), _slope(*tori[1:])
    if math.inf in (before.error, now.error):
        return replace(now, error=math.inf)
    found, weights = [torus.scheduler.best for torus in tori], _weights(tori)
    value = float(weights @ [rung.value for rung in found])
    errors = weights * [rung.error for rung in found]
    drift, floor = now.value - before.value, rounding(value)
    method = f"tori of side {tori[0].side} to {tori[2].side}"
    # near a transition, the two slopes can agree by chance
    removed = abs(found[2].value / tori[2].cells - now.value)
    error = max(math.hypot(*errors, drift, floor), _UNSURE * removed)
    return Rung(f"{method}: {found[2].method}", value, error)
