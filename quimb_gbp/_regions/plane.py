"""Positions in the plane for the nodes of a network, from its graph alone.

The nodes are the factors and then the variables. On a regular lattice the
positions are exact, up to a linear map.
"""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra, laplacian, shortest_path
from scipy.sparse.linalg import spsolve

from .._base.ragged import Floats, Ints, Ragged
from .._network.layout import Layout, unpack
from . import constants as c
from .rings import coverage, plaquettes


def incidence(layout: Layout) -> csr_array:
    """The symmetric matrix that links each factor to its variables."""
    scopes, nodes = layout.scopes, len(layout.scopes) + layout.count
    ends = scopes.owner, len(scopes) + scopes.data % layout.count
    links = coo_array((np.ones(len(scopes.data)), ends), (nodes, nodes))
    return (links + links.T).tocsr()


def shells(layout: Layout) -> Ints:
    """Each variable's distance from one end of its part of the network."""
    graph, count = incidence(layout), len(layout.scopes)
    ends = count + np.unique(layout.parts, return_index=True)[1]
    for _ in range(2):
        hops = dijkstra(graph, indices=ends, unweighted=True, min_only=True)[
            count:
        ]
        farthest = np.argsort(-hops, kind="stable")
        ends = (
            count
            + farthest[np.unique(layout.parts[farthest], return_index=True)[1]]
        )
    return hops.astype(np.int64) // 2


def cell_positions(layout: Layout) -> Floats:
    """In units of cells, with each node at the mean of its neighbours."""
    scopes, graph = layout.scopes, incidence(layout)
    cells = (scopes.data // layout.count).tolist()
    offsets = np.array([unpack(cell, 2) for cell in cells], float)
    pull = np.zeros((graph.shape[0], 2))
    np.add.at(pull, scopes.owner, offsets)
    np.add.at(pull, len(scopes) + scopes.data % layout.count, -offsets)
    return np.linalg.lstsq(laplacian(graph).toarray(), pull)[0]


def unfolded(layout: Layout) -> Floats | None:
    """Lay each face as a regular polygon beside the last, if that closes up.

    Nodes that are no corner of a face lie at the mean of their neighbours.
    """
    rings = plaquettes(layout, c.LONGEST_FACE)
    if not len(rings) or coverage(rings, layout).max() > 2:
        return None
    placed = _laid_flat(_polygons(layout, rings))
    if placed is None:
        return None
    matrix = laplacian(incidence(layout)).tocsr()
    positions = np.zeros((matrix.shape[0], 2))
    positions[list(placed)] = [(z.real, z.imag) for z in placed.values()]
    free = np.setdiff1d(np.arange(len(positions)), list(placed))
    # the small shift pins any part that is joined to no face
    inner = matrix[free][:, free].tolil()
    inner.setdiag(inner.diagonal() + 1e-12)
    pull = -(matrix[free] @ positions)
    positions[free] = spsolve(inner.tocsc(), pull).reshape(-1, 2)
    return positions


def by_distances(layout: Layout) -> Floats | None:
    """For any planar graph: the distances from two nodes on its rim."""
    graph = incidence(layout)
    if not nx.is_planar(nx.from_scipy_sparse_array(graph)):
        return None

    def distances(node: Any) -> Floats:
        hops = shortest_path(graph, unweighted=True, indices=int(node))
        return np.where(np.isfinite(hops), hops, 0.0)

    first = distances(distances(0).argmax())
    opposite = distances(first.argmax())
    # of the nodes halfway between those two, the farthest from one of them
    halfway = abs(first - opposite) <= 2
    middle = distances(halfway.argmax())
    second = distances((middle * halfway).argmax())
    return np.column_stack([first, second]) / 2


def _polygons(layout: Layout, rings: Ragged) -> list[list[int]]:
    """The corners of each face, in order around it.

    Nodes that merely subdivide every edge are no corners: the bonds of a
    lattice, its pair factors, or the qubits on the edges of a heavy hexagon.
    """
    scopes, cycles = layout.scopes, []
    ends = np.column_stack([scopes.owner, len(scopes) + scopes.data])
    degree = np.bincount(ends[np.unique(rings.data)].ravel()).tolist()
    for legs in rings.rows():
        near = defaultdict(list)
        for a, b in ends[legs].tolist():
            near[a].append(b)
            near[b].append(a)
        cycle = [start := max(near, key=degree.__getitem__), near[start][0]]
        while len(cycle) < len(near):
            cycle.append(sum(near[cycle[-1]]) - cycle[-2])
        cycles.append(cycle)
    gaps = (
        k for cycle in cycles for k, n in enumerate(cycle) if degree[n] > 2
    )
    spacing = math.gcd(*map(len, cycles), *gaps) if len(cycles) > 1 else 2
    return [cycle[::spacing] for cycle in cycles]


def _laid_flat(faces: list[list[int]]) -> dict[int, complex] | None:
    """Each corner's position, unless faces overlap or are not all joined."""
    beside = defaultdict(list)
    for face, corners in enumerate(faces):
        for a, b in zip(corners, corners[1:] + corners[:1]):
            beside[frozenset((a, b))].append(face)
    placed = {faces[0][0]: 0j}
    # each face is entered by an edge from a to b that has it on its left
    queue, seen = [(0, faces[0][:2], 1 + 0j)], {0}
    for face, edge, side in queue:
        corners = faces[face]
        if len(corners) < 3:
            return None
        corners = corners[(k := corners.index(edge[0])) :] + corners[:k]
        if corners[1] != edge[1]:
            corners = corners[:1] + corners[:0:-1]
        at = placed[edge[0]]
        turn = cmath.exp(2j * math.pi / len(corners))
        for a, b in zip(corners, corners[1:] + corners[:1]):
            at += side
            if abs(placed.setdefault(b, at) - at) > c.MISFIT:
                return None
            for other in set(beside[frozenset((a, b))]) - seen:
                queue.append((other, [b, a], -side))
                seen.add(other)
            side *= turn
    return placed if len(seen) == len(faces) else None
