"""What is compared, and one method's go at it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import quimb.tensor as qtn

from ..._estimate.ladder import Problem
from .table import Row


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
    def is_lattice(self) -> bool:
        return isinstance(self.tn, qtn.TensorNetwork2D | qtn.TensorNetwork3D)


class Result(NamedTuple):
    log_z: float
    converged: bool = True
    #: gives the sum of a problem's terms, if the method can
    expect: Callable[[Problem], Any] | None = None
    note: str = ""
    #: a ladder names its own step, and builds on earlier trials' seconds
    method: str = ""
    earlier: float = 0.0


class Trial(NamedTuple):
    """One method at one size: its blank row, and the call that fills it."""

    row: Row
    run: Callable[[Task], Result]
    #: its place among growing sizes, and at least how many times longer the
    #: next takes; both are 0 if its curve is not one of growing sizes
    step: int = 0
    growth: float = 0.0
    #: whether the user gave the size, which then runs however long it takes
    given: bool = False
