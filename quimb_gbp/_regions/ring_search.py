"""Find the plaquettes at each node, by growing all shortest paths from it.

Two paths that reach one place in the same number of steps, and that set out
along different legs, close a loop. On a square lattice the paths "right, up"
and "up, right" meet, and so do three other pairs. Each leg then lies in two
loops, and the search from that node ends.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.compiled import helper
from .._base.jit import compiled, tick
from .._base.ragged import Ints
from .constants import LONGEST_EXTRA, MOST_PATHS

# Two legs whose shortest loop was not needed.
_PASSED = -1


class Graph(NamedTuple):
    """For each node, factors first: its neighbours and the legs to them."""

    ptr: Ints
    node: Ints
    leg: Ints
    #: the packed offset between cells that crossing the leg adds
    cell: Ints


class _Paths(NamedTuple):
    """The paths from one start, by length. Path 0 is the start itself."""

    #: where it ends: a node, and its packed cell
    node: Ints
    cell: Ints
    #: the code of its last leg, and the path that it extends
    leg: Ints
    parent: Ints
    #: which of the start's legs it set out along, and how many legs it has
    branch: Ints
    length: Ints
    #: the previous path that ends in the same place, or 0
    twin: Ints


class _Places(NamedTuple):
    """A hash table from places to the newest path that ends there."""

    place: Ints
    newest: Ints
    #: a slot is empty unless this is the present start
    start: Ints


@compiled(0.5)
def strip_trees(graph: Graph) -> Ints:
    """The degrees once leaves are peeled off: each is 0, or at least 2."""
    degree = graph.ptr[1:] - graph.ptr[:-1]
    leaves = [v for v in range(len(degree)) if degree[v] == 1]
    while leaves:
        tick()
        v = leaves.pop()
        degree[v] = 0
        for other in graph.node[graph.ptr[v] : graph.ptr[v + 1]]:
            if degree[other] > 1:
                degree[other] -= 1
                if degree[other] == 1:
                    leaves.append(other)
    return degree


@compiled(4.0, changes=(4,))
def search(
    graph: Graph,
    degree: Ints,
    starts: Ints,
    longest: int,
    visited: Ints,
    most: int,
) -> tuple[Ints, Ints]:
    """The loops as pointers and leg codes. It stops beyond `most` codes."""
    a = np.zeros((7, MOST_PATHS), np.int64)
    b = np.full((3, 4 * MOST_PATHS), -1, np.int64)
    paths = _Paths(a[0], a[1], a[2], a[3], a[4], a[5], a[6])
    places, ends, codes = _Places(b[0], b[1], b[2]), [0], [0][:0]
    for v in starts:
        tick()
        others = graph.node[graph.ptr[v] : graph.ptr[v + 1]]
        if len(others) > MOST_PATHS or (degree[v] == 2 and visited[v]):
            continue
        # the loops through each leg, and the length at which two legs met
        loops = 2 * (degree[others] == 0)
        met = np.zeros((len(others), len(others)), np.int64)
        paths.node[0], low, high = v, 0, 1
        for length in range(1, longest + 1):
            if low == high or loops.min() >= _wanted(length):
                break
            top = _grow(graph, degree, paths, places, low, high, visited)
            if top == MOST_PATHS or len(codes) > most:
                break
            low, high = high, top
            _close(paths, low, high, loops, met, ends, codes)
    return np.array(ends), np.array(codes, np.int64)


@helper
def _wanted(length: int) -> int:
    """How many loops a leg should have, before one of this length is spare."""
    return 2 if length <= LONGEST_EXTRA else 1


@helper
def _grow(
    graph: Graph,
    degree: Ints,
    paths: _Paths,
    places: _Places,
    low: int,
    high: int,
    visited: Ints,
) -> int:
    """Extend the paths `low` to `high` by a leg. Returns the count of all."""
    start, length, top = paths.node[0], paths.length[low] + 1, high
    nodes, legs, slots = len(degree), len(graph.leg) // 2, len(places.place)
    for p in range(low, high):
        here = paths.node[p]
        for e in range(graph.ptr[here], graph.ptr[here + 1]):
            node, cell = graph.node[e], paths.cell[p] + graph.cell[e]
            place = node + nodes * cell
            if place == start or not degree[node] or top == MOST_PATHS:
                continue
            slot = (place * 0x2545F4914F6CDD1D >> 40) % slots
            while places.start[slot] == start and places.place[slot] != place:
                slot = (slot + 1) % slots
            twin = places.newest[slot] if places.start[slot] == start else 0
            if twin and paths.length[twin] < length:
                continue
            places.start[slot], places.place[slot] = start, place
            places.newest[slot], visited[node] = top, True
            # a leg belongs to the home of its factor, the lower of its nodes
            home = paths.cell[p] if here < node else cell
            paths.node[top], paths.cell[top] = node, cell
            paths.leg[top], paths.parent[top] = graph.leg[e] + legs * home, p
            paths.branch[top] = paths.branch[p] if p else e - graph.ptr[start]
            paths.length[top], paths.twin[top] = length, twin
            top += 1
    return top


@helper
def _close(
    paths: _Paths,
    low: int,
    high: int,
    loops: Ints,
    met: Ints,
    ends: list[int],
    codes: list[int],
) -> None:
    """Write down the needed loops that pairs of the newest paths close."""
    # loops of one length must not crowd each other out
    before = loops.copy()
    for p in range(low, high):
        q, length = paths.twin[p], paths.length[p]
        while q:
            i, j = paths.branch[p], paths.branch[q]
            if i != j and (met[i, j] == 0 or met[i, j] == length):
                needed = min(before[i], before[j]) < _wanted(length)
                met[i, j] = met[j, i] = length if needed else _PASSED
                if needed:
                    loops[i], loops[j] = loops[i] + 1, loops[j] + 1
                    _trace(paths, p, q, codes)
                    ends.append(len(codes))
            q = paths.twin[q]


@helper
def _trace(paths: _Paths, p: int, q: int, codes: list[int]) -> None:
    """Append the legs of two paths of one length, back to their start."""
    while p:
        codes.append(paths.leg[p])
        codes.append(paths.leg[q])
        p, q = paths.parent[p], paths.parent[q]
