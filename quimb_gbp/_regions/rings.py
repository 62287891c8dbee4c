"""Plaquettes and loops of the graph of factors and variables.

An edge of that graph is a *leg*: one entry of ``layout.scopes``. Loops are
rows of leg codes, so ordinary bonds and hyper-indices need no separate rules.
"""

from __future__ import annotations

import numpy as np

from .._base.budget import Budget
from .._base.clock import check_time
from .._base.errors import TooLargeError
from .._base.ragged import Ints, Ragged, pointers
from .._network.coordinates import find_coordinates
from .._network.layout import Layout, pack
from . import constants as c
from .ring_search import Graph, search, strip_trees
from .sets import distinct


def plaquettes(layout: Layout, longest: int = c.MOST_PATHS) -> Ragged:
    """The faces of the network, of up to `longest` factors.

    A plaquette is a shortest loop through two legs of some node, with no
    short cut from that node, where one of the two legs is not yet in two
    shorter plaquettes.
    """
    rings = _fold(_rings(layout, _cells(layout), longest)[0], layout)
    if layout.dim or not len(rings) or _is_sheet(rings, layout):
        return rings
    cells = _windings(layout)
    if not cells.any():
        return rings
    unwound = _fold(_rings(layout, cells, longest)[0], layout)
    # a lone ring is its own plaquette, although it winds
    return unwound if len(unwound) else rings


def plaquettes_a_node(layout: Layout, longest: int) -> float:
    """About how many plaquettes meet at a branching, from a sample."""
    rings, starts = _rings(layout, _cells(layout), longest, c.SAMPLED_NODES)
    return len(rings) / max(starts, 1)


def coverage(rings: Ragged, layout: Layout) -> Ints:
    """The number of `rings` through each leg."""
    legs = len(layout.scopes.data)
    return np.bincount(rings.data % legs, minlength=legs)


def _is_sheet(rings: Ragged, layout: Layout) -> bool:
    """Whether equal faces tile a surface, which leaves no loop that winds."""
    equal = rings.lengths.min() == rings.lengths.max()
    large = len(rings) > c.SHEET_FACES
    return bool(equal and large and coverage(rings, layout).max() <= 2)


def loops(layout: Layout, max_length: int, budget: Budget) -> Ragged:
    """Every loop through at most `max_length` factors that does not wind."""
    cells = _cells(layout) if layout.dim else _windings(layout)
    graph = _adjacency(layout, cells)
    around = Ragged(graph.ptr, np.arange(len(graph.node)))
    nodes, legs = len(around), len(cells)
    # each row is a path from a factor that has no lower factor on it
    path = np.arange(len(layout.scopes))[:, None]
    used = np.zeros((len(path), 0), dtype=np.int64)
    parts = []
    for length in range(2 * max_length):
        cell, node = np.divmod(path[:, -1], nodes)
        codes = around.lengths[node].sum() * (length + 2)
        if c.PATH_BYTES * codes > budget.memory:
            raise TooLargeError(
                f"There are too many loops of up to {max_length} tensors for "
                "the memory limit. Lower max_length, or raise max_memory."
            )
        moves = around.take(node)
        row, move = moves.owner, moves.data
        arrival = cell[row] + graph.cell[move]
        ahead = graph.node[move] + nodes * arrival
        leg = graph.leg[move] + legs * (arrival if length % 2 else cell[row])
        path, used = path[row], np.column_stack([used[row], leg])
        closed = used[(ahead == path[:, 0]) & (length > 1)]
        ptr = pointers(np.full(len(closed), length + 1))
        parts.append(Ragged(ptr, closed.ravel()))
        fresh = (path != ahead[:, None]).all(axis=1)
        fresh &= graph.node[move] >= path[:, 0]
        path, used = np.column_stack([path, ahead])[fresh], used[fresh]
    return _fold(Ragged.join(parts), layout)


def _cells(layout: Layout) -> Ints:
    """The cell of each leg's variable, seen from its factor."""
    return layout.scopes.data // layout.count


def _windings(layout: Layout) -> Ints:
    """A cell for each leg that unrolls a torus, so that no loop winds."""
    where = find_coordinates(layout, 2)
    if where is None or len(where.extent) > c.MOST_DIRECTIONS:
        return _cells(layout)
    return pack(where.wraps)


def _adjacency(layout: Layout, cells: Ints) -> Graph:
    scopes = layout.scopes
    factor, variable = scopes.owner, len(scopes) + scopes.data % layout.count
    ends = Ragged.groups(np.concatenate([factor, variable]))
    return Graph(
        ends.ptr,
        np.concatenate([variable, factor])[ends.data],
        ends.data % len(factor),
        np.concatenate([cells, -cells])[ends.data],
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
    layout: Layout, cells: Ints, longest: int, sample: int | None = None
) -> tuple[Ragged, int]:
    """The plaquettes at each node, and the number of nodes searched."""
    graph = _adjacency(layout, cells)
    degree = strip_trees(graph)
    starts = np.flatnonzero(degree > 2)
    if sample is None:
        # nodes of degree 2 come last: only a lone ring needs to start from one
        starts = np.concatenate([starts, np.flatnonzero(degree == 2)])
    else:
        starts = np.random.default_rng(0).permutation(starts)[:sample]
    parts: list[Ragged] = []
    visited = np.zeros(len(degree), bool)
    spare = c.CODES_A_LEG * len(cells) + c.SPARE_CODES
    for done in range(0, len(starts), c.RING_STARTS):
        check_time()
        batch = starts[done : done + c.RING_STARTS]
        ptr, codes = search(graph, degree, batch, longest, visited, spare)
        parts.append(Ragged(ptr, codes))
        if (spare := spare - len(codes)) < 0:
            raise TooLargeError(
                "The network is so densely connected that its plaquettes "
                "cannot be listed. Use regions='bp', or give the regions as a "
                "list."
            )
    return Ragged.join(parts), len(starts)
