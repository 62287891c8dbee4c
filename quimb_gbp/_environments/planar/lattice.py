"""A network's tensors as one site at each point of a grid."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.ragged import Ragged
from ..._contract.product import Term, transposed
from ..._network.frobenius import Balance, balancing
from ..._network.layout import Layout
from ..._network.merge import Job, merge_all
from ..._network.source import Source
from ..._regions.grid import Grid, Point, neighbour
from ..groups import Group, Groups, Opening, Place
from . import constants as c
from .site import EAST, SOUTH, Site

#: What replaces some tensors, and the labels that are left open at each.
Changes = Mapping[Place, tuple[Term, dict[Hashable, int]]]


class Lattice:
    """The sites of a grid, each of norm about 1 and in the balanced gauge.

    Without `gauges`, that gauge is found. It is a constant to autograd.
    """

    def __init__(
        self,
        source: Source,
        grid: Grid,
        gauges: list[Balance | None] | None = None,
    ) -> None:
        self.source, self.grid = source, grid
        self.groups, layout = Groups(source, grid.layout), grid.layout
        self._number = {point: i for i, point in enumerate(grid.points)}
        self._tensors = Ragged.groups(source.factor).rows()
        self._arrays = list(map(bk.in_double, source.arrays))
        self._fused = _fused_indices(source, layout)
        layers = self._layers()
        self.gauges = gauges or [self._gauge(x) for x, _ in layers]
        #: the logarithm of what has been taken out of the sites
        self.log_scale = sum(log for _, log in layers)
        self.sites: dict[Point, Site] = {}
        for point, *arrays in zip(grid.points, *(x for x, _ in layers)):
            self.sites[point], log = self._site(point, arrays)
            self.log_scale += log

    @cached_property
    def is_isotropic(self) -> bool:
        """Whether it has one site, which a quarter turn leaves as it is."""
        site, *others = self.sites.values()
        pairs = ((x, transposed(x, [1, 2, 3, 0, 4, 5])) for x in site.layers)
        return not others and all(
            x.shape == y.shape and abs(x - y).max() < c.ISOTROPIC
            for x, y in pairs
        )

    def point_of(self, tensor: Place) -> Point:
        """Where a tensor is, in whichever cell."""
        point = self.grid.factor_points[self.source.factor[tensor[0]]]
        return self.grid.translated(point, tensor[1])

    def opened(
        self, group: Group
    ) -> tuple[dict[Point, Site], dict[Point, dict[Hashable, int]], float]:
        """The sites that a group changes, their open axes and log scale."""
        changes: dict[Point, dict[Place, Any]] = defaultdict(dict)
        unseen, first = dict(group.output), self.point_of(min(group.inside))
        for place, term in group.inside.items():
            labels = (*term[1], *self.groups.tensor(place)[1])
            # a cut index is the ket's, though the bra had it too
            if group.opening is Opening.CUT:
                labels = tuple(term[1])
            axes = {k: unseen.pop(k) for k in labels if k in unseen}
            point = self.grid.nearest(self.point_of(place), first)
            changes[point][place] = term, axes
        sites, axes_at, total = {}, {}, 0.0
        for point, changed in changes.items():
            jobs, axes_at[point] = self._jobs(point, changed)
            arrays, log = self._merged(jobs)
            sites[point], scale = self._site(self.grid.wrap(point)[0], arrays)
            total += log + scale
        return sites, axes_at, total

    def _layers(self) -> list[tuple[list[Array], float]]:
        """Each layer's array at every point, and the log of their scales."""
        jobs = [self._jobs(point, {})[0] for point in self.grid.points]
        return [self._merged(layer) for layer in zip(*jobs)]

    def _jobs(
        self, point: Point, changes: Changes
    ) -> tuple[list[tuple[Job, list[int]]], dict[Hashable, int]]:
        """A job and a shape for each layer of a site, and its open axes."""
        grid, layout = self.grid, self.grid.layout
        stored, shift = grid.wrap(point)
        terms: list[list[Term]] = [[] for _ in range(layout.axes.shape[1])]
        opened: list[dict[Hashable, int]] = [{} for _ in terms]
        for factor, cell in grid.members.get(stored, ()):
            for i in self._tensors[factor].tolist():
                place, layer = (i, cell + shift), self.source.layer[i]
                term: Term = self._arrays[i], self.groups.tensor(place)[1]
                if place in changes:
                    (x, labels), axes = changes[place]
                    term = bk.in_double(x), labels
                    opened[layer] |= axes
                terms[layer].append(term)
        bonds: list[list[dict[Hashable, int]]] = [
            [{}, {}, {}, {}] for _ in terms
        ]
        for k in range(4):
            for code in sorted(grid.legs.get((stored, k), ())):
                cell, variable = divmod(code, layout.count)
                for index, layer, size in self._fused[variable]:
                    bonds[layer][k][index, cell + shift] = size
        shared: dict[Hashable, int] = {}
        if len(terms) == 2:
            ket, bra = (_sizes(*layer) for layer in zip(terms, opened))
            shared = {k: size for k, size in ket.items() if k in bra}
        jobs = [
            _job(layer, [*sides, axes, shared])
            for layer, sides, axes in zip(terms, bonds, opened)
        ]
        return jobs, {k: size for axes in opened for k, size in axes.items()}

    @staticmethod
    def _merged(
        jobs: Sequence[tuple[Job, list[int]]],
    ) -> tuple[list[Array], float]:
        """An array for each job, and the logarithm of all their scales."""
        merged = merge_all(job for job, _ in jobs)
        arrays = [x.reshape(shape) for (x, _), (_, shape) in zip(merged, jobs)]
        return arrays, sum(log for _, log in merged)

    def _gauge(self, arrays: list[Array]) -> Balance | None:
        """One layer's balancing matrices. Leg 4 i + k is axis k of site i."""
        variable = np.arange(4 * len(arrays))
        for point, i in self._number.items():
            for k in (EAST, SOUTH):
                other = self.grid.wrap(neighbour(point, k))[0]
                if (j := self._number.get(other)) is not None:
                    variable[4 * j + (k ^ 2)] = 4 * i + k
        alike = defaultdict(list)
        for i, x in enumerate(arrays):
            alike[x.shape].append(i)
        dtype = complex if any(map(bk.is_complex, arrays)) else float
        stacks = [
            (
                4 * np.array(rows)[:, None] + np.arange(4),
                np.array([bk.to_numpy(arrays[i]) for i in rows], dtype),
            )
            for rows in alike.values()
        ]
        return balancing(stacks, variable, c.BALANCED)

    def _site(self, point: Point, arrays: list[Array]) -> tuple[Site, float]:
        """The layers in their gauge, and the log of the scale taken out."""
        like = bk.detach(self._arrays[0])
        first, layers, log = 4 * self._number[point], [], 0.0
        for x, gauge in zip(arrays, self.gauges):
            # a site that only carries lines is made of constants
            x = bk.widened(x, like)
            for k in range(4) if gauge else ():
                shape, matrix = x.shape, gauge.of(first + k)  # type: ignore[union-attr]
                x = x.reshape(math.prod(shape[:k]), len(matrix), -1)
                x = bk.matmul(matrix, x).reshape(shape)
            peak = float(abs(bk.detach(x)).max()) or 1.0
            layers.append(x / peak)
            log += math.log(peak)
        return Site(layers), log


