"""A ladder, the problem that it climbs, and what each step reads."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

from .. import _backend as bk
from .._network import Source
from .._observables import Value
from .._observables.measure import Question
from .._solver import Outcome
from .._strategy import Driver, Limits, Request, Settings, Survey


class Basis(Enum):
    """What a reading rests on, which tells how it can be wrong."""

    SERIES = auto()
    #: these two are unbiased in Z, and so are seldom far too high
    GUIDED = auto()
    UNGUIDED = auto()


@dataclass(frozen=True)
class Reading:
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
    basis: Basis = field(default=Basis.SERIES, repr=False)
    #: what a mode that its guide may have missed could add to the error
    doubt: float = field(default=0.0, repr=False)
    #: what terms that are not Hermitian add to the value
    imaginary: float = field(default=0.0, repr=False)

    @property
    def total(self) -> complex:
        return complex(self.value, self.imaginary)


def host_survey(
    source: Source, max_memory: float, seconds: float = math.inf
) -> Survey:
    """Every ladder runs on the host, in double precision."""
    arrays = [bk.to_double(x) for x in source.arrays]
    plain = replace(source, arrays=arrays, exponent=0.0)
    return Survey(plain, max_memory, seconds=seconds)


@dataclass(frozen=True, eq=False)
class Problem:
    #: the user's network or unit cell
    tn: Any
    survey: Survey
    #: ln|Z| is wanted, unless there are terms
    terms: Mapping[Any, Any] | None = None
    question: Question | None = None
    seed: int | None = 0
    executor: Any = None
    #: the error that would do
    target: float = 0.0

    def afresh(self) -> Problem:
        """The same with nothing planned, so that a timing includes it all."""
        return replace(self, survey=replace(self.survey, _known={}))

    def solved(
        self,
        regions: Any,
        sweeps: int,
        seconds: float | None = None,
        tol: float | None = None,
        **options: Any,
    ) -> tuple[Driver, Outcome]:
        """The approximation, converged or not."""
        settings = Settings(
            regions if isinstance(regions, Request) else Request.of(regions),
            seed=self.seed,
            max_memory=self.survey.max_memory,
            tries_exact=False,
            **options,
        )
        driver = Driver(self.survey, settings)
        return driver, driver.run(Limits(sweeps, tol, seconds))

    def of_z(
        self, method: str, log_z: complex, error: float = math.inf
    ) -> Reading:
        """The reading of a ln Z that lacks the network's exponent."""
        phase, log = Value.of(complex(log_z), self.survey.source)
        return Reading(method, log + self.offset, error, phase=phase)

    @property
    def offset(self) -> float:
        return (
            math.log(10)
            * float(getattr(self.tn, "tn", self.tn).exponent)
            * (1 + self.survey.source.positive)
        )


class Ladder(ABC):
    """A method whose size can grow."""

    #: what its steps have in common
    name: str
    basis = Basis.SERIES

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def is_short(self) -> bool:
        """Whether it needs more steps before it can be judged at all."""
        return False

    @abstractmethod
    def cost(self) -> float:
        """The predicted seconds of the next step; infinite if it has none.

        A step that costs 0 is taken at once.
        """

    @abstractmethod
    def step(self, seconds: float) -> Reading | None:
        """Take that step, in no more than about `seconds`."""
