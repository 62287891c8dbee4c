"""What to try, and what came of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from .._base.backend import Array
from .._base.ragged import Ragged
from .._contract.tree import Tree
from .._regions.graph import Regions
from .._regions.placement import Planar
from .kernels.base import Messages


class Status(StrEnum):
    NOT_RUN = "not run"
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    DIVERGED = "diverged"
    COLLAPSED = "collapsed"
    DEGENERATE = "degenerate"
    #: these two describe only attempts, never a whole run
    DOUBTED = "doubted"
    TOO_LARGE = "too large"


class Grouping(Enum):
    """What the factors and the variables are."""

    #: a tensor each, or for a norm a ket tensor with its bra
    TENSORS = auto()
    #: all the tensors of a site
    SITES = auto()
    #: a CP decomposition of each tensor brings back a classical model's spins
    CP = auto()


@dataclass(frozen=True)
class Stage:
    """A way to iterate."""

    #: from 0 in the single loop to 1 in the double loop
    convex: float = 0.0
    #: sweeps between two changes of the held beliefs, or two extrapolations
    sweeps: int = 1
    damping: float = 0.0
    #: whether Anderson acceleration extrapolates
    diis: bool = False
    #: how many sweeps may pass without progress
    patience: float = math.inf
    #: which uniform basis to work in, if the gauge is uniform
    basis: int = 0
    #: whether extrapolation avoids unstable fixed points
    avoids_saddles: bool = True

    @property
    def method(self) -> str:
        return "double-loop" if self.convex else "damped"

    @property
    def description(self) -> str:
        parts = [self.method]
        if self.convex:
            parts.append(f"inner sweeps {self.sweeps}")
        if self.damping:
            parts.append(f"damping {self.damping:g}")
        if self.diis:
            parts.append("Anderson")
        if self.basis:
            parts.append(f"basis {self.basis + 1}")
        return ", ".join(parts)

    @property
    def descends(self) -> bool:
        """Whether the free energy should fall at every step."""
        return self.convex == 1


class Start(Enum):
    UNIFORM = auto()
    RANDOM = auto()
    #: for plain BP: a few sweeps, and a push that can break a symmetry
    PUSHED = auto()
    #: for plain BP: the same without the push
    SYMMETRIC = auto()
    #: for plain BP on a norm: simple update's weights
    WEIGHTS = auto()
    #: from the beliefs of the attempt's `bp`
    FROM_BP = auto()


class Growth(NamedTuple):
    """A start for plain BP that is grown from one site. See `Grower`."""

    seed: int
    number: int
    #: the states that it should differ from
    avoided: tuple[Messages, ...]


class Cells(NamedTuple):
    """A supercell: so many copies of the cell, with its tensors grouped."""

    grouping: Grouping
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Attempt:
    """One run on one set of regions. Only message passing has a `stage`."""

    #: what the regions are called; for display only
    name: str
    grouping: Grouping
    plan: Regions | Tree | Planar = field(repr=False)
    stage: Stage | None = None
    #: the number of the uniform basis, or None for the user's
    basis: int | None = None
    #: the run of plain BP that gives that basis, or the start
    bp: Outcome | None = field(default=None, repr=False)
    start: Start | Messages | Growth = Start.UNIFORM
    #: a state to go on from, in place of the start
    resume: Array = field(default=None, repr=False)
    #: whether a norm's ket and bra are joined, in the user's basis
    joined: bool = False
    #: whether all links carry messages, and not only the essential ones
    redundant: bool = False
    parallel: bool = False
    #: the most sweeps that it may take, and a tolerance in place of the user's
    share: float = math.inf
    tol: float | None = None
    #: whether it stops once its beliefs freeze
    stops_if_frozen: bool = False
    #: whether it only prepares another, so that its sweeps are not counted
    preliminary: bool = False
    #: the supercell that it runs on, if any
    cells: Cells | None = None

    @property
    def method(self) -> str:
        if isinstance(self.plan, Planar):
            return (
                "corners" if self.resume.lattice.grid.period else "boundaries"
            )
        return self.stage.method if self.stage else "two passes"

    @property
    def description(self) -> str:
        if isinstance(self.plan, Planar):
            return f"{self.method}, bond {self.plan.max_bond}"
        return self.stage.description if self.stage else self.method


@dataclass(frozen=True, eq=False)
class Outcome:
    """How an attempt ended."""

    attempt: Attempt
    status: Status
    #: the logarithm of Z, without the network's exponent
    log_z: complex = complex(math.nan)
    #: the state and its residual: for a run that diverged, the closest.
    #: Without a `stage`, the state is the environment itself.
    state: Array = field(default=None, repr=False)
    residual: float = 0.0
    #: for such a run, also the last state and its residual
    last: tuple[Array, float] = field(default=(None, math.inf), repr=False)
    sweeps: int = 0
    #: for plain BP, the state in a form that outlives its kernel
    messages: Messages | None = field(default=None, repr=False)
    #: whether beliefs that mattered at the start have vanished
    suspect: bool = False
    #: whether they then claim an entropy that no distribution has
    impossible: bool = False
    #: whether some have underflowed, which makes ln Z too high
    underflowed: bool = False
    #: why it did not fit, if it did not
    error: Exception | None = field(default=None, repr=False)
    #: for non-negative GBP, the children's beliefs
    beliefs: Ragged | None = field(default=None, repr=False)
    #: the phases that add to this one, and the error that domain walls may
    #: make
    others: tuple[Outcome, ...] = field(default=(), repr=False)
    walls: float = 0.0
    #: on a unit cell, BP's fixed points that tie, starting with this one's
    rivals: tuple[Outcome, ...] = field(default=(), repr=False)
    #: whether BP failed to settle from some other start
    is_restless: bool = False
    #: evidence that it is far off, in plain sentences
    doubts: tuple[str, ...] = ()

    @property
    def log_z_a_cell(self) -> float:
        """``ln|Z|`` for one of the user's cells, also on a supercell."""
        cells = self.attempt.cells
        return self.log_z.real / (math.prod(cells.shape) if cells else 1)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def is_zero(self) -> bool:
        return self.converged and self.log_z.real == -math.inf
