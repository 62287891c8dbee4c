"""The user's choices, checked once."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import Messages
from .._regions import NAMED, Builder
from .._solver import Grouping

#: The default limit on the memory of one problem, in bytes.
DEFAULT_MAX_MEMORY = 12e9
DEFAULT_MAX_ITERATIONS = 10_000
#: The prefix of presets that are applied to a network's sites.
SITES = "sites:"
PRESETS = ["auto", "exact", "bp", *NAMED]


def display_name(grouping: Grouping, preset: str) -> str:
    return preset if grouping is Grouping.TENSORS else SITES + preset


@dataclass(frozen=True, eq=False)
class Request:
    """The regions that the user asked for."""

    #: a preset, a builder, a list of regions or a hierarchy
    regions: Any = None
    name: str = "auto"
    #: the groupings that the regions may be on, best first; () for any
    groupings: tuple[Grouping, ...] = ()
    automatic: bool = True
    exact: bool = False

    @classmethod
    def of(cls, regions: Any) -> Request:
        plain = (Grouping.TENSORS,)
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
            groupings = Grouping.SPINS, Grouping.SITES
        return cls(preset, regions, groupings, automatic, preset == "exact")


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

    def tolerance(self, default: float) -> float:
        # a residual of exactly 0 must not cut short a given number of sweeps
        return default if self.tol is None else float(self.tol or -1)


@dataclass(frozen=True)
class Settings:
    request: Request = Request()
    gauge: str = "auto"
    method: str = "auto"
    init: str | Messages | dict[str, Any] = "auto"
    damping: float | None = None
    diis: bool | None = None
    seed: int | None = 0
    update: str = "auto"
    max_memory: float = DEFAULT_MAX_MEMORY
    #: whether cluster corrections may follow
    corrects: bool = True
    #: whether "auto" may take exact contraction
    tries_exact: bool = True
    #: whether it is to take plain BP, on the grouping that it chooses
    plain: bool = False

    def __post_init__(self) -> None:
        _one_of("gauge", self.gauge, "auto", "keep", "uniform")
        _one_of("method", self.method, "auto", "damped", "double-loop")
        _one_of("update", self.update, "auto", "sequential", "parallel")
        if not isinstance(self.init, Messages | dict):
            choices = "auto", "uniform", "random", "bp"
            _one_of(
                "init",
                self.init,
                *choices,
                also=", a run's .messages, or a dict",
            )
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
