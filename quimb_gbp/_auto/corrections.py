"""The clusters that ``gloops="auto"`` takes, and how far it trusts them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.budget import WORKSPACE, Budget, bytes_for, seconds_for
from .._base.clock import seconds_left
from .._base.errors import TooLargeError
from .._base.ragged import Ragged, classify, scramble
from .._environments.clusters.choice import ClusterChoice
from .._messages.attempt import Grouping, Outcome
from .._network.layout import Layout
from .._network.source import Source
from .._regions.gloops import Neighbours, gloops_in, reach
from .._regions.graph import Regions
from .cache import NetworkCache
from .settings import Settings

#: No cluster has more sites than this, nor a series more steps.
LARGEST, MOST_STEPS = 14, 5
#: The seconds for the clusters of one bond: at least, and at most.
LEAST, MOST = 4e-3, 0.1
#: A small network or a unit cell may always take this long in all.
ALLOWANCE = 0.4
#: A series is cut where a change exceeds the one before by this factor.
GROWTH = 1.5
#: A correction that changes ln Z by more than this for each factor is none.
WILD = 0.25
#: Changes below this share of a value are rounding error.
NOISE = 1e-9
# The seconds that one member of a stacked cluster takes.
_MEMBER = 6e-6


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
    if not isinstance(gloops, str):
        return ClusterChoice(given=gloops)
    seconds = min(cache.budget.seconds, max(seconds_left(), 0))
    sizes = automatic_sizes(cache, settings, outcome, seconds)
    return ClusterChoice((0, *sizes)) if sizes else None


def automatic_sizes(
    cache: NetworkCache, settings: Settings, outcome: Outcome, seconds: float
) -> tuple[int, ...]:
    """The sizes worth their time: those that add loops, from the smallest."""
    plan = outcome.attempt.plan
    if not (settings.request.automatic and outcome.converged):
        return ()
    # On glasses, corrections to BP are worse than none.
    if not (isinstance(plan, Regions) and plan.bethe) or (
        cache.network(outcome.attempt.grouping).nonnegative
    ):
        return ()
    layout = plan.layout
    bonds = max(int((layout.degrees > 1).sum()), 1)
    # about what GBP on plaquettes would take
    budget = np.clip(2e-7 * float(layout.sizes.max()) ** 4, LEAST, MOST)
    budget = min(max(budget, ALLOWANCE / bonds), seconds / bonds / 3)
    sizes: list[int] = []
    for size, cost in step_costs(layout, cache.budget):
        # the smallest loops are worth far more
        first = min(20 * MOST, seconds / bonds / 3)
        if cost > (budget if sizes else first) or len(sizes) == MOST_STEPS:
            break
        sizes.append(size)
    return tuple(sizes)


def step_costs(
    layout: Layout, budget: Budget, largest: int = LARGEST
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
            yield size, _MEMBER * len(loops.data) + seconds_for(operations)


def cluster_bytes(layout: Layout, size: int) -> float:
    """About the memory of the largest cluster of up to `size` sites."""
    if not (centre := _typical_bond(layout)):
        return 0.0
    codes, shape = Neighbours(layout).around(centre, reach(size, len(centre)))
    loops = gloops_in(shape, len(centre), size, True)
    return bytes_for(WORKSPACE * _work(layout, codes, loops)[1])


def trusted_order(series: np.ndarray, noise: float) -> int:
    """The last step before the changes start to grow. Step 0 is uncorrected.

    Near a critical point the series diverges, and its end is its worst value.
    The rows of `series` are its steps, and its columns any number of values.
    """
    changes = abs(np.diff(series, axis=0)).sum(axis=1)
    for step, change in enumerate(changes):
        before = changes[:step][::-1]
        recent = max((c / k for c, k in zip(before, (1, 2))), default=math.inf)
        # a small change by chance is no reason to distrust a calm end
        settles = step + 2 < len(changes) and changes[-2:].max() < recent
        grows = not change <= max(GROWTH * recent, noise)
        if not math.isfinite(change) or (grows and not settles):
            return step
    return len(changes)


def trusted_log_order(logs: np.ndarray, source: Source) -> int:
    """The same for a series of corrections to ln Z."""
    # each logarithm may be on any branch
    values = (logs.real + 1j * np.unwrap(logs.imag))[:, None]
    plausible = abs(values) < WILD * (source.factor.max() + 1)
    return trusted_order(np.where(plausible, values, np.nan), NOISE)


def _typical_bond(layout: Layout) -> list[int]:
    """The two ends of a bond with as crowded surroundings as any of a few."""
    graph, factors = Neighbours(layout), len(layout.scopes)
    sample = np.random.default_rng(0).permutation(factors)[:12].tolist()
    balls = [graph.around([f], 3).codes for f in sample]
    codes = max(balls, key=len)
    return sorted(codes[:2].tolist()) if len(codes) > 1 else []


def _work(
    layout: Layout, codes: np.ndarray, loops: Ragged
) -> tuple[float, float]:
    """About the operations of all clusters, and the entries of the largest.

    A cluster costs about as much as its most connected member does with one
    more bond, and one more again for every few loops that it has.
    """
    step, factor = np.divmod(codes[loops.data], len(layout.scopes))
    legs = layout.scopes.take(factor).shifted(layout.count * step)
    joint = classify(scramble(legs.spread(loops.owner), legs.data))[1]
    inner = np.bincount(joint)[joint] > 1
    bits = np.log2(layout.sizes[legs.data % layout.count]) * inner
    degree, weight = legs.reduce(np.add, 1 * inner), legs.reduce(np.add, bits)
    bond = loops.reduce(np.maximum, weight / np.maximum(degree, 1))
    cycles = loops.reduce(np.add, degree) / 2 - loops.lengths + 1
    widest = np.maximum(
        loops.reduce(np.maximum, weight), bond * np.sqrt(3 * cycles.clip(0))
    )
    return float((8 * 2 ** (widest + bond)).sum()), float(2 ** widest.max())
