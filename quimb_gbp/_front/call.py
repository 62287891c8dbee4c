"""One call from a network to an answer: its options, and its clock."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from time import perf_counter
from typing import Any, TypeVar

from .._clock import time_limit
from .._network import Source, read_source
from .._observables import Value
from .._solver import Grouping
from .._strategy import Limits, Settings, Survey, planned
from .gbp import GBP
from .measure import Correction
from .region_graph import as_request
from .running import run, summary
from .traced import solve_traced

Problem = TypeVar("Problem", bound=GBP)
T = TypeVar("T")


@dataclass(frozen=True)
class Call:
    settings: Settings
    limits: Limits
    correction: Correction
    gauges: Any
    info: dict[str, Any] | None
    progbar: bool
    began: float

    @classmethod
    def of(cls, function: str, regions: Any, options: dict[str, Any]) -> Call:
        def take(kind: Any) -> dict[str, Any]:
            names = {field.name for field in fields(kind)}
            names -= {"request", "corrects", "progbar"}
            return {k: options.pop(k) for k in names & options.keys()}

        progbar = options.pop("progbar", False)
        correction = Correction(**take(Correction), progbar=progbar or None)
        corrects = not correction.is_off
        call = cls(
            Settings(as_request(regions), **take(Settings), corrects=corrects),
            Limits(**take(Limits)),
            correction,
            options.pop("gauges", None),
            options.pop("info", None),
            progbar,
            perf_counter(),
        )
        if options:
            raise TypeError(f"{function} has no option {min(options)!r}.")
        return call

    def state(self, psi: Any, output_inds: Any) -> Source:
        limit = self.settings.max_memory
        return read_source(psi, output_inds, True, limit, self.gauges)

    def problem(
        self, kind: type[Problem], source: Source, gradient: bool
    ) -> Problem:
        seconds = self.limits.max_time
        seconds = math.inf if seconds is None else seconds
        return kind._of(source, self.settings, gradient, seconds)

    def answer(
        self, gbp: GBP, ask: Callable[[Correction], tuple[T, Any]]
    ) -> T:
        """Solve, and then `ask` for a result and the clusters that it took."""
        left = self.limits.max_time
        if left is not None:
            left -= perf_counter() - self.began
        with time_limit(left):
            run(gbp._driver, self.limits, self.info, self.progbar)
            result, gloops = ask(self.correction)
        if self.info is not None:
            self.info.update(summary(gbp._driver, gbp._outcome), gloops=gloops)
        return result

    def value(self, source: Source) -> Value:
        if not source.detached().is_live:
            gbp = self.problem(GBP, source, source.is_live)
            return self.answer(gbp, gbp._value)
        request = self.settings.request
        if request.groupings == (Grouping.TENSORS,):
            # raise any error now, and not inside the callback
            shape = replace(source, arrays=[])
            planned(Survey(shape, self.settings.max_memory), request)

        def solve(plain: Source, gradient: bool) -> tuple[Value, list[Any]]:
            call = replace(self, began=perf_counter())
            gbp = call.problem(GBP, plain, gradient)
            value = call.answer(gbp, gbp._value)
            return value, gbp._slopes() if gradient else []

        return solve_traced(source, solve)
