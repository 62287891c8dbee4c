"""The user's choices, checked once."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from .._base.backend import Array
from .._base.budget import DEFAULT_MAX_MEMORY
from .._base.workers import as_executor
from .._messages.attempt import Grouping
from .._messages.kernels.base import Messages
from .._messages.solver import default_tol
from .._regions.builders import NAMED, Builder
from .._regions.cliques import Cliques
from .._regions.graph import Regions
from .._regions.placement import Planar

DEFAULT_MAX_ITERATIONS = 10_000
#: The prefix of presets that are applied to a network's sites.
SITES = "sites:"
PRESETS = ["auto", "exact", "planar", "bp", *NAMED]

_RULED_OUT: ContextVar[tuple[str, ...]] = ContextVar("ruled_out", default=())


@contextlib.contextmanager
def ruling_out(*methods: str) -> Iterator[None]:
    """Keep "exact" or "planar" from ``"auto"`` and from `estimate`.

    This sets the default of `Settings.ruled_out`, for tests and benchmarks.
    """
    token = _RULED_OUT.set(methods)
    try:
        yield
    finally:
        _RULED_OUT.reset(token)


def display_name(grouping: Grouping, preset: str) -> str:
    return preset if grouping is Grouping.TENSORS else SITES + preset


@dataclass(frozen=True, eq=False)
class Request:
    """The regions that the user asked for."""

    #: a preset, a builder, a list of regions or a region graph
    regions: Any = None
    name: str = "auto"
    #: the groupings that the regions may be on, best first; () for any
    groupings: tuple[Grouping, ...] = ()
    automatic: bool = True
    exact: bool = False

    @property
    def planar(self) -> bool:
        return isinstance(self.regions, Planar)

    @classmethod
    def again(
        cls, plan: Regions | Cliques, name: str, grouping: Grouping
    ) -> Request:
        """The request for regions that were planned before."""
        exact = isinstance(plan, Cliques)
        return cls(plan, name, (grouping,), automatic=False, exact=exact)

    @classmethod
    def of(cls, regions: Any) -> Request:
        """The request for a preset, a builder or a list of regions."""
        plain = (Grouping.TENSORS,)
        if (
            isinstance(regions, str)
            and regions.removeprefix(SITES) == "planar"
        ):
            regions = Planar()
        if isinstance(regions, Planar):
            return cls(regions, "planar", automatic=False)
        if isinstance(regions, Builder):
            return cls(regions, repr(regions), plain, automatic=False)
        if not isinstance(regions, Iterable):
            raise TypeError(
                f"regions must be one of {PRESETS}, a list of regions, a "
                f"builder or a RegionGraph, not {type(regions).__name__}."
            )
        if not isinstance(regions, str):
            rows = [_listed(row) for row in regions]
            return cls(rows, "custom", plain, automatic=False)
        if (preset := regions.removeprefix(SITES)) not in PRESETS:
            raise ValueError(
                f"Unknown regions preset {regions!r}. Choose from "
                f"{PRESETS}, or give a list of regions."
            )
        automatic = preset == "auto"
        groupings: tuple[Grouping, ...] = () if automatic else plain
        if preset != regions:
            groupings = Grouping.CP, Grouping.SITES
        return cls(preset, regions, groupings, automatic, preset == "exact")


@dataclass(frozen=True)
class Correction:
    """The user's options for clusters."""

    gloops: Any = "auto"
    combine: str | None = None
    executor: Any = None
    progbar: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        if self.combine not in (None, "prod", "sum"):
            raise ValueError(
                f"combine must be 'prod' or 'sum', not {self.combine!r}."
            )
        object.__setattr__(self, "gloops", _checked_gloops(self.gloops))
        object.__setattr__(self, "executor", as_executor(self.executor))

    def require_regions(self, request: Request) -> None:
        """Refuse clusters around a planar environment."""
        if request.planar and not (self.is_off or self.gloops == "auto"):
            raise ValueError(
                "A planar environment takes no gloops. Raise its max_bond, or "
                "use regions='bp' with these clusters."
            )

    @property
    def is_off(self) -> bool:
        """Whether the user asked for no clusters."""
        return self.gloops is not None and not self.gloops


@dataclass(frozen=True)
class Limits:
    """When one call of ``run`` stops."""

    max_iterations: int = DEFAULT_MAX_ITERATIONS
    tol: float | None = None
    max_time: float | None = None

    def __post_init__(self) -> None:
        if not is_count(self.max_iterations):
            raise ValueError(
                "max_iterations must be a non-negative integer, not "
                f"{self.max_iterations!r}."
            )
        require_amounts(tol=self.tol, max_time=self.max_time)

    @property
    def seconds(self) -> float:
        """`max_time`, or infinity."""
        return math.inf if self.max_time is None else self.max_time

    def tolerance(self, like: Array) -> float:
        # a residual of exactly 0 must not cut short a given number of sweeps
        return default_tol(like) if self.tol is None else float(self.tol or -1)


