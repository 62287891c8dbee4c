"""A network laid on a square grid, without its arrays.

Each factor sits at one point, and several may share one. A variable runs
along the grid's bonds from each of its factors to one hub, through any points
between. So the grid equals the network, whatever the placement::

    A - B        A = B       the diagonal passes through B, which
    | \\ |   ->   |   "       makes two bonds larger
    C - D        C - D
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.clock import check_time
from .._base.ragged import Floats
from .._network.layout import Layout, cell_base, unpack

#: A row and a column.
Point = tuple[int, int]
#: The directions north, east, south and west, which are numbered 0 to 3.
DIRECTIONS = (-1, 0), (0, 1), (1, 0), (0, -1)


def neighbour(point: Point, direction: int, steps: int = 1) -> Point:
    """The point so many steps away. Directions are taken modulo 4."""
    down, right = DIRECTIONS[direction % 4]
    return point[0] + steps * down, point[1] + steps * right


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the factors and the variables' hubs are, in cell 0."""

    layout: Layout
    factor_points: list[Point]
    hubs: list[Point]
    #: if it repeats, how far each of the two translations moves a point
    period: tuple[Point, Point] | None = None

    @property
    def is_torus(self) -> bool:
        """Whether it is a finite network that is read as a unit cell."""
        return self.period is not None and not self.layout.dim

    @cached_property
    def wraps(self) -> bool:
        """Whether it is finite, with bonds that wrap in both directions."""
        scopes = self.layout.scopes
        if self.layout.dim:
            return False
        hubs, points = np.array(self.hubs), np.array(self.factor_points)
        gaps = abs(hubs[scopes.data] - points[scopes.owner])
        return bool((2 * gaps > np.ptp(points, axis=0) + 1).any(axis=0).all())

    def wrap(self, point: Point) -> tuple[Point, int]:
        """The stored point that this one is a translate of, and its cell."""
        if self.period is None:
            return point, 0
        ((a, b), (c, d)), (row, column) = self.period, point
        area = a * d - b * c
        m, n = (row * d - column * c) // area, (column * a - row * b) // area
        stored = row - m * a - n * c, column - m * b - n * d
        return stored, 0 if self.is_torus else m + n * cell_base(2)

    def translated(self, point: Point, cell: int) -> Point:
        """A point of cell 0, as it lies in another cell."""
        if not cell or self.period is None:
            return point
        ((a, b), (c, d)), (m, n) = self.period, unpack(cell, 2)
        return point[0] + m * a + n * c, point[1] + m * b + n * d

    def nearest(self, point: Point, to: Point) -> Point:
        """On a torus, the image of `point` that is closest to another."""
        if not self.is_torus or self.period is None:
            return point
        sides = self.period[0][0], self.period[1][1]
        row, column = (
            b + (a - b + side // 2) % side - side // 2
            for a, b, side in zip(point, to, sides)
        )
        return row, column

    @cached_property
    def points(self) -> list[Point]:
        """The stored points: a rectangle row by row, or one period."""
        if self.period is None:
            used = np.array(self.factor_points + self.hubs)
            rows, columns = map(range, used.min(0), used.max(0) + 1)
            return [(row, column) for row in rows for column in columns]
        points, seen = [(0, 0)], {(0, 0)}
        for point in points:
            fresh = {self.wrap(neighbour(point, k))[0] for k in (1, 2)} - seen
            points += sorted(fresh)
            seen |= fresh
        return points

    @cached_property
    def members(self) -> dict[Point, list[tuple[int, int]]]:
        """The factors at each stored point, each with its cell."""
        members: dict[Point, list[tuple[int, int]]] = defaultdict(list)
        for factor, point in enumerate(self.factor_points):
            stored, cell = self.wrap(point)
            members[stored].append((factor, -cell))
        return members

    @cached_property
    def legs(self) -> dict[tuple[Point, int], set[int]]:
        """The variables' codes that leave a point in each direction."""
        return self.routed(range(len(self.factor_points)))

    @cached_property
    def sizes(self) -> Floats:
        """The size of each point's four bonds, with ket and bra together."""
        sizes = self.leg_sizes(self.legs)
        return np.array(
            [[sizes.get((p, k), 1.0) for k in range(4)] for p in self.points]
        )

    def leg_sizes(
        self, legs: dict[tuple[Point, int], set[int]]
    ) -> dict[tuple[Point, int], float]:
        """The product of the sizes of the variables on each leg."""
        sizes, count = (
            self.layout.sizes.astype(float).tolist(),
            self.layout.count,
        )
        return {
            leg: math.prod(sizes[code % count] for code in codes)
            for leg, codes in legs.items()
        }

    def routed(
        self, factors: Iterable[int]
    ) -> dict[tuple[Point, int], set[int]]:
        """`legs`, for the variables of some of the factors."""
        legs: dict[tuple[Point, int], set[int]] = defaultdict(set)
        count = self.layout.count
        for factor in factors:
            check_time()
            start = self.factor_points[factor]
            for code in self.layout.scopes[factor].tolist():
                hub = self.translated(self.hubs[code % count], code // count)
                if hub == start:
                    continue
                for point, k in steps_between(start, self.nearest(hub, start)):
                    for end, side in (point, k), (neighbour(point, k), k ^ 2):
                        stored, cell = self.wrap(end)
                        legs[stored, side].add(code - count * cell)
        return legs


def steps_between(a: Point, b: Point) -> Iterator[tuple[Point, int]]:
    """Each point and direction on the way between two: across, then down."""
    point, end = sorted((a, b))
    while point != end:
        k = 2 if point[1] == end[1] else 1 if point[1] < end[1] else 3
        yield point, k
        point = neighbour(point, k)
