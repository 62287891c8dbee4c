"""The clusters that ``gloops="auto"`` takes, and how far it trusts them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.budget import WORKSPACE, Budget, bytes_for, seconds_for
from .._base.clock import seconds_left
from .._base.errors import TooLargeError
from .._base.ragged import Ints, Ragged, classify, scramble
from .._environments.clusters.choice import ClusterChoice
from .._messages.attempt import Grouping, Outcome
from .._network.layout import Layout
from .._network.source import Source
from .._regions.gloops import Neighbours, gloops_in, reach
from .._regions.graph import Regions
from . import constants as c
from .cache import NetworkCache
from .settings import Settings


def prefers_clusters(
    cache: NetworkCache, settings: Settings, grouping: Grouping
) -> bool:
    """Whether BP with clusters takes the place of larger regions.

    On two layers it is the more accurate for its time. Naming a gauge or a
    method, or turning the clusters off, asks for the regions. The uniform
    gauge moves with the tensors, so its gradient is not that of its value.
    """
    network = cache.network(grouping)
    if settings.gauge == "auto" and cache.gradient and not network.nonnegative:
        return True
    free = settings.gauge == settings.method == "auto"
    return network.layout.layered and free and settings.corrects


def chosen_clusters(
    cache: NetworkCache, settings: Settings, outcome: Outcome, gloops: Any
) -> ClusterChoice | None:
    """The clusters that a checked `gloops` asks for, if any."""
    if isinstance(gloops, int):
        return ClusterChoice((gloops,))
    if isinstance(gloops, list) and outcome.attempt.cells:
        raise ValueError(
            "This phase has a longer period than the cell, so a list of "
            "clusters does not fit it. Give gloops as a size, or name the "
            "regions."
        )
    if gloops != "auto":
        return ClusterChoice(given=gloops)
    graph, grouping = outcome.attempt.plan, outcome.attempt.grouping
    is_bp = isinstance(graph, Regions) and graph.bethe
    if not (settings.request.automatic and outcome.converged and is_bp):
        return None
    # On glasses, corrections to BP are worse than none.
    if cache.network(grouping).nonnegative:
        return None
    sizes = _affordable_sizes(layout := cache.layout(grouping), cache.budget)
    if outcome.others:
        # a cluster of all sites would count every phase again
        sizes = [size for size in sizes if size < len(layout.scopes)]
    return ClusterChoice((0, *sizes)) if sizes else None


def bond_seconds(layout: Layout) -> float:
    """The time for each bond of a state: what GBP on plaquettes would take."""
    gbp = c.PLAQUETTE_SECONDS * float(layout.sizes.max()) ** 4
    return float(np.clip(gbp, *c.BOND_SECONDS))


def _affordable_sizes(layout: Layout, budget: Budget) -> list[int]:
    """The sizes worth their time: those that add loops, from the smallest."""
    bonds = max(int((layout.degrees > 1).sum()), 1)
    seconds = min(budget.seconds, max(seconds_left(), 0))
    later = max(bond_seconds(layout), c.SMALL_NETWORK_SECONDS / bonds)
    sizes: list[int] = []
    for size, cost in step_costs(layout, budget):
        worth = later if sizes else c.FIRST_LOOP_SECONDS
        limit = min(worth, c.CLUSTER_SHARE * seconds / bonds)
        if cost > limit or len(sizes) == c.MOST_ORDERS:
            break
        sizes.append(size)
    return sizes


def step_costs(
    layout: Layout, budget: Budget, largest: int = c.LARGEST_CLUSTER
) -> Iterator[tuple[int, float]]:
    """Each size that adds loops, and the predicted seconds for one bond."""
    graph, centre = Neighbours(layout), _typical_bond(layout)
    known = 0
    for size in range(3, largest + 1) if centre else ():
        codes, shape = graph.around(centre, reach(size, len(centre)))
        try:
            loops = gloops_in(shape, len(centre), size, True)
            closed = len(gloops_in(shape, len(centre), size, False))
        except TooLargeError:
            return
        if closed > known:
            operations, entries = _work(layout, codes, loops)
            if not budget.fits_product(entries):
                return
            known = closed
            overhead = c.MEMBER_SECONDS * len(loops.data)
            yield size, overhead + seconds_for(operations)


def cluster_bytes(layout: Layout, size: int) -> float:
    """About the memory of the largest cluster of up to `size` sites."""
    if not (centre := _typical_bond(layout)):
        return 0.0
    codes, shape = Neighbours(layout).around(centre, reach(size, len(centre)))
    loops = gloops_in(shape, len(centre), size, True)
    return bytes_for(WORKSPACE * _work(layout, codes, loops)[1])


def trusted_order(series: np.ndarray, noise: float) -> int:
    """The last order before the changes start to grow. Order 0 is uncorrected.

    Near a critical point the series diverges, and its end is its worst value.
    The rows of `series` are its orders, and its columns any number of values.
    """
    changes = abs(np.diff(series, axis=0)).sum(axis=1)
    for order, change in enumerate(changes):
        # the last change, or half the one before if that is more
        before = changes[:order][::-1]
        recent = max((x / k for x, k in zip(before, (1, 2))), default=math.inf)
        # a small change by chance is no reason to distrust a calm end
        settles = order + 2 < len(changes) and changes[-2:].max() < recent
        grows = not change <= max(c.GROWTH * recent, noise)
        if not math.isfinite(change) or (grows and not settles):
            return order
    return len(changes)


def trusted_log_order(logs: np.ndarray, source: Source) -> int:
    """`trusted_order` for a series of complex corrections to ln Z."""
    # each logarithm may be on any branch
    values = (logs.real + 1j * np.unwrap(logs.imag))[:, None]
    plausible = abs(values) < c.LARGEST_CORRECTION * (source.factor.max() + 1)
    return trusted_order(np.where(plausible, values, np.nan), c.NOISE)


def _typical_bond(layout: Layout) -> list[int]:
    """The two ends of a bond with as crowded surroundings as any of a few."""
    graph, factors = Neighbours(layout), len(layout.scopes)
    sample = np.random.default_rng(0).permutation(factors)[: c.SAMPLED_BALLS]
    balls = [graph.around([f], c.BALL_RADIUS).codes for f in sample.tolist()]
    codes = max(balls, key=len)
    return sorted(codes[:2].tolist()) if len(codes) > 1 else []


def _work(layout: Layout, codes: Ints, loops: Ragged) -> tuple[float, float]:
    """About the operations of all clusters, and the entries of the largest.

    A cluster costs about as much as its most connected member does with one
    more bond, and one more again for every few loops that it has.
    """
    cell, factor = np.divmod(codes[loops.data], len(layout.scopes))
    legs = layout.scopes.take(factor).shifted(layout.count * cell)
    joint = classify(scramble(legs.spread(loops.owner), legs.data))[1]
    inner = np.bincount(joint)[joint] > 1
    bits = np.where(inner, np.log2(layout.sizes[legs.data % layout.count]), 0)
    degree = legs.reduce(np.add, inner.astype(int))
    weight = legs.reduce(np.add, bits)
    bond = loops.reduce(np.maximum, weight / np.maximum(degree, 1))
    cycles = loops.reduce(np.add, degree) / 2 - loops.lengths + 1
    widest = np.maximum(
        loops.reduce(np.maximum, weight), bond * np.sqrt(3 * cycles.clip(0))
    )
    operations = c.CLUSTER_PRODUCTS * (2 ** (widest + bond)).sum()
    return float(operations), float(2 ** widest.max())


def is_far_off(error: float, source: Source) -> bool:
    """Whether an error in ln Z is large, both in all and for each site."""
    sites = int(source.factor.max()) + 1
    return error > max(
        c.FAR_OFF_A_SITE * sites, 0 if source.dim else c.FAR_OFF
    )
