"""The ways to iterate, in the order in which they are tried."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .._regions import Hierarchy
from .settings import Settings


@dataclass(frozen=True)
class Stage:
    #: from 0 in the single loop to 1 in the double loop
    convex: float
    #: sweeps between two changes of the held beliefs, or two extrapolations
    sweeps: int
    damping: float
    diis: bool
    #: how many sweeps may pass without progress
    patience: float
    #: which uniform basis to work in, if the gauge is uniform
    basis: int = 0
    #: whether extrapolation avoids unstable fixed points
    wary: bool = True

    @property
    def method(self) -> str:
        return "double-loop" if self.convex else "damped"

    @property
    def description(self) -> str:
        parts = [self.method]
        parts += [f"inner sweeps {self.sweeps}"] * bool(self.convex)
        parts += [f"damping {self.damping:g}"] * bool(self.damping)
        parts += ["Anderson"] * self.diis
        parts += [f"basis {self.basis + 1}"] * bool(self.basis)
        return ", ".join(parts)

    @property
    def descends(self) -> bool:
        """Whether the free energy should fall at every step."""
        return self.convex == 1


_PLAIN_BP = [Stage(0, 1, 0.0, False, 20), Stage(0, 2, 0.5, True, 100)]
# Half the convex term and one inner sweep: fastest, but it can collapse.
_LOOSE = [Stage(0.5, 1, 0.0, True, 60)]
DOUBLE_LOOP = [
    Stage(1, 2, 0.0, True, 800),
    Stage(1, 3, 0.2, True, 1200),
    Stage(1, 8, 0.1, True, 2400),
    Stage(1, 24, 0.3, False, math.inf),
]
# In its own basis a norm has a saddle where ket and bra are alike, on which
# any extrapolation would settle.
_PAPER = Stage(0, 1, 0.5, False, 200)
_SIGNED_BP = [Stage(0, 1, 0.0, False, 20), Stage(0, 1, 0.3, True, 200)]
_SIGNED = [Stage(0, 1, 0.5, True, 80)]
_OTHER_BASES = [Stage(0, 1, 0.5, True, 80, basis) for basis in range(1, 6)]
# A signed network may have no stable fixed point at all.
_SIGNED_LAST = [
    Stage(0, 1, 0.6, True, 200, wary=False),
    Stage(1, 2, 0.3, True, 300, wary=False),
]


def choose_stages(
    settings: Settings, hierarchy: Hierarchy, positive: bool, gauged: bool
) -> list[Stage]:
    bethe, norm = hierarchy.bethe, hierarchy.layout.layered
    # the more negative a counting number, the more care the iteration needs
    lowest = -1 if bethe else hierarchy.counts.min(initial=0)
    double_loop = DOUBLE_LOOP[int(lowest < -2) :]
    if settings.method == "damped":
        # the paper's choice, which is that of plain BP where that is steady
        stages = [Stage(0, 1, 0.7 if not bethe else 0.3, False, math.inf)]
    elif settings.method == "double-loop":
        stages = double_loop
    elif positive:
        stages = (
            _PLAIN_BP if bethe else _LOOSE * int(lowest > -2)
        ) + double_loop
    elif bethe:
        stages = _SIGNED_BP + _SIGNED_LAST
    else:
        stages = _SIGNED + _OTHER_BASES * gauged + _SIGNED_LAST
    if settings.method == "auto" and norm and not (bethe or gauged):
        first = replace(_PAPER, patience=3000) if positive else _PAPER
        stages = [first] + [s for s in stages if s not in _LOOSE]
    if settings.damping is not None:
        stages = [replace(s, damping=float(settings.damping)) for s in stages]
    if settings.diis is not None:
        stages = [replace(s, diis=bool(settings.diis)) for s in stages]
    # without extrapolation, or with heavy damping, progress is slower
    return [
        replace(
            s,
            patience=s.patience
            * (4 if settings.diis is False else 1)
            / (1 - (settings.damping or 0)),
        )
        for s in stages
    ]
