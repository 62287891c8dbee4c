"""A fermionic network as a grid of ordinary tensors.

In the plane no fermionic lines need cross between the sites. Give each site's
modes the order (south, east, north reversed, west reversed), with the bras to
the north and west. Then all signs lie within the sites, where lines cross::

              N*
              |
        W* - site - E        Ket and bra cross there too, so a site is one
              |              array and not two layers.
              S

The open indices of a density matrix are joined by one more line, which
carries the parity of all the earlier ones.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.clock import check_time
from ..._base.ragged import equal_rows
from ..._contract.graded import (
    Graded,
    Labelled,
    Mode,
    Signs,
    bosonic,
    by_axis,
)
from ..._contract.product import Term
from ..._contract.scaled import contract_terms
from ..._network.frobenius import Balance, balancing
from ..._network.source import Source
from ..._regions.grid import DIRECTIONS, Grid, Point, steps_between
from ..groups import Group, Opening, applied
from . import constants as c
from .lattice import Lattice
from .site import EAST, NORTH, SOUTH, WEST, Site


class _Port(NamedTuple):
    """Where a line leaves a site."""

    side: int
    #: names the step that it takes, at both of that step's ends
    step: tuple[int, ...]
    label: Hashable
    mode: Mode


@dataclass
class _Lines:
    """The lines at one point, and the terms that they need."""

    ports: list[_Port] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)


class FermionicLattice(Lattice):
    """The sites of a grid, with the signs multiplied in.

    Joining ket and bra squares the condition number of a gauge. So the tensors
    are balanced before that, by the last of the `gauges`.
    """

    def __init__(
        self,
        source: Source,
        grid: Grid,
        gauges: list[Balance | None] | None = None,
    ) -> None:
        self._balance = gauges[-1] if gauges else _tensors_balance(source)
        super().__init__(source, grid, gauges and gauges[:-1])
        self.gauges = [*self.gauges, self._balance]

    def _balanced(self, tensor: int, x: Array) -> Array:
        """An array in the place of a tensor, in that gauge."""
        first = self.source.indices.legs.ptr[tensor]
        for axis in range(x.ndim) if self._balance else ():
            x = applied(self._balance.of(first + axis), x, axis)  # type: ignore[union-attr]
        return x

    def opened(
        self, group: Group
    ) -> tuple[dict[Point, Site], dict[Point, dict[Hashable, int]], float]:
        grid, first = self.grid, self.point_of(min(group.inside))
        arrays: dict[Point, dict[int, Array]] = defaultdict(dict)
        for place, (x, _) in group.inside.items():
            point = grid.nearest(self.point_of(place), first)
            arrays[point][place[0]] = bk.in_double(x)
        extra: dict[Point, _Lines] = defaultdict(_Lines)
        axes: dict[Point, dict[Hashable, int]] = defaultdict(dict)
        cuts: dict[Point, set[Hashable]] = defaultdict(set)
        if group.opening is Opening.CUT:
            self._cut(group, first, extra, axes, cuts)
        sites, total = {}, 0.0
        for point in {*arrays, *extra}:
            stored = grid.wrap(point)[0]
            x, log = self._joined(
                stored, arrays[point], extra[point], axes[point], cuts[point]
            )
            sites[point], scale = self._site(stored, [x])
            total += log + scale
        return sites, axes, total

    def _cut(
        self,
        group: Group,
        first: Point,
        extra: dict[Point, _Lines],
        axes: dict[Point, dict[Hashable, int]],
        cuts: dict[Point, set[Hashable]],
    ) -> None:
        """Add what opens a group's indices, and the line between them."""
        indices = [
            i for i in group.indices if group.output[self.groups.label(i)] > 1
        ]
        tensors = [(self.groups.holders[i][0], cell) for i, cell in indices]
        points = [self.grid.nearest(self.point_of(t), first) for t in tensors]
        arriving = None
        for n, (index, point) in enumerate(zip(indices, points)):
            leaving = after = None
            if n + 1 < len(points):
                path = _walk(point, points[n + 1])
                leaving, after = _lay(path, (1, n), b"\0\1", extra.__getitem__)
            name, label = (
                self.source.indices.names[index[0]],
                self.groups.label(index),
            )
            (mode,) = self._modes[name]
            ends = [
                leaving,
                (name, 0),
                arriving,
                (name, 1),
                label,
                ("bra", label),
            ]
            extra[point].terms.append(_opening(mode.odd, ends))
            axes[point] |= dict.fromkeys(ends[-2:], len(mode.odd))
            cuts[point].add(name)
            arriving = after

    def _layers(self) -> list[tuple[list[Array], float]]:
        found = [
            self._joined(p, {}, _Lines(), {}, ()) for p in self.grid.points
        ]
        return [([x for x, _ in found], sum(log for _, log in found))]

    def _joined(
        self,
        point: Point,
        changed: dict[int, Array],
        extra: _Lines,
        axes: dict[Hashable, int],
        cuts: Collection[Hashable],
    ) -> tuple[Array, float]:
        """The array at a stored point, and the log of its scale."""
        check_time()
        source, (at, names) = self.source, self._lines
        own = at[point]
        terms = own.terms + extra.terms
        for factor, _ in self.grid.members.get(point, ()):
            for i in self._tensors[factor].tolist():
                labels = [
                    (ix, source.layer[i])
                    if ix in cuts
                    else names.get((i, ix), ix)
                    for ix in source.inds[i]
                ]
                terms.append(
                    (
                        source.operand(
                            i,
                            self._balanced(i, changed.get(i, self._arrays[i])),
                        ),
                        labels,
                    )
                )
        ports = sorted(own.ports + extra.ports, key=lambda port: port[:2])
        output = {port.label: len(port.mode.odd) for port in ports} | axes
        x, log = contract_terms(terms or [(np.ones(()), [])], output)
        sizes = [
            math.prod(len(p.mode.odd) for p in ports if p.side == k)
            for k in range(4)
        ]
        return _in_planar_order(x, ports).reshape(*sizes, -1, 1), log

    @cached_property
    def _modes(self) -> Labelled:
        return self.source.index_modes()

    @cached_property
    def _lines(self) -> tuple[dict[Point, _Lines], dict[Any, Hashable]]:
        """The lines at each point, and the label of each tensor's end."""
        source, grid, layout = self.source, self.grid, self.grid.layout
        ends: dict[int, dict[Any, Any]] = defaultdict(dict)
        for i, inds in enumerate(source.inds):
            modes = by_axis(source.modes[i], source.arrays[i].shape)
            for ix, held in zip(inds, modes):
                root, cell = self.groups.label((source.indices.number[ix], 0))
                if layout.index_variable[root] >= 0:
                    ends[root][held[0].dual] = (
                        (i, ix),
                        self.point_of((i, -cell)),
                        held[0].odd,
                    )
        at: dict[Point, _Lines] = defaultdict(_Lines)
        names = {}
        for root, pair in ends.items():
            (ket, start, odd), (bra, end, _) = pair[False], pair[True]
            hub = grid.nearest(grid.hubs[layout.index_variable[root]], start)
            path = _walk(start, hub, grid.nearest(end, hub))
            names[ket], names[bra] = _lay(
                path, (0, root), odd, lambda p: at[grid.wrap(p)[0]]
            )
        return at, names


