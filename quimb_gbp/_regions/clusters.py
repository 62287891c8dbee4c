"""Clusters and their counting numbers, for a series of growing sizes.

Two generalized loops meet in a smaller one, but for dangling factors, which
BP's messages make 1. So for BP they need no further intersections.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .._base.budget import Budget
from .._base.clock import check_time
from .._base.errors import TooLargeError
from .._base.ragged import Ints, Ragged, classify, pointers
from .._network.layout import Layout
from . import constants as c
from .gloops import Neighbours, Shape, gloops_in, reach
from .graph import counting_numbers, intersections
from .sets import Placed, contained, distinct, maximal, strictly_nested


@dataclass(frozen=True, eq=False)
class Expansion:
    """Sorted rows of codes, and their weights in each step of a series."""

    clusters: Ragged
    #: the centre that each cluster is around; all 0 if they cover the network
    owner: Ints
    #: one row of counting numbers for each step
    counts: Ints

    @classmethod
    def of(
        cls, clusters: Ragged, counts: Ints, owner: Ints | int = 0
    ) -> Expansion:
        """Only the clusters that count in some step."""
        used = np.flatnonzero(counts.any(axis=0))
        owner = np.full(len(clusters), owner)
        return cls(clusters.take(used), owner[used], counts[:, used])

    @classmethod
    def in_series(cls, steps: Sequence[Expansion]) -> Expansion:
        """Expansions of one step each as one, in which no cluster repeats."""
        both = cls.join(steps)
        first, same = classify(both.clusters.set_hash())
        counts = np.zeros((len(steps), len(first)), dtype=np.int64)
        counts[both.owner, same] = both.counts[0]
        return cls.of(both.clusters.take(first), counts)

    @classmethod
    def join(cls, parts: Sequence[Expansion]) -> Expansion:
        lengths = [len(part.clusters) for part in parts]
        return cls(
            Ragged.join([part.clusters for part in parts]),
            np.repeat(np.arange(len(parts)), lengths),
            np.concatenate([part.counts for part in parts], axis=1),
        )


def all_gloops(layout: Layout, size: int) -> Ragged:
    """Every generalized loop, once for all its translates."""
    factors, graph = len(layout.scopes), Neighbours(layout)
    if not layout.dim and size >= factors:
        return Ragged.from_rows([range(factors)])
    parts = []
    for first in range(factors):
        codes, shape = graph.around([first], reach(size, 1), above=first)
        loops = gloops_in(shape, 1, size, loose=False)
        parts.append(loops.holding(codes[loops.data]))
    return Ragged.join(parts).as_sets()


def covering(layout: Layout, sizes: Sequence[int]) -> Expansion:
    """The generalized loops of the network, up to each of `sizes`."""
    loops = all_gloops(layout, max(sizes))
    return _series(loops, len(layout.scopes), sizes)


def around(
    layout: Layout, centres: Sequence[list[int]], sizes: Sequence[int]
) -> Expansion:
    """For each centre, the loops in which only its row factors may dangle."""
    factors = len(layout.scopes)
    if not layout.dim and min(sizes) >= factors:
        whole = Ragged.from_rows([range(factors)])
        whole_step = Expansion.of(whole, np.ones((len(sizes), 1), int))
        return Expansion.join([whole_step] * len(centres))
    graph = Neighbours(layout)
    kinds: dict[tuple[Shape, int], int] = {}
    codes, kind = [], []
    for centre in centres:
        check_time()
        near = graph.around(centre, reach(max(sizes), len(centre)))
        codes.append(near.codes)
        kind.append(kinds.setdefault((near.shape, len(centre)), len(kinds)))
    local = _local_series(tuple(kinds), tuple(sizes))
    rows = Ragged.groups(local.owner).take(np.array(kind))
    starts = pointers(np.array([len(row) for row in codes]))[rows.owner]
    clusters = local.clusters.take(rows.data).shifted(starts)
    clusters = clusters.holding(np.concatenate(codes)[clusters.data])
    counts = local.counts[:, rows.data]
    return Expansion(clusters.as_sets(), rows.owner, counts)


def without(touching: Expansion, skeleton: list[int]) -> Expansion:
    """Clusters less a skeleton, counted anew. The first row is empty."""
    rows = touching.clusters
    rows = rows.where(~np.isin(rows.data, skeleton))
    used = np.logical_or.accumulate(touching.counts != 0)[:, rows.lengths > 0]
    rows = rows.take(rows.lengths > 0)
    first, same = classify(rows.set_hash())
    rows, counts = rows.take(first), np.zeros((len(used), 0), np.int64)
    if len(rows):
        included = [np.bincount(same, step) > 0 for step in used]
        # these stay where they are, so they are numbered as on a finite
        # network
        codes, local = np.unique(rows.data, return_inverse=True)
        nested = strictly_nested(rows.holding(local), len(codes))
        counts = _counts(rows, nested, included)
    counts = np.column_stack([1 - counts.sum(axis=1), counts])
    kept = np.append(True, counts[:, 1:].any(axis=0))
    rows = Ragged(np.append(0, rows.ptr), rows.data).take(kept)
    return Expansion(rows, np.zeros(len(rows), np.int64), counts[:, kept])


def smallest_size(layout: Layout, centres: Sequence[list[int]]) -> int:
    """The size at which every centre that can be in a loop is in one."""
    graph, size = Neighbours(layout), 2
    for centre in centres:
        with contextlib.suppress(TooLargeError):
            for trial in range(size, c.SMALLEST_UP_TO + 1):
                shape = graph.around(centre, reach(trial, len(centre))).shape
                if len(gloops_in(shape, len(centre), trial, loose=False)):
                    size = trial
                    break
    return size


def shortest_loop(layout: Layout, centres: Sequence[list[int]]) -> int:
    """The size of the smallest loop through any of the centres."""
    graph = Neighbours(layout)
    for size, centre in itertools.product(
        range(2, c.SMALLEST_UP_TO + 1), centres
    ):
        with contextlib.suppress(TooLargeError):
            shape = graph.around(centre, reach(size, len(centre))).shape
            if len(gloops_in(shape, len(centre), size, loose=False)):
                return size
    return 2


def closed(regions: Ragged, count: int, budget: Budget) -> Expansion:
    """Any regions, with all their intersections."""
    parents = maximal(regions.as_sets(), count)
    both = Ragged.join([parents, intersections(parents, count, budget)])
    return _series(both, count, [int(both.lengths.max(initial=0))])


def closed_around(
    regions: Ragged, count: int, centre: list[int], budget: Budget
) -> Expansion:
    """The translates of `regions` that hold `centre`, and where they meet."""
    regions = distinct(regions.as_sets(), count)
    middle = Ragged.from_rows([sorted(centre)])
    placed = contained(regions, middle, count)
    translates = regions.take(placed.outer).shifted(-placed.shift)
    moved = Ragged.join([middle, translates])
    # these stay where they are, so they are numbered as on a finite network
    codes, local = np.unique(moved.data, return_inverse=True)
    series = closed(moved.holding(local), len(codes), budget)
    clusters = series.clusters.holding(codes[series.clusters.data])
    return replace(series, clusters=clusters)


@lru_cache(maxsize=8)
def _local_series(
    kinds: tuple[tuple[Shape, int], ...], sizes: tuple[int, ...]
) -> Expansion:
    """The series of several surroundings, counted all at once."""
    parts = [gloops_in(*kind, max(sizes), loose=True) for kind in kinds]
    owner = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    starts = pointers(np.array([len(shape) for shape, _ in kinds]))
    loops = Ragged.join(parts)
    # a centre alone is a cluster at every size
    alone = loops.lengths == np.array([centre for _, centre in kinds])[owner]
    nested = strictly_nested(loops.shifted(starts[owner]), starts[-1])
    included = [(loops.lengths <= size) | alone for size in sizes]
    return Expansion.of(loops, _counts(loops, nested, included), owner)


def _series(clusters: Ragged, count: int, sizes: Sequence[int]) -> Expansion:
    nested = strictly_nested(clusters, count)
    included = [clusters.lengths <= size for size in sizes]
    return Expansion.of(clusters, _counts(clusters, nested, included))


def _counts(clusters: Ragged, nested: Placed, included: list[Ints]) -> Ints:
    """Counting numbers of shape (steps, clusters), from a mask a step."""
    totals, lengths = np.array(included, dtype=np.int64), clusters.lengths
    return np.array([counting_numbers(t, lengths, nested) for t in totals])
