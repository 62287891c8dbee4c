"""The clusters that ``gloops="auto"`` takes, and how far it trusts them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._errors import TooLargeError
from .._network import Layout
from .._ragged import Ragged, classify, scramble
from .._regions import Hierarchy
from .._regions.gloops import Neighbours, gloops_in, reach
from .._solver import Grouping, Outcome
from .settings import Settings
from .survey import Survey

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
# The seconds that one member of a cluster takes, and one operation.
_MEMBER, _OPERATION = 6e-6, 1.2e-10


def prefers_clusters(
    survey: Survey, settings: Settings, grouping: Grouping
) -> bool:
    """Whether BP with clusters takes the place of larger regions.

    On two layers it is the more accurate for its time. Naming a gauge or a
    method, or turning the clusters off, asks for the regions. The uniform
    gauge moves with the tensors, so its gradient is not that of its value.
    """
    network = survey.network(grouping)
    if (
        settings.gauge == "auto"
        and survey.gradient
        and not network.nonnegative
    ):
        return True
    free = settings.gauge == settings.method == "auto"
    return network.layout.layered and free and settings.corrects


def automatic_sizes(
    survey: Survey, settings: Settings, outcome: Outcome, seconds: float
) -> tuple[int, ...]:
    """The sizes worth their time: those that add loops, from the smallest."""
    plan = outcome.attempt.plan
    if not (settings.request.automatic and outcome.converged):
        return ()
    # On glasses, corrections to BP are worse than none.
    if not (isinstance(plan, Hierarchy) and plan.bethe) or (
        survey.network(outcome.attempt.grouping).nonnegative
    ):
        return ()
    layout = plan.layout
    bonds = max(int((layout.degrees > 1).sum()), 1)
    # about what GBP on plaquettes would take
    budget = np.clip(2e-7 * float(layout.sizes.max()) ** 4, LEAST, MOST)
    budget = min(max(budget, ALLOWANCE / bonds), seconds / bonds / 3)
    sizes: list[int] = []
    for size, cost in step_costs(layout, survey.max_memory):
        # the smallest loops are worth far more
        first = min(20 * MOST, seconds / bonds / 3)
        if cost > (budget if sizes else first) or len(sizes) == MOST_STEPS:
            break
        sizes.append(size)
    return tuple(sizes)


def step_costs(
    layout: Layout, max_memory: float, largest: int = LARGEST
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
            if 64 * entries > max_memory:
                return
            known = closed
            yield size, _MEMBER * len(loops.data) + _OPERATION * operations


def cluster_bytes(layout: Layout, size: int) -> float:
    """About the memory of the largest cluster of up to `size` sites."""
    if not (centre := _typical_bond(layout)):
        return 0.0
    codes, shape = Neighbours(layout).around(centre, reach(size, len(centre)))
    loops = gloops_in(shape, len(centre), size, True)
    return 64 * _work(layout, codes, loops)[1]


def trusted_step(series: np.ndarray, noise: float) -> int:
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
