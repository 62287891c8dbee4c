"""Ladders whose steps form a series: exact contraction, and clusters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _backend as bk
from .._clock import seconds_left, stopwatch
from .._network import read_source
from .._network.layout import in_cell
from .._observables import queries
from .._observables.measure import Correction
from .._regions import JunctionTree, Windows
from .._regions.junction import OPERATION
from .._solver import Outcome, Status
from .._solver.exact import room
from .._strategy import Driver, Limits, Request, Settings
from .._strategy.corrections import step_costs
from .._strategy.policy import CHAIN_PASSES, MOST_OPERATIONS
from .ladder import Ladder, Problem, Reading, host_survey
from .rule import WEIGHTS, has_moved, of_series

# The seconds that planning takes for each tensor, at the least.
_TENSOR = 1e-4
# The passes for observables hold at most this many of the largest message.
_MOST_HELD = 16
# Messages may never settle, so a turn is this share of the time left.
_TURN, _SWEEPS = 0.4, 3000


def measured(
    problem: Problem, driver: Driver, method: str, gloops: Any
) -> Reading:
    """The problem's value from a solution, with some clusters."""
    outcome = driver.outcome
    assert outcome is not None
    combine = "prod" if problem.question is None else "sum"
    plan = Correction(gloops, combine, problem.executor, False).planned(driver)
    if problem.question is None and not plan.clusters:
        return problem.of_z(method, outcome.log_z)
    own = queries(driver.solution(), outcome.is_zero)
    if problem.question is None:
        y, used = plan.log_correction(own)
    else:
        y, used = plan.local(own, problem.question)
    if isinstance(gloops, Windows):
        method += f" + windows of {gloops.shape}"
    elif used:
        method += f" + clusters of {used}"
    total = complex(bk.to_numpy(y).sum())
    if problem.question is None:
        return problem.of_z(method, outcome.log_z + total)
    return Reading(method, total.real, imaginary=total.imag)


class Exact(Ladder):
    """One step, if a junction tree fits the time and the memory."""

    name = "exact"

    def __init__(
        self, problem: Problem, operations: float = MOST_OPERATIONS
    ) -> None:
        super().__init__(problem)
        self._cost, self._most = 0.0, operations
        self._tree: JunctionTree | None = None
        self._waited = stopwatch()

    def cost(self) -> float:
        """With time for it, it goes first, unless others may meet a target."""
        spare = 0.7 * seconds_left() - self._cost
        if not spare > 0:
            return math.inf
        waits = self._waited() < self._cost / 4 and 1 < self._cost < spare
        return self._cost if self.problem.target and waits else 0.0

    def step(self, seconds: float) -> Reading | None:
        problem, survey = self.problem, self.problem.survey
        if self._tree is None:
            self._tree, self._cost = self._plan()
            return None
        self._cost = math.inf
        request = Request.of("exact")
        driver = Driver(survey, Settings(replace(request, regions=self._tree)))
        outcome = driver.run(Limits())
        if outcome.attempt.stage is not None:
            return None
        # a chain's tied eigenvalues leave its modulus exact, but nothing else
        sure = outcome.converged or problem.question is None
        reading = measured(problem, driver, "exact", 0)
        return replace(reading, error=0.0 if sure else math.inf)

    def _plan(self) -> tuple[JunctionTree | None, float]:
        """A tree that fits, and its predicted seconds."""
        survey, question = self.problem.survey, self.problem.question
        source = survey.source
        # each term takes about half a pass
        passes = 1 if question is None else 3 + len(question.indices) / 2
        passes *= CHAIN_PASSES if source.dim else 1
        seconds = min(survey.seconds, seconds_left()) / passes
        if source.dim > 1 or _TENSOR * len(source.tids) > seconds:
            return None, math.inf
        tree = survey.tree(min(seconds / OPERATION, self._most))
        held = min(passes, _MOST_HELD)
        if not tree or tree.peak * held > room(source, survey.max_memory):
            return None, math.inf
        return tree, tree.seconds * passes


