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

from .._clock import seconds_left, stopwatch
from .._observables.sampling import Annealer, Guide
from .._solver import Grouping, Solution
from .._strategy import Request
from .._workers import gathered
from .ladder import Basis, Ladder, Problem, Reading
from .modes import has_other_modes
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
        self._legs = len(problem.survey.source.indices.legs.data) + 1
        #: the seconds of a run for each unit of its size
        self._rate = 2e-8 * self._legs

    @property
    def is_short(self) -> bool:
        return not self._work

    @abstractmethod
    def _set_up(self, seconds: float) -> Reading | None:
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

    def step(self, seconds: float) -> Reading | None:
        if self._sampler is None:
            return self._set_up(seconds)
        work, runs = self._next_runs(0.85 * seconds / self._rate)
        first, took = len(self._logs), stopwatch()
        key = zlib.crc32(self.name.encode())
        seeds = [
            np.random.SeedSequence(
                self.problem.seed, spawn_key=(key, first + k)
            )
            for k in range(runs)
        ]
        calls = [partial(self._sampler, work, seed) for seed in seeds]
        logs = list(gathered(calls, self.problem.executor))
        self._rate = took() / (work * runs)
        self._work, self._logs = self._work + [work] * runs, self._logs + logs
        self._latest = work * runs
        value, error = of_runs(self._work, self._logs)
        reading = self.problem.of_z(self.name, value, error)
        return replace(reading, basis=self.basis, doubt=self._doubt)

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
        self._solution: Solution | None = None
        self.basis = Basis.GUIDED if init else Basis.UNGUIDED

    def cost(self) -> float:
        # making the guide takes far longer than solving
        making = self._solution is not None and self._sampler is None
        return 1.5e-4 * self._legs if making else super().cost()

    def _set_up(self, seconds: float) -> Reading | None:
        if self._solution is None:
            return self._solve(seconds)
        problem, solution = self.problem, self._solution
        attempt = solution.outcome.attempt
        guide = Guide.of(solution, solved=bool(self._init))
        images = guide.needs_images()
        if self._init and has_other_modes(problem, attempt.grouping):
            self._doubt = MISSED_MODE
        room = solution.max_memory / (32 * len(guide.rank))
        self.most = max(min(2**17, room), self.least)
        self._sampler = partial(guide.log_z, images=images)
        self._solution = None
        return None

    def _solve(self, seconds: float) -> Reading | None:
        problem, init = self.problem, self._init
        sweeps = 300 if init else 0
        driver, outcome = problem.solved(
            self._regions, sweeps, seconds / 4, 1e-4, init=init or "uniform"
        )
        name, solution = outcome.attempt.name, driver.solution()
        if outcome.is_zero:
            return problem.of_z(name, outcome.log_z, 0.0)
        assert isinstance(solution, Solution)
        self._solution = solution
        self.name = f"{name} + sampling" if init else "unguided sampling"
        return problem.of_z(name, outcome.log_z) if init else None


class Annealed(_Runs):
    basis, least, name = Basis.UNGUIDED, 2048, "annealing"

    def __init__(self, problem: Problem, grouping: Grouping) -> None:
        super().__init__(problem)
        self._grouping, self._rate = grouping, self._rate / 4

    def _set_up(self, seconds: float) -> None:
        network = self.problem.survey.network(self._grouping)
        self._sampler = Annealer.of(network).log_z
