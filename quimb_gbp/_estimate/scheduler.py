"""Share the time between ladders, cheap steps first."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter

from .._base.clock import OutOfTime, seconds_left, stopwatch, time_limit
from .._base.errors import TooLargeError
from . import constants as c
from .ladder import Evidence, Ladder, Rung
from .rule import not_outweighed, rounding, verdict


class Scheduler:
    """Ladders on one problem, and how far up each is."""

    def __init__(
        self, ladders: list[Ladder], began: float | None = None
    ) -> None:
        self._began = perf_counter() if began is None else began
        self._spent = dict.fromkeys(ladders, 0.0)
        self._latest: dict[Ladder, Rung] = {}
        self.history: list[Rung] = []

    @property
    def best(self) -> Rung:
        # in the ladders' order, which breaks ties
        rungs = [self._latest[k] for k in self._spent if k in self._latest]
        return verdict(rungs)

    @property
    def parts(self) -> list[Rung]:
        """The best result for each term, if those are wanted."""
        rungs = [
            self._latest[k].parts for k in self._spent if k in self._latest
        ]
        return [verdict(part) for part in zip(*rungs)]

    def run(
        self,
        seconds: float,
        target: float = 0.0,
        report: Callable[[Rung], None] | None = None,
    ) -> None:
        """Take steps until the error is within `target`, or no step fits."""
        with time_limit(seconds), contextlib.suppress(OutOfTime):
            while not self.is_done(target) and (ladder := self._next()):
                if (rung := self._step(ladder)) is None:
                    continue
                seconds = perf_counter() - self._began
                rung = rung.each(
                    partial(_stamped, ladder=ladder, seconds=seconds)
                )
                self._latest[ladder] = rung
                self.history.append(rung)
                if report is not None:
                    report(self.best)

    def _step(self, ladder: Ladder) -> Rung | None:
        took, rung = stopwatch(), None
        try:
            rung = ladder.step(seconds_left())
        except TooLargeError:
            self._spent[ladder] = math.inf
        # setting up is not held against a sampler
        if ladder.evidence is Evidence.SERIES or not ladder.is_short:
            self._spent[ladder] += took()
        return rung

    def is_done(self, target: float) -> bool:
        """Whether the error is within `target`, or at rounding."""
        best = self.best
        if best.evidence is Evidence.GUIDED and any(
            ladder.is_short and ladder.evidence is not Evidence.SERIES
            for ladder in self._spent
        ):
            return False
        return all(
            r.error == 0
            or r.error <= max(target, 2 * rounding(r.value)) < math.inf
            for r in self.parts or [best]
        )

    def _next(self) -> Ladder | None:
        """The ladder that will be furthest below its share, after its step."""
        leader, shares = self._leader(), {}
        has_bar = any(r.error < math.inf for r in self._latest.values())
        starting = any(
            k.is_short and k.cost() < seconds_left() / 2
            for k, t in self._spent.items()
            if t < math.inf
        )
        for ladder, spent in self._spent.items():
            if (
                ladder.is_reserve
                and ladder not in self._latest
                and (has_bar or starting)
            ):
                continue
            if spent < math.inf and (cost := ladder.cost()) < seconds_left():
                starts = ladder.is_short and not (leader and leader.leads)
                favour = c.FAVOUR if ladder is leader or starts else 1
                is_first = not cost or (ladder.leads and ladder.is_short)
                shares[ladder] = 0.0 if is_first else (spent + cost) / favour
        return min(shares, key=shares.__getitem__, default=None)

    def _leader(self) -> Ladder | None:
        """The ladder of least ``error**2 * seconds`` that is not too low."""
        if first := next((k for k in self._spent if k.leads), None):
            return first
        standing = not_outweighed(list(self._latest.values()))
        waste = {
            ladder: rung.error**2 * self._spent[ladder]
            for ladder, rung in self._latest.items()
            if rung.error < math.inf and rung in standing
        }
        return min(waste, key=waste.__getitem__, default=None)


def _stamped(rung: Rung, ladder: Ladder, seconds: float) -> Rung:
    family = rung.family or ladder.family
    return replace(rung, seconds=seconds, ladder=ladder.name, family=family)
