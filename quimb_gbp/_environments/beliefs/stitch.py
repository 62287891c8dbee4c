"""Stitch the regions around a few factors into one local network.

Every parent is intersected with the wanted variables, and one parent is kept
for each largest intersection. Their beliefs are multiplied, with counting
numbers worked out anew. This is done on the messages, so that a tensor is
left out rather than divided by.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._base.ragged import Ragged
from ..._messages.kernels.wiring import Wiring
from ..._regions.sets import Placed, inverted
from .. import constants as c
from ..groups import Groups, Place


class Patch(NamedTuple):
    """The product of some factors, messages and powers of children."""

    factors: set[Place]
    #: the link and the variable codes of each message
    messages: list[tuple[int, list[int]]]
    #: each child with a power other than 0, and a parent that holds it
    children: list[tuple[Place, int, Place]]


class Stitcher:
    """Look-up tables for the neighbourhood of any factor."""

    def __init__(self, wiring: Wiring) -> None:
        graph = self.graph = wiring.region_graph
        self.wiring, self.count = wiring, graph.layout.count
        self._factors_at = inverted(graph.layout.scopes, self.count)
        self._parents_at = inverted(graph.parents, self.count)
        self._link = np.cumsum(wiring.linked) - 1
        self._below, self._inside = (
            Ragged.groups(placed.outer, len(graph.parents))
            for placed in (graph.within, graph.parent_factors)
        )
        #: each child's number in the wiring, or -1 if it carries no message
        self.active = np.full(len(graph.children), -1)
        self.active[graph.within.inner[wiring.linked]] = wiring.link_child

    def codes(self, regions: Ragged, place: Place) -> list[int]:
        return (regions[place[0]] + self.count * place[1]).tolist()

    def scope(self, factor: Place) -> list[int]:
        return self.codes(self.graph.layout.scopes, factor)

    def factors_at(self, code: int) -> list[Place]:
        return self._at(code, self._factors_at, len(self.graph.layout.scopes))

    def neighbours(self, factor: Place) -> list[Place]:
        """The factors that share a variable with one, itself included."""
        return [f for k in self.scope(factor) for f in self.factors_at(k)]

    def are_near(self, these: set[Place], those: set[Place]) -> bool:
        """Whether two sets of factors touch, or lie across a square."""
        a, b = (
            {f for x in s for f in self.neighbours(x)} for s in (these, those)
        )
        return bool(a & those) or len(a & b) > 1

    def is_connected(self, factors: set[Place]) -> bool:
        """Whether paths within some factors join them all."""
        reached = [min(factors)]
        for factor in reached:
            reached += factors.intersection(self.neighbours(factor)) - {
                *reached
            }
        return len(reached) == len(factors)

    def parents_at(self, code: int) -> list[Place]:
        return self._at(code, self._parents_at, len(self.graph.parents))

    def parent_with(self, codes: Iterable[int]) -> Place | None:
        """The smallest parent that contains all of `codes`."""
        shared = set.intersection(*(set(self.parents_at(k)) for k in codes))
        lengths = self.graph.parents.lengths
        return min(shared, key=lambda p: (lengths[p[0]], p), default=None)

    def centre(self, groups: Groups, indices: list[Place]) -> set[Place]:
        """The factors that some indices are inside, or that a bond joins."""
        layout, factors = groups.layout, set()
        for index, cell in indices:
            if (code := layout.index_code(index, cell)) is None:
                factor = layout.tensor_factor[groups.holders[index][0]]
                factors.add((int(factor), cell))
            else:
                ends = self.factors_at(code)
                factors.update(ends if len(ends) == 2 else ends[:1])
        return factors

    def covering(self, codes: Iterable[int]) -> set[Place]:
        """A few factors that between them have all of `codes`."""
        factors, rest = set(), set(codes)
        while rest:
            factor = max(
                self.factors_at(min(rest)),
                key=lambda f: len(rest.intersection(self.scope(f))),
            )
            factors.add(factor)
            rest.difference_update(self.scope(factor))
        return factors

    def around(self, wanted: Iterable[Place]) -> Patch:
        """The patch for some factors, and for the paths that join them."""
        factors = sorted(set(wanted))
        codes = {code for f in factors for code in self.scope(f)}
        if self.graph.bethe:
            return self.of_parents(self._joined(factors))
        if parent := self.parent_with(codes):
            return self.of_parents([parent])
        codes = {k for f in self._joined(factors) for k in self.scope(f)}
        shared: dict[Place, set[int]] = {}
        for code in codes:
            for parent in self.parents_at(code):
                shared.setdefault(parent, set()).add(code)
        lengths = self.graph.parents.lengths
        chosen: list[Place] = []
        for parent in sorted(
            shared, key=lambda p: (-len(shared[p]), lengths[p[0]], p)
        ):
            if not any(shared[parent] <= shared[other] for other in chosen):
                chosen.append(parent)
        return self.of_parents(chosen)

    def of_parents(self, parents: list[Place]) -> Patch:
        """``prod parents' beliefs * prod children's beliefs ** power``.

        The powers make every child count once, within these parents.
        """
        graph, wiring, patch = self.graph, self.wiring, Patch(set(), [], [])
        above: dict[Place, dict[int, Place]] = {}
        for a, cell in parents:
            for i in self._inside[a]:
                patch.factors.add(self._inner(graph.parent_factors, i, cell))
            for i in self._below[a]:
                child = self._inner(graph.within, i, cell)
                above.setdefault(child, {})[i] = a, cell

        counted: list[tuple[set[int], int]] = []
        for child in sorted(
            above, key=lambda b: -graph.children.lengths[b[0]]
        ):
            codes, holders = self.codes(graph.children, child), above[child]
            larger = sum(n for row, n in counted if row.issuperset(codes))
            power = 1 - len(holders) - larger
            links = [int(self._link[i]) for i in holders if wiring.linked[i]]
            if power:
                counted.append((set(codes), power))
            b, first = self.active[child[0]], wiring.child_links
            has_all = b >= 0 and len(links) == first[b + 1] - first[b]
            if has_all and power == wiring.counts[b]:
                # at a fixed point these messages cancel the child exactly
                continue
            patch.messages.extend((link, codes) for link in links)
            if power:
                parent, *_ = holders.values()
                patch.children.append((child, power, parent))
        return patch

    def _inner(self, placed: Placed, i: int, cell: int) -> Place:
        return int(placed.inner[i]), int(cell + placed.shift[i] // self.count)

    def _at(self, code: int, holders: Ragged, regions: int) -> list[Place]:
        cell, variable = divmod(code, self.count)
        rows = holders[variable].tolist()
        return [(k % regions, k // regions + cell) for k in rows]

    def _joined(self, factors: list[Place]) -> list[Place]:
        """`factors`, and shortest paths that connect as many as can be."""
        joined, rest = {factors[0]}, set(factors[1:])
        while rest := rest - joined:
            came: dict[Place, Place | None] = dict.fromkeys(sorted(joined))
            queue, end = deque(came), None
            while queue and end is None:
                here = queue.popleft()
                new = {f: here for f in self.neighbours(here) if f not in came}
                came |= new
                queue.extend(new)
                end = next((f for f in new if f in rest), None)
                if len(came) > c.FARTHEST:
                    raise ValueError(
                        "These sites are too far apart to be joined by a "
                        "path. At such a distance, use the product of their "
                        "separate values."
                    )
            end = end or min(rest)
            while end is not None:
                joined.add(end)
                end = came.get(end)
        return sorted(joined)
