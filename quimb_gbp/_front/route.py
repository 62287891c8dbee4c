"""The one route from a network to a number: solve, measure and report."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from .._auto.advice import CLUSTERS_ARE_LATE, advice, summary
from .._auto.cache import NetworkCache
from .._auto.doubts import doubts_about
from .._auto.policy import check_regions
from .._auto.run import Run
from .._auto.settings import Correction, Limits, Settings
from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import Budget
from .._base.clock import OutOfTime, overtime, time_limit
from .._base.errors import AccuracyWarning, ConvergenceWarning, warn
from .._base.progress import progress_bar
from .._messages.attempt import Status
from .._network.source import Source
from .._tasks.differentiate import differentiate
from .._tasks.measure import measure
from .._tasks.question import Answer, Question
from .._tasks.value import Value
from .hooks import attached, without_gradient
from .region_graph import as_request
from .terms import sizes_of

#: Where to put options that users expect here.
ELSEWHERE = {
    "max_bond": " Pass regions=quimb_gbp.Planar(max_bond).",
    "target_error": " It is an option of quimb_gbp.estimate.",
}


@dataclass(frozen=True)
class Options:
    """All of a call's options, checked."""

    settings: Settings
    limits: Limits = Limits()
    correction: Correction = Correction()
    #: the user's dict, which receives a summary of the run
    info: dict[str, Any] | None = None
    began: float = field(default_factory=perf_counter)

    def __post_init__(self) -> None:
        if not isinstance(self.info, dict | None):
            kind = type(self.info).__name__
            raise TypeError(f"info must be a dict, not {kind}.")

    @classmethod
    def of(cls, function: str, regions: Any, **given: Any) -> Options:
        """Hand each keyword to the class that has a field of its name."""

        def take(kind: Any) -> dict[str, Any]:
            names = [f.name for f in fields(kind) if not f.kw_only]
            return {k: given.pop(k) for k in names if k in given}

        correction = Correction(**take(Correction))
        settings = Settings(
            **take(Settings),
            request=as_request(regions),
            corrects=not correction.is_off,
        )
        correction.require_regions(settings.request)
        if correction.gloops != "auto":
            settings = settings.without("planar")
        limits, info = Limits(**take(Limits)), given.pop("info", None)
        if given:
            name = min(given)
            hint = ELSEWHERE.get(name, "")
            raise TypeError(f"{function} has no option {name!r}.{hint}")
        return cls(settings, limits, correction, info)


