"""Boundary states or corners as an environment."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.budget import Budget
from ..._base.errors import TooWide
from ..._contract.product import onto
from ..._regions.grid import Point
from ..adjoint import with_pullback
from ..constants import LARGEST_LOG
from ..environment import Environment, Local
from ..groups import Group
from . import constants as c
from .corners import Corners
from .lattice import Lattice
from .response import varied_corners
from .rows import Boundaries, Sum
from .site import EAST, NORTH, Site
from .strip import Closed, Strip, turned
from .transfer import correlation_length, winding_loops


class Plane(Environment):
    """What both planar kinds share: a group is closed in a strip of rows."""

    def __init__(self, lattice: Lattice, bond: int, budget: Budget) -> None:
        super().__init__(lattice.source, budget)
        self.lattice, self.bond, self.layout = (
            lattice,
            bond,
            lattice.grid.layout,
        )

    @property
    @abstractmethod
    def truncation(self) -> float:
        """About the share of Z that the bond leaves out, for each point."""

    @abstractmethod
    def _window(self, up: int, rows: range, columns: range) -> Strip:
        """A strip that holds this rectangle."""

    @abstractmethod
    def _up(self, height: int, width: int) -> int:
        """Which direction to call up, for a group of this extent."""

    def around(self, groups: Sequence[Group]) -> list[Local]:
        return [Local.of(x) for x, _ in self._contracted(groups)]

    def ratios(self, groups: Sequence[Group]) -> list[Local]:
        if self.lattice.grid.is_torus:
            # a long product could wind around it, which corners cannot show
            raise TooWide
        pairs = zip(
            self._contracted(groups),
            self._contracted(list(map(self.groups.plain, groups))),
        )
        return [
            Local.of(a / b * math.exp(min(log_a - log_b, LARGEST_LOG)))
            for (a, log_a), (b, log_b) in pairs
        ]

    def _contracted(
        self, groups: Sequence[Group]
    ) -> list[tuple[Array, float]]:
        """Each group on its own axes, and the log of its scale."""
        opened, found = list(map(self.lattice.opened, groups)), []
        closed = self._closed([sites for sites, _, _ in opened])
        for group, (_, at, scale), (x, points, log) in zip(
            groups, opened, closed
        ):
            axes = {k: n for point in points for k, n in at[point].items()}
            term = x.reshape([*axes.values()]), [*axes]
            found.append((onto(term, group.output), log + scale))
        return found

    def gradient(self) -> list[np.ndarray]:
        """ln Z is stationary in the boundaries, so they are held fixed."""

        def log_z(arrays: list[Array]) -> Array:
            sites = self._rebuilt(arrays).sites
            closed = self._closed(
                [{p: sites[p]} for p in self.lattice.grid.members]
            )
            return sum(x.sum() / bk.detach(x).sum() for x, _, _ in closed)

        _, pull = with_pullback(log_z, self.parameters())
        return pull(np.ones(()))

    def _rebuilt(self, tensors: list[Array]) -> Lattice:
        """The lattice of other tensors, in the same gauge."""
        source, lattice = replace(self.source, arrays=tensors), self.lattice
        return type(lattice)(source, lattice.grid, lattice.gauges)

    def _closed(self, groups: list[dict[Point, Site]]) -> list[Closed]:
        """Each set of opened sites, closed, and the point of each axis."""
        boxes = list(map(self._box, groups))
        results, strip, latest = {}, None, None
        # groups in the same rows share their strip
        for k in sorted(range(len(groups)), key=boxes.__getitem__):
            up, top, bottom, left, right = box = boxes[k]
            shared = box if self.lattice.grid.period else box[:3]
            if strip is None or shared != latest:
                strip = self._window(
                    up, range(top, bottom + 1), range(left, right + 1)
                )
            points = {strip.place(p): p for p in groups[k]}
            sites = {place: groups[k][p] for place, p in points.items()}
            x, places, log = strip.closed(sites, self.bond, self.budget)
            results[k] = Closed(x, [points[place] for place in places], log)
            latest = shared
        return [results[k] for k in range(len(groups))]

    def _box(
        self, points: Collection[Point]
    ) -> tuple[int, int, int, int, int]:
        """The direction called up, the first and last rows, and columns."""
        height, width = (max(x) - min(x) + 1 for x in zip(*points))
        if height * width > c.LARGEST_WINDOW and self.source.dim:
            raise ValueError(
                "These sites are too far apart. At such a distance, use the "
                "product of their separate values."
            )
        up = self._up(height, width)
        rows, columns = zip(*(turned(point, up) for point in points))
        return up, min(rows), max(rows), min(columns), max(columns)


class OpenPlane(Plane):
    """A finite grid, between boundary states. `plain` is what it varies."""

    def __init__(
        self,
        lattice: Lattice,
        bond: int,
        budget: Budget,
        plain: OpenPlane | None = None,
    ) -> None:
        super().__init__(lattice, bond, budget)
        self._rows = Boundaries(lattice, bond)
        self._sums: Boundaries = plain._sums if plain else self._rows

    def log_z(self) -> complex:
        return self.sum.log_z + self.lattice.log_scale

    def doubt(self) -> float:
        """What the sweep from the other side shows, beyond its own losses."""
        best, other = self.sum, self._sums.sum(self._best ^ 1)
        if best.log_z.real == other.log_z.real == -math.inf:
            return best.loss
        gap = abs(best.log_z.real - other.log_z.real)
        unexplained = gap - other.loss if other.loss < math.inf else 0.0
        return c.GAPS * max(unexplained, 0.0) + min(best.loss, best.loss**2)

    @property
    def truncation(self) -> float:
        return self.sum.loss / len(self.lattice.sites)

    def varied(self, parameters: list[Array]) -> OpenPlane:
        return OpenPlane(
            self._rebuilt(parameters), self.bond, self.budget, self
        )

    @property
    def sum(self) -> Sum:
        """ln Z of the sites and the losses, in the trusted direction."""
        return self._sums.sum(self._best)

    @cached_property
    def _best(self) -> int:
        """That with the shorter rows, unless it is in doubt and loses more."""
        rows, columns = self._sums.span(NORTH)
        return self._trusted(NORTH if len(columns) <= len(rows) else EAST)

    def _trusted(self, up: int) -> int:
        if self._sums.sum(up).loss <= c.DOUBTFUL_LOSS:
            return up
        return min(up, up ^ 1, key=lambda k: self._sums.sum(k).loss)

    def _up(self, height: int, width: int) -> int:
        if height == width:
            return self._best
        return self._trusted(NORTH if height < width else EAST)

    def _window(self, up: int, rows: range, columns: range) -> Strip:
        return self._rows.window(up, rows, columns)


class PeriodicPlane(Plane):
    """A unit cell, or a large torus, among its corners and edges."""

    def __init__(
        self, lattice: Lattice, corners: Corners, budget: Budget
    ) -> None:
        super().__init__(lattice, corners.bond, budget)
        self.corners, self.responds = corners, lattice.grid.is_torus

    def log_z(self) -> complex:
        return self.corners.log_z + self.lattice.log_scale

    def doubt(self) -> float:
        """Any trace of a longer period, and the loops around a torus."""
        corners, is_torus = self.corners, self.lattice.grid.is_torus
        return corners.mismatch + (winding_loops(corners) if is_torus else 0.0)

    @property
    def truncation(self) -> float:
        return max(x.dropped for x in self.corners.projectors.values())

    def varied(self, parameters: list[Array]) -> PeriodicPlane:
        lattice = self._rebuilt(parameters)
        corners = varied_corners(self.corners, lattice.sites)
        return PeriodicPlane(lattice, corners, self.budget)

    def rivals(self) -> list[Environment]:
        return [
            PeriodicPlane(self.lattice, x, self.budget)
            for x in self.corners.rivals
        ]

    def correlation_length(self, axis: int) -> float | None:
        return correlation_length(self.corners, axis)

    def _up(self, height: int, width: int) -> int:
        return NORTH if height <= width else EAST

    def _window(self, up: int, rows: range, columns: range) -> Strip:
        return self.corners.window(up, rows, columns)
