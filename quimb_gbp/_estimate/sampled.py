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

from .._auto.run import Run
from .._auto.settings import Correction, Limits, Request
from .._base.clock import seconds_left, stopwatch
from .._base.ragged import Floats
from .._base.workers import gathered
from .._messages.attempt import Grouping
from .._network.network import Network
from .._samplers.annealing import Annealer, population
from .._samplers.guided import Guide, Population, least_penalty
from .._samplers.indices import on_indices
from .._samplers.pooled import pooled_run
from .._tasks.question import Question
from . import constants as c
from .ladder import Evidence, Ladder, Problem, Rung, family_of
from .rule import of_means, of_runs

SCATTERED = (
    "The samplers' runs scatter too widely for a bar. Give them more time."
)
FROZEN = (
    "The samples are frozen, by hard constraints or by the cold. Choices too "
    "rare to be drawn could lead to heavy states, so no sampler has a bar."
)
UNSURE = "The guide may miss a phase, so the bar is that of a second sampler."


class _Runs(Ladder):
    """Independent runs of a sampler, which is set up in the first steps."""

    #: the size of the first runs, and the most that one run may have
    least: int
    most: float = math.inf
    family = "sampling"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        #: gives one run's particles, from its size and seed; and their network
        self._sampler: Callable[[int, Any], Population] | None = None
        self._network: Network | None = None
        self._doubts: tuple[str, ...] = ()
        self._means: list[Floats] = []
        self._is_frozen = False
        #: the independent particles so far, and their share in a guided run
        self._particles, self._share = 0.0, 1.0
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
        terms = (
            self._network if self.problem.terms else None,
            self.problem.question,
        )
        calls = [
            partial(_one_run, self._sampler, *terms, work, seed)
            for seed in seeds
        ]
        logs, means = map(list, zip(*gathered(calls, self.problem.executor)))
        self._particles += runs * self._independent(work)
        self._means += means
        self._rate = took() / (work * runs)
        self._work, self._logs = self._work + [work] * runs, self._logs + logs
        self._latest = work * runs
        frozen = partial(
            replace, error=math.inf, doubts=(FROZEN,), sees_far=True
        )
        return (
            self._result().each(frozen) if self._is_frozen else self._result()
        )

    def _independent(self, work: int) -> float:
        """The number of independent particles in one run."""
        return self._share * work

    def _result(self) -> Rung:
        """The pooled runs, which cannot see what is rarer than their
        particles.
        """
        rung, rare = self._pooled(), c.RARE_PARTICLES / self._particles
        floors = iter((rare * self.problem.spans).tolist())
        return rung.each(
            lambda r: replace(r, error=max(r.error, next(floors)))
        )

    def _pooled(self) -> Rung:
        problem, log_z = self.problem, of_runs(self._work, self._logs)
        recent = np.array(self._logs[-c.FEWEST_RUNS :]).clip(-1e300)
        doubts = self._doubts if log_z[1] < math.inf else (SCATTERED,)
        common: Any = {
            "evidence": self.evidence,
            "doubts": doubts,
            "log_z": log_z,
        }
        if not problem.terms:
            # runs that scatter are too low, by about half their variance
            guess = min(
                log_z[1],
                np.ptp(recent) + min(np.ptp(recent), 1e9) ** 2 / c.FEWEST_RUNS,
            )
            return replace(
                problem.of_z(self.name, *log_z), guess=guess, **common
            )
        means = np.array(self._means)
        columns = np.column_stack([means.sum(axis=1), means]).T
        total, *parts = (
            Rung(
                self.name,
                *of_means(self._work, self._logs, x),
                guess=np.ptp(x[-c.FEWEST_RUNS :]),
                **common,
            )
            for x in columns[: len(problem.spans)]
        )
        return replace(total, parts=tuple(parts))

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
        self,
        problem: Problem,
        regions: Request,
        init: str | None,
        plain: bool = False,
    ) -> None:
        super().__init__(problem)
        self._regions, self._init, self._is_plain = regions, init, plain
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
        guides = run.environment(Correction(0)).guides(solved=bool(self._init))
        self._network = cache.network(run.attempt.grouping)
        if self._init and (run.result.doubts or not run.result.converged):
            self._doubts = (UNSURE,)
        self._test(guides[0][0], self._network)
        room = cache.budget.entries() / (2 * len(guides[0][0].rank))
        self.most = max(min(c.MOST_PARTICLES, room), self.least)
        sampler = partial(pooled_run, guides, bool(self.problem.terms))
        self._sampler, self._run = sampler, None
        return None

    def _test(self, guide: Guide, network: Network) -> None:
        """See from a few particles whether the guide can move about."""
        log_z, values, _, ancestors = guide.run(c.TEST_PARTICLES, 0, keep=True)
        if log_z == -math.inf:
            return
        self._share = len(np.unique(ancestors)) / c.TEST_PARTICLES
        distinct = np.unique(values, axis=1).shape[1] / c.TEST_PARTICLES
        is_stuck = (
            network.density.min() < 1
            and distinct < c.DISTINCT_SHARE * self._share
        )
        self._is_frozen = is_stuck or least_penalty(network, values) > c.UNSEEN

    def _solve(self, seconds: float) -> Rung | None:
        problem, init = self.problem, self._init
        sweeps = c.SIDE_SWEEPS if init else 0
        limits = Limits(sweeps, c.PROPOSAL_TOL, c.PROPOSAL_SHARE * seconds)
        options = {"init": init or "uniform", "plain": self._is_plain}
        run = problem.solved(self._regions, limits, **options)
        name, outcome = run.attempt.name, run.result
        if outcome.is_zero:
            if problem.terms:
                run.environment(Correction(0)).require_nonzero()
            return problem.of_z(name, outcome.log_z, 0.0)
        self._run = run
        self.name = f"{name} + sampling" if init else "unguided sampling"
        if not init:
            return None
        guess = (
            c.NO_GUESS * (2 if self._is_plain else 1)
            if outcome.converged
            else math.inf
        )
        return problem.of_run(run).each(
            lambda r: replace(r, guess=guess, family=family_of(run))
        )