@dataclass(frozen=True)
class Settings:
    """The options of a run. The keyword-only ones are not the user's."""

    gauge: str = "auto"
    method: str = "auto"
    init: str | Messages | dict[str, Any] = "auto"
    damping: float | None = None
    diis: bool | None = None
    seed: int | None = 0
    update: str = "auto"
    max_memory: float = DEFAULT_MAX_MEMORY
    _: KW_ONLY
    request: Request = Request()
    #: whether cluster corrections may follow
    corrects: bool = True
    #: which of "exact" and "planar" an automatic choice may not take
    ruled_out: tuple[str, ...] = field(default_factory=_RULED_OUT.get)
    #: whether a little BP stands in, if the time runs out before any result
    stands_in: bool = True
    #: whether it is to take plain BP, on the grouping that it chooses
    plain: bool = False
    #: whether it is for a response, which needs small regions on the tensors
    small: bool = False
    #: whether the user keeps the messages in a dict, and so follows one phase
    is_warm: bool = False

    @property
    def searches(self) -> bool:
        """Whether the run looks for all phases."""
        return (
            self.request.automatic and self.init == "auto" and not self.is_warm
        )

    @property
    def is_free(self) -> bool:
        """Whether no option asks for the messages of regions."""
        init, named = self.init, self.options_of_regions
        if isinstance(init, Messages):
            own = init.planar or not len(init.values)
        else:
            own = init == "auto"
        return own and not (
            named or self.request.groupings or "planar" in self.ruled_out
        )

    @property
    def options_of_regions(self) -> list[str]:
        """The options that were given, of those that only regions have."""
        names = "gauge", "method", "damping", "diis", "update"
        return [k for k in names if getattr(self, k) not in ("auto", None)]

    def without(self, *methods: str) -> Settings:
        """The same, with more methods ruled out."""
        return replace(self, ruled_out=(*self.ruled_out, *methods))

    def __post_init__(self) -> None:
        if self.request.planar and (named := self.options_of_regions):
            raise ValueError(
                f"A planar environment has no option {named[0]!r}. Leave it "
                "out, or choose regions such as 'r1'."
            )
        _one_of("gauge", self.gauge, "auto", "keep", "uniform")
        _one_of("method", self.method, "auto", "damped", "double-loop")
        _one_of("update", self.update, "auto", "sequential", "parallel")
        if not isinstance(self.init, Messages | dict):
            choices = "auto", "uniform", "random", "bp"
            also = ", a run's .messages, or a dict"
            _one_of("init", self.init, *choices, also=also)
        if self.damping is not None and not (
            is_real(self.damping) and 0 <= self.damping < 1
        ):
            raise ValueError(
                "damping is the weight of the old message and must lie in "
                f"[0, 1), not {self.damping!r}."
            )
        if not isinstance(self.diis, bool | np.bool_ | None):
            raise TypeError(
                f"diis must be True, False or None, not {self.diis!r}."
            )
        if self.seed is not None and not is_count(self.seed):
            raise ValueError(
                f"seed must be a non-negative integer, not {self.seed!r}."
            )
        if self.seed is not None:
            object.__setattr__(self, "seed", int(self.seed))
        if not (is_real(self.max_memory) and self.max_memory > 0):
            raise ValueError(
                "max_memory must be a positive number of bytes, not "
                f"{self.max_memory!r}."
            )


def _checked_gloops(gloops: Any) -> Any:
    def is_list(x: Any) -> bool:
        return isinstance(x, Iterable) and not isinstance(x, str)

    if is_list(gloops):
        if all(map(is_list, gloops := list(gloops))):
            return [list(row) for row in gloops]
    elif isinstance(gloops, numbers.Integral):
        if is_count(gloops):
            return int(gloops)
    elif isinstance(gloops, Builder | None) or gloops in ("auto", "min"):
        return gloops
    raise ValueError(
        "gloops must be 'auto', 'min', a size of at least 0, None, a builder "
        f"or a list of clusters, not {gloops!r}."
    )


def _listed(region: Any) -> list[Any]:
    if isinstance(region, str) or not isinstance(region, Iterable):
        raise TypeError(
            "Each region must be a collection of index names, tags or tids, "
            f"not {region!r}. For one such region, write [[{region!r}]]."
        )
    return list(region)


def _one_of(name: str, value: Any, *choices: str, also: str = "") -> None:
    if not (isinstance(value, str) and value in choices):
        shown = repr(value) if np.isscalar(value) else type(value).__name__
        raise ValueError(
            f"{name} must be one of {list(choices)}{also}, not {shown}."
        )


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_count(value: Any) -> bool:
    return is_real(value) and value >= 0 and value % 1 == 0


def require_amounts(**options: Any) -> None:
    """Each option must be None, or a number of at least 0."""
    for name, value in options.items():
        if value is not None and not (is_real(value) and value >= 0):
            raise ValueError(
                f"{name} must be a number of at least 0, not {value!r}."
            )
