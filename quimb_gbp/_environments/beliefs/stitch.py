"""Stitch the regions around a few factors into one local network.

Every parent is intersected with the wanted variables, and one parent is kept
for each largest intersection. Their beliefs are multiplied, with counting
numbers worked out anew. This is done on the messages, so that a tensor is
left out rather than divided by.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._base.ragged import Ragged
from ..._messages.kernels.wiring import Wiring
from ..._regions.sets import holders
from ..groups import Groups, Place

# The search for a path between two sites gives up after this many factors.
_FARTHEST = 200_000


@dataclass(frozen=True)
class Patch:
    factors: set[Place]
    #: the link and the variable codes of each message
    messages: list[tuple[int, list[int]]]
    #: each child with a power other than 0, and a parent that holds it
    children: list[tuple[Place, int, Place]]


class Stitcher:
    """Look-up tables for the neighbourhood of any factor."""

    def __init__(self, wiring: Wiring) -> None:
        h = self.region_graph = wiring.region_graph
        self.wiring, self.count = wiring, h.layout.count
        self._legs = holders(h.layout.scopes, self.count)
        self._leg_owner = h.layout.scopes.owner
        self._places = holders(h.parents, self.count)
        self._place_owner = h.parents.owner
        self._below = Ragged.groups(h.within.outer, len(h.parents))
        self._inside = Ragged.groups(h.parent_factors.outer, len(h.parents))
        self._link = np.cumsum(wiring.linked) - 1
        #: each child's number in the plan, or -1 if it carries no message
        self.active = np.full(len(h.children), -1)
        self.active[h.within.inner[wiring.linked]] = wiring.link_child

    def codes(self, regions: Ragged, place: Place) -> list[int]:
        return (regions[place[0]] + self.count * place[1]).tolist()

    def scope(self, factor: Place) -> list[int]:
        return self.codes(self.region_graph.layout.scopes, factor)

    def factors_at(self, code: int) -> list[Place]:
        scopes = self.region_graph.layout.scopes
        return self._holding(code, scopes, self._legs, self._leg_owner)

    def parents_at(self, code: int) -> list[Place]:
        parents = self.region_graph.parents
        return self._holding(code, parents, self._places, self._place_owner)

    def parent_with(self, codes: Iterable[int]) -> Place | None:
        """The smallest parent that contains all of `codes`."""
        found = set.intersection(*(set(self.parents_at(c)) for c in codes))
        lengths = self.region_graph.parents.lengths
        return min(found, key=lambda p: (lengths[p[0]], p), default=None)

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
        """The cluster for some factors, and for the paths that join them."""
        factors = sorted(set(wanted))
        codes = {code for f in factors for code in self.scope(f)}
        if self.region_graph.bethe:
            return self.of_parents(self._joined(factors))
        if parent := self.parent_with(codes):
            return self.of_parents([parent])
        codes = {c for f in self._joined(factors) for c in self.scope(f)}
        shared: dict[Place, set[int]] = {}
        for code in codes:
            for parent in self.parents_at(code):
                shared.setdefault(parent, set()).add(code)
        lengths = self.region_graph.parents.lengths
        chosen: list[Place] = []
        for parent in sorted(
            shared, key=lambda p: (-len(shared[p]), lengths[p[0]], p)
        ):
            if not any(shared[parent] <= shared[other] for other in chosen):
                chosen.append(parent)
        return self.of_parents(chosen)

    def of_parents(self, parents: list[Place]) -> Patch:
        h, wiring, count = self.region_graph, self.wiring, self.count
        factors: set[Place] = set()
        above: dict[Place, list[tuple[Place, int]]] = {}
        for a, step in parents:
            for i in self._inside[a]:
                moved = step + h.parent_factors.shift[i] // count
                factors.add((int(h.parent_factors.inner[i]), int(moved)))
            for i in self._below[a]:
                moved = step + h.within.shift[i] // count
                child = int(h.within.inner[i]), int(moved)
                above.setdefault(child, []).append(((a, step), i))

        patch = Patch(factors, [], [])
        counted: list[tuple[set[int], int]] = []
        for child in sorted(above, key=lambda b: -h.children.lengths[b[0]]):
            codes = self.codes(h.children, child)
            power = 1 - len(above[child])
            power -= sum(
                c for larger, c in counted if larger.issuperset(codes)
            )
            counted += [(set(codes), power)] * bool(power)
            links = [
                self._link[i] for _, i in above[child] if wiring.linked[i]
            ]
            b = self.active[child[0]]
            if (
                b >= 0
                and len(links)
                == wiring.child_links[b + 1] - wiring.child_links[b]
                and power == wiring.counts[b]
            ):
                # at a fixed point these messages cancel the child exactly
                continue
            patch.messages.extend((int(link), codes) for link in links)
            if power:
                patch.children.append((child, power, above[child][0][0]))
        return patch

    def _holding(
        self, code: int, rows: Ragged, places: Ragged, owner: np.ndarray
    ) -> list[Place]:
        at = places[code % self.count]
        steps = (code - rows.data[at]) // self.count
        return list(zip(owner[at].tolist(), steps.tolist()))

    def _joined(self, factors: list[Place]) -> list[Place]:
        """`factors`, and shortest paths that connect as many as can be."""
        joined, rest = {factors[0]}, set(factors[1:])
        while rest:
            came: dict[Place, Place | None] = dict.fromkeys(sorted(joined))
            queue, end = deque(came), None
            while queue and end is None:
                here = queue.popleft()
                for there in (
                    f for c in self.scope(here) for f in self.factors_at(c)
                ):
                    if there not in came:
                        came[there] = here
                        queue.append(there)
                        end = end or (there if there in rest else None)
                if len(came) > _FARTHEST:
                    raise ValueError(
                        "These sites are too far apart to be joined by a "
                        "path. At such a distance, use the product of their "
                        "separate values."
                    )
            end = end or min(rest)
            while end is not None:
                joined.add(end)
                end = came.get(end)
            rest -= joined
        return sorted(joined)
