"""From a choice of clusters to their members and counting numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._base.ragged import Ragged
from ..._regions import clusters
from ..._regions.builders import Builder, of_factors
from ..._regions.clusters import Expansion
from ..._regions.named import listed_factors
from ..._regions.sets import contained
from ..beliefs.environment import Beliefs


@dataclass(frozen=True)
class ClusterChoice:
    """Which clusters: all loops up to each of some sizes, or given ones.

    With neither, they are the smallest loops.
    """

    sizes: tuple[int, ...] = ()
    given: Builder | list[list[Any]] | None = None

    def covering(self, beliefs: Beliefs) -> Expansion:
        """Of factors for BP, and of variables for other regions."""
        layout, bethe = beliefs.layout, beliefs.is_bp
        factors = len(layout.scopes)
        if self.given is not None:
            if not bethe:
                regions = self._variables(beliefs)
                return clusters.closed(regions, layout.count, beliefs.budget)
            return clusters.closed(
                self._factors(beliefs), factors, beliefs.budget
            )
        sizes = self._sizes(beliefs, [[f] for f in range(factors)])
        if bethe:
            return clusters.covering(layout, sizes)
        loops = clusters.all_gloops(layout, max(sizes))
        steps = [
            clusters.closed(
                of_factors(loops.take(loops.lengths <= size), layout),
                layout.count,
                beliefs.budget,
            )
            for size in sizes
        ]
        return Expansion.in_series(steps)

    def around(self, beliefs: Beliefs, centres: list[list[int]]) -> Expansion:
        """Of factors, for each centre."""
        if self.given is not None:
            regions = self._factors(beliefs)
            count = len(beliefs.layout.scopes)
            parts = [
                clusters.closed_around(regions, count, centre, beliefs.budget)
                for centre in centres
            ]
        elif self.sizes:
            return clusters.around(beliefs.layout, centres, self.sizes)
        else:
            parts = [
                clusters.around(beliefs.layout, [c], self._sizes(beliefs, [c]))
                for c in centres
            ]
        return Expansion.join(parts)

    def _sizes(
        self, beliefs: Beliefs, centres: list[list[int]]
    ) -> Sequence[int]:
        return self.sizes or [clusters.smallest_size(beliefs.layout, centres)]

    def _variables(self, beliefs: Beliefs) -> Ragged:
        if isinstance(self.given, Builder):
            return self.given._build(beliefs.layout, beliefs.budget)
        return of_factors(self._factors(beliefs), beliefs.layout)

    def _factors(self, beliefs: Beliefs) -> Ragged:
        layout = beliefs.layout
        if not isinstance(self.given, Builder):
            sites = beliefs.source.sites.tags
            return listed_factors(layout, self.given or [], sites)
        regions = self._variables(beliefs).as_sets()
        inside = contained(regions, layout.scopes, layout.count)
        codes = inside.inner + len(layout.scopes) * (
            inside.shift // layout.count
        )
        return Ragged.from_pairs(inside.outer, codes, len(regions))
