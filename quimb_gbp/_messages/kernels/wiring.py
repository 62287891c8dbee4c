"""What a sweep needs to know of a region graph: sizes and positions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.jit import compiled, tick
from ..._base.ragged import Ints, Ragged, classify, pointers, scramble
from ..._regions.graph import Regions
from ..._regions.sets import Placed, positions

#: The `ptr` and `data` of a `Ragged`, which numba cannot take whole.
Rows = tuple[Ints, Ints]


@dataclass(frozen=True, eq=False)
class Level:
    """The parents, or the children that carry messages."""

    #: the variables of each region, and their sizes
    variables: Ragged
    sizes: Ragged
    #: the factors in each region; for each of those, the column of each axis
    factors: Ragged
    columns: Ragged

    def __len__(self) -> int:
        return len(self.variables)

    @cached_property
    def entries(self) -> Ints:
        """The number of configurations of each region, as a float."""
        with np.errstate(over="ignore"):
            sizes = self.sizes.data.astype(float)
            return self.sizes.reduce(np.multiply, sizes, 1)

    def signature(self, per_factor: Ints) -> Ints:
        """A hash of each region's shape and of one number for each factor."""
        each = scramble(self.columns.sequence_hash(), per_factor)
        factors = self.factors.holding(each).sequence_hash()
        return scramble(self.sizes.sequence_hash(), factors)

    def placements(self, region: int) -> list[Ints]:
        """The columns of each factor of one region."""
        slots = range(*self.factors.ptr[region : region + 2])
        return [self.columns[slot] for slot in slots]


@dataclass(frozen=True, eq=False)
class Wiring:
    """Parents, children and the links between them, ordered by child."""

    region_graph: Regions
    #: which entries of ``region_graph.within`` are links, and carry a message
    linked: Ints
    parents: Level
    children: Level
    counts: Ints
    link_parent: Ints
    link_child: Ints
    #: for each link, the parent's column of each of the child's variables
    link_columns: Ragged

    @cached_property
    def child_links(self) -> Ints:
        """Where each child's links start."""
        return pointers(
            np.bincount(self.link_child, minlength=len(self.counts))
        )

    @cached_property
    def dense_ptr(self) -> Ints:
        """Where each message, and then each child, starts in a dense state."""
        # regions that are too large to hold are still costed, without overflow
        sizes = np.minimum(self.children.entries, 2.0**40).astype(np.int64)
        return pointers(np.append(sizes[self.link_child], sizes))

    @cached_property
    def parent_links(self) -> Ragged:
        """The links of each parent, ordered by their columns."""
        shape = self.link_columns.sequence_hash()
        order = np.lexsort((shape, self.link_parent))
        ptr = np.bincount(self.link_parent, minlength=len(self.parents))
        return Ragged(pointers(ptr), order)

    @cached_property
    def colours(self) -> Ints:
        """A colour for each child, unlike those that share a parent with it.

        Children that lie alike in their parents are coloured together, which
        makes the pattern on a lattice periodic.
        """
        places = Ragged(self.child_links, self.link_columns.sequence_hash())
        kind = classify(places.set_hash())[1]
        common = np.bincount(kind)[kind]
        order = np.lexsort((kind, -common, -self.children.sizes.lengths))
        parents = self.child_links, self.link_parent
        links = self.parent_links
        children = links.ptr, self.link_child[links.data]
        return _colour(order, parents, children)

    def stiffness(self, convex: float) -> Ints:
        """The weight of each child's held belief in its update.

        At 1 it cancels every negative counting number, as in the double
        loop. At 0 it only keeps the update's root from falling below 1.
        """
        least = np.maximum(1 - np.diff(self.child_links) - self.counts, 0)
        return least + float(convex) * (np.maximum(-self.counts, 0) - least)


def make_wiring(region_graph: Regions, redundant: bool) -> Wiring:
    """The wiring of the essential links, or with `redundant` of all.

    Both have the same fixed points. The double loop converges as fast
    without the redundant links, but the single loop is unstable.
    """
    graph, within = region_graph, region_graph.within
    active = np.zeros(len(graph.children), dtype=bool)
    active[within.inner[graph.essential]] = True
    linked = active[within.inner] if redundant else graph.essential
    links, number = within.take(linked), np.cumsum(active) - 1
    inside = graph.child_factors.take(active[graph.child_factors.outer])
    inside = inside._replace(outer=number[inside.outer])
    return Wiring(
        region_graph=graph,
        linked=linked,
        parents=_level(graph, graph.parents, graph.parent_factors),
        children=_level(graph, graph.children.take(active), inside),
        counts=graph.counts[active],
        link_parent=links.outer,
        link_child=number[links.inner],
        link_columns=_narrow(positions(graph.parents, graph.children, links)),
    )


def _narrow(columns: Ragged) -> Ragged:
    return columns.holding(columns.data.astype(np.int32))


def _level(region_graph: Regions, regions: Ragged, inside: Placed) -> Level:
    layout = region_graph.layout
    columns = _narrow(positions(regions, layout.scopes, inside))
    # the same order in every region of one shape
    order = np.lexsort((columns.sequence_hash(), inside.outer))
    ptr = pointers(np.bincount(inside.outer, minlength=len(regions)))
    variables = regions.holding(regions.data % layout.count)
    return Level(
        variables,
        regions.holding(layout.sizes[variables.data]),
        Ragged(ptr, inside.inner[order]),
        columns.take(order),
    )


@compiled(0.4)
def _colour(order: Ints, parents: Rows, children: Rows) -> Ints:
    """Give each child the first colour that no child of its parents has."""
    (parent_ptr, parent), (child_ptr, child) = parents, children
    colour, taken = np.full(len(order), -1), np.full(len(order) + 1, -1)
    for b in order:
        tick()
        for a in parent[parent_ptr[b] : parent_ptr[b + 1]]:
            for sibling in child[child_ptr[a] : child_ptr[a + 1]]:
                if colour[sibling] >= 0:
                    taken[colour[sibling]] = b
        colour[b] = 0
        while taken[colour[b]] == b:
            colour[b] += 1
    return colour