def _tensors_balance(source: Source) -> Balance | None:
    """Matrices that balance the bonds. Like the tensors, they are even."""
    indices, legs = source.indices, source.indices.legs
    physical = np.array(
        [k in (source.physical or ()) for k in indices.names], bool
    )
    alone = len(physical) + np.arange(len(legs.data))
    variable = np.where(physical[legs.data], alone, indices.root[legs.data])
    stacks = [
        (
            legs.ptr[rows, None] + np.arange(legs.lengths[rows[0]]),
            np.array([bk.to_double(source.arrays[i]) for i in rows])[
                ..., None
            ],
        )
        for rows in equal_rows(
            legs.holding(indices.size[legs.data]).sequence_hash()
        )
    ]
    return balancing(stacks, variable, c.BALANCED)


def _walk(*stops: Point) -> list[Point]:
    """The points on the grid's way through some stops, without going back."""
    path = [stops[0]]
    for a, b in itertools.pairwise(stops):
        way = [point for point, _ in steps_between(a, b)] + [max(a, b)]
        for point in way if a < b else way[::-1]:
            path = path[: path.index(point)] if point in path else path
            path.append(point)
    return path


def _lay(
    path: list[Point],
    name: tuple[int, int],
    odd: bytes,
    at: Callable[[Point], _Lines],
) -> tuple[Hashable, Hashable]:
    """Run a line from its ket to its bra. Returns their two labels."""
    ket = Mode(odd, False, 0)
    bra = Mode(odd, True, 1)
    for n, (a, b) in enumerate(itertools.pairwise(path)):
        side = DIRECTIONS.index((b[0] - a[0], b[1] - a[1]))
        at(a).ports.append(_Port(side, (*name, n), (name, n, False), ket))
        at(b).ports.append(_Port(side ^ 2, (*name, n), (name, n, True), bra))
        if n:
            labels = [(name, n, False), (name, n - 1, True)]
            at(a).terms.append((Graded(np.eye(len(odd)), (ket, bra)), labels))
    start = name, 0, False
    return start, (name, len(path) - 2, True) if path[1:] else start


def _opening(odd: bytes, ends: list[Any]) -> Term:
    """What turns a physical index into two plain axes, and passes parity on.

    The `ends` are the line that leaves, the ket's index, the line that
    arrives, the bra's index and the two axes. A line that is None carries
    parity 0.
    """
    p, eye = np.frombuffer(odd, np.uint8), np.eye(len(odd))
    leaves, arrives = (np.arange(1 if ends[k] is None else 2) for k in (0, 2))
    w, k, v, b = np.ix_(leaves, p, arrives, p)
    x = np.einsum(
        "wkvb,kK,bB->wkvbKB", (w == k ^ v ^ b) * (-1.0) ** b, eye, eye
    )
    parities = bytes(leaves.tolist()), odd, bytes(arrives.tolist()), odd
    modes = map(Mode, parities, (False, True, True, False), range(4))
    held = tuple(m for m in modes if len(m.odd) > 1) + bosonic(eye.shape)
    x = x.reshape([len(m.odd) for m in held])
    return Graded(x, held), [label for label in ends if label is not None]


def _in_planar_order(x: Array | Graded, ports: list[_Port]) -> Array:
    """A site whose ports are stored side by side, with the signs above."""
    if type(x) is not Graded:
        return x
    turn = {SOUTH: (0, 1), EAST: (1, 1), NORTH: (2, -1), WEST: (3, -1)}
    order = sorted(
        range(len(ports)),
        key=lambda n: (turn[ports[n].side][0], turn[ports[n].side][1] * n),
    )
    against = [
        n
        for n, p in enumerate(ports)
        if p.side in (NORTH, WEST) and not p.mode.dual
    ]
    return Signs.of(x.modes, order, against).on(x.array)
