"""Generalized loops: sets of factors in which each has two bonds to others.

The search works on the *surroundings* of a few factors, numbered outwards
from them. On a lattice most surroundings are alike, and are searched once.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._base.clock import check_time
from .._base.compiled import helper
from .._base.errors import TooLargeError
from .._base.jit import compiled, tick
from .._base.ragged import Ints, Ragged
from .._network.layout import Layout
from .constants import LOOP_STEPS, MOST_LOOPS
from .sets import Incidence, inverted

#: For each factor, the variables that it shares, both numbered locally.
Shape = tuple[tuple[int, ...], ...]


class Surroundings(NamedTuple):
    #: the code of each factor: ``factor + number of factors * cell``
    codes: Ints
    shape: Shape


class Neighbours:
    """Walks the graph of a layout, from cell to cell if it is infinite."""

    def __init__(self, layout: Layout) -> None:
        scopes, self._count = layout.scopes, layout.count
        self._factors = len(scopes)
        shared = scopes.where(layout.degrees[scopes.data % self._count] > 1)
        self._scopes = [row.tolist() for row in shared.rows()]
        ends = inverted(scopes, self._count)
        self._ends = [row.tolist() for row in ends.rows()]

    def around(
        self, centre: list[int], radius: int, above: float = -np.inf
    ) -> Surroundings:
        """The factors within `radius` of `centre`, whose codes are `above`."""
        codes, rows = list(centre), []
        distance = dict.fromkeys(centre, 0)
        number: dict[int, int] = {}
        for code in codes:
            cell, factor = divmod(code, self._factors)
            scope = [k + self._count * cell for k in self._scopes[factor]]
            rows.append(
                tuple(number.setdefault(k, len(number)) for k in scope)
            )
            for k in scope if distance[code] < radius else ():
                cell, variable = divmod(k, self._count)
                for other in self._ends[variable]:
                    other += self._factors * cell
                    if other > above and other not in distance:
                        distance[other] = distance[code] + 1
                        codes.append(other)
        return Surroundings(np.array(codes), tuple(rows))


def reach(size: int, centre: int) -> int:
    """How far a loop of `size` factors can get from `centre` of them."""
    return max(size - centre - 1, 1)


@lru_cache(maxsize=1024)
def gloops_in(shape: Shape, centre: int, size: int, loose: bool) -> Ragged:
    """The loops of up to `size` factors that hold the first `centre` ones.

    With `loose`, those first factors need no bonds of their scope.
    """
    check_time()
    scopes = Ragged.from_rows(shape)
    graph = Incidence.of(scopes, scopes.data.max(initial=0) + 1)
    out = np.empty((MOST_LOOPS, max(size, centre)), dtype=np.int64)
    loops = _grow(graph, centre, centre if loose else 0, out)
    if loops < 0:
        raise TooLargeError(
            f"There are too many clusters of up to {size} sites: over "
            f"{MOST_LOOPS} around one place, or over {LOOP_STEPS:.0e} sets "
            "to search for them. Choose a smaller gloops."
        )
    rows = Ragged(np.arange(loops + 1) * out.shape[1], out[:loops].ravel())
    return rows.where(rows.data >= 0).as_sets()


@helper
def _tally(graph: Incidence, tally: Ints, factor: int, by: int) -> None:
    """Add to the tally of each of a factor's variables."""
    for leg in range(graph.ptr[factor], graph.ptr[factor + 1]):
        tally[graph.items[leg]] += by


@helper
def _all_tied(graph: Incidence, tally: Ints, members: Ints) -> bool:
    """Whether each member has two variables whose tally is at least 2."""
    for i in range(len(members) - 1, -1, -1):
        bonds = 0
        for leg in range(graph.ptr[members[i]], graph.ptr[members[i] + 1]):
            bonds += tally[graph.items[leg]] > 1
        if bonds < 2:
            return False
    return True


@helper
def _offer(
    graph: Incidence, factor: int, seen: Ints, queue: Ints, end: int
) -> int:
    """Queue the neighbours of a factor that are new. Returns the new end."""
    for leg in range(graph.ptr[factor], graph.ptr[factor + 1]):
        v = graph.items[leg]
        low, high = graph.holder_ptr[v], graph.holder_ptr[v + 1]
        for other in graph.holders[low:high]:
            if not seen[other]:
                seen[other], queue[end] = 1, other
                end += 1
    return end


@compiled(1.5)
def _grow(graph: Incidence, centre: int, free: int, out: Ints) -> int:
    """Visit each connected set once, by Redelmeier's method.

    A queue holds the neighbours of the members. Each is tried as the next
    member, and is then barred from the rest of that branch. `inside` tallies
    the members on each variable, and `possible` all that are not barred. The
    first `free` members need no bonds. Returns the number of loops, or -1.
    """
    factors, size = len(graph.ptr) - 1, out.shape[1]
    seen, queue = np.zeros(factors, np.int64), np.empty(factors, np.int64)
    possible = graph.holder_ptr[1:] - graph.holder_ptr[:-1]
    inside, members = np.zeros_like(possible), np.arange(size + 1)
    # at each depth: the first, the next and the last place in the queue
    first, at, end = np.zeros((3, size + 2), np.int64)
    seen[:centre], depth, loops, fresh = 1, centre, 0, True
    for factor in range(centre):
        _tally(graph, inside, factor, 1)
        end[depth] = _offer(graph, factor, seen, queue, end[depth])
    for _ in range(LOOP_STEPS):
        tick()
        tied = members[free:depth]
        if fresh and _all_tied(graph, inside, tied):
            if loops == len(out):
                return -1
            for i in range(size):
                out[loops, i] = members[i] if i < depth else -1
            loops += 1
        fresh = depth < size and at[depth] < end[depth]
        fresh = fresh and _all_tied(graph, possible, tied)
        if fresh:
            members[depth] = queue[at[depth]]
            at[depth] += 1
            _tally(graph, inside, members[depth], 1)
            last = end[depth]
            if depth + 1 < size:
                last = _offer(graph, members[depth], seen, queue, last)
            depth += 1
            first[depth] = at[depth] = at[depth - 1]
            end[depth] = last
            continue
        if depth == centre:
            return loops
        for place in range(first[depth], at[depth]):
            _tally(graph, possible, queue[place], 1)
        for place in range(end[depth - 1], end[depth]):
            seen[queue[place]] = 0
        depth -= 1
        _tally(graph, inside, members[depth], -1)
        _tally(graph, possible, members[depth], -1)
    return -1