class Annealed(_Runs):
    """Annealed importance sampling, which needs no messages."""

    evidence, least, name = Evidence.UNGUIDED, c.FIRST_ANNEALED, "annealing"

    def __init__(self, problem: Problem, grouping: Grouping) -> None:
        super().__init__(problem)
        self._grouping, self._rate = grouping, c.ANNEALED_SECONDS * self._legs

    def _independent(self, work: int) -> float:
        return population(work)

    def _set_up(self, seconds: float) -> None:
        self._network = self.problem.cache.network(self._grouping)
        annealer = Annealer.of(self._network)
        self._sampler = annealer.run
        # its few particles make array operations no substitute
        self._rate = self._rate if annealer.is_ready() else math.inf


def _one_run(
    sampler: Callable[[int, Any], Population],
    network: Network | None,
    question: Question,
    work: int,
    seed: Any,
) -> tuple[float, Floats]:
    """One run's ln Z, and on a `network` the mean of each term."""
    log_z, values, logs, _ = sampler(work, rng := np.random.default_rng(seed))
    if network is None or log_z == -math.inf:
        return log_z, np.zeros(len(question.indices))
    layout, weights = network.layout, np.exp(logs - logs.max())
    rows = [
        [layout.index_number[k] for k, _ in row] for row in question.indices
    ]
    alive = weights > 0
    drawn = on_indices(
        network, values[:, alive], rng, {i for row in rows for i in row}
    )
    means = []
    for row, table in zip(rows, question.operators):
        entries = table.real.reshape(layout.index_size[row])[
            tuple(drawn.get(i, 0) for i in row)
        ]
        means.append((weights[alive] * entries).sum() / weights.sum())
    return log_z, np.array(means)
