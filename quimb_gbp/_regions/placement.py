"""Place a network on the square grid that has the smallest bonds."""

from __future__ import annotations

import contextlib
import math
import numbers
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from .._base.clock import check_time
from .._base.errors import TooLargeError
from .._base.ragged import Floats, Ints
from .._network.coordinates import Coordinates, find_coordinates
from .._network.layout import Layout, unpack
from . import constants as c
from .grid import Grid
from .plane import by_distances, cell_positions, incidence, unfolded
from .rings import plaquettes_a_node


@dataclass(frozen=True)
class Planar:
    """Whole rows as regions, with messages that are matrix product states.

    Pass it as ``regions``, for a network that lies in two dimensions.

    Parameters
    ----------
    max_bond : int, optional
        The bond dimension of the messages. By default it grows until the
        answer settles, as with ``regions="planar"``.
    """

    max_bond: int | None = None

    def __post_init__(self) -> None:
        bond = self.max_bond
        is_integer = isinstance(bond, numbers.Integral) and bond is not True
        if not (bond is None or (is_integer and bond > 0)):
            raise ValueError(
                f"max_bond must be a positive integer or None, not {bond!r}."
            )


def find_grid(
    layout: Layout, any_graph: bool, fewest_faces: float
) -> Grid | None:
    """The grid of a 2D lattice; with `any_graph`, of any planar graph.

    Coordinates in the tags or the names come first, and then the graph.
    A graph is passed over if a sample finds under `fewest_faces` at a node.
    """
    if layout.dim:
        return (
            _binned(layout, cell_positions(layout))
            if layout.dim == 2
            else None
        )
    if (where := find_coordinates(layout, 2)) is not None:
        axes = np.flatnonzero(where.extent > 1)
        if len(axes) == 2 and (grid := _from_coordinates(layout, where, axes)):
            return grid
    # a planar graph has fewer than two links a node, if it is bipartite
    if len(layout.scopes.data) > 2 * (len(layout.scopes) + layout.count):
        return None
    if (
        fewest_faces
        and plaquettes_a_node(layout, c.LONGEST_FACE) < fewest_faces
    ):
        return None
    positions = None
    with contextlib.suppress(TooLargeError):
        positions = unfolded(layout)
    if positions is None and any_graph:
        positions = by_distances(layout)
    return None if positions is None else _binned(layout, positions)


def _from_coordinates(
    layout: Layout, where: Coordinates, axes: Ints
) -> Grid | None:
    """The grid that the coordinates give, unless bonds run far across it.

    A bond that wraps around is passed back along its row. That squares the
    grid's bonds, so a large torus of large bonds is read as a unit cell.
    """
    factors, extent = where.factors[:, axes], where.extent[axes]
    hubs = where.variables[:, axes] if where.on_variables else None
    grid = _grid(layout, factors, hubs)
    gaps = (
        np.array(grid.hubs)[layout.scopes.data] - factors[layout.scopes.owner]
    )
    gaps = abs(gaps)
    if np.minimum(gaps, extent - gaps).max() > c.LONGEST_BOND:
        return None
    rows, columns = extent.tolist()
    if not grid.wraps or min(rows, columns) < c.SMALLEST_TORUS:
        return grid
    if grid.sizes.max() <= c.LARGEST_WRAPPED_BOND:
        return grid
    return replace(grid, period=((rows, 0), (0, columns)))


