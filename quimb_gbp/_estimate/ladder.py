"""A ladder is a method of growing size. Each of its steps gives a `Rung`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from .._auto.cache import NetworkCache
from .._auto.policy import sites_or_tensors
from .._auto.run import Run
from .._auto.settings import Correction, Limits, Request, Settings
from .._base import backend as bk
from .._base.budget import Budget
from .._base.ragged import Floats
from .._environments.environment import Environment
from .._network.layout import Layout
from .._network.source import Source
from .._regions.builders import Windows
from .._tasks.doubts import span
from .._tasks.measure import measure
from .._tasks.question import Question, factors_of
from .._tasks.value import Value
from . import constants as c


class Evidence(Enum):
    """What a result rests on, which tells how it can be wrong."""

    SERIES = auto()
    #: these two are unbiased in Z, and so are seldom far too high
    GUIDED = auto()
    UNGUIDED = auto()


@dataclass(frozen=True)
class Rung:
    """One step's result.

    Attributes
    ----------
    method : str
    value, error : float
        The error is this method's own, before it is compared with others.
    seconds : float
        The time from the start of the call to the end of the step.
    phase : float or complex
    """

    method: str
    value: float
    error: float = math.inf
    seconds: float = 0.0
    phase: complex = 1.0
    ladder: str = field(default="", repr=False)
    evidence: Evidence = field(default=Evidence.SERIES, repr=False)
    #: methods of one family share a fixed point, or their regions
    family: str = field(default="", repr=False)
    #: about its error, even if nothing supports that; it ranks results
    guess: float = field(default=math.inf, repr=False)
    #: why its bar is wide or infinite, in plain sentences
    doubts: tuple[str, ...] = field(default=(), repr=False)
    #: whether those point to order over long distances, as a code has
    sees_far: bool = field(default=False, repr=False)
    #: a sampler's ln Z and its error, whatever the value is of
    log_z: tuple[float, float] | None = field(default=None, repr=False)
    #: the result for each term, if those are wanted
    parts: tuple[Rung, ...] = field(default=(), repr=False)
    #: what terms that are not Hermitian add to the value
    imaginary: float = field(default=0.0, repr=False)

    @property
    def total(self) -> complex:
        return complex(self.value, self.imaginary)

    @property
    def views(self) -> tuple[Rung, ...]:
        """The total, and then its parts."""
        return self, *self.parts

    def each(self, change: Callable[[Rung], Rung]) -> Rung:
        """The total and its parts, changed alike."""
        return replace(change(self), parts=tuple(map(change, self.parts)))


def host_cache(source: Source, budget: Budget) -> NetworkCache:
    """Every ladder runs on the host, in double precision."""
    arrays = [bk.to_double(x) for x in source.arrays]
    return NetworkCache(replace(source, arrays=arrays, exponent=0.0), budget)


@dataclass(frozen=True, eq=False)
class Problem:
    #: the user's network or unit cell
    tn: Any
    cache: NetworkCache
    #: ln|Z| is wanted, unless there are terms
    terms: Mapping[Any, Any] | None = None
    question: Question = Question()
    settings: Settings = field(default_factory=Settings)
    executor: Executor | None = None
    #: the error that would do
    target: float = 0.0
    #: whether each term is wanted too
    each: bool = False

    @cached_property
    def layout(self) -> Layout:
        """That of the sites."""
        return self.cache.layout(sites_or_tensors(self.cache, Settings()))

    @cached_property
    def spans(self) -> Floats:
        """The range of the terms' sum, and of each if wanted; 1 for ln Z."""
        question, indices = self.question, self.cache.source.indices
        spans = []
        for k, (names, G) in enumerate(
            zip(question.indices, question.operators)
        ):
            if k not in question.products:
                spans.append(span(G))
                continue
            sizes = [indices.size[indices.number[name]] for name, _ in names]
            spans.append(
                2
                * math.prod(np.linalg.norm(x, 2) for x in factors_of(G, sizes))
            )
        return np.array(
            [sum(spans), *(spans if self.each else ())] if spans else [1.0]
        )

    def between(self, rivals: list[Environment]) -> Floats:
        """How far tied phases lie from the first of them, in each view."""
        if not (rivals and self.terms):
            return 0 * self.spans
        rough = replace(self, question=replace(self.question, responds=False))
        values = [
            [r.value for r in rough.measured(x, "").views] for x in rivals
        ]
        gaps = abs(np.subtract(values, values[0])).max(axis=0)
        # they are solved only roughly
        return np.where(gaps > c.SAME_VALUE * self.spans, gaps, 0)

    def afresh(self) -> Problem:
        """The same with nothing planned, so that a timing includes it all."""
        return replace(self, cache=replace(self.cache, _known={}))

    def solved(self, regions: Any, limits: Limits, **options: Any) -> Run:
        """A run that approximates, converged or not."""
        if not isinstance(regions, Request):
            regions = Request.of(regions)
        options = {"ruled_out": ("exact", "planar"), **options}
        run = Run(
            self.cache, replace(self.settings, request=regions, **options)
        )
        run.advance(limits)
        return run

    def measured(self, environment: Environment, method: str) -> Rung:
        """The problem's value in an environment."""
        values, gloops, _, doubts = measure(environment, self.question)
        if isinstance(gloops, Windows):
            method += f" + windows of {gloops.shape}"
        elif gloops:
            method += f" + clusters of {gloops}"
        total = complex((values := bk.to_numpy(values)).sum())
        if not self.terms:
            return self.of_z(method, total)
        parts = (
            Rung(method, x, doubts=doubts)
            for x in values.real.tolist()
            if self.each
        )
        return Rung(
            method,
            total.real,
            doubts=doubts,
            parts=tuple(parts),
            imaginary=total.imag,
        )

    def corrected(self, run: Run, gloops: Any) -> Environment:
        """A run's environment with clusters, which for terms are added."""
        combine = "sum" if self.terms and not self.question.products else None
        return run.environment(Correction(gloops, combine, self.executor))

    def of_run(self, run: Run, gloops: Any = 0) -> Rung:
        """The problem's value from a run, corrected by the clusters."""
        return self.measured(self.corrected(run, gloops), run.attempt.name)

    def of_z(
        self, method: str, log_z: complex, error: float = math.inf
    ) -> Rung:
        """The rung for a ln Z that lacks the network's exponent."""
        phase, log = Value.of(complex(log_z), self.cache.source)
        return Rung(method, log + self.offset, error, phase=phase)

    @property
    def offset(self) -> float:
        """What the network's exponent adds to ln Z; twice that for a norm."""
        log = math.log(10) * float(getattr(self.tn, "tn", self.tn).exponent)
        return 2 * log if self.cache.source.is_norm else log


class Ladder(ABC):
    """A method whose size can grow."""

    #: what its steps have in common
    name: str
    evidence = Evidence.SERIES
    #: see `Rung.family`
    family = ""
    #: whether it gets time only while no other ladder has a bar of its own
    is_reserve = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def is_short(self) -> bool:
        """Whether it needs more steps before it can be judged at all."""
        return False

    @property
    def leads(self) -> bool:
        """Whether it gets most of the time, whatever the others' bars."""
        return False

    @abstractmethod
    def cost(self) -> float:
        """The predicted seconds of the next step; infinite if it has none.

        A step that costs 0 is taken at once.
        """

    @abstractmethod
    def step(self, seconds: float) -> Rung | None:
        """Take that step, in no more than about `seconds`."""


def family_of(run: Run) -> str:
    """The `Rung.family` of a run's messages."""
    return "bp" if run.attempt.name.endswith("bp") else "regions"
