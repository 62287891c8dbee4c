"""From a solution and a choice of clusters to a series of corrected values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _backend as bk
from ..._backend import Array
from ..._ragged import Ints, Ragged
from ..._regions import Builder, clusters
from ..._regions.builders import of_factors
from ..._regions.clusters import Expansion
from ..._regions.named import listed_factors
from ..._regions.sets import contained
from ..local import LocalQueries
from ..queries import Place
from .evaluate import Workers, evaluate
from .on_bp import on_bp, row_sums
from .on_gbp import on_gbp, with_loops
from .sites import BP


@dataclass(frozen=True)
class ClusterChoice:
    """Which clusters: all loops up to each of some sizes, or given ones.

    With neither, they are the smallest loops.
    """

    sizes: tuple[int, ...] = ()
    given: Builder | list[list[Any]] | None = None

    def covering(self, local: LocalQueries, max_memory: float) -> Expansion:
        """Of factors for BP, and of variables for other regions."""
        layout, bethe = local.layout, local.stitcher.hierarchy.bethe
        factors = len(layout.scopes)
        if self.given is not None:
            if not bethe:
                regions = self._variables(local, max_memory)
                return clusters.closed(regions, layout.count, max_memory)
            return clusters.closed(
                self._factors(local, max_memory), factors, max_memory
            )
        sizes = self._sizes(local, [[f] for f in range(factors)])
        if bethe:
            return clusters.covering(layout, sizes)
        loops = clusters.all_gloops(layout, max(sizes))
        steps = [
            clusters.closed(
                of_factors(loops.take(loops.lengths <= size), layout),
                layout.count,
                max_memory,
            )
            for size in sizes
        ]
        return Expansion.in_series(steps)

    def around(
        self, local: LocalQueries, centres: list[list[int]], max_memory: float
    ) -> Expansion:
        """Of factors, for each centre."""
        if self.given is not None:
            regions = self._factors(local, max_memory)
            count = len(local.layout.scopes)
            parts = [
                clusters.closed_around(regions, count, centre, max_memory)
                for centre in centres
            ]
        elif self.sizes:
            return clusters.around(local.layout, centres, self.sizes)
        else:
            parts = [
                clusters.around(local.layout, [c], self._sizes(local, [c]))
                for c in centres
            ]
        return Expansion.join(parts)

    def _sizes(
        self, local: LocalQueries, centres: list[list[int]]
    ) -> Sequence[int]:
        return self.sizes or [clusters.smallest_size(local.layout, centres)]

    def _variables(self, local: LocalQueries, max_memory: float) -> Ragged:
        if isinstance(self.given, Builder):
            return self.given._build(local.layout, max_memory)
        return of_factors(self._factors(local, max_memory), local.layout)

    def _factors(self, local: LocalQueries, max_memory: float) -> Ragged:
        layout = local.layout
        if not isinstance(self.given, Builder):
            sites = local.source.sites.tags
            return listed_factors(layout, self.given or [], sites)
        regions = self._variables(local, max_memory).as_sets()
        inside = contained(regions, layout.scopes, layout.count)
        codes = inside.inner + len(layout.scopes) * (
            inside.shift // layout.count
        )
        return Ragged.from_pairs(inside.outer, codes, len(regions))


def log_ratios(
    local: LocalQueries, expansion: Expansion, combine: str, workers: Workers
) -> Array:
    """For each step, the logarithm of the corrected Z over the solution's."""
    (kernel, x), rows = local.beliefs, expansion.clusters
    xp, counts = bk.namespace(x), expansion.counts
    if len(rows) and not kernel.plan.hierarchy.bethe:
        used = with_loops(kernel.plan, rows)
        rows, counts = rows.take(used), counts[:, used]
    if not len(rows):
        return bk.as_complex(bk.convert(np.zeros(len(expansion.counts)), x))
    if kernel.plan.hierarchy.bethe:
        bp, closed = BP(kernel.network, x), np.zeros(len(rows.data), bool)
        families, leaves, inner = on_bp(bp, rows, closed, rows.where(closed))
        scales = row_sums(bp.log_overlaps(), inner)
    else:
        families, leaves = on_gbp(kernel.plan, kernel.network, x, rows)
        scales = 0.0
    values = _in_order(evaluate(families, leaves, workers))[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = xp.log(bk.as_complex(values)) + scales
        counts = bk.convert(counts, logs)
        if combine == "sum":
            return xp.log(1 + counts @ (xp.exp(logs) - 1))
        return counts @ logs


def local_tensors(
    local: LocalQueries,
    wanted: list[list[Place]],
    physical: bool,
    choice: ClusterChoice,
    workers: Workers,
) -> list[tuple[Array, Ints]]:
    """For each list of indices, every cluster's estimate and their counts.

    The estimates are rows: flattened density matrices if the indices are
    `physical`, and otherwise marginals.
    """
    factors = len(local.layout.scopes)
    centres = [
        sorted(f + factors * step for f, step in local.centre(indices))
        for indices in wanted
    ]
    expansion = choice.around(local, centres, workers.max_memory)
    groups = Ragged.groups(expansion.owner).rows()
    codes = [[local.layout.index_code(*i) for i in own] for own in wanted]
    plain = physical or all(None not in own for own in codes)
    if local.stitcher.hierarchy.bethe and plain:
        shown = [[] if physical else sorted(set(own)) for own in codes]  # type: ignore[type-var]
        rows = _on_bp(
            local, expansion, centres if physical else None, shown, workers
        )
        found = [
            _arranged(local, *own) for own in zip(rows, wanted, centres, shown)
        ]
    else:
        found = [
            _stitched(local, indices, physical, expansion.clusters.take(ids))
            for indices, ids in zip(wanted, groups)
        ]
    return [(x, expansion.counts[:, ids]) for x, ids in zip(found, groups)]


def combined(
    estimates: Array, counts: Ints, combine: str, noise: float
) -> Array:
    """For each step, the rows added, or multiplied entry by entry.

    A column within `noise` of zero is added, since its ratios mean nothing.
    """
    total = bk.convert(counts, estimates) @ estimates
    if combine == "sum":
        return total
    small = bk.convert(abs(bk.to_numpy(estimates)).max(0) < noise, estimates)
    product = _product(estimates * (1 - small) + small, counts)
    return total * small + product * (1 - small)


def _product(estimates: Array, counts: Ints) -> Array:
    # as ratios to the first cluster, whose logarithms are small
    xp, first = bk.namespace(estimates), estimates[:1]
    zero = bk.to_numpy(estimates == 0)
    ratios = bk.as_complex(bk.nonzero(estimates) / bk.nonzero(first))
    product = xp.exp(bk.convert(counts, ratios) @ xp.log(ratios))
    alive = bk.convert((counts != 0) @ zero == 0, estimates)
    return bk.convert(product, estimates) * bk.nonzero(first) * alive


def _in_order(results: list[tuple[Ints, Array]]) -> Array:
    ids, rows = zip(*results)
    stack = bk.namespace(rows[0]).concatenate(rows)
    return stack[bk.indices(np.argsort(np.concatenate(ids)), stack)]


def _on_bp(
    local: LocalQueries,
    expansion: Expansion,
    opened: list[list[int]] | None,
    shown: list[Any],
    workers: Workers,
) -> list[Array]:
    """For each centre, its clusters' results as rows."""
    (kernel, x), rows, owner = (
        local.beliefs,
        expansion.clusters,
        expansion.owner,
    )
    marked = np.zeros(len(rows.data), dtype=bool)
    if opened is not None:
        marked = (
            Ragged.from_rows(opened).locate(rows.spread(owner), rows.data) >= 0
        )
    variables = Ragged.from_rows(shown).take(owner)
    families, leaves, _ = on_bp(BP(kernel.network, x), rows, marked, variables)
    by_width: dict[int, list[tuple[Ints, Array]]] = {}
    for ids, block in evaluate(families, leaves, workers):
        by_width.setdefault(block.shape[1], []).append((ids, block))
    found: dict[int, Array] = {}
    for results in by_width.values():
        stack = _in_order(results)
        own = owner[np.sort(np.concatenate([ids for ids, _ in results]))]
        for centre, start, count in zip(*np.unique(own, True, False, True)):
            found[centre] = stack[start : start + count]
    return [found[centre] for centre in range(len(shown))]


def _arranged(
    local: LocalQueries,
    rows: Array,
    indices: list[Place],
    centre: list[int],
    shown: list[Any],
) -> Array:
    """Normalised rows, on just the wanted indices and in their order."""
    wanted = list(local.sized(indices))
    axes: dict[Any, int] = {}
    for code in shown:
        axes |= local.user_axes(code)
    for code in () if shown else centre:
        step, factor = divmod(code, len(local.layout.scopes))
        inner = local.network.recipe.inner[factor].tolist()
        own = local.sized((index, step) for index in inner)
        axes |= own | {("bra", label): size for label, size in own.items()}
    # an index that is not wanted is summed, together with its bra's
    labels = [
        k[1] if k[0] == "bra" and k[1] not in wanted else k for k in axes
    ]  # type: ignore[index]
    output = wanted + [("bra", k) for k in wanted if not shown]
    count = rows.shape[0]
    rows = bk.einsum(
        rows.reshape(count, *axes.values()), [-1, *labels], [-1, *output]
    )
    rows = rows.reshape(count, -1)
    stride = 1 if shown else math.isqrt(rows.shape[1]) + 1
    return rows / bk.total(rows[:, ::stride], 1)


def _stitched(
    local: LocalQueries, indices: list[Place], physical: bool, rows: Ragged
) -> Array:
    """Each cluster's estimate, from the regions that its factors lie in."""
    factors, found = len(local.layout.scopes), []
    for row in rows.rows():
        members = {(code % factors, code // factors) for code in row.tolist()}
        wider = local.widened(members)
        ask = wider.density_matrix if physical else wider.marginal
        found.append(ask(indices))
    return bk.stack_rows(found)
