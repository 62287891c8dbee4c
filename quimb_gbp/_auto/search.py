"""The search for BP's distinct fixed points."""

from __future__ import annotations

import itertools
from collections.abc import Generator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._messages.attempt import Attempt, Grouping, Growth, Outcome
from .._messages.kernels.base import Messages
from . import constants as c
from .cache import NetworkCache
from .starts import bp_attempt


class Found(NamedTuple):
    """Distinct fixed points of BP, and how the search went."""

    points: list[Outcome]
    #: whether more starts kept giving more of them
    is_endless: bool
    #: whether any start failed to settle
    is_restless: bool


Searching = Generator[Attempt, Outcome, Found]


def search(
    cache: NetworkCache,
    grouping: Grouping,
    known: list[Outcome],
    seed: int | None,
) -> Searching:
    """Grow starts unlike all that is `known`, until none is new."""
    points, misses, restless = list(known), 0, False
    if known and (yield from _is_plainly_unique(cache, grouping, known[0])):
        return Found(points, False, False)
    for number in range(c.MOST_STARTS):
        avoided = tuple(o.messages for o in points if o.messages)
        # a start that is pushed away from all known phases may settle in none
        start = Growth(seed or 0, number, () if misses else avoided)
        outcome = yield from settled(cache, grouping, start, points)
        restless |= not outcome.converged
        if outcome.converged and not any(
            is_same(cache, outcome, o) for o in points
        ):
            points, misses = [*points, outcome], 0
            continue
        misses += 1
        is_plain = len(points) <= 1 and outcome.converged
        is_short = len(points) < cache.sectors(grouping)
        if misses >= (1 if is_plain else c.MISSES) and not is_short:
            return Found(points, False, restless)
    return Found(points, misses == 0, restless)


def _is_plainly_unique(
    cache: NetworkCache, grouping: Grouping, point: Outcome
) -> Generator[Attempt, Outcome, bool]:
    """Whether a large non-negative network returns to a point from afar.

    This takes a fraction of the time of balancing its bonds.
    """
    network, messages = cache.network(grouping), point.messages
    is_large = len(network.layout.scopes) > c.ALWAYS_GROWN
    if (
        not (messages and is_large and network.nonnegative)
        or cache.sectors(grouping) > 1
    ):
        return False
    for values in cache.states(grouping).opposed(messages.values):
        end = yield from settled(
            cache, grouping, replace(messages, values=values), [point]
        )
        if not (end.converged and is_same(cache, end, point)):
            return False
    return True


def settled(
    cache: NetworkCache,
    grouping: Grouping,
    start: Growth | Messages,
    known: list[Outcome],
) -> Generator[Attempt, Outcome, Outcome]:
    """BP from a start: roughly, and then closely if it is like nothing
    `known`.
    """
    attempt = replace(bp_attempt(cache, grouping, start), stage=c.SEARCHING)
    outcome = yield replace(
        attempt, share=c.SEARCH_SWEEPS[0], tol=c.SEARCH_TOLS[0]
    )
    if outcome.converged and any(is_same(cache, outcome, o) for o in known):
        return outcome
    if not outcome.last[1] < c.USABLE_RESIDUAL:
        return outcome
    limits: Any = {"share": c.SEARCH_SWEEPS[1], "tol": c.SEARCH_TOLS[1]}
    return (
        yield replace(
            attempt, stage=c.SETTLING, resume=outcome.last[0], **limits
        )
    )


def is_same(cache: NetworkCache, a: Outcome, b: Outcome) -> bool:
    """Whether two states of BP are one fixed point."""
    return not differing(cache, a, b).any()


def differing(cache: NetworkCache, a: Outcome, b: Outcome) -> np.ndarray:
    """The shared variables on which two states of BP differ."""
    return ~(abs(1 - cache.overlaps(a, b)) < c.SAME_STATE)


def cross_terms(
    cache: NetworkCache, grouping: Grouping, phases: list[Outcome]
) -> Generator[Attempt, Outcome, list[Outcome]]:
    """The fixed points of a norm whose ket and bra are in unlike phases."""
    states, found = cache.states(grouping), list(phases)
    for a, b in itertools.permutations(phases, 2):
        assert a.messages and b.messages
        values = states.crossed(a.messages.values, b.messages.values)
        start = states.messages(values, a.messages.fingerprint, crossed=True)
        outcome = yield from settled(cache, grouping, start, found)
        if outcome.converged and not any(
            is_same(cache, outcome, o) for o in found
        ):
            found.append(outcome)
    return found[len(phases) :]
