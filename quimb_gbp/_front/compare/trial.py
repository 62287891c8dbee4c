"""What is compared, and one method's go at it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import quimb.tensor as qtn

from ..._estimate.ladder import Problem
from ..._network.cell import UnitCell


class Skipped(Exception):
    """A method does not apply. The message says why."""


class Exhausted(Exception):
    """A ladder has no further step."""


@dataclass(frozen=True, eq=False)
class Task:
    #: the problem of ln Z, and that of the terms if there are any
    norm: Problem
    energy: Problem | None
    #: the physical indices of a ket, or None for a flat network
    physical: list[Any] | None
    tol: float
    #: what one trial leaves for the next: ladders, and quimb's BP
    shared: dict[Any, Any] = field(default_factory=dict)

    @property
    def tn(self) -> Any:
        return self.norm.tn

    @property
    def max_memory(self) -> float:
        return self.norm.cache.budget.memory

    @property
    def is_finite(self) -> bool:
        return not isinstance(self.tn, UnitCell)

    @property
    def is_lattice(self) -> bool:
        return isinstance(self.tn, qtn.TensorNetwork2D | qtn.TensorNetwork3D)


class Result(NamedTuple):
    log_z: float
    converged: bool = True
    #: computes the sum of the terms, if the method can
    expect: Callable[[], Any] | None = None
    note: str = ""
    #: a ladder names its own step, and builds on earlier trials' seconds
    method: str = ""
    earlier: float = 0.0


class Trial(NamedTuple):
    """One row to be."""

    method: str
    setting: str
    run: Callable[[Task], Result]


class Curve(NamedTuple):
    """One method at growing sizes."""

    #: the word in ``methods`` that asks for it, and its name in a legend
    family: str
    label: str
    trials: list[Trial]
    #: at least how many times longer each trial takes than the last, or 0 if
    #: they are not sizes of one thing
    growth: float = 0.0
    #: whether the user gave the sizes, which then run however long they take
    given: bool = False
