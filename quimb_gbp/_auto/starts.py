"""The basis and the start of an attempt, and the BP that they may need."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace

from .._base import backend as bk
from .._messages.attempt import Attempt, Outcome, Stage, Start, Status
from .._messages.kernels.base import Messages
from .._regions.graph import Regions
from .cache import NetworkCache
from .settings import Settings, display_name
from .stages import Policy, choose_stages

# A norm's ket and bra are joined, which is faster, up to this many entries.
_SMALL_SITE = 4096


def gauge_name(settings: Settings, nonnegative: bool) -> str:
    if settings.gauge != "auto":
        return settings.gauge
    return "keep" if nonnegative else "uniform"


def prepared(
    cache: NetworkCache,
    settings: Settings,
    first: Attempt,
    known: dict[bool, Outcome],
) -> Generator[Attempt, Outcome, Outcome | tuple[Attempt, list[Stage], bool]]:
    """The first attempt on some regions, its stages, and if it is positive.

    `known` holds the runs of plain BP so far, by whether they were tight.
    """
    region_graph, network = first.plan, cache.network(first.grouping)
    assert isinstance(region_graph, Regions)
    layout = network.layout
    # plain BP and exact contraction are the same in every basis
    trivial = region_graph.bethe or not region_graph.essential.any()
    gauged = gauge_name(settings, network.nonnegative) == "uniform"
    gauged &= not trivial
    joined = layout.layered and not (trivial or gauged)
    joined &= bool(layout.entries(layout.scopes).max() <= _SMALL_SITE)
    nonnegative = network.nonnegative and not gauged
    nonnegative |= joined and cache.joins_to_nonnegative(first.grouping)

    warm = _warm(cache, settings, first)
    basis = ((warm and warm.basis) or 0) if gauged else None
    start = _start(settings, region_graph, warm, basis)
    if start is Start.PUSHED:
        start = _cold_start(cache, settings, first)
    tight, bp = gauged or not network.nonnegative, None
    if gauged or (start is Start.FROM_BP and region_graph.essential.any()):
        if tight not in known:
            known[tight] = yield from _plain_bp(cache, settings, first, tight)
        if (bp := known[tight]).status is Status.TOO_LARGE:
            return bp
    elif start is Start.FROM_BP:
        start = Start.UNIFORM
    elif region_graph.bethe and True in known and known[True].converged:
        start = known[True].messages or start

    stages = choose_stages(settings, region_graph, nonnegative, gauged)
    papers_bp = settings.method == "damped" and region_graph.bethe
    first = replace(
        first,
        basis=basis,
        bp=bp,
        start=start,
        joined=joined,
        redundant=any(not stage.convex for stage in stages),
        parallel={"parallel": True, "auto": papers_bp}.get(
            settings.update, False
        ),
    )
    return first, stages, nonnegative


def _warm(
    cache: NetworkCache, settings: Settings, first: Attempt
) -> Messages | None:
    """The user's messages, if they fit these regions or plain BP."""
    warm = settings.init
    if not isinstance(warm, Messages):
        return None
    assert isinstance(first.plan, Regions)
    own = first.plan.fingerprint, cache.bethe(first.grouping).fingerprint
    if warm.fingerprint in own:
        return warm
    # the user cannot know what "auto" chose then, or will choose now
    chosen = settings.request.automatic or warm.automatic
    if chosen and warm.factors == cache.source.factor.max() + 1:
        return None
    raise ValueError(
        "The messages given as init belong to other regions, or to a "
        "network of another shape. Use those of a run with the same "
        "regions or with 'bp', and build both networks in one order."
    )


def _start(
    settings: Settings,
    region_graph: Regions,
    warm: Messages | None,
    basis: int | None,
) -> Start | Messages:
    if warm and (warm.fingerprint, warm.basis) == (
        region_graph.fingerprint,
        basis,
    ):
        return warm
    if settings.init == "random":
        return Start.RANDOM
    if settings.init == "uniform":
        return Start.UNIFORM
    return Start.PUSHED if region_graph.bethe else Start.FROM_BP


def _cold_start(
    cache: NetworkCache, settings: Settings, first: Attempt
) -> Start:
    """Where plain BP starts."""
    if cache.source.weights and settings.init != "uniform":
        return Start.WEIGHTS
    # a push would pick one term of a sum of networks, and lose the others
    asked = isinstance(first.plan, Regions) and first.plan.bethe
    is_sum = not asked and cache.sectors(first.grouping) > 1
    even = settings.init == "uniform" or is_sum
    return Start.SYMMETRIC if even else Start.PUSHED


def _plain_bp(
    cache: NetworkCache, settings: Settings, first: Attempt, tight: bool
) -> Policy:
    """BP with capped effort. Only a signed network needs it `tight`."""
    network = cache.network(first.grouping)
    bethe = cache.bethe(first.grouping)
    warm = _warm(cache, settings, first)
    warm = warm if warm is None or warm.bethe else warm.anchor
    attempt = Attempt(
        display_name(first.grouping, "bp"),
        first.grouping,
        bethe,
        start=warm or _cold_start(cache, settings, first),
        preliminary=True,
    )
    if not tight:
        stage = Stage(0, 2, 0.2, False, math.inf)
        return (yield replace(attempt, stage=stage, share=200, tol=1e-5))
    tol = 1e-5 if bk.is_single(network.like) else 1e-10
    attempt, outcomes = replace(attempt, share=1000, tol=tol), []
    for stage in choose_stages(Settings(), bethe, network.nonnegative, False):
        outcomes.append(outcome := (yield replace(attempt, stage=stage)))
        if outcome.status is not Status.DIVERGED:
            break
        x, residual = outcome.last
        attempt = replace(
            attempt,
            share=attempt.share - outcome.sweeps,
            resume=x if residual < 0.05 else attempt.resume,
        )
    return min(outcomes, key=lambda outcome: outcome.residual)
