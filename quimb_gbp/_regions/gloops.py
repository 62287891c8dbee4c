"""Generalized loops: sets of factors in which each has two bonds to others.

The search works on the *surroundings* of a few factors, numbered outwards
from them. On a lattice most surroundings are alike, and are searched once.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._base.clock import check_time
from .._base.compiled import compiled
from .._base.errors import TooLargeError
from .._base.ragged import Ints, Ragged
from .._network.layout import Layout
from .sets import holders

# One search finds at most this many loops, in at most this many steps.
_MOST_LOOPS = 40_000
_MOST_STEPS = 30_000_000

#: For each factor, the variables that it shares, both numbered locally.
Shape = tuple[tuple[int, ...], ...]


class Surroundings(NamedTuple):
    #: the code of each factor: ``factor + number of factors * step``
    codes: Ints
    shape: Shape


class Neighbours:
    """Walks the graph of a layout, from cell to cell if it is infinite."""

    def __init__(self, layout: Layout) -> None:
        scopes, self._count = layout.scopes, layout.count
        self._factors = len(scopes)
        shared = scopes.where(layout.degrees[scopes.data % self._count] > 1)
        self._scopes = [row.tolist() for row in shared.rows()]
        # each variable's factors, as codes, when the variable is in cell 0
        places = holders(scopes, self._count)
        codes = scopes.owner - len(scopes) * (scopes.data // self._count)
        self._ends = [codes[row].tolist() for row in places.rows()]

    def around(
        self, centre: list[int], radius: int, above: float = -np.inf
    ) -> Surroundings:
        """The factors within `radius` of `centre`, whose codes are `above`."""
        codes, rows = list(centre), []
        distance = dict.fromkeys(centre, 0)
        number: dict[int, int] = {}
        for code in codes:
            step, factor = divmod(code, self._factors)
            own = [k + self._count * step for k in self._scopes[factor]]
            rows.append(tuple(number.setdefault(k, len(number)) for k in own))
            for k in own if distance[code] < radius else ():
                step, variable = divmod(k, self._count)
                for other in self._ends[variable]:
                    other += self._factors * step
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

    With `loose`, those first factors need no bonds of their own.
    """
    check_time()
    scopes = Ragged.from_rows(shape)
    ends = Ragged.from_pairs(scopes.data, scopes.owner, 0)
    graph = scopes.ptr, scopes.data, ends.ptr, ends.data
    out = np.empty((_MOST_LOOPS, max(size, centre)), dtype=np.int64)
    found = _grow(graph, centre, 0 if not loose else centre, out)
    if found < 0:
        raise TooLargeError(
            f"There are too many clusters of up to {size} sites: over "
            f"{_MOST_LOOPS} around one place, or over {_MOST_STEPS:.0e} sets "
            "to search for them. Choose a smaller gloops."
        )
    rows = out[:found]
    ptr = np.arange(found + 1) * rows.shape[1]
    return Ragged(ptr, rows.ravel()).where(rows.ravel() >= 0).as_sets()


@compiled
def _shift(graph: tuple[Ints, ...], tally: Ints, factor: int, by: int) -> None:
    """Add to the tally of each of a factor's variables."""
    for leg in range(graph[0][factor], graph[0][factor + 1]):
        tally[graph[1][leg]] += by


@compiled
def _all_tied(graph: tuple[Ints, ...], tally: Ints, members: Ints) -> bool:
    """Whether each member has two variables whose tally is at least 2."""
    for i in range(len(members) - 1, -1, -1):
        bonds = 0
        for leg in range(graph[0][members[i]], graph[0][members[i] + 1]):
            bonds += tally[graph[1][leg]] > 1
        if bonds < 2:
            return False
    return True


@compiled
def _offer(
    graph: tuple[Ints, ...], factor: int, seen: Ints, queue: Ints, end: int
) -> int:
    """Queue the neighbours of a factor that are new. Returns the new end."""
    for leg in range(graph[0][factor], graph[0][factor + 1]):
        variable = graph[1][leg]
        for other in graph[3][graph[2][variable] : graph[2][variable + 1]]:
            if not seen[other]:
                seen[other], queue[end] = 1, other
                end += 1
    return end


@compiled
def _grow(graph: tuple[Ints, ...], centre: int, free: int, out: Ints) -> int:
    """Visit each connected set once, by Redelmeier's method.

    A queue holds the neighbours of the members. Each is tried as the next
    member, and is then barred from the rest of that branch. `inside` tallies
    the members on each variable, and `possible` all that are not barred. The
    first `free` members need no bonds. Returns the number of loops, or -1.
    """
    factors, size = len(graph[0]) - 1, out.shape[1]
    seen, queue = np.zeros(factors, np.int64), np.empty(factors, np.int64)
    possible = graph[2][1:] - graph[2][:-1]
    inside, members = np.zeros_like(possible), np.arange(size + 1)
    # at each depth: the first, the next and the last place in the queue
    first, at, end = np.zeros((3, size + 2), np.int64)
    seen[:centre], depth, found, fresh = 1, centre, 0, True
    for factor in range(centre):
        _shift(graph, inside, factor, 1)
        end[depth] = _offer(graph, factor, seen, queue, end[depth])
    for _ in range(_MOST_STEPS):
        tied = members[free:depth]
        if fresh and _all_tied(graph, inside, tied):
            if found == len(out):
                return -1
            for i in range(size):
                out[found, i] = members[i] if i < depth else -1
            found += 1
        fresh = depth < size and at[depth] < end[depth]
        fresh = fresh and _all_tied(graph, possible, tied)
        if fresh:
            members[depth] = queue[at[depth]]
            at[depth] += 1
            _shift(graph, inside, members[depth], 1)
            last = end[depth]
            if depth + 1 < size:
                last = _offer(graph, members[depth], seen, queue, last)
            depth += 1
            first[depth], at[depth], end[depth] = (
                at[depth - 1],
                at[depth - 1],
                last,
            )
            continue
        if depth == centre:
            return found
        for place in range(first[depth], at[depth]):
            _shift(graph, possible, queue[place], 1)
        for place in range(end[depth - 1], end[depth]):
            seen[queue[place]] = 0
        depth -= 1
        _shift(graph, inside, members[depth], -1)
        _shift(graph, possible, members[depth], -1)
    return -1