class Route:
    """Answers questions about one network, with gradients if it asks for them.

    Without a finished `run`, it solves at the first question, so that bad
    input is found before any long work.
    """

    def __init__(
        self, source: Source, options: Options, run: Run | None = None
    ) -> None:
        self.source, self.options, self._run = source, options, run
        #: whether the time ran out on the clusters of a converged run
        self.is_late = False
        self._doubts: dict[str, None] = {}

    def value(self, strip_exponent: bool = False) -> Any:
        """Z, as a scalar of the backend."""
        return self.tied(self.log_z().scalar(self.source, 1, strip_exponent))

    def tied(self, value: Any) -> Any:
        """A value, or its two parts, unless a gradient would be wrong."""
        tie = partial(without_gradient, inputs=self.source.arrays)
        return (
            tuple(map(tie, value)) if isinstance(value, tuple) else tie(value)
        )

    def log_z(self) -> Value:
        """Z without the network's exponent, as its phase and its logarithm."""
        if not self.source.is_live:
            log_z = self.answer(Question()).values[0]
            return Value.of(complex(log_z), self.source)
        log, phase = self._attached(Question(), 2)
        if bk.is_complex(log):
            # the imaginary part is 0, but carries the gradient of the phase
            xp = bk.namespace(log)
            log, phase = xp.real(log), phase * xp.exp(1j * xp.imag(log))
        return Value(phase, log)

    def local(self, question: Question) -> Array:
        """All the answers to a question, in one vector."""
        source = self.source
        if source.is_live or any(map(bk.is_live, question.operators)):
            sides = [math.prod(sizes_of(source, x)) for x in question.indices]
            entries = sum(n * n if question.physical else n for n in sides)
            return self._attached(question, len(question.operators) or entries)
        dtype = bk.promoted(source.like, question.operators)
        values = bk.convert(self.answer(question).values, source.like, dtype)
        return without_gradient(values, [*source.arrays, *question.operators])

    def solve(self, gradient: bool = False) -> Run:
        """Advance the run within the limits, and warn unless it converges."""
        options, limits = self.options, self.options.limits
        if (run := self._run) is None:
            budget = Budget(options.settings.max_memory, limits.seconds)
            cache = NetworkCache(self.source.detached(), budget, gradient)
            run = self._run = Run(cache, options.settings)
        shown = options.correction.progbar
        with self._clock(), progress_bar(shown, unit=" sweeps") as bar:

            def show(residuals: list[float]) -> None:
                bar.set_description_str(f"max|dM|={residuals[-1]:.2e}", False)
                bar.update(len(residuals))

            outcome = run.advance(limits, show)
        if run.store is not None and outcome.converged:
            run.store["messages"] = run.messages()
        self._report(run, 0)
        with self._clock():
            self.doubt(doubts_about(run))
        # with tol=0 the user asks for so many sweeps, and not for convergence
        counted = limits.tol == 0 and outcome.status is Status.ITERATION_LIMIT
        if not (outcome.converged or counted):
            warn(advice(run, limits), ConvergenceWarning)
        return run

    def answer(self, question: Question, gradient: bool = False) -> Answer:
        """Measure plain arrays; without clusters, if the time runs out."""
        run = self._run or self.solve()
        arrays, correction = run.cache.source.arrays, self.options.correction
        chosen = run.settings.request.automatic and correction.gloops == "auto"
        question = replace(question, responds=chosen, checks=chosen)
        read = partial(differentiate, tensors=arrays) if gradient else measure
        answer, is_timed = None, self.options.limits.seconds < math.inf
        try:
            with self._clock():
                environment = run.environment(correction)
                # under a time limit, each size is finished before the next
                count = len(environment.orders)
                for orders in range(
                    min(2, count) if is_timed else count, count + 1
                ):
                    # without clusters nothing simpler is left to fall back on
                    with (
                        self._clock() if environment.is_series else overtime()
                    ):
                        answer = read(environment.shortened(orders), question)
        except OutOfTime:
            self.is_late = run.result.converged
            if self.is_late:
                warn(CLUSTERS_ARE_LATE, ConvergenceWarning)
        if answer is None:
            with overtime():
                plain = replace(question, responds=False)
                answer = read(run.environment(Correction(0)), plain)
        self._report(run, answer.gloops)
        self.doubt(answer.doubts)
        return answer

    def doubt(self, doubts: Iterable[str]) -> None:
        """Warn of evidence that an answer is far off, and tell ``info``."""
        for doubt in doubts:
            if doubt not in self._doubts:
                warn(doubt, AccuracyWarning)
            self._doubts[doubt] = None
        if self.options.info is not None:
            self.options.info["doubts"] = tuple(self._doubts)

    def _attached(self, question: Question, length: int) -> Array:
        """`length` answers, tied into the backend's differentiation.

        For ln Z they are ``(ln|Z|, phase)``.
        """
        source, options, run = self.source, self.options, self._run
        inputs = [*source.arrays, *question.operators]
        traced, count = bk.is_traced(source.like), len(source.arrays)
        deferred = any(map(bk.is_traced, inputs))
        # `compute` may outlive a trace of jax's, so it must hold no tracer
        shell, asked = source.emptied(), replace(question, operators=())
        if traced and not run:
            check_regions(shell, options.settings)

        def compute(arrays: list[Array], gradient: bool) -> tuple[Array, Any]:
            if asked.indices and not bk.stays(arrays[0]):
                arrays = [bk.to_numpy(x) for x in arrays]
            plain = replace(shell, arrays=arrays[:count])
            # a compiled function runs many times, each with the whole time
            began = perf_counter() if deferred else options.began
            route = Route(plain, replace(options, began=began), run)
            if not run:
                route.solve(gradient or not traced)
            filled = replace(asked, operators=arrays[count:])
            y, _, pullback, _ = route.answer(filled, gradient)
            if not asked.indices:
                phase, log = Value.of(complex(y[0]), plain)
                y = np.array([log, phase])
            return y, pullback

        blank = np.zeros(length, bk.promoted(source.like, question.operators))
        return attached(inputs, compute, blank, is_scalar=not asked.indices)

    def _clock(self) -> contextlib.AbstractContextManager[None]:
        """The deadline that ``max_time`` sets for the whole call."""
        spent = perf_counter() - self.options.began
        return time_limit(self.options.limits.seconds - spent)

    def _report(self, run: Run, gloops: Any) -> None:
        if self.options.info is not None:
            status = Status.TIME_LIMIT if self.is_late else run.result.status
            self.options.info.update(
                summary(run, status), gloops=gloops, doubts=tuple(self._doubts)
            )
