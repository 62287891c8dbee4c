"""One call from a network to an answer: its options, and its clock."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

from .. import _backend as bk
from .._backend import Array
from .._clock import time_limit
from .._network import Source, read_source
from .._observables import Value
from .._observables.measure import Correction, Question
from .._solver import Grouping
from .._strategy import Driver, Limits, Settings, Survey, planned
from .answers import Answers, answer_shape
from .hooks import attached
from .region_graph import as_request
from .running import report, run
from .states import Oracle
from .terms import Sites
from .traced import solve_traced

_SETTINGS = [
    "gauge",
    "method",
    "init",
    "damping",
    "diis",
    "seed",
    "update",
    "max_memory",
]
_LIMITS = "max_iterations", "tol", "max_time"
_CORRECTION = "gloops", "combine", "executor"


@dataclass(frozen=True)
class Call:
    settings: Settings
    limits: Limits
    correction: Correction
    gauges: Any
    info: dict[str, Any] | None
    progbar: bool
    began: float = field(default_factory=perf_counter)

    @classmethod
    def of(cls, function: str, regions: Any, options: dict[str, Any]) -> Call:
        def take(names: Any) -> dict[str, Any]:
            return {k: options.pop(k) for k in names if k in options}

        progbar = options.pop("progbar", False)
        correction = Correction.of(**take(_CORRECTION), progbar=progbar)
        corrects = not correction.is_off
        call = cls(
            Settings(
                as_request(regions), **take(_SETTINGS), corrects=corrects
            ),
            Limits(**take(_LIMITS)),
            correction,
            options.pop("gauges", None),
            options.pop("info", None),
            progbar,
        )
        if options:
            raise TypeError(f"{function} has no option {min(options)!r}.")
        return call

    def state(self, psi: Any, output_inds: Any, mixed: bool = False) -> Source:
        limit = self.settings.max_memory
        return read_source(psi, output_inds, True, limit, self.gauges, mixed)

    def value(self, source: Source) -> Value:
        if not source.detached().is_live:
            with self._solved(source, source.is_live) as answers:
                return answers.value(self.correction, source)
        self._check_early(source)

        def solve(plain: Source, gradient: bool) -> tuple[Value, list[Any]]:
            with self._again()._solved(plain, gradient) as answers:
                if gradient:
                    return answers.value_and_slopes(self.correction)
                return answers.value(self.correction, plain), []

        return solve_traced(source, solve)

    def oracle(self, source: Source) -> Oracle:
        """Solves when it is first asked, so that bad input is found before."""
        solved: list[Answers] = []

        def ask(question: Question) -> Array:
            if any(map(bk.is_live, [*source.arrays, *question.operators])):
                return self._differentiable(source, question)
            with self._solved(source, False) as answers:
                solved.append(answers)
                return answers.local(question, self.correction, source)

        def norm() -> Array:
            if not solved:
                return self.value(source).scalar(source, 1, False)
            with time_limit(self._seconds_left()):
                value = solved[0].value(self.correction, source)
            report(solved[0], self.info)
            return value.scalar(source, 1, False)

        return Oracle(Sites(source), ask, norm)

    def _differentiable(self, source: Source, question: Question) -> Array:
        self._check_early(source)
        count, indices = len(source.arrays), question.indices
        # the host function may outlive a trace, so it must hold no tracer
        shell = source.emptied()

        def compute(known: list[Any], gradient: bool) -> Any:
            plain = replace(shell, arrays=known[:count])
            with self._again()._solved(plain, gradient) as answers:
                own = Question(indices, True, known[count:])
                return answers.on_host(own, self.correction, gradient)

        inputs = [*source.arrays, *question.operators]
        return attached(inputs, compute, *answer_shape(question, source))

    @contextlib.contextmanager
    def _solved(self, source: Source, gradient: bool) -> Iterator[Answers]:
        """Solve, and keep the clock running while answers are read off."""
        limit = self.settings.max_memory
        survey = Survey(source.detached(), limit, gradient, self._seconds)
        driver = Driver(survey, self.settings)
        with time_limit(self._seconds_left()):
            run(driver, self.limits, self.info, self.progbar)
            yield (answers := Answers(driver))
        report(answers, self.info)

    @property
    def _seconds(self) -> float:
        limit = self.limits.max_time
        return math.inf if limit is None else limit

    def _seconds_left(self) -> float:
        return self._seconds - (perf_counter() - self.began)

    def _again(self) -> Call:
        """The same call, for a compiled function that runs many times."""
        return replace(self, began=perf_counter())

    def _check_early(self, source: Source) -> None:
        """Under jax.jit, raise any error now and not inside the callback."""
        request = self.settings.request
        if bk.is_traced(source.like) and request.groupings == (
            Grouping.TENSORS,
        ):
            planned(
                Survey(source.emptied(), self.settings.max_memory), request
            )
