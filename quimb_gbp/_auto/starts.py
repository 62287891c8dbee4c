"""One set of regions: its basis, its start, and the BP that they may need."""

from __future__ import annotations

from dataclasses import replace

from .._base import backend as bk
from .._messages.attempt import (
    Attempt,
    Grouping,
    Growth,
    Outcome,
    Start,
    Status,
)
from .._messages.kernels.base import Messages
from .._regions.graph import Regions
from . import constants as c
from .cache import NetworkCache
from .settings import Settings, display_name
from .stages import Policy, choose_stages, through_stages


def gauge_name(settings: Settings, nonnegative: bool) -> str:
    if settings.gauge != "auto":
        return settings.gauge
    return "keep" if nonnegative else "uniform"


def solved(
    cache: NetworkCache, settings: Settings, first: Attempt, bps: list[Outcome]
) -> Policy:
    """All that is tried on the regions of `first`.

    Plain BP runs at most once for all regions, and is kept in `bps`.
    """
    graph, network = first.plan, cache.network(first.grouping)
    assert isinstance(graph, Regions)
    layout = network.layout
    # plain BP and exact contraction are the same in every basis
    trivial = graph.bethe or not graph.essential.any()
    uniform = gauge_name(settings, network.nonnegative) == "uniform"
    gauged = uniform and not trivial
    joined = layout.layered and not (trivial or gauged)
    joined &= bool(layout.entries(layout.scopes).max() <= c.SMALL_JOINED)
    nonnegative = network.nonnegative and not gauged
    nonnegative |= joined and cache.joins_to_nonnegative(first.grouping)

    warm = _warm(cache, settings, first)
    basis = ((warm and warm.basis) or 0) if gauged else None
    start: Start | Messages = _cold_start(cache, settings, first)
    if warm and (warm.fingerprint, warm.basis) == (graph.fingerprint, basis):
        start = warm
    tight, bp = uniform or not network.nonnegative, None
    if gauged or start is Start.FROM_BP:
        if not bps:
            bps.append((yield from _plain_bp(cache, settings, first, tight)))
        if (bp := bps[0]).status is Status.TOO_LARGE:
            return bp
    elif graph.bethe and tight and bps and bps[0].converged:
        start = bps[0].messages or start

    stages = choose_stages(settings, graph, nonnegative, gauged)
    papers_bp = settings.method == "damped" and graph.bethe
    update = settings.update
    attempt = replace(
        first,
        basis=basis,
        bp=bp,
        start=start,
        joined=joined,
        redundant=any(not stage.convex for stage in stages),
        parallel=update == "parallel" or (update == "auto" and papers_bp),
    )
    outcome = yield from through_stages(attempt, stages, nonnegative)
    frozen = outcome.suspect or outcome.status is Status.COLLAPSED
    if frozen and start is settings.init:
        # beliefs that the user's messages hold near zero cannot recover
        cold = replace(settings, init="auto")
        return (yield from solved(cache, cold, first, bps))
    return outcome


def _warm(
    cache: NetworkCache, settings: Settings, first: Attempt
) -> Messages | None:
    """The user's messages, if they fit these regions or plain BP."""
    warm = settings.init
    if not isinstance(warm, Messages):
        return None
    assert isinstance(first.plan, Regions)
    bethe = cache.bethe(first.grouping)
    if warm.fingerprint in (first.plan.fingerprint, bethe.fingerprint):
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


def _cold_start(
    cache: NetworkCache, settings: Settings, first: Attempt
) -> Start:
    """Where the regions of `first` start, if no messages are given."""
    assert isinstance(first.plan, Regions)
    if settings.init in ("random", "uniform"):
        return Start.RANDOM if settings.init == "random" else Start.UNIFORM
    if first.plan.bethe:
        return Start.WEIGHTS if cache.source.weights else Start.PUSHED
    return Start.FROM_BP if first.plan.essential.any() else Start.UNIFORM


def bp_attempt(
    cache: NetworkCache, grouping: Grouping, start: Start | Messages | Growth
) -> Attempt:
    """Plain BP whose sweeps are not counted, as yet without a stage."""
    name, bethe = display_name(grouping, "bp"), cache.bethe(grouping)
    return Attempt(name, grouping, bethe, start=start, preliminary=True)


def _plain_bp(
    cache: NetworkCache, settings: Settings, first: Attempt, tight: bool
) -> Policy:
    """BP as a start, or converged `tight`ly for a gauge or for signs."""
    grouping = first.grouping
    network, bethe = cache.network(grouping), cache.bethe(grouping)
    warm = _warm(cache, settings, first)
    start: Start | Messages
    if warm := (warm if warm is None or warm.bethe else warm.anchor):
        start = warm
    elif cache.source.weights and settings.init != "uniform":
        start = Start.WEIGHTS
    else:
        # a push would pick one term of a sum of networks, and lose the others
        even = cache.sectors(grouping) > 1 or settings.init == "uniform"
        start = Start.SYMMETRIC if even else Start.PUSHED
    attempt = bp_attempt(cache, grouping, start)
    if not tight:
        attempt = replace(attempt, share=c.START_SWEEPS, tol=c.ROUGH_TOL)
        return (yield replace(attempt, stage=c.START))
    tol = c.ROUGH_TOL if bk.is_single(network.like) else c.GAUGE_TOL
    attempt, outcomes = replace(attempt, share=c.GAUGE_SWEEPS, tol=tol), []
    for stage in choose_stages(Settings(), bethe, network.nonnegative, False):
        outcomes.append(outcome := (yield replace(attempt, stage=stage)))
        if outcome.status is not Status.DIVERGED:
            break
        x, residual = outcome.last
        x = x if residual < c.NEAR else attempt.resume
        share = attempt.share - outcome.sweeps
        attempt = replace(attempt, resume=x, share=share)
    return min(outcomes, key=lambda outcome: outcome.residual)
