"""Places in the plane for a network's factors and variables."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np

from ..._network.coordinates import find_coordinates
from ..._network.layout import Layout, unpack


@dataclass(frozen=True)
class Positions:
    """Points in the lattice's own dimension, factors first."""

    layout: Layout
    points: np.ndarray
    #: the rows are the translations of a unit cell
    lattice: np.ndarray
    #: the period of each direction of a torus, and 0 where it is open
    period: np.ndarray

    def factor(self, factor: int, step: int = 0) -> np.ndarray:
        return self.points[factor] + self._move(step)

    def variable(
        self, code: int, near: np.ndarray | None = None
    ) -> np.ndarray:
        """A variable's point; on a torus, its image closest to `near`."""
        step, variable = divmod(int(code), self.layout.count)
        point = self.points[len(self.layout.scopes) + variable] + self._move(
            step
        )
        if near is None:
            return point
        turns = np.round(
            (point - near) / np.where(self.period, self.period, 1)
        )
        return point - turns * self.period

    def _move(self, step: int) -> np.ndarray:
        return np.array(unpack(step, self.layout.dim)) @ self.lattice


def flatten(points: np.ndarray) -> np.ndarray:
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


def _from_coordinates(layout: Layout) -> tuple[np.ndarray, np.ndarray] | None:
    where = find_coordinates(layout)
    if where is None or len(where.extent) < 2:
        return None
    sites = where.variables if where.on_variables else where.factors
    if len(np.unique(sites, axis=0)) < len(sites):
        return None
    # what is not a site goes to the middle of the sites that it joins
    factor, variable = layout.scopes.owner, layout.scopes.data
    gap = (
        where.variables[variable]
        + where.wraps * where.extent
        - where.factors[factor]
    )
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


def _from_graph(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    factor, variable = layout.scopes.owner, layout.scopes.data
    graph = nx.empty_graph(len(layout.scopes) + layout.count)
    graph.add_edges_from(
        zip(factor.tolist(), (len(layout.scopes) + variable).tolist())
    )
    if not nx.is_connected(graph):
        found = nx.spring_layout(graph, seed=0)
    elif len(graph) <= 600:
        found = nx.kamada_kawai_layout(graph)
    else:
        found = nx.spectral_layout(graph)
    return np.array([found[node] for node in graph]), np.zeros(2)


def _springs_at_rest(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Put each node amid its neighbours, in the most isotropic lattice."""
    scopes = layout.scopes
    step, variable = np.divmod(scopes.data, layout.count)
    offsets = np.array([unpack(s, layout.dim) for s in step], dtype=float)
    legs = np.zeros((len(step), len(scopes) + layout.count))
    legs[np.arange(len(step)), scopes.owner] = -1
    legs[np.arange(len(step)), len(scopes) + variable] = 1
    points = np.linalg.lstsq(legs, -offsets)[0]
    bonds = legs @ points + offsets
    values, vectors = np.linalg.eigh(
        bonds.T @ bonds + 1e-9 * np.eye(layout.dim)
    )
    lattice = vectors / np.sqrt(values) @ vectors.T
    return points @ lattice, lattice