def _fused_indices(source: Source, layout: Layout) -> list[list[list[int]]]:
    """For each variable, the number, layer and size of each of its indices."""
    legs, fused = source.indices.legs, layout.fused
    layer = np.zeros(len(layout.names), np.int64)
    layer[legs.data] = legs.spread(source.layer)
    columns = fused.data, layer[fused.data], layout.index_size[fused.data]
    rows = np.column_stack(columns).tolist()
    return [rows[a:b] for a, b in itertools.pairwise(fused.ptr.tolist())]


def _sizes(
    terms: list[Term], opened: dict[Hashable, int]
) -> dict[Hashable, int]:
    return {
        k: n for x, labels in terms for k, n in zip(labels, x.shape)
    } | opened


def _job(
    terms: list[Term], axes: list[dict[Hashable, int]]
) -> tuple[Job, list[int]]:
    """Terms onto some fused axes. An identity copies a label that recurs."""
    output: dict[Hashable, int] = {}
    for axis, labels in enumerate(axes):
        for label, size in labels.items():
            if label in output:
                terms = [*terms, (np.eye(size), [label, (axis, label)])]
                label = axis, label
            output[label] = size
    terms = terms or [(np.ones(()), [])]
    return (terms, output), [math.prod(labels.values()) for labels in axes]
