"""Parents, their intersections and the counting numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.budget import Budget
from .._base.ragged import Ints, Ragged, classify, components, find, scramble
from .._network.layout import Layout
from . import constants as c
from .sets import (
    Placed,
    contained,
    distinct,
    inverted,
    maximal,
    overlaps,
    pair_count,
    positions,
    strictly_nested,
)


@dataclass(frozen=True, eq=False)
class Regions:
    """A region graph in integer form."""

    layout: Layout
    parents: Ragged
    children: Ragged
    #: the counting number of each child; a parent's is 1
    counts: Ints
    #: each child in each parent that contains it, ordered by child
    within: Placed
    #: which of those constraints are not implied by the others
    essential: Ints
    #: each child in each larger child
    nested: Placed
    parent_factors: Placed
    child_factors: Placed
    #: whether this is plain BP, with one parent for each factor
    bethe: bool

    @property
    def has_split_child(self) -> bool:
        """Whether a child that counts is in pieces that no factor joins."""
        children, inside = self.children, self.child_factors
        columns = positions(children, self.layout.scopes, inside)
        place = columns.shifted(children.ptr[inside.outer]).data
        edges = place, columns.spread(place[columns.ptr[:-1]])
        part = components(*edges, len(children.data))
        pieces = children.holding(part).as_sets().lengths
        return bool(((pieces > 1) & (self.counts != 0)).any())

    @cached_property
    def overcounts(self) -> bool:
        """Whether the regions reward states that are frozen together.

        A mixture of two frozen states has the entropy ln 2 in every region,
        and so ln 2 times the sum of all counting numbers. That sum is 1 for
        a disc or a tree, and 2 for a sphere, but grows with the size of the
        network if regions overlap too much.
        """
        total = len(self.parents) + int(self.counts.sum())
        if self.layout.dim:
            return total > 0 and len(self.children) > 0
        return total > 2 and bool(self._totals.max() > 2)

    @property
    def is_forest(self) -> bool:
        """Whether the parents are joined without a loop, which is exact."""
        parts, links = len(self._totals), self.within.inner[self.essential]
        nodes = len(self.parents) + len(np.unique(links))
        return not self.layout.dim and len(links) == nodes - parts

    @cached_property
    def _totals(self) -> Ints:
        """The sum of the counting numbers in each connected part."""
        size = len(self.parents) + len(self.children)
        edges = self.within.outer, len(self.parents) + self.within.inner
        part = components(*edges, size)
        counts = np.concatenate([np.ones(len(self.parents)), self.counts])
        return np.bincount(part, counts)

    @cached_property
    def fingerprint(self) -> int:
        """A number that tells region graphs, and so their messages, apart."""
        sizes = self.layout.sizes
        parts = self.parents.set_hash(), self.children.set_hash(), sizes
        keys = np.concatenate([part.astype(np.uint64) for part in parts])
        return int(scramble(keys, np.arange(len(keys))).sum())


def bethe_regions(layout: Layout) -> Regions:
    """Plain BP: the factors are the parents, and the variables children."""
    scopes, count = layout.scopes, layout.count
    shared = np.flatnonzero(layout.degrees > 1)
    ends = inverted(scopes, count).take(shared)
    cell, factor = np.divmod(ends.data, len(scopes))
    factors = np.arange(len(scopes))
    nothing = Placed(*np.zeros((3, 0), dtype=np.int64))
    return Regions(
        layout,
        parents=scopes.as_sets(),
        children=Ragged(np.arange(len(shared) + 1), shared),
        counts=1 - ends.lengths,
        within=Placed(factor, ends.owner, -count * cell),
        essential=np.ones(len(factor), dtype=bool),
        nested=nothing,
        parent_factors=Placed(factors, factors, np.zeros_like(factors)),
        child_factors=nothing,
        bethe=True,
    )


def kikuchi_regions(
    layout: Layout, regions: Ragged, budget: Budget
) -> Regions:
    """Close `regions` and the factors under intersection."""
    count = layout.count
    regions = Ragged.join([regions, layout.scopes]).as_sets()
    regions = distinct(regions, count)
    _check_size(regions, regions, count, budget)
    parents = _in_order(maximal(regions, count))
    children = _in_order(intersections(parents, count, budget))
    _check_size(children, children, count, budget, c.CHILD_PAIR_BYTES)
    within = contained(parents, children, count).compact()
    nested = strictly_nested(children, count).compact()
    counts = 1 - np.bincount(within.inner, minlength=len(children))
    counts = counting_numbers(counts, children.lengths, nested)
    # regions are told apart by their hashes, so check the outcome
    times = np.bincount(parents.data % count, minlength=count)
    np.add.at(times, children.data % count, children.spread(counts))
    if (times != 1).any():
        raise RuntimeError("The counting numbers do not add up to 1.")

    parent_factors = contained(parents, layout.scopes, count).compact()
    burden = np.bincount(parent_factors.outer, minlength=len(parents))
    return Regions(
        layout,
        parents,
        children,
        counts,
        within,
        _essential(within, nested, counts, burden),
        nested,
        parent_factors,
        contained(children, layout.scopes, count),
        bethe=False,
    )


def counting_numbers(totals: Ints, lengths: Ints, nested: Placed) -> Ints:
    """c[r] = totals[r] - (the sum of c over all regions that contain r)."""
    counts, length = totals.copy(), lengths[nested.inner]
    for size in np.unique(length)[::-1]:
        level = nested.take(length == size)
        np.subtract.at(counts, level.inner, counts[level.outer])
    return counts


def _check_size(
    a: Ragged,
    b: Ragged,
    count: int,
    budget: Budget,
    pair: float = c.PAIR_BYTES,
) -> None:
    need = c.VARIABLE_BYTES * len(a.data) + pair * pair_count(a, b, count)
    budget.require("Planning these regions", need)


def _in_order(regions: Ragged) -> Ragged:
    """Put neighbours next to each other, for the sake of the cache."""
    first = regions.data[regions.ptr[:-1]]
    return regions.take(np.lexsort((-regions.lengths, first)))


def intersections(parents: Ragged, count: int, budget: Budget) -> Ragged:
    """Every region in which two or more parents meet."""
    known = newest = parents
    while len(newest):
        newest = newest.take(newest.lengths > 1)
        _check_size(newest, parents, count, budget)
        parts = [known]
        for pairs, shared in overlaps(newest, parents, count):
            proper = shared.lengths < newest.lengths[pairs.outer]
            parts.append(distinct(shared.take(proper), count))
        old, known = len(known), distinct(Ragged.join(parts), count)
        newest = known.take(np.arange(old, len(known)))
    return known.take(np.arange(len(parents), len(known)))


def _essential(
    within: Placed, nested: Placed, counts: Ints, burden: Ints
) -> Ints:
    """Which links from a parent to a child are not implied by others.

    A site of a square lattice lies in four plaquettes. They agree on the bonds
    around it, and so on the site: they are one *family*, and one link is
    enough. A child with counting number 0 and one family needs none at all.
    """
    family, child = _families(within, nested, len(counts)), within.inner
    # a message is cheapest in the parent with the fewest factors
    cost = burden[within.outer]
    cheapest_first = np.lexsort((cost, child))
    spare = np.ones(len(child), dtype=bool)
    spare[cheapest_first[classify(family[cheapest_first])[0]]] = False
    families = np.bincount(child[~spare], minlength=len(counts))

    # the update takes a root, links plus counting number, of at least 1
    needed = np.maximum(families, 1 - counts)
    needed[(counts == 0) & (families == 1)] = 0
    rank = np.empty_like(child)
    rank[np.lexsort((cost, spare, child))] = Ragged.groups(child).column
    return rank < needed[child]


def _families(within: Placed, nested: Placed, children: int) -> Ints:
    """A label for each link, shared by parents that agree on larger ones."""
    # a row for each child inside a larger one: the larger one's links
    above = Ragged.groups(within.inner, children).take(nested.outer)
    # the same parents' links to the smaller child
    wanted = scramble(
        within.outer[above.data],
        above.spread(nested.inner),
        within.shift[above.data] + above.spread(nested.shift),
    )
    below = find(scramble(*within), wanted)
    first = above.spread(below[above.ptr[:-1]])
    return components(below, first, len(within.inner))
