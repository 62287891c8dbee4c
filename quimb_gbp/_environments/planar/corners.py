"""The corner transfer matrix renormalisation group, for any unit cell.

Around each point lie four corners and four edges, whose axes run clockwise::

    corner 0 - edge 0 - corner 1        corner[a, b]
       |         |         |            edge[a, bond, b]
    edge 3   -  site  - edge 1
       |         |         |            Direction k is a quarter turn on from
    corner 3 - edge 2 - corner 2        k - 1, so each move is written once.

A sweep grows all of them by one site, and cuts them back with projectors from
the two halves of the plane.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.clock import check_time
from ..._contract.product import transposed
from ..._regions.grid import Grid, Point, neighbour
from . import constants as c
from .boundary import BoundaryState
from .lattice import Lattice
from .projectors import Projector, projector
from .site import EAST, NORTH, SOUTH, WEST, Site, absorb, normalised
from .strip import Strip, turned

#: A direction and a stored point.
Key = tuple[int, Point]


#: Finds a projector from the four quadrants around a plaquette.
Projecting = Callable[[Key, list[Array], int], Projector]


@dataclass(frozen=True, eq=False)
class Corners:
    """The corners and the edges of a periodic grid.

    If a quarter turn changes nothing, those of direction 0 stand for all four.
    """

    grid: Grid
    sites: dict[Point, Site]
    corners: dict[Key, Array]
    edges: dict[Key, Array]
    projectors: dict[Key, Projector] = field(default_factory=dict)
    #: how far the last sweep moved the environment of any bond
    residual: float = math.inf
    #: the limit on the bond in that sweep
    bond: int = 1
    #: the start, and other starts that settled in phases of about equal weight
    rivals: tuple[Corners, ...] = ()

    def cut_to(self, bond: int, cutoff: float = c.CUTOFF) -> Corners:
        """One sweep, which keeps at most `bond` singular values."""

        def projecting(key: Key, ring: list[Array], size: int) -> Projector:
            return projector(
                ring, size, bond, cutoff, self.projectors.get(key)
            )

        return replace(self.swept(projecting), bond=bond)

    def swept(self, projecting: Projecting) -> Corners:
        """One sweep, of all directions and points at once."""
        keys, key = list(self.corners), self.key
        quadrants = {k: self._quadrant(*k) for k in keys}
        projectors = {}
        for k, point in keys:
            check_time()
            ring, at = [], neighbour(point, k, -1)
            for turn in range(k - 1, k + 3):
                ring.append(quadrants[key(turn, at)])
                at = neighbour(at, turn + 1)
            size = self.sites[point].shape[(k + 1) % 4]
            projectors[k, point] = projecting((k, point), ring, size)
        corners, edges = {}, {}
        for k, point in keys:
            onto, below = projectors[k, point].onto, neighbour(point, k + 2)
            back = projectors[key(k - 1, below)].back
            corners[key(k, neighbour(below, k + 1))] = bk.matmul(
                back, quadrants[k, point], onto
            )
            back = projectors[key(k, neighbour(point, k - 1))].back
            edges[key(k, below)] = self._grown_edge(k, point, back, onto)
        corners = {k: _rescaled(corners[k], self.corners[k]) for k in keys}
        edges = {k: _rescaled(edges[k], self.edges[k]) for k in keys}
        residual = max(
            distance(projectors[k].cut_bond, old.cut_bond) if old else math.inf
            for k, old in ((k, self.projectors.get(k)) for k in keys)
        )
        return replace(
            self,
            corners=corners,
            edges=edges,
            projectors=projectors,
            residual=residual,
        )

    def fits(self, lattice: Lattice) -> bool:
        """Whether they can surround the sites of another lattice."""
        shapes = [
            {p: s.shape for p, s in x.sites.items()} for x in (self, lattice)
        ]
        return (
            self.grid.period == lattice.grid.period and shapes[0] == shapes[1]
        )

    def in_all_directions(self) -> Corners:
        """The same with each direction stored, so that they can differ."""
        keys = {(k, p): self.key(k, p) for p in self.sites for k in range(4)}
        corners, edges, projectors = (
            {key: parts[stored] for key, stored in keys.items() if parts}
            for parts in (self.corners, self.edges, self.projectors)
        )
        return replace(
            self, corners=corners, edges=edges, projectors=projectors
        )

    def on(self, lattice: Lattice) -> Corners:
        """The same around other sites, as a start."""
        start = self if lattice.is_isotropic else self.in_all_directions()
        # the messages of a run may start one on another backend
        site = next(iter(lattice.sites.values()))
        moved = partial(bk.widened, like=site.layers[0])
        projectors = {
            k: Projector._make([*map(moved, p[:-1]), p.dropped])
            for k, p in start.projectors.items()
        }
        corners, edges = (
            {k: moved(x) for k, x in d.items()}
            for d in (start.corners, start.edges)
        )
        return replace(
            start,
            grid=lattice.grid,
            sites=lattice.sites,
            corners=corners,
            edges=edges,
            projectors=projectors,
        )

    def differs_from(self, other: Corners) -> bool:
        """Whether the two are in different phases."""
        ours, theirs = (
            x.in_all_directions().projectors for x in (self, other)
        )
        pairs = ((ours[key], theirs[key]) for key in ours)
        return any(
            distance(a.cut_bond, b.cut_bond) > c.DISTINCT for a, b in pairs
        )

    def key(self, direction: int, point: Point) -> Key:
        """Where the corner or the edge of any point is stored."""
        directions = len(self.corners) // len(self.sites)
        return direction % directions, self.grid.wrap(point)[0]

    @cached_property
    def log_z(self) -> complex:
        """For one cell: the sum over sites, less bonds, plus plaquettes."""
        values, inverses, cosines = [], [], []
        for point in self.grid.points:
            values.append(
                _joined(self._advanced(WEST, point), self.half(EAST, point))
            )
            for k in (EAST, SOUTH):
                halves = (
                    self.half(k, point),
                    self.half(k + 2, neighbour(point, k)),
                )
                inverses.append(_joined(*halves))
                norms = math.prod(map(bk.norm, halves))
                cosines.append(abs(inverses[-1]) / (norms or 1.0))
            ring, at = [], neighbour(neighbour(point, EAST), SOUTH)
            for k in range(4):
                ring.append(self.corners[self.key(k, at)])
                at = neighbour(at, k - 1)
            values.append(complex(bk.matmul(*ring).trace()))
        if not all(values):
            return complex(-math.inf)
        # halves that are orthogonal, within their own error, are of two phases
        if min(cosines) < np.clip(c.RESOLVED * self.residual, *c.ORTHOGONAL):
            return complex(math.nan)
        if not self.mismatch < c.LONGER_PERIOD:
            return complex(math.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = [
                np.log(np.array(x, complex)).sum() for x in (values, inverses)
            ]
        return complex(logs[0] - logs[1])

    @cached_property
    def mismatch(self) -> float:
        """How far the halves are from repeating with the cell, in ln Z.

        A half that takes in one more column should become the next half. With
        L and R the halves at a bond, and L' and R' those that were advanced to
        it, this is the largest ``|<L'|R'> <L|R> / (<L'|R> <L|R'>) - 1|``. A
        mixture of phases of a longer period settles, but fails this.
        """
        worst = 0.0
        for point, k in itertools.product(self.grid.points, (EAST, SOUTH)):
            other = neighbour(point, k)
            left, right = self.half(k + 2, other), self.half(k, point)
            new_left = self._advanced((k + 2) % 4, point)
            new_right = self._advanced(k, other)
            both = _joined(new_left, new_right) * _joined(left, right)
            each = _joined(new_left, right) * _joined(left, new_right)
            worst = max(worst, abs(both / each - 1) if each else math.inf)
        return worst

    def window(self, up: int, rows: range, columns: range) -> Strip:
        """A rectangle of sites, with a column of edges at each end."""

        def part(
            parts: dict[Key, Array], k: int, row: int, column: int
        ) -> Array:
            return parts[self.key(up + k, turned((row, column), -up))]

        def boundary(k: int, row: int, order: range) -> BoundaryState:
            first = part(self.corners, k, row, order[0])
            last = part(self.corners, k + 1, row, order[-1])
            edges = [part(self.edges, k, row, column) for column in order]
            return [
                first.reshape(1, *first.shape),
                *edges,
                last.reshape(*last.shape, 1),
            ]

        sites = [
            [
                _as_site(part(self.edges, WEST, row, columns[0]), up + WEST),
                *(
                    self.sites[self.key(0, turned((row, k), -up))[1]]
                    for k in columns
                ),
                _as_site(part(self.edges, EAST, row, columns[-1]), up + EAST),
            ]
            for row in rows
        ]
        top = boundary(NORTH, rows[0], columns)
        bottom = boundary(SOUTH, rows[-1], columns[::-1])[::-1]
        return Strip(top, sites, bottom, up, (rows[0], columns[0] - 1))

    def half(self, k: int, point: Point) -> Array:
        """All that lies beyond a point in direction k, on ``[a, bond, b]``."""
        before, after = (self.corners[self.key(k + i, point)] for i in (0, 1))
        edge = self.edges[self.key(k, point)] @ after
        return (before @ edge.reshape(len(edge), -1)).reshape(
            -1, *edge.shape[1:]
        )

    def _advanced(self, k: int, point: Point) -> Array:
        """`half`, grown by the column of the point itself."""
        top, bottom = (self.edges[self.key(k + i, point)] for i in (1, 3))
        site = self.sites[self.key(0, point)[1]]
        x = transposed(self.half(k, point), [1, 2, 0])
        y = absorb(x, top, site, k, (k + 1) % 4)
        y = (y @ transposed(bottom, [1, 2, 0])).sum(0)
        return transposed(y.reshape(-1, top.shape[2], y.shape[1]), [2, 0, 1])

    def _quadrant(self, k: int, point: Point) -> Array:
        """Corner k with two edges and the site, on ``[(d, a), (r, b)]``."""
        left = (k + 3) % 4
        x = transposed(
            self.edges[self.key(left, point)] @ self.corners[k, point],
            [1, 2, 0],
        )
        y = absorb(x, self.edges[k, point], self.sites[point], left, k)
        return normalised(transposed(y, [0, 2, 1]).reshape(-1, y.shape[1]))[0]

    def _grown_edge(
        self, k: int, point: Point, back: Array, onto: Array
    ) -> Array:
        """Edge k with the site, between two projectors."""
        edge = self.edges[k, point]
        x = transposed(
            back.reshape(back.shape[0], -1, edge.shape[0]), [1, 2, 0]
        )
        y = absorb(x, edge, self.sites[point], (k + 3) % 4, k)
        return transposed(onto.T @ y, [2, 0, 1])


def _joined(a: Array, b: Array) -> complex:
    """The contraction of two halves that face each other."""
    return complex((a * transposed(b, [2, 1, 0])).sum())


def _as_site(edge: Array, outwards: int) -> Site:
    """An edge as a site, which has no bond in the direction `outwards`."""
    # clockwise from there come its far end, its bond and its near end
    x = transposed(edge, [2, 1, 0]).reshape(1, *edge.shape[::-1], 1, 1)
    return Site(
        [transposed(x, [(k - outwards) % 4 for k in range(4)] + [4, 5])]
    )


def _rescaled(x: Array, old: Array) -> Array:
    """`x` with norm 1 and the phase of `old`, also as `x` varies."""
    unit = normalised(bk.detach(x))[0]
    if unit.shape == old.shape:
        unit = unit * bk.phase(bk.overlap(unit, old))
    return x / (unit.conj() * x).sum() if bk.is_live(x) else unit


def distance(a: np.ndarray, b: np.ndarray) -> float:
    """That between two matrices of norm 1, whatever their phases."""
    return bk.norm(a * bk.phase(bk.overlap(a, b)) - b)
