"""Places in the plane for a network's factors and variables."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np

from ..._base.ragged import Floats
from ..._network.coordinates import find_coordinates
from ..._network.layout import Layout, unpack

# Kamada and Kawai's layout needs the distances between all pairs of nodes.
_MOST_FOR_SPRINGS = 600


@dataclass(frozen=True)
class Positions:
    """Points in the lattice's own dimension, factors first."""

    layout: Layout
    points: Floats
    #: the rows are the translations of a unit cell
    lattice: Floats
    #: the period of each direction of a torus, and 0 where it is open
    period: Floats

    def node(self, node: int, cell: int) -> Floats:
        offset = np.array(unpack(cell, self.layout.dim))
        return self.points[node] + offset @ self.lattice

    def variable(self, code: int, near: Floats | None = None) -> Floats:
        """A variable's point; on a torus, its image closest to `near`."""
        cell, variable = divmod(int(code), self.layout.count)
        point = self.node(len(self.layout.scopes) + variable, cell)
        if near is None:
            return point
        period = np.where(self.period, self.period, 1)
        return point - np.round((point - near) / period) * self.period


def flatten(points: Floats) -> Floats:
    """Project onto the page, with further directions drawn obliquely."""
    points = np.atleast_2d(points)
    view = [(1, 0), (0, 1), (0.42, 0.27)]
    view += [(-0.9 / k, 0.7 / k) for k in range(3, points.shape[1])]
    return points @ np.array(view)[: points.shape[1]]


def find_positions(layout: Layout) -> Positions:
    if layout.dim:
        points, lattice = _springs_at_rest(layout)
        return Positions(layout, points, lattice, np.zeros(layout.dim))
    points, period = _from_coordinates(layout) or _from_graph(layout)
    return Positions(layout, points, np.zeros((0, len(period))), period)


def _from_coordinates(layout: Layout) -> tuple[Floats, Floats] | None:
    where = find_coordinates(layout)
    if where is None or len(where.extent) < 2:
        return None
    sites = where.variables if where.on_variables else where.factors
    if len(np.unique(sites, axis=0)) < len(sites):
        return None
    # what is not a site goes to the middle of the sites that it joins
    factor, variable = layout.scopes.owner, layout.scopes.data
    seen_from_factor = where.variables[variable] + where.wraps * where.extent
    gap = seen_from_factor - where.factors[factor]
    factors = where.factors.astype(float)
    variables = where.variables.astype(float)
    if where.on_variables:
        np.add.at(factors, factor, gap / layout.scopes.lengths[factor, None])
        factors[layout.scopes.lengths == 1] += 0.2
    else:
        np.add.at(variables, variable, -gap / layout.degrees[variable, None])
        variables[layout.degrees == 1] += 0.2
    period = where.extent * where.wraps.any(axis=0)
    return np.concatenate([factors, variables]), period


def _from_graph(layout: Layout) -> tuple[Floats, Floats]:
    scopes = layout.scopes
    graph = nx.empty_graph(len(scopes) + layout.count)
    edges = np.column_stack([scopes.owner, len(scopes) + scopes.data])
    graph.add_edges_from(edges.tolist())
    if not nx.is_connected(graph):
        points = nx.spring_layout(graph, seed=0)
    elif len(graph) <= _MOST_FOR_SPRINGS:
        points = nx.kamada_kawai_layout(graph)
    else:
        points = nx.spectral_layout(graph)
    return np.array([points[node] for node in graph]), np.zeros(2)


def _springs_at_rest(layout: Layout) -> tuple[Floats, Floats]:
    """Put each node amid its neighbours, in the most isotropic lattice."""
    scopes = layout.scopes
    cells, variable = np.divmod(scopes.data, layout.count)
    offsets = np.array([unpack(s, layout.dim) for s in cells], dtype=float)
    legs = np.zeros((len(cells), len(scopes) + layout.count))
    legs[np.arange(len(cells)), scopes.owner] = -1
    legs[np.arange(len(cells)), len(scopes) + variable] = 1
    points = np.linalg.lstsq(legs, -offsets)[0]
    bonds = legs @ points + offsets
    metric = bonds.T @ bonds + 1e-9 * np.eye(layout.dim)
    values, vectors = np.linalg.eigh(metric)
    lattice = vectors / np.sqrt(values) @ vectors.T
    return points @ lattice, lattice
