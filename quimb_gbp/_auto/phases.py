"""Several phases: their sum on a finite network, and the best of a cell."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._messages.attempt import (
    Attempt,
    Cells,
    Grouping,
    Growth,
    Outcome,
    Status,
)
from .._messages.kernels.base import Messages
from .._messages.overlaps import fidelities
from . import constants as c
from .cache import NetworkCache
from .search import cross_terms, differing, is_same, search, settled
from .settings import SITES
from .stages import Policy

#: Solves the regions of ``"auto"`` on a network, from some messages of BP.
Solving = Callable[[NetworkCache, Grouping, Messages], Policy]
T = TypeVar("T")
Listing = Generator[Attempt, Outcome, list[Outcome]]

TOO_MANY = (
    "BP has more fixed points here than can be added up, as in a glass, so "
    "the value is that of one. Only estimate's samplers see them all."
)
OVERLAPPING = (
    "BP has several fixed points that overlap, as near a transition or on a "
    "thin strip, so their sum is unreliable. Larger regions or estimate's "
    "samplers may do better."
)


def with_phases(
    cache: NetworkCache,
    grouping: Grouping,
    first: Outcome,
    seed: int | None,
    solve: Solving,
) -> Policy:
    """A finite network's heaviest phase, with the others that add to it."""
    if (bp := plain_bp(first)) is None or not cache.can_grow(grouping):
        return first
    found = yield from search(
        cache, grouping, [bp] if bp.converged else [], seed
    )
    first = replace(first, is_restless=found.is_restless)
    if found.points in ([], [bp]):
        return _all_sectors(cache, grouping, first, 1)
    points = yield from _stable(cache, grouping, found.points, bp)
    phases = yield from _combinations(cache, grouping, points)
    if found.is_endless or not phases:
        return replace(first, doubts=(TOO_MANY,))
    walls = cache.walls(grouping, tuple(phases))
    if cache.network(grouping).hermitian and len(phases) <= c.MOST_CROSSED:
        crossed = yield from cross_terms(cache, grouping, phases)
        phases += [o for o in crossed if _counts(cache, o, phases)]
    solved: list[Outcome] = []
    for phase in phases:
        start = phase.messages and replace(
            phase.messages, crossed=_is_crossed(phase)
        )
        assert start is not None
        outcome = (
            first
            if phase is bp
            else (yield from solve(cache, grouping, start))
        )
        if not any(_merges(outcome, other) for other in solved):
            solved.append(outcome)
    solved.sort(
        key=lambda o: (
            _is_crossed(o),
            -np.nan_to_num(o.log_z.real, nan=-np.inf),
        )
    )
    heaviest, *others = solved
    others = [o for o in others if o.attempt.plan is heaviest.attempt.plan]
    status = next(
        (o.status for o in (heaviest, *others) if not o.converged),
        Status.CONVERGED,
    )
    is_soft = len(solved) > 1 and (
        walls > c.MANY_WALLS or len(others) + 1 < len(solved)
    )
    verdict = replace(
        heaviest,
        status=status,
        others=tuple(others),
        walls=walls if others else 0.0,
        doubts=(OVERLAPPING,) if is_soft else (),
    )
    return _all_sectors(cache, grouping, verdict, len(found.points))


def best_phase(
    cache: NetworkCache,
    grouping: Grouping,
    first: Outcome,
    seed: int | None,
    solve: Solving,
) -> Policy:
    """The pure phase of a unit cell with the highest ln Z, of any period."""
    if (bp := plain_bp(first)) is None or not cache.can_grow(grouping):
        return first
    found = yield from search(
        cache, grouping, [bp] if bp.converged else [], seed
    )
    top = max([bp, *found.points], key=lambda o: (o.converged, o.log_z.real))
    best, lowest = first, top.log_z.real - c.TIED_PHASES
    if top is not bp and not (bp.converged and bp.log_z.real > lowest):
        assert top.messages is not None
        best = _higher(
            first, (yield from solve(cache, grouping, top.messages))
        )
    tied = [o for o in found.points if o.log_z.real > lowest]
    tied.sort(key=lambda o: o is not (bp if best is first else top))
    best = replace(best, rivals=tuple(tied) if len(tied) > 1 else ())
    if longer := (yield from _longer_period(cache, grouping, top, seed)):
        cells, start = longer.attempt.cells, longer.messages
        assert cells is not None and start is not None
        policy = solve(cache.tiled(cells), Grouping.TENSORS, start)
        gain = longer.log_z_a_cell - top.log_z.real
        best = _higher(best, (yield from within(policy, cells)), gain)
    return _all_sectors(cache, grouping, best, len(found.points))


def within(
    policy: Generator[Attempt, Outcome, T], cells: Cells
) -> Generator[Attempt, Outcome, T]:
    """A policy for a supercell, with its attempts marked as such."""
    try:
        attempt = next(policy)
        while True:
            attempt = policy.send((yield replace(attempt, cells=cells)))
    except StopIteration as end:
        return end.value


def plain_bp(outcome: Outcome) -> Outcome | None:
    """The run of plain BP that an outcome is, or began from."""
    bp = outcome if outcome.messages else outcome.attempt.bp
    usable = (
        bp and bp.messages and len(bp.messages.values) and not outcome.is_zero
    )
    return bp if usable else None


