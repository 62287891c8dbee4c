"""A few rows between two boundary states, with some sites opened."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.budget import WORKSPACE, Budget, bytes_for
from ..._base.clock import check_time
from ..._contract.product import Term, aligned, product
from ..._contract.scaled import FEWER_SITES
from ..._regions.grid import Point
from . import constants as c
from .boundary import BoundaryState, advanced
from .site import Site, absorb, normalised


class Closed(NamedTuple):
    """A strip, contracted."""

    array: Array
    #: the place of each axis
    places: Any
    #: the log of its scale, up to a term that the opened sites do not change
    log: float


def turned(point: Point, up: int) -> Point:
    """A point's row and column, if direction `up` is called up."""
    for _ in range(up % 4):
        point = -point[1], point[0]
    return point


class Strip:
    """Contracts column by column, and keeps the environments of both ends.

    ::

        top  - top  - top        An environment has the labels "top",
         |      |      |         "bottom" and the number of each row,
        site - site - site       and a point for each open axis.
         |      |      |
        bot  - bot  - bot
    """

    def __init__(
        self,
        top: BoundaryState,
        rows: list[list[Site]],
        bottom: BoundaryState,
        up: int,
        corner: Point,
    ) -> None:
        """The states' axes run clockwise, and `corner` is the first site's."""
        self.top, self.rows, self.bottom = top, rows, bottom
        self.up, self.corner = up, corner
        labels = ["top", "bottom", *range(len(rows))]
        end: Term = np.ones([1] * len(labels)), labels
        self._ends = {1: [end], -1: [end]}

    def place(self, point: Point) -> Point:
        """A point of the grid as a row and a column of the strip."""
        row, column = turned(point, self.up)
        return row - self.corner[0], column - self.corner[1]

    def closed(
        self, opened: Mapping[Point, Site], bond: int, budget: Budget
    ) -> Closed:
        """The strip with some sites replaced.

        Rows that are too many to be carried along exactly are first absorbed
        into the top, up to `bond`.
        """
        side = (self.up + 1) % 4
        widths = [max(float(s.shape[side]) for s in row) for row in self.rows]
        # an environment's bonds to the two boundaries, and one between rows
        ends = max(map(bk.size, self.top)) * max(
            t.shape[0] for t in self.bottom
        )
        ends /= max(t.shape[0] for t in self.top)
        columns = [column for _, column in opened]
        first, last = min(columns), max(columns)
        middle = (first + last + 1) // 2
        left, right = (
            math.prod(
                float(s.shape[4])
                for p, s in opened.items()
                if (p[1] < middle) == half
            )
            for half in (True, False)
        )
        exact = ends * math.prod(widths) * max(left, right)
        is_large = exact > c.EXACT_STRIP or not budget.fits_product(exact)
        absorbs = is_large and len(widths) > 1
        need = ends * max(widths) * left * right if absorbs else exact
        budget.require(
            "These sites or indices",
            bytes_for(WORKSPACE * need, self.rows[0][0].layers[0]),
            FEWER_SITES,
        )
        if absorbs:
            return self._absorbed(opened, bond)
        return self._exactly(
            opened, range(first, middle), range(last, middle - 1, -1)
        )

    def _exactly(self, opened: Mapping[Point, Site], *ways: range) -> Closed:
        """From each end, through some columns, to where the two meet."""
        ends = [
            self._end(1, ways[0].start),
            self._end(-1, len(self.top) - 1 - ways[1].start),
        ]
        total = 0.0
        for side, columns in enumerate(ways):
            for column in columns:
                ends[side], log = self._through(
                    ends[side], column, columns.step, opened
                )
                total += log
        return Closed(*product(ends[0], ends[1], opened), total)

    def _end(self, way: int, columns: int) -> Term:
        """So many columns from the left (1) or from the right (-1)."""
        ends, order = self._ends[way], range(len(self.top))[::way]
        while len(ends) <= columns:
            ends.append(
                self._through(ends[-1], order[len(ends) - 1], way, {})[0]
            )
        return ends[columns]

    def _through(
        self, term: Term, column: int, way: int, opened: Mapping[Point, Site]
    ) -> tuple[Term, float]:
        """An environment with one more column, and the log of its scale."""
        check_time()
        top, bottom = self.top[column], self.bottom[column]
        term = _joined(term, top, ["top", "bond", "new"][::way], "top")
        for row, sites in enumerate(self.rows):
            site = opened.get((row, column), sites[column])
            rest = [k for k in term[1] if k not in (row, "bond")]
            x = aligned(*term, [row, "bond", *rest])
            y = site.apply(x, (self.up - way) % 4, self.up)
            is_open = (row, column) in opened
            front = ["bond", (row, column), row] if is_open else ["bond", row]
            sizes = y.shape[:3] if is_open else y.shape[:3:2]
            term = y.reshape(*sizes, *x.shape[2:]), [*front, *rest]
        x, labels = _joined(
            term, bottom, ["new", "bond", "bottom"][::way], "bottom"
        )
        x, log = normalised(x)
        return (x, labels), log

    def _absorbed(self, opened: Mapping[Point, Site], bond: int) -> Closed:
        """`closed` by way of a top that carries the open axes on its bonds."""
        top, left, total = self.top, (self.up + 3) % 4, 0.0
        rows = [
            [opened.get((i, j), site) for j, site in enumerate(row)]
            for i, row in enumerate(self.rows)
        ]
        for row in rows[:-1]:
            top, log = advanced(top, row, self.up, bond)
            total += log
        # x[l, a, (open, b)], where later open axes come first
        x = np.ones((1, 1, 1))
        order: list[Point] = []
        for column, (t, site, b) in enumerate(zip(top, rows[-1], self.bottom)):
            y = absorb(x, t, site, left, self.up)
            y = y.reshape(
                b.shape[1],
                -1,
                y.shape[1],
                y.shape[2] // b.shape[2],
                b.shape[2],
            )
            term = product((y, "dorpb"), (b, "ndb"), "orpn")
            x, log = normalised(aligned(*term, "ropn"))
            total += log
            x = x.reshape(site.shape[left ^ 2], t.shape[2], -1)
            order = (
                sorted((p for p in opened if p[1] == column), reverse=True)
                + order
            )
        shape = [opened[point].shape[4] for point in order]
        return Closed(x.reshape(shape), order, total)


def _joined(term: Term, tensor: Array, labels: list[str], name: str) -> Term:
    """An environment times a boundary tensor, whose "new" bond is `name`."""
    keep = {*term[1]} ^ {*labels}
    x, left = product(term, (tensor, labels), keep)
    return x, [name if k == "new" else k for k in left]
