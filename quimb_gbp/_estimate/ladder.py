"""A ladder is a method of growing size. Each of its steps gives a `Rung`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

from .._auto.cache import NetworkCache
from .._auto.run import Run
from .._auto.settings import Correction, Limits, Request, Settings
from .._base import backend as bk
from .._base.budget import Budget
from .._environments.environment import Environment
from .._network.source import Source
from .._regions.builders import Windows
from .._tasks.measure import measure
from .._tasks.question import Question
from .._tasks.value import Value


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
    #: what a mode that its proposal may have missed could add to the error
    doubt: float = field(default=0.0, repr=False)
    #: whether it is of a ladder that converges exponentially, with checks
    preferred: bool = field(default=False, repr=False)
    #: what terms that are not Hermitian add to the value
    imaginary: float = field(default=0.0, repr=False)

    @property
    def total(self) -> complex:
        return complex(self.value, self.imaginary)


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
        values, gloops, *_ = measure(environment, self.question)
        if isinstance(gloops, Windows):
            method += f" + windows of {gloops.shape}"
        elif gloops:
            method += f" + clusters of {gloops}"
        total = complex(bk.to_numpy(values).sum())
        if not self.terms:
            return self.of_z(method, total)
        return Rung(method, total.real, imaginary=total.imag)

    def corrected(self, run: Run, gloops: Any) -> Environment:
        """A run's environment with clusters, which for terms are added."""
        combine = "sum" if self.terms else None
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