class Series(Ladder):
    """Values at growing sizes, with the error that their changes give."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.readings: list[Reading] = []

    @property
    def is_short(self) -> bool:
        return len(self.readings) <= len(WEIGHTS)

    def _judged(self, reading: Reading, doubt: float = 0.0) -> Reading:
        self.readings.append(reading)
        best, error = of_series([r.value for r in self.readings])
        turn = max(abs(r.phase - reading.phase) for r in self.readings[-3:])
        return replace(
            self.readings[best], error=error + doubt if turn < 1 else math.inf
        )


class Clusters(Series):
    """Generalized loops on BP, or windows on a non-negative cell's regions."""

    name = "clusters"

    def __init__(self, problem: Problem, windows: bool = False) -> None:
        super().__init__(problem)
        self._windows = windows
        self._driver: Driver | None = None
        self._sizes: Iterator[tuple[Any, float]] = iter(())
        #: the next clusters and their cost, and what such costs have come to
        self._next: tuple[Any, float] = 0, 0.0
        self._scale, self._doubt = 1.0, 0.0

    @property
    def converged(self) -> bool:
        """Whether the clusters sit on a fixed point."""
        return self._doubt < math.inf

    @property
    def is_short(self) -> bool:
        return super().is_short and not self._is_solving

    @property
    def _is_solving(self) -> bool:
        """Whether its last turn ended before its messages had settled."""
        outcome = self._driver and self._driver.outcome
        return bool(outcome and outcome.status is Status.TIME_LIMIT)

    def cost(self) -> float:
        if self._is_solving:
            return max(seconds_left() * _TURN, 0.1)
        return self._next[1] * self._scale

    def step(self, seconds: float) -> Reading:
        if self._driver is None or self._is_solving:
            self._solve(seconds * _TURN)
        driver, took = self._driver, stopwatch()
        assert driver is not None
        (gloops, cost), outcome = self._next, driver.outcome
        assert outcome is not None
        reading = measured(self.problem, driver, outcome.attempt.name, gloops)
        if self._is_solving:
            return reading
        if cost:
            self._scale = max(took() / cost, 0.05)
        self._next = next(self._sizes, (0, math.inf))
        if outcome.is_zero and outcome.attempt.stage and self._windows:
            return replace(reading, error=0.0)
        # an observable, unlike Z, errs in proportion to the residual
        slack = outcome.residual * abs(reading.value)
        asked = self.problem.question is not None
        doubt = self._doubt + (slack if asked else 0)
        # a symmetry can cancel all small loops, and leave the large ones
        moved = has_moved([r.value for r in (*self.readings, reading)])
        return self._judged(reading, doubt if moved else math.inf)

    def _solve(self, seconds: float) -> None:
        if (driver := self._driver) is None:
            driver, outcome = self._solved(self.problem, _SWEEPS, seconds)
        else:
            outcome = driver.run(Limits(_SWEEPS, None, seconds))
        self._doubt = 0.0 if outcome.converged else math.inf
        if outcome.converged and not outcome.is_zero:
            self._sizes = self._all_sizes(driver)
            if not self.problem.survey.source.dim:
                self._doubt = self._other_modes(driver)
            elif self._doubles_its_period(outcome, seconds):
                self._doubt = math.inf
        self._driver = driver

    def _solved(
        self, problem: Problem, sweeps: int, seconds: float, tol: Any = None
    ) -> tuple[Driver, Outcome]:
        if self._windows:
            return problem.solved("r1", sweeps, seconds, tol, gauge="keep")
        return problem.solved("auto", sweeps, seconds, tol, plain=True)

    def _doubles_its_period(self, outcome: Outcome, seconds: float) -> bool:
        """Whether a larger cell orders, as an antiferromagnet's does.

        The series would then converge smoothly, and to a wrong limit.
        """
        problem, survey = self.problem, self.problem.survey
        dim, limit = survey.source.dim, survey.max_memory
        cell = problem.tn.supercell([2] * dim)
        physical = [
            in_cell(ix, at)
            for ix in survey.source.physical or ()
            for at in np.ndindex(*[2] * dim)
        ]
        source = read_source(cell, physical, bool(physical), limit)
        doubled = replace(problem, survey=host_survey(source, limit))
        larger = self._solved(doubled, 300, seconds, 1e-6)[1]
        gain = larger.log_z.real / 2**dim - outcome.log_z.real
        return larger.residual < 1e-3 and not larger.suspect and gain > 1e-6

    def _all_sizes(self, driver: Driver) -> Iterator[tuple[Any, float]]:
        problem = self.problem
        layout = problem.survey.layout(driver.attempt.grouping)
        if self._windows:
            bits = float(np.log2(layout.sizes).sum())
            sides = range(3 if layout.dim == 2 else 2, 12)
            # the cost is exponential in a window's cross-section
            cuts = (min(bits * k ** (layout.dim - 1), 200) for k in sides)
            return (
                (Windows(k), 0.01 * k**2 + 2e-7 * 2**cut)
                for k, cut in zip(sides, cuts)
            )
        count = len(layout.scopes) / 8
        count = len(problem.question.indices) if problem.question else count
        costs = step_costs(layout, problem.survey.max_memory, 24)
        return ((size, 0.02 + count * cost) for size, cost in costs)

    def _other_modes(self, driver: Driver) -> float:
        """What may be missing, if the push made BP break a symmetry."""
        problem = self.problem
        even, outcome = problem.solved("auto", 300, init="uniform", plain=True)
        pushed = driver.outcome
        assert pushed is not None
        if (
            not outcome.converged
            or abs(outcome.log_z.real - pushed.log_z.real) < 1e-5
        ):
            return 0.0
        if problem.question is not None:
            a, b = (
                measured(problem, own, "", 0).value for own in (driver, even)
            )
            return abs(a - b)
        sizes = problem.survey.layout(driver.attempt.grouping).axes
        return math.log(sizes.max()) + max(
            outcome.log_z.real - pushed.log_z.real, 0
        )
