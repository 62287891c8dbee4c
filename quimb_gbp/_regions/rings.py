"""Plaquettes and loops of the graph of factors and variables.

An edge of that graph is a *leg*: one entry of ``layout.scopes``. Loops are
rows of leg codes, so ordinary bonds and hyper-indices need no separate rules.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._clock import check_time
from .._compiled import compiled
from .._errors import TooLargeError
from .._network import Layout
from .._network.coordinates import find_coordinates
from .._network.layout import pack
from .._ragged import Ints, Ragged, pointers
from .sets import distinct

#: A loop of more tensors than this is a plaquette only if one of its bonds
#: would otherwise have none.
LONGEST_EXTRA = 8
# The search around one node follows at most this many shortest paths.
_PATHS = 4096
# It returns to Python, and so to the clock, after this many nodes.
_STARTS = 512


class _Adjacency(NamedTuple):
    """For each node, factors first: its neighbours and the legs to them."""

    ptr: Ints
    node: Ints
    leg: Ints
    #: the step that crossing the leg adds
    step: Ints


def plaquettes(layout: Layout, longest: int = _PATHS) -> Ragged:
    """The faces of the network, of up to `longest` factors.

    A plaquette is a shortest loop through two legs of some node, with no
    short cut from that node, where one of the two legs is not yet in two
    shorter plaquettes.
    """
    rings = _fold(_rings(layout, _steps(layout), longest)[0], layout)
    if layout.dim or not len(rings) or _is_sheet(rings, layout):
        return rings
    steps = _windings(layout)
    if not steps.any():
        return rings
    unwound = _fold(_rings(layout, steps, longest)[0], layout)
    # a lone ring is its own plaquette, although it winds
    return unwound if len(unwound) else rings


def plaquettes_a_node(layout: Layout, longest: int) -> float:
    """About how many plaquettes meet at a branching, from a sample."""
    rings, starts = _rings(layout, _steps(layout), longest, sample=200)
    return len(rings) / max(starts, 1)


def coverage(rings: Ragged, layout: Layout) -> Ints:
    """The number of `rings` through each leg."""
    legs = len(layout.scopes.data)
    return np.bincount(rings.data % legs, minlength=legs)


def _is_sheet(rings: Ragged, layout: Layout) -> bool:
    """Whether equal faces tile a surface, which leaves no loop that winds."""
    equal = rings.lengths.min() == rings.lengths.max()
    large = len(rings) > 64
    return bool(equal and large and coverage(rings, layout).max() <= 2)


def loops(layout: Layout, max_length: int, max_memory: float) -> Ragged:
    """Every loop through at most `max_length` factors that does not wind."""
    steps = _steps(layout) if layout.dim else _windings(layout)
    graph = _adjacency(layout, steps)
    around = Ragged(graph.ptr, np.arange(len(graph.node)))
    nodes, legs = len(around), len(steps)
    # each row is a path from a factor that has no lower factor on it
    path = np.arange(len(layout.scopes))[:, None]
    used = np.zeros((len(path), 0), dtype=np.int64)
    found = []
    for length in range(2 * max_length):
        step, node = np.divmod(path[:, -1], nodes)
        if 24.0 * around.lengths[node].sum() * (length + 2) > max_memory:
            raise TooLargeError(
                f"There are too many loops of up to {max_length} tensors for "
                "the memory limit. Lower max_length, or raise max_memory."
            )
        moves = around.take(node)
        row, move = moves.owner, moves.data
        arrival = step[row] + graph.step[move]
        ahead = graph.node[move] + nodes * arrival
        leg = graph.leg[move] + legs * (arrival if length % 2 else step[row])
        path, used = path[row], np.column_stack([used[row], leg])
        closed = used[(ahead == path[:, 0]) & (length > 1)]
        ptr = pointers(np.full(len(closed), length + 1))
        found.append(Ragged(ptr, closed.ravel()))
        fresh = (path != ahead[:, None]).all(axis=1)
        fresh &= graph.node[move] >= path[:, 0]
        path, used = np.column_stack([path, ahead])[fresh], used[fresh]
    return _fold(Ragged.join(found), layout)


def _steps(layout: Layout) -> Ints:
    return layout.scopes.data // layout.count


def _windings(layout: Layout) -> Ints:
    """Steps that unroll a torus into the plane, where no loop winds."""
    where = find_coordinates(layout)
    if where is None or not 2 <= len(where.extent) <= 6:
        return _steps(layout)
    return pack(where.wraps)


def _adjacency(layout: Layout, steps: Ints) -> _Adjacency:
    scopes = layout.scopes
    factor, variable = scopes.owner, len(scopes) + scopes.data % layout.count
    ends = Ragged.groups(np.concatenate([factor, variable]))
    return _Adjacency(
        ends.ptr,
        np.concatenate([variable, factor])[ends.data],
        ends.data % len(factor),
        np.concatenate([steps, -steps])[ends.data],
    )


def _fold(rings: Ragged, layout: Layout) -> Ragged:
    """Roll loops back onto a finite network, and drop the repeats."""
    legs = len(layout.scopes.data)
    if not layout.dim:
        rings = rings.holding(rings.data % legs)
        rings = rings.take(np.unique(rings.set_hash(), return_index=True)[1])
    rings = distinct(rings.as_sets(), legs)
    return rings.take(np.argsort(rings.data[rings.ptr[:-1]], kind="stable"))


def _rings(
    layout: Layout, steps: Ints, longest: int, sample: int | None = None
) -> tuple[Ragged, int]:
    """The plaquettes at each node, and the number of nodes searched."""
    graph = _adjacency(layout, steps)
    degree = np.diff(graph.ptr)
    _strip_trees(graph.ptr, graph.node, degree, np.empty_like(degree))
    starts = np.flatnonzero(degree > 2)
    if sample is None:
        # nodes of degree 2 come last: only a lone ring needs to start from one
        starts = np.concatenate([starts, np.flatnonzero(degree == 2)])
    else:
        starts = np.random.default_rng(0).permutation(starts)[:sample]
    widest = min(int(np.diff(graph.ptr).max()), _PATHS)
    scratch = (
        np.zeros((7, _PATHS), dtype=np.int64),
        np.empty((3, 4 * _PATHS), dtype=np.int64),
        np.zeros((widest + 1, widest), dtype=np.int64),
        np.zeros(len(degree), dtype=np.int64),
    )
    found: list[Ragged] = []
    room, spare, done = 2**16, 2**10 * len(steps) + 2**26, 0
    while done < len(starts):
        check_time()
        scratch[1][0], part = -1, starts[done : done + _STARTS]
        out, ends = np.empty(room, np.int64), np.zeros(room // 4 + 1, np.int64)
        seen = scratch[3][part]
        count = _search(*graph, degree, part, longest, *scratch, out, ends)
        if count >= 0:
            found.append(
                Ragged(ends[: count + 1].copy(), out[: ends[count]].copy())
            )
            spare, done = spare - ends[count], done + len(part)
        else:
            room, scratch[3][part] = 8 * room, seen
        if room > spare:
            raise TooLargeError(
                "The network is so densely connected that its plaquettes "
                "cannot be listed. Use regions='bp', or give the regions as a "
                "list."
            )
    return Ragged.join(found), len(starts)


@compiled
def _strip_trees(ptr: Ints, node: Ints, degree: Ints, stack: Ints) -> None:
    """Peel leaves until each `degree` is 0 or at least 2."""
    top = 0
    for v in range(len(degree)):
        if degree[v] == 1:
            stack[top] = v
            top += 1
    while top:
        top -= 1
        v = stack[top]
        degree[v] = 0
        for e in range(ptr[v], ptr[v + 1]):
            if degree[node[e]] > 1:
                degree[node[e]] -= 1
                if degree[node[e]] == 1:
                    stack[top] = node[e]
                    top += 1


@compiled
def _search(
    ptr: Ints,
    node: Ints,
    leg: Ints,
    step: Ints,
    degree: Ints,
    starts: Ints,
    longest: int,
    paths: Ints,
    table: Ints,
    met: Ints,
    seen: Ints,
    out: Ints,
    ends: Ints,
) -> int:
    """Grow shortest paths from each start until its legs have their loops.

    Returns the number of loops written to `out`, or -1 if it is too short.
    """
    # a path is its last node, step and leg, the path it extends, its first
    # leg, its length, and the previous path to the same place
    at, moved, last, before = paths[0], paths[1], paths[2], paths[3]
    branch, depth, twin = paths[4], paths[5], paths[6]
    stamp, newest, key = table[0], table[1], table[2]
    cover = met[-1]
    nodes, legs, found = len(degree), len(leg) // 2, 0
    for v in starts:
        width = ptr[v + 1] - ptr[v]
        if width > len(cover) or (degree[v] == 2 and seen[v]):
            continue
        for i in range(width):
            cover[i] = 0 if degree[node[ptr[v] + i]] else 2
            for j in range(width):
                met[i, j] = 0
        at[0], moved[0], low, high, level = v, 0, 0, 1, 0
        while low < high and level < longest:
            fewest = 2
            for i in range(width):
                fewest = min(fewest, cover[i])
            if fewest == 2 or (fewest == 1 and level >= LONGEST_EXTRA):
                break
            level += 1
            top = high
            for p in range(low, high):
                for e in range(ptr[at[p]], ptr[at[p] + 1]):
                    arrival = moved[p] + step[e]
                    place = node[e] + nodes * arrival
                    if place == v or not degree[node[e]] or top == _PATHS:
                        continue
                    slot = (place * 0x2545F4914F6CDD1D >> 40) % len(key)
                    while stamp[slot] == v and key[slot] != place:
                        slot = (slot + 1) % len(key)
                    if stamp[slot] == v and depth[newest[slot]] < level:
                        continue
                    twin[top] = newest[slot] if stamp[slot] == v else 0
                    stamp[slot], key[slot], newest[slot] = v, place, top
                    at[top], moved[top], before[top] = node[e], arrival, p
                    # a leg belongs to the cell of its factor
                    home = moved[p] if at[p] < node[e] else arrival
                    last[top], depth[top] = leg[e] + legs * home, level
                    branch[top] = branch[p] if p else e - ptr[v]
                    seen[node[e]] = 1
                    top += 1
            if top == _PATHS:
                break
            low, high = high, top
            # first write this level's loops, and only then count them
            for counting in range(2):
                for p in range(low, high):
                    q = twin[p]
                    while q:
                        i, j = branch[p], branch[q]
                        need = min(cover[i], cover[j])
                        if counting:
                            if met[i, j] == level:
                                cover[i] += 1
                                cover[j] += 1
                        elif i != j and (met[i, j] == 0 or met[i, j] == level):
                            if need >= (2 if level <= LONGEST_EXTRA else 1):
                                met[i, j] = met[j, i] = -1
                            elif ends[found] + 2 * level > len(out):
                                return -1
                            else:
                                met[i, j] = met[j, i] = level
                                n, a, b = ends[found], p, q
                                while a:
                                    out[n], out[n + 1] = last[a], last[b]
                                    n, a, b = n + 2, before[a], before[b]
                                found += 1
                                ends[found] = n
                        q = twin[q]
    return found
