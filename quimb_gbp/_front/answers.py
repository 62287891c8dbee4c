"""Read numbers off a finished run, with their gradients if need be."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import autoray as ar
import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._clock import OutOfTime, overtime
from .._errors import ConvergenceWarning, warn
from .._network import Source
from .._observables import Queries, Value, queries, slopes, with_gradient
from .._observables.adjoint import Pullback, differentiate
from .._observables.measure import Correction, Measurement, Question
from .._solver import Outcome, Status
from .._strategy import Driver
from .hooks import attached


class Answers:
    """All that follows from one outcome. `gloops` names the last clusters."""

    def __init__(self, driver: Driver) -> None:
        if driver.outcome is None:
            raise ValueError("There is no solution yet. Call .run() first.")
        self.driver, self.source = driver, driver.survey.source
        self.outcome: Outcome = driver.outcome
        self.gloops: Any = 0
        self._default: tuple[complex, Any] | None = None

    @cached_property
    def queries(self) -> Queries:
        return queries(self.driver.solution(), self.outcome.is_zero)

    def log_z(self, options: Correction) -> complex:
        """The logarithm of Z, without the network's exponent."""
        default, found = options == Correction(), (0j, 0)
        if default and self._default is not None:
            found = self._default
        else:
            with self._in_time():
                if (plan := options.planned(self.driver)).clusters:
                    log, gloops = plan.log_correction(self.queries)
                    found = complex(bk.to_numpy(log)[0]), gloops
            self._default = found if default else self._default
        self.gloops = found[1]
        return self.outcome.log_z + found[0]

    def value_and_slopes(
        self, options: Correction
    ) -> tuple[Value, list[np.ndarray]]:
        log_z, is_zero = self.outcome.log_z, self.outcome.is_zero
        with overtime():
            found = slopes(self.driver.solution(), self.source, is_zero)
        with self._in_time():
            if (plan := options.planned(self.driver)).clusters:
                log, pull = self._pulled(plan, None)
                log_z += complex(log[0])
                with overtime():
                    found = [a + b for a, b in zip(found, pull(np.ones(1)))]
        return Value.of(log_z, self.source), found

    def value(self, options: Correction, live: Source) -> Value:
        if not live.is_live:
            return Value.of(self.log_z(options), self.source)
        value, found = self.value_and_slopes(options)
        return with_gradient(value, live.arrays, found)

    def local(
        self, question: Question, options: Correction, live: Source
    ) -> Array:
        """All the answers to a question, in one vector."""
        inputs = [*live.arrays, *question.operators]
        if not any(map(bk.is_live, inputs)):
            y = self.on_host(question, options, False)[0]
            return bk.convert(y, live.like, answer_dtype(question, live))

        def compute(known: list[np.ndarray], gradient: bool) -> Any:
            own = replace(question, operators=known[len(live.arrays) :])
            return self.on_host(own, options, gradient)

        return attached(inputs, compute, *answer_shape(question, live))

    def on_host(
        self, question: Question, options: Correction, gradient: bool
    ) -> tuple[Array, Pullback | None]:
        """The same vector from plain arrays, and perhaps its pullback."""

        def measured(plan: Measurement) -> tuple[Array, Pullback | None]:
            if gradient:
                return self._pulled(plan, question)
            y, self.gloops = plan.local(self.queries, question)
            return y, None

        plan = Correction(0).planned(self.driver)
        with self._in_time():
            if (corrected := options.planned(self.driver)).clusters:
                return measured(corrected)
        with overtime():
            return measured(plan)

    def _pulled(
        self, plan: Measurement, question: Question | None
    ) -> tuple[np.ndarray, Pullback]:
        # a gradient cannot be followed into another process
        plan = replace(plan, workers=replace(plan.workers, executor=None))

        def ask(varied: Queries, operators: list[Array]) -> Array:
            if question is None:
                y, self.gloops = plan.log_correction(varied)
            else:
                own = replace(question, operators=operators)
                y, self.gloops = plan.local(varied, own)
            return y

        operators = question.operators if question else ()
        return differentiate(self.queries, self.source.arrays, operators, ask)

    @contextlib.contextmanager
    def _in_time(self) -> Iterator[None]:
        """Leave the block if the time runs out, and say so."""
        try:
            yield
        except OutOfTime:
            if self.outcome.converged:
                self.outcome = replace(self.outcome, status=Status.TIME_LIMIT)
                self.driver.outcome = self.outcome
                warn(
                    "The time limit came before the clusters were done, so "
                    "the value has no correction. Try more time (max_time), "
                    "or a smaller gloops.",
                    ConvergenceWarning,
                )


def answer_dtype(question: Question, source: Source) -> str:
    if not any(map(bk.is_complex, question.operators)):
        return ar.get_dtype_name(source.like)
    return "complex64" if bk.is_single(source.like) else "complex128"


def answer_shape(question: Question, source: Source) -> tuple[int, str]:
    """The length and the dtype of the vector that answers a question."""
    indices = source.indices
    sizes = (
        math.prod(int(indices.size[indices.number[k]]) for k, _ in own)
        for own in question.indices
    )
    entries = sum(size ** (1 + question.physical) for size in sizes)
    return len(question.operators) or entries, answer_dtype(question, source)
