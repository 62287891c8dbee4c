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
from . import constants as c
from .ladder import Evidence, Ladder, Problem, Rung
from .rule import of_runs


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
        self._rate = c.GUIDED_SECONDS * self._legs

    @property
    def is_short(self) -> bool:
        return not self._work

    @abstractmethod
    def _set_up(self, seconds: float) -> Rung | None:
        """Take a step towards the sampler."""

    def cost(self) -> float:
        if self._sampler is None:
            return c.SOLVE_SECONDS * self._legs
        if not self._work:
            return self._rate * self.least * c.FEWEST_RUNS
        # with little time left, two more runs of the same size still help
        full = self._rate * c.WORK_GROWTH * self._latest
        least = c.SHORTEST_STEP * self._rate * self._work[-1]
        return max(min(full, seconds_left() / 2), least)

    def step(self, seconds: float) -> Rung | None:
        if self._sampler is None:
            return self._set_up(seconds)
        work, runs = self._next_runs(c.RUNS_SHARE * seconds / self._rate)
        first, took = len(self._logs), stopwatch()
        seed, key = self.problem.settings.seed, zlib.crc32(self.name.encode())
        streams = np.random.SeedSequence(seed, spawn_key=(key,))
        seeds = streams.spawn(first + runs)[first:]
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
            return self.least, c.FEWEST_RUNS
        last = self._work[-1]
        total = min(c.WORK_GROWTH * self._latest, affordable)
        work = max(total / c.FEWEST_RUNS, last)
        work = int(min(work, c.SIZE_GROWTH * last, self.most))
        return work, max(int(total / work), 1)


class Guided(_Runs):
    """Importance sampling, with roughly converged beliefs as the proposal.

    With no `init` the messages stay uniform, so the proposal misses no mode.
    """

    least, name = c.FIRST_GUIDED, "sampling"

    def __init__(
        self, problem: Problem, regions: Request, init: str | None
    ) -> None:
        super().__init__(problem)
        self._regions, self._init = regions, init
        self._run: Run | None = None
        self.evidence = Evidence.GUIDED if init else Evidence.UNGUIDED

    def cost(self) -> float:
        # making the proposal takes far longer than solving
        making = self._run is not None and self._sampler is None
        return c.PROPOSAL_SECONDS * self._legs if making else super().cost()

    def _set_up(self, seconds: float) -> Rung | None:
        if self._run is None:
            return self._solve(seconds)
        cache, run = self.problem.cache, self._run
        guide = run.environment(Correction(0)).guide(solved=bool(self._init))
        images = guide.needs_images()
        if self._init and has_other_modes(cache, run.attempt.grouping):
            self._doubt = c.MISSED_MODE
        room = cache.budget.entries() / (2 * len(guide.rank))
        self.most = max(min(c.MOST_PARTICLES, room), self.least)
        self._sampler, self._run = partial(guide.log_z, images=images), None
        return None

    def _solve(self, seconds: float) -> Rung | None:
        problem, init = self.problem, self._init
        sweeps = c.SIDE_SWEEPS if init else 0
        limits = Limits(sweeps, c.PROPOSAL_TOL, c.PROPOSAL_SHARE * seconds)
        run = problem.solved(self._regions, limits, init=init or "uniform")
        name, outcome = run.attempt.name, run.result
        if outcome.is_zero:
            return problem.of_z(name, outcome.log_z, 0.0)
        self._run = run
        self.name = f"{name} + sampling" if init else "unguided sampling"
        return problem.of_z(name, outcome.log_z) if init else None


class Annealed(_Runs):
    """Annealed importance sampling, which needs no messages."""

    evidence, least, name = Evidence.UNGUIDED, c.FIRST_ANNEALED, "annealing"

    def __init__(self, problem: Problem, grouping: Grouping) -> None:
        super().__init__(problem)
        self._grouping, self._rate = grouping, c.ANNEALED_SECONDS * self._legs

    def _set_up(self, seconds: float) -> None:
        network = self.problem.cache.network(self._grouping)
        self._sampler = Annealer.of(network).log_z
