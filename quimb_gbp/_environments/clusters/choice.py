"""From a choice of clusters to their members and counting numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, cast

from ..._base.ragged import Ints, Ragged
from ..._regions import clusters
from ..._regions.builders import Builder, of_factors
from ..._regions.clusters import Expansion
from ..._regions.named import listed_factors
from ..._regions.sets import contained
from ..beliefs.environment import Beliefs
from ..groups import Place


@dataclass(frozen=True)
class ClusterChoice:
    """Which clusters: all loops up to each of some sizes, or given ones.

    With neither, they are the smallest loops that reach every factor; with
    "min", the smallest that there are.
    """

    sizes: tuple[int, ...] = ()
    given: Builder | list[list[Any]] | Literal["min"] | None = None

    @property
    def is_listed(self) -> bool:
        return self.given not in (None, "min")

    def covering(self, beliefs: Beliefs) -> Expansion:
        """The clusters for ln Z: of factors on BP, and else of variables."""
        layout, budget = beliefs.layout, beliefs.budget
        factors = len(layout.scopes)
        closed = partial(clusters.closed, count=layout.count, budget=budget)
        if self.is_listed and beliefs.is_bp:
            return clusters.closed(self._factors(beliefs), factors, budget)
        if self.is_listed:
            return closed(self._variables(beliefs))
        each = [[f] for f in range(factors)]
        smallest = (
            clusters.shortest_loop if self.given else clusters.smallest_size
        )
        sizes = self.sizes or [smallest(layout, each)]
        if beliefs.is_bp:
            return clusters.covering(layout, sizes)
        loops = clusters.all_gloops(layout, max(sizes))
        orders = (loops.take(loops.lengths <= size) for size in sizes)
        regions = (of_factors(order, layout) for order in orders)
        return Expansion.in_series(list(map(closed, regions)))

    def around(self, beliefs: Beliefs, centres: list[list[int]]) -> Expansion:
        """The clusters of factors that hold each centre."""
        layout = beliefs.layout
        if self.is_listed:
            regions, count = self._factors(beliefs), len(layout.scopes)
            parts = [
                clusters.closed_around(regions, count, centre, beliefs.budget)
                for centre in centres
            ]
        elif self.sizes:
            return clusters.around(layout, centres, self.sizes)
        else:
            smallest = partial(clusters.smallest_size, layout)
            each = ([centre] for centre in centres)
            parts = [clusters.around(layout, c, [smallest(c)]) for c in each]
        return Expansion.join(parts)

    def joins(self, beliefs: Beliefs, centre: set[Place]) -> bool:
        """Whether the smallest clusters around some factors join them."""
        stitcher, count = beliefs.stitcher, len(beliefs.layout.scopes)
        if sizes := [size for size in self.sizes if size]:
            return len(stitcher.around(centre).factors) <= sizes[0]
        rows = self.around(beliefs, [_codes(centre, count)]).clusters.rows()
        return any(stitcher.is_connected(_places(row, count)) for row in rows)

    def beside(
        self, beliefs: Beliefs, skeleton: set[Place]
    ) -> tuple[list[set[Place]], Ints]:
        """What each cluster that touches some factors adds, and its counts."""
        count = len(beliefs.layout.scopes)
        codes = _codes(skeleton, count)
        touching = self.around(beliefs, [[code] for code in codes])
        extras = clusters.without(touching, codes)
        return [
            _places(row, count) for row in extras.clusters.rows()
        ], extras.counts

    def _variables(self, beliefs: Beliefs) -> Ragged:
        if isinstance(self.given, Builder):
            return self.given._build(beliefs.layout, beliefs.budget)
        return of_factors(self._factors(beliefs), beliefs.layout)

    def _factors(self, beliefs: Beliefs) -> Ragged:
        layout = beliefs.layout
        if not isinstance(self.given, Builder):
            sites = beliefs.source.sites.tags
            return listed_factors(layout, cast(list[Any], self.given), sites)
        regions = self._variables(beliefs).as_sets()
        inside = contained(regions, layout.scopes, layout.count)
        cell = inside.shift // layout.count
        codes = inside.inner + len(layout.scopes) * cell
        return Ragged.from_pairs(inside.outer, codes, len(regions))


def _codes(places: set[Place], count: int) -> list[int]:
    return sorted(factor + count * cell for factor, cell in places)


def _places(codes: Ints, count: int) -> set[Place]:
    return {(code % count, code // count) for code in codes.tolist()}
