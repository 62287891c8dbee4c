"""An infinite lattice from the slope of ln Z between tori of growing size.

On a torus, ln Z is the number of cells times its limit, plus a term that tends
to a constant. The slope cancels that term, ground states and all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._clock import seconds_left
from .._network import read_source
from .._strategy import Survey
from .climb import Climb
from .ladder import Ladder, Problem, Reading
from .rule import ROUNDING, verdict

# No torus has more tensors than this.
_LARGEST = 20_000


@dataclass(eq=False)
class _Torus:
    side: int
    cells: int
    climb: Climb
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

    def step(self, seconds: float) -> Reading | None:
        torus = self._neediest() or self._added(seconds)
        torus.climb.run(min(torus.seconds, seconds))
        torus.seconds *= 2
        slopes = [self._slope(k) for k in range(1, len(self._tori))]
        readings = [
            replace(now, error=self._error(now, before))
            for before, now in zip(slopes, slopes[1:])
        ]
        # smaller tori are no second opinion, but larger ones are
        best = min(
            range(len(readings)), key=lambda k: readings[k].error, default=0
        )
        if readings and readings[best].error < math.inf:
            return verdict(readings[best:])
        usable = [s for s in slopes if math.isfinite(s.value)]
        return replace(usable[-1], error=math.inf) if usable else None

    @staticmethod
    def _error(now: Reading, before: Reading) -> float:
        """The sampling error, and the drift from the slope before."""
        if math.inf in (now.error, before.error):
            return math.inf
        drift = abs(now.value - before.value)
        return max(
            math.hypot(now.error, drift), ROUNDING * max(abs(now.value), 1)
        )

    def _slope(self, k: int) -> Reading:
        small, large = self._tori[k - 1 : k + 1]
        a, b, cells = (
            small.climb.best,
            large.climb.best,
            large.cells - small.cells,
        )
        error = math.hypot(a.error, b.error) / cells
        value = (b.value - a.value) / cells
        method = f"tori of side {small.side} and {large.side}: {b.method}"
        return Reading(
            method, value, error if math.isfinite(value) else math.inf
        )

    def _neediest(self) -> _Torus | None:
        """The torus whose error matters most, unless a larger is needed."""
        last = self._tori[-3:]
        unsure = [
            torus
            for torus in last
            if torus.climb.best.error > 2e-9 * torus.cells
        ]
        if len(last) < 3:
            return None
        before, now = (self._slope(len(self._tori) - k) for k in (2, 1))
        drifts = abs(now.value - before.value) > now.error + before.error
        if (drifts or not unsure) and self._next_side() is not None:
            return None
        gaps = last[1].cells - last[0].cells, last[2].cells - last[1].cells
        weight = dict(
            zip(
                last,
                (1 / gaps[0] / 2, 1 / gaps[1] + 1 / gaps[0] / 2, 1 / gaps[1]),
            )
        )
        # what a second of its time takes off the square of the error
        return max(
            unsure,
            key=lambda t: (
                (min(t.climb.best.error, 10) * weight[t]) ** 2 / t.seconds
            ),
            default=None,
        )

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
        tn, limit = (
            problem.tn.tile([side] * problem.tn.ndim),
            problem.survey.max_memory / 4,
        )
        turn = max(
            0.5, 4e-3 * tn.num_tensors, *(t.seconds / 2 for t in self._tori)
        )
        source = read_source(tn, (), False, limit).detached()
        own = replace(
            problem,
            tn=tn,
            survey=Survey(source, limit, seconds=max(turn, seconds / 20)),
        )
        self._tori.append(
            _Torus(
                side, side**problem.tn.ndim, Climb(self._ladders(own)), turn
            )
        )
        return self._tori[-1]
