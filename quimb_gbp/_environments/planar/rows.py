"""An open grid, between boundary states from its opposite sides.

With ``t`` swept down and ``b`` swept up::

    ln Z = sum over rows ln <t|row|b> - sum over cuts ln <t|b>

This is stationary in both, so it errs at second order in the truncation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.clock import check_time
from ..._base.ragged import Floats
from .boundary import BoundaryState, advanced, environments, mirrored, overlap
from .lattice import Lattice
from .site import Site
from .strip import Strip, turned


class Sum(NamedTuple):
    """That sum, for the rows of one direction."""

    log_z: complex
    #: What each truncation changed in ln Z, as the boundary from the other
    #: side sees it. This is of first order, and large if a branch was dropped.
    losses: Floats

    @property
    def loss(self) -> float:
        """All the losses together."""
        return float(self.losses.sum())


class Boundaries:
    """The boundary states of a finite grid, each swept when first needed."""

    def __init__(self, lattice: Lattice, bond: int) -> None:
        self.lattice, self.bond = lattice, bond
        #: for each direction, the states from there and their log norms
        self._states: dict[int, list[tuple[BoundaryState, float]]] = {}
        self._sums: dict[int, Sum] = {}

    def span(self, up: int) -> tuple[range, range]:
        """The rows and the columns, if direction `up` is called up."""
        points = self.lattice.grid.points
        first, last = (turned(p, up) for p in (points[0], points[-1]))
        rows, columns = (range(min(x), max(x) + 1) for x in zip(first, last))
        return rows, columns

    def window(self, up: int, rows: range, columns: range) -> Strip:
        """Some whole rows, between their two boundaries."""
        top, bottom = self._above(up, rows[0]), self._above(up ^ 2, -rows[-1])
        sites = [self._row(up, row) for row in rows]
        corner = rows[0], self.span(up)[1][0]
        return Strip(top[0], sites, bottom[0][::-1], up, corner)

    def sum(self, up: int) -> Sum:
        """ln Z from the boundaries on this side and the opposite one."""
        if up not in self._sums:
            self._sums[up] = self._summed(up)
        return self._sums[up]

    def _row(self, up: int, row: int) -> list[Site]:
        sites = self.lattice.sites
        return [sites[turned((row, k), -up)] for k in self.span(up)[1]]

    def _above(self, up: int, row: int) -> tuple[BoundaryState, float]:
        """The state of all rows above one, and the last one's log norm."""
        rows, columns = self.span(up)
        rim = [np.ones((1, 1, 1))] * len(columns)
        states = self._states.setdefault(up, [(rim, 0.0)])
        while len(states) <= row - rows.start:
            sites = self._row(up, rows[len(states) - 1])
            states.append(advanced(states[-1][0], sites, up, self.bond))
        return states[row - rows.start]

    def _summed(self, up: int) -> Sum:
        rows, left = self.span(up)[0], (up + 3) % 4
        tops, down = zip(*(self._above(up, row) for row in rows))
        bottoms, upward = zip(*(self._above(up ^ 2, -row) for row in rows))
        sandwiches = []
        for row, top, bottom in zip(rows, tops, bottoms):
            check_time()
            sites = self._row(up, row)
            sandwiches.append(
                environments(top, sites, left, up, mirrored(bottom))[1]
            )
        whole = np.array(sandwiches)
        cuts = np.array(list(map(overlap, tops[1:], bottoms)), complex)
        with np.errstate(invalid="ignore"):
            gaps = np.append(
                whole[:-1] - down[1:] - cuts, whole[1:] - upward[:-1] - cuts
            )
            losses = abs(gaps.real) + abs(np.angle(np.exp(1j * gaps.imag)))
            log_z = complex(whole.sum() - cuts.sum())
        if max(len(t) for state in tops + bottoms for t in state) < self.bond:
            # nothing was truncated, so a zero is a true one
            is_zero = np.isinf(whole.real).any()
            return Sum(complex(-math.inf) if is_zero else log_z, np.zeros(1))
        return Sum(log_z, np.where(np.isnan(losses), math.inf, losses))
