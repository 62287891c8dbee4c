"""Ladders of unbiased runs, which grow in particles."""

from __future__ import annotations

import math
import zlib
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._auto.modes import has_other_modes
from .._auto.run import Run
from .._auto.settings import Correction, Limits, Request
from .._base.clock import seconds_left, stopwatch
from .._base.workers import gathered
from .._messages.attempt import Grouping
from .._samplers.annealing import Annealer
from .ladder import Evidence, Ladder, Problem, Rung
from .rule import FEWEST_RUNS, MISSED_MODE, of_runs

# Each step does this many times the last's work, in runs this much larger.
_GROWTH, _LARGER = 3, 2


class _Runs(Ladder):
    """Independent runs of a sampler, which is set up in the first steps."""

    #: the size of the first runs, and the most that one run may have
    least: int
    most: float = math.inf

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        #: gives the logarithm of one run's estimate, from its size and seed
        self._sampler: Callable[[int, Any], float] | None = None
        self._doubt = 0.0
        self._work: list[int] = []
        self._logs: list[float] = []
        #: the work of the latest step, in all
        self._latest = 0
        self._legs = len(problem.cache.source.indices.legs.data) + 1
        #: the seconds of a run for each unit of its size
        self._rate = 2e-8 * self._legs

    @property
    def is_short(self) -> bool:
        return not self._work

    @abstractmethod
    def _set_up(self, seconds: float) -> Rung | None:
        """Take a step towards the sampler."""

    def cost(self) -> float:
        if self._sampler is None:
            return 1e-5 * self._legs
        if not self._work:
            return self._rate * self.least * FEWEST_RUNS
        # with little time left, two more runs of the same size still help
        full = self._rate * _GROWTH * self._latest
        least = 2.5 * self._rate * self._work[-1]
        return max(min(full, seconds_left() / 2), least)

    def step(self, seconds: float) -> Rung | None:
        if self._sampler is None:
            return self._set_up(seconds)
        work, runs = self._next_runs(0.85 * seconds / self._rate)
        first, took = len(self._logs), stopwatch()
        key = zlib.crc32(self.name.encode())
        seeds = [
            np.random.SeedSequence(
                self.problem.settings.seed, spawn_key=(key, first + k)
            )
            for k in range(runs)
        ]
        calls = [partial(self._sampler, work, seed) for seed in seeds]
        logs = list(gathered(calls, self.problem.executor))
        self._rate = took() / (work * runs)
        self._work, self._logs = self._work + [work] * runs, self._logs + logs
        self._latest = work * runs
        value, error = of_runs(self._work, self._logs)
        rung = self.problem.of_z(self.name, value, error)
        return replace(rung, evidence=self.evidence, doubt=self._doubt)

    def _next_runs(self, affordable: float) -> tuple[int, int]:
        """The size and the number of the next runs."""
        if not self._work:
            return self.least, FEWEST_RUNS
        last, total = self._work[-1], min(_GROWTH * self._latest, affordable)
        work = max(total / FEWEST_RUNS, last)
        work = int(min(work, _LARGER * last, self.most))
        return work, max(int(total / work), 1)


class Guided(_Runs):
    """Sampling along the beliefs of some regions, stopped early.

    With no `init` there are no sweeps, and so no mode that they could lose.
    """

    least, name = 256, "sampling"

    def __init__(
        self, problem: Problem, regions: Request, init: str | None
    ) -> None:
        super().__init__(problem)
        self._regions, self._init = regions, init
        self._run: Run | None = None
        self.evidence = Evidence.GUIDED if init else Evidence.UNGUIDED

    def cost(self) -> float:
        # making the guide takes far longer than solving
        making = self._run is not None and self._sampler is None
        return 1.5e-4 * self._legs if making else super().cost()

    def _set_up(self, seconds: float) -> Rung | None:
        if self._run is None:
            return self._solve(seconds)
        cache, run = self.problem.cache, self._run
        guide = run.environment(Correction(0)).guide(solved=bool(self._init))
        images = guide.needs_images()
        if self._init and has_other_modes(cache, run.attempt.grouping):
            self._doubt = MISSED_MODE
        room = cache.budget.entries() / (2 * len(guide.rank))
        self.most = max(min(2**17, room), self.least)
        self._sampler, self._run = partial(guide.log_z, images=images), None
        return None

    def _solve(self, seconds: float) -> Rung | None:
        problem, init = self.problem, self._init
        limits = Limits(300 if init else 0, 1e-4, seconds / 4)
        run = problem.solved(self._regions, limits, init=init or "uniform")
        name, outcome = run.attempt.name, run.result
        if outcome.is_zero:
            return problem.of_z(name, outcome.log_z, 0.0)
        self._run = run
        self.name = f"{name} + sampling" if init else "unguided sampling"
        return problem.of_z(name, outcome.log_z) if init else None


class Annealed(_Runs):
    evidence, least, name = Evidence.UNGUIDED, 2048, "annealing"

    def __init__(self, problem: Problem, grouping: Grouping) -> None:
        super().__init__(problem)
        self._grouping, self._rate = grouping, self._rate / 4

    def _set_up(self, seconds: float) -> None:
        network = self.problem.cache.network(self._grouping)
        self._sampler = Annealer.of(network).log_z
