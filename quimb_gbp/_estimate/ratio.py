"""A wide product operator, as the ratio of two estimates of Z."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from .._base.clock import seconds_left
from .._tasks.question import Question, with_product
from . import constants as c
from .ladder import Ladder, Problem, Rung, host_cache
from .scheduler import Scheduler


class Ratio(Ladder):
    """Gives turns to ``<psi|G|psi>`` and ``<psi|psi>``, each with its
    `ladders`.
    """

    name, family, is_reserve = "ratio", "ratio", True

    def __init__(
        self, problem: Problem, ladders: Callable[[Problem], list[Ladder]]
    ) -> None:
        super().__init__(problem)
        self._ladders, self._turn = ladders, c.FIRST_TURN
        self._schedulers: list[Scheduler] = []

    def cost(self) -> float:
        return max(
            min(2 * self._turn, seconds_left() / 2), c.SHORTEST_TORUS_TURN
        )

    def step(self, seconds: float) -> Rung | None:
        if not self._schedulers:
            norm = replace(
                self.problem, terms=None, question=Question(), each=False
            )
            overlap = with_product(norm.cache.source, self.problem.question)
            top = replace(norm, cache=host_cache(overlap, norm.cache.budget))
            self._schedulers = [
                Scheduler(self._ladders(p)) for p in (top, norm)
            ]
        for scheduler in self._schedulers:
            scheduler.run(min(self._turn, seconds / 3))
        self._turn *= 2
        a, b = (scheduler.best for scheduler in self._schedulers)
        # only the norm has been given the network's exponent twice
        log = a.value - b.value + self.problem.offset / 2
        size = math.exp(min(log, 700))
        error, guess = (
            size * math.expm1(x) if x < 1 else math.inf
            for x in (a.error + b.error, a.guess + b.guess)
        )
        value, doubts = size * complex(a.phase).real, a.doubts + b.doubts
        rung = Rung(
            f"ratio of {a.method}", value, error, guess=guess, doubts=doubts
        )
        return replace(rung, parts=(rung,) if self.problem.each else ())