def _grid(
    layout: Layout,
    factors: Ints,
    hubs: Ints | None,
    period: Ints | None = None,
) -> Grid:
    """A variable of one or two factors has its hub at the first of them."""
    scopes = layout.scopes
    first = np.unique(scopes.data % layout.count, return_index=True)[1]
    at_first = factors[scopes.owner[first]]
    if period is not None:
        cells = (scopes.data[first] // layout.count).tolist()
        at_first = at_first - [unpack(cell, 2) for cell in cells] @ period
    if hubs is not None:
        at_first = np.where(layout.degrees[:, None] > 2, hubs, at_first)
    rows: Any = factors, at_first, () if period is None else period
    points, centres, steps = ([(int(a), int(b)) for a, b in x] for x in rows)
    return Grid(
        layout, points, centres, (steps[0], steps[1]) if steps else None
    )


def _binned(layout: Layout, positions: Floats) -> Grid | None:
    """The best grid ``floor(positions @ matrix + shift)``.

    Each matrix takes two short vectors of the lattice to the grid's axes. All
    are tried on a patch in the middle of the network.
    """
    count, nodes = len(layout.scopes), _middle(layout, positions)
    patch = nodes[nodes < count][: c.PATCH] if not layout.dim else range(count)
    best: tuple[float, Grid | None] = math.inf, None
    for matrix in _matrices(layout, positions, nodes):
        points = (positions - positions[nodes[0]]) @ matrix + c.MISFIT
        fractions = np.unique((points[nodes[: c.PATCH]] % 1).round(2), axis=0)
        shifts = (np.unique(x)[: c.SHIFTS] for x in fractions.T)
        for shift in product(*shifts):
            check_time()
            binned = np.floor(points - shift + 0.01).astype(np.int64)
            period = matrix.astype(np.int64) if layout.dim else None
            grid = _grid(layout, binned[:count], binned[count:], period)
            sizes = grid.leg_sizes(grid.routed(patch)).values()
            # a move costs about the product of a point's four bonds
            cost = sum(min(size, 1e30) ** 4 for size in sizes)
            best = min(best, (cost, grid), key=lambda pair: pair[0])
            if max(sizes, default=1) <= layout.sizes.max():
                return best[1]
    return best[1]


def _middle(layout: Layout, positions: Floats) -> Ints:
    """The nodes by their distance from a central one of the highest degree."""
    graph = incidence(layout)
    degree = graph.sum(axis=1)
    off_centre = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    start = np.lexsort((off_centre, -degree))[0]
    return breadth_first_order(graph, start, return_predecessors=False)


def _matrices(layout: Layout, positions: Floats, nodes: Ints) -> list[Floats]:
    """Linear maps from positions to the grid, those of larger cells first."""
    degree = incidence(layout).sum(axis=1)
    alike = nodes[degree[nodes] == degree[nodes[0]]]
    vectors = positions[alike if layout.dim else alike[: c.PATCH]]
    vectors = vectors - positions[nodes[0]]
    if layout.dim:
        cells = np.array(list(product((-1, 0, 1), repeat=2)))
        vectors = (vectors[:, None] + cells).reshape(-1, 2)
        # lengths in which the lattice's bonds are isotropic
        lengths = np.linalg.norm(
            vectors @ _isotropic(layout, positions), axis=1
        )
    else:
        lengths = np.linalg.norm(vectors, axis=1)
    short: list[Floats] = []
    for v in vectors[np.argsort(lengths.round(6), kind="stable")][1:]:
        is_new = all(
            min(abs(v - w).max(), abs(v + w).max()) > c.MISFIT for w in short
        )
        if is_new and len(short) < c.LATTICE_VECTORS:
            short.append(v)
    bases = [np.array(pair) for pair in combinations(short, 2)]
    bases = [b for b in [*bases, np.eye(2)] if abs(np.linalg.det(b)) > 1e-9]
    matrices = [np.linalg.inv(basis) for basis in bases]
    if layout.dim:
        # a translation by one cell must move the grid by whole points
        matrices = [
            m.round() for m in matrices if abs(m - m.round()).max() < c.MISFIT
        ]
    return sorted(matrices, key=lambda m: round(abs(np.linalg.det(m)), 6))


def _isotropic(layout: Layout, positions: Floats) -> Floats:
    """A linear map that makes the directions of a cell's bonds isotropic."""
    scopes = layout.scopes
    cells = [
        unpack(cell, 2) for cell in (scopes.data // layout.count).tolist()
    ]
    ends = positions[len(scopes) + scopes.data % layout.count] + cells
    bonds = ends - positions[scopes.owner]
    spread = bonds.T @ bonds + 1e-9 * np.eye(2)
    return np.linalg.cholesky(np.linalg.inv(spread))
