"""Ladders whose steps form a series: exact, clusters and boundaries."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from .. import _backend as bk
from .._clock import seconds_left
from .._observables import queries
from .._observables.measure import Correction
from .._regions import Windows
from .._regions.junction import OPERATION
from .._solver.exact import room
from .._strategy import Driver, Limits, Request, Settings
from .._strategy.corrections import step_costs
from .ladder import Ladder, Problem, Reading
from .rule import WEIGHTS, of_series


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
        log = complex(bk.to_numpy(plan.log_correction(own)[0])[0])
        return problem.of_z(method, outcome.log_z + log)
    total = complex(bk.to_numpy(plan.local(own, problem.question)[0]).sum())
    return Reading(method, total.real)


class Exact(Ladder):
    """One step, if a junction tree fits the time and the memory."""

    name = "exact"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._cost, self._planned = 0.0, False

    def cost(self) -> float:
        # with time for it, it goes before any other
        return 0.0 if self._cost < 0.7 * seconds_left() else math.inf

    def step(self, seconds: float) -> Reading | None:
        problem, survey = self.problem, self.problem.survey
        if not self._planned:
            self._cost, self._planned = self._predicted(), True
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

    def _predicted(self) -> float:
        survey, question = self.problem.survey, self.problem.question
        passes = 1 if question is None else 3 + len(question.indices) / 2
        passes *= 50 if survey.source.dim else 1
        seconds = min(survey.seconds, seconds_left(), 1e5) / passes
        if survey.source.dim > 1 or 1e-4 * len(survey.source.tids) > seconds:
            return math.inf
        self._tree = tree = survey.tree(seconds / OPERATION)
        if tree is None or tree.peak * min(passes, 16) > room(
            survey.source, survey.max_memory
        ):
            return math.inf
        return tree.seconds * passes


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

    def cost(self) -> float:
        return self._next[1] * self._scale

    def step(self, seconds: float) -> Reading:
        driver, start = self._driver or self._solved(), perf_counter()
        (gloops, cost), outcome = self._next, driver.outcome
        assert outcome is not None
        method = outcome.attempt.name
        if isinstance(gloops, Windows):
            method += f" + windows of {gloops.shape}"
        elif gloops:
            method += f" + clusters of {gloops}"
        reading = measured(self.problem, driver, method, gloops)
        if cost:
            self._scale = max((perf_counter() - start) / cost, 0.05)
        self._next = next(self._sizes, (0, math.inf))
        if outcome.is_zero and outcome.attempt.stage and self._windows:
            return replace(reading, error=0.0)
        return self._judged(reading, self._doubt)

    def _solved(self) -> Driver:
        problem, gauge = self.problem, "keep" if self._windows else "auto"
        regions = "r1" if self._windows else "auto"
        driver, outcome = problem.solved(
            regions, 3000, gauge=gauge, plain=not self._windows
        )
        self._doubt = 0.0 if outcome.converged else math.inf
        if outcome.converged and not outcome.is_zero:
            self._sizes = self._all_sizes(driver)
            self._doubt = 0.0 if self._windows else self._other_modes(driver)
        self._driver = driver
        return driver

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
        if problem.survey.source.dim:
            return 0.0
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


class Boundary(Series):
    """quimb's boundary contraction, with a growing bond."""

    name = "boundary"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        source = problem.survey.source
        self._width = problem.tn.max_bond() ** (1 + source.positive)
        self._bond = max(2, round(self._width**0.5))
        self._times: list[tuple[float, float]] = []

    def cost(self) -> float:
        memory = (
            400
            * len(self.problem.tn.tensors) ** 0.5
            * (self._bond * self._width) ** 2
        )
        if memory > self.problem.survey.max_memory:
            return math.inf
        # it cannot be interrupted, so the prediction errs on the long side
        scale = max(
            (took / model for took, model in self._times[-2:]), default=1.0
        )
        return 1.5 * scale * self._model()

    def step(self, seconds: float) -> Reading | None:
        start, method = perf_counter(), f"boundary, bond {self._bond}"
        try:
            reading = by_boundary(self.problem, self._bond, method)
        except (
            KeyError,
            ValueError,
            TypeError,
            AttributeError,
            np.linalg.LinAlgError,
        ):
            # quimb has no boundary method for these terms or tensors
            self._times.append((math.inf, 1.0))
            return None
        self._times.append((perf_counter() - start, self._model()))
        self._bond = math.ceil(1.5 * self._bond)
        return self._judged(reading)

    def _model(self) -> float:
        problem = self.problem
        each = 5e-4 + 4e-9 * self._bond**3 * self._width**2
        sweeps = (1 + problem.survey.source.positive) * (
            6 if problem.terms else 1
        )
        return problem.tn.num_tensors * each * sweeps


def by_boundary(problem: Problem, bond: int, method: str) -> Reading:
    tn = problem.tn
    options: dict[str, Any] = {"max_bond": bond, "cutoff": 1e-15}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if problem.terms is not None:
            total = tn.compute_local_expectation(
                problem.terms, normalized=True, **options
            )
            return Reading(method, complex(bk.to_numpy(total)).real)
        if problem.survey.source.positive:
            tn = tn.make_norm()
            options["layer_tags"] = "KET", "BRA"
        mantissa, exponent = tn.contract_boundary(
            strip_exponent=True,
            final_contract_opts={"optimize": "greedy"},
            **options,
        )
    with np.errstate(divide="ignore"):
        log = np.log(complex(bk.to_numpy(mantissa))) + math.log(10) * float(
            exponent
        )
    return problem.of_z(method, log - problem.offset)