def _longer_period(
    cache: NetworkCache, grouping: Grouping, uniform: Outcome, seed: int | None
) -> Generator[Attempt, Outcome, Outcome | None]:
    """BP on the smallest supercell of the highest ln Z, if any gains."""
    best, is_uniform = None, True
    bar = (
        uniform.log_z.real + c.TIED_PHASES if uniform.converged else -math.inf
    )
    for side in c.PERIODS:
        cells = Cells(grouping, (side,) * cache.source.dim)
        if (side > c.USUAL_PERIOD and is_uniform) or not cache.can_tile(cells):
            break
        large = cache.tiled(cells)
        growth = Growth(seed or 0, 0, ())
        end = yield from within(
            settled(large, Grouping.TENSORS, growth, []), cells
        )
        gain = end.log_z_a_cell - uniform.log_z.real
        is_uniform &= end.converged and abs(gain) < c.TIED_PHASES
        if end.converged and end.log_z_a_cell > bar:
            best, bar = end, end.log_z_a_cell + c.TIED_PHASES
    return best


def _higher(old: Outcome, new: Outcome, gain: float = 0.0) -> Outcome:
    """The new outcome, if a like method converged to a higher ln Z.

    Regions can overrate an unstable phase. So where BP has a large `gain` from
    the new phase, that wins unless it loses more on the regions.
    """
    if not new.converged or not old.converged:
        return new if new.converged else old
    is_like = new.attempt.name.removeprefix(SITES) in (
        old.attempt.name.removeprefix(SITES),
        "planar",
    )
    change = new.log_z_a_cell - old.log_z_a_cell
    gains = is_like and change > c.TIED_PHASES
    is_clear = (
        gain > c.CLEAR_GAIN and abs(change) > c.TIED_PHASES and -gain < change
    )
    return new if new.attempt.name == "planar" or gains or is_clear else old


def _stable(
    cache: NetworkCache,
    grouping: Grouping,
    points: list[Outcome],
    first: Outcome,
) -> Listing:
    """Without the first, if it is a saddle that keeps a symmetry."""
    if points[0] is not first:
        return points
    ours, theirs = first.messages, points[1].messages
    assert ours is not None and theirs is not None
    values = cache.states(grouping).blended(
        ours.values, theirs.values, c.NUDGE
    )
    end = yield from settled(
        cache, grouping, replace(ours, values=values), points
    )
    return points if is_same(cache, end, first) else points[1:]


def _combinations(
    cache: NetworkCache, grouping: Grouping, points: list[Outcome]
) -> Listing:
    """The phases that count, or none if they are too many.

    Each connected part of the network takes its phases on its own.
    """
    states, base = cache.states(grouping), points[0]
    part = states.layout.parts[states.shared]
    parts = np.unique(
        [k for o in points for k in np.unique(part[differing(cache, o, base)])]
    )
    if len(parts) <= 1:
        return _counting(cache, points)
    if len(parts) > math.log2(c.MOST_PHASES):
        return []

    def joined(
        chosen: dict[int, Outcome],
    ) -> Generator[Attempt, Outcome, Outcome]:
        assert (start := base.messages) is not None
        for k, outcome in chosen.items():
            assert outcome.messages is not None
            start = replace(
                start,
                values=states.spliced(
                    start.values, outcome.messages.values, k
                ),
            )
        return settled(cache, grouping, start, [])

    choices = []
    for k in parts.tolist():
        options = [base]
        for point in points[1:]:
            end = yield from joined({k: point})
            if end.converged and not any(
                is_same(cache, end, o) for o in options
            ):
                options.append(end)
        choices.append(_counting(cache, options))
    phases: list[Outcome] = []
    for chosen in (
        itertools.product(*choices)
        if math.prod(map(len, choices)) <= c.MOST_PHASES
        else ()
    ):
        phases.append((yield from joined(dict(zip(parts.tolist(), chosen)))))
    return phases


def _counting(cache: NetworkCache, points: list[Outcome]) -> list[Outcome]:
    """The fixed points that can add to Z, from the heaviest."""
    kept: list[Outcome] = []
    # rounded, so that the first of those that tie stays the first
    for point in sorted(points, key=lambda o: -round(o.log_z.real, 4)):
        if _counts(cache, point, kept):
            kept.append(point)
    return kept


def _counts(
    cache: NetworkCache, point: Outcome, heavier: list[Outcome]
) -> bool:
    """Whether it is heavy enough, and hardly overlaps any that is heavier.

    Corrections to BP differ between phases, in proportion to the size. A state
    with domain walls shares its phases' corrections, and so gets no such
    margin.
    """
    if not heavier:
        return True
    if any(cache.distance(point, other) < c.DISJOINT for other in heavier):
        return False
    unlike = np.all(
        [differing(cache, point, other) for other in heavier], axis=0
    )
    margin = (
        c.PHASE_MARGIN * unlike.sum() if unlike.mean() > c.PURE_SHARE else 0
    )
    return point.log_z.real > heavier[0].log_z.real - c.LIGHT_PHASE - margin


def _is_crossed(outcome: Outcome) -> bool:
    return getattr(outcome.attempt.start, "crossed", False)


def _merges(a: Outcome, b: Outcome) -> bool:
    """Whether larger regions have taken two phases of BP to one state."""
    if (
        a.beliefs is None
        or b.beliefs is None
        or a.attempt.plan is not b.attempt.plan
    ):
        return False
    return (
        -np.log(fidelities(a.beliefs, b.beliefs).clip(1e-300)).sum()
        < c.DISJOINT
    )


def _all_sectors(
    cache: NetworkCache, grouping: Grouping, outcome: Outcome, found: int
) -> Outcome:
    """Degenerate, if the zeros show more terms of a sum than were found."""
    missing = outcome.converged and found < cache.sectors(grouping)
    return replace(outcome, status=Status.DEGENERATE) if missing else outcome
