"""What to try next. `_policy` reads as the manual's page on ``"auto"`` does.

A `Policy` is a generator that yields attempts, is sent their outcomes, and
returns the outcome to report. It only reads, so it can be replayed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.budget import MOST_OPERATIONS, OPERATION, Budget
from .._base.errors import TooLargeError
from .._contract.tree import Tree
from .._messages.attempt import Attempt, Grouping, Outcome, Start, Status
from .._messages.kernels.base import Messages
from .._network.source import Source
from .._regions.cliques import Cliques
from .._regions.graph import Regions
from . import constants as c
from .cache import NetworkCache
from .corrections import prefers_clusters
from .phases import best_phase, with_phases, within
from .planar import automatic_planar, planar_policy
from .settings import SITES, Request, Settings, display_name
from .stages import Policy
from .starts import bp_attempt, solved

NO_PLANAR_REGIONS = (
    "A planar environment has no region graph and draws no samples. Name "
    "regions such as 'r1', or use regions='auto'."
)
ROUNDING = (
    "Terms cancel in this contraction, and rounding may move ln Z by {:.0e}. "
    "Use a better conditioned gauge, or higher precision."
)


def next_attempt(
    cache: NetworkCache, settings: Settings, outcomes: Sequence[Outcome]
) -> Attempt | Outcome:
    """The attempt that follows `outcomes`, or else the outcome to report."""
    policy = _policy(cache, settings)
    try:
        attempt = next(policy)
        for outcome in outcomes:
            attempt = policy.send(outcome)
    except StopIteration as end:
        return end.value
    return attempt


def planned(
    cache: NetworkCache, request: Request
) -> tuple[str, Regions | Cliques]:
    """The name and the regions of a request, from the shape alone."""
    if request.exact:
        return "exact", cache.cliques(_demanded(cache))
    if request.planar:
        raise ValueError(NO_PLANAR_REGIONS)
    if not request.automatic:
        return request.name, cache.named(Grouping.TENSORS, request.regions)
    flat = not cache.layout(Grouping.TENSORS).layered
    return cache.automatic(Grouping.TENSORS, flat, 0)


def check_regions(shape: Source, settings: Settings) -> None:
    """Raise now for regions that cannot be planned, if no array is needed."""
    if settings.request.groupings == (Grouping.TENSORS,):
        cache = NetworkCache(shape, Budget(settings.max_memory))
        planned(cache, settings.request)


def listed(plan: Regions | Cliques) -> Regions:
    """The parents and children of any plan."""
    return plan.region_graph if isinstance(plan, Cliques) else plan


def stand_in(cache: NetworkCache, settings: Settings) -> Attempt:
    """A little BP, so that a call that runs out of time has some value."""
    bp = bp_attempt(cache, sites_or_tensors(cache, settings), Start.SYMMETRIC)
    return replace(bp, stage=c.STAND_IN, share=c.STAND_IN_SWEEPS)


def _policy(cache: NetworkCache, settings: Settings) -> Policy:
    request = settings.request
    if request.exact:
        given = isinstance(request.regions, Tree)
        tree = request.regions if given else _demanded(cache)
        return (yield Attempt("exact", Grouping.TENSORS, tree))
    sites = sites_or_tensors(cache, settings)
    if request.planar:
        return (yield from planar_policy(cache, settings, sites))
    if (exact := _exact(cache, settings)) is not None:
        return (yield from _unless_spoiled(cache, settings, exact, sites))
    warm = (
        settings.init
        if isinstance(settings.init, Messages)
        else Messages.none()
    )
    if (
        (cells := warm.cells)
        and request.automatic
        and len(cells.shape) == cache.source.dim
    ):
        policy = _from(settings, cache.tiled(cells), Grouping.TENSORS, warm)
        return (yield from within(policy, cells))
    if planar := (yield from automatic_planar(cache, settings, sites)):
        return planar
    grouping = _grouping(cache, settings)
    if not request.automatic:
        graph = cache.named(grouping, request.regions)
        first = Attempt(request.name, grouping, graph)
        return (yield from solved(cache, settings, first, []))
    best = yield from _stepping_down(cache, settings, grouping)
    if settings.searches:
        phases = best_phase if cache.source.dim else with_phases
        solve = partial(_from, settings)
        best = yield from phases(cache, grouping, best, settings.seed, solve)
    elif best.converged and cache.sectors(grouping) > 1:
        return replace(best, status=Status.DEGENERATE)
    if best.status is not Status.ITERATION_LIMIT or best.others:
        return best
    # nothing did better, so it may have the sweeps that are left
    last = yield replace(best.attempt, resume=best.state, share=math.inf)
    last = replace(last, doubts=best.doubts)
    return replace(last, status=Status.COLLAPSED) if last.suspect else last


def _from(
    settings: Settings,
    cache: NetworkCache,
    grouping: Grouping,
    start: Messages,
) -> Policy:
    """The choice of ``"auto"`` for one phase. A supercell may be planar."""
    if cache.source.dim and cache.is_supercell:
        free = replace(settings, init=start if start.planar else "auto")
        if planar := (yield from automatic_planar(cache, free, grouping)):
            return planar
    return (
        yield from _stepping_down(
            cache, replace(settings, init=start), grouping
        )
    )


def _unless_spoiled(
    cache: NetworkCache, settings: Settings, exact: Attempt, sites: Grouping
) -> Policy:
    """The exact outcome; or if signs cancel its digits, a planar one."""
    outcome = yield exact
    assert isinstance(exact.plan, Tree)
    checks = (
        settings.request.automatic
        and exact.plan.operations < c.CHECKED_OPERATIONS
    )
    if not (
        checks and outcome.converged and outcome.state.doubt() > c.SPOILED
    ):
        return outcome
    planar = yield from automatic_planar(cache, settings, sites)
    return planar or replace(
        outcome, doubts=(ROUNDING.format(outcome.state.doubt()),)
    )


def _stepping_down(
    cache: NetworkCache, settings: Settings, grouping: Grouping
) -> Policy:
    """Ever smaller regions, until some converge."""
    bps: list[Outcome] = []
    nonnegative = cache.network(grouping).nonnegative
    nonnegative &= settings.gauge != "uniform"
    plain = prefers_clusters(cache, settings, grouping)
    plain |= settings.plain or cache.sectors(grouping) > 1
    failed: list[Outcome] = []
    wide = nonnegative and not settings.small
    for rank in itertools.count():
        name, graph = "bp", cache.bethe(grouping)
        if not plain:
            name, graph = cache.automatic(grouping, wide, rank)
        steps_down = settings.method == "auto" and not graph.bethe
        first = Attempt(display_name(grouping, name), grouping, graph)
        if steps_down:
            first = replace(first, share=c.SHARE, stops_if_frozen=True)
        outcome = yield from solved(cache, settings, first, bps)
        if outcome.converged or graph.bethe:
            break
        if outcome.status is not Status.TOO_LARGE:
            if not steps_down:
                break
            # regions that overcount are only right once they converge
            if not (nonnegative and graph.overcounts):
                failed.append(outcome)
    return _best(outcome, failed, nonnegative and graph.bethe)


def _best(last: Outcome, failed: list[Outcome], doubts: bool) -> Outcome:
    """The outcome on the smallest regions, unless an earlier one is better.

    On a cold glass BP converges far from the truth. So if one `doubts` the
    last, larger regions that came close and contradict it overrule it.
    """
    close = (o for o in failed if o.residual < c.CLOSE and not o.suspect)
    if not last.converged:
        too_large = last.status is Status.TOO_LARGE
        return next(close, failed[0] if failed and too_large else last)
    for other in close:
        if doubts and abs((other.log_z - last.log_z).real) > c.CONTRADICTION:
            return other
    return last


def _exact(cache: NetworkCache, settings: Settings) -> Attempt | None:
    """The exact attempt, if it is cheap or the network has no loops."""
    request, source = settings.request, cache.source
    grouping = sites_or_tensors(cache, settings)
    if source.dim > 1 or "exact" in settings.ruled_out:
        return None
    if cache.layout(grouping).is_forest:
        limit = MOST_OPERATIONS
        if not request.automatic:
            # these would be refused on a network with loops too
            cache.named(_grouping(cache, settings), request.regions)
    elif request.automatic and not request.groupings:
        limit = max(c.EXACT_OPERATIONS, _approximate_cost(cache, grouping))
        limit = min(limit, cache.budget.seconds / OPERATION)
        limit /= c.CHAIN_PASSES if source.dim else 1
    else:
        return None
    overhead = c.PRODUCT_OPERATIONS * len(source.tids)
    if overhead > limit or not (tree := cache.tree(limit)):
        return None
    fits = tree.peak <= cache.room / (c.CHAIN_COPIES if source.dim else 1)
    in_time = tree.seconds < c.EXACT_SHARE * cache.budget.seconds
    if not fits or (request.automatic and not in_time):
        return None
    if request.automatic:
        return Attempt("exact", Grouping.TENSORS, tree)
    return Attempt(request.name, _grouping(cache, settings), tree)


def _demanded(cache: NetworkCache) -> Tree:
    """The tree for ``regions="exact"``, or an error that says why not."""
    source = cache.source
    if source.dim > 1:
        raise ValueError(
            "regions='exact' needs a finite network or an infinite chain, and "
            f"this cell repeats in {source.dim} directions. Use 'auto', or a "
            "finite piece from cell.tile(shape)."
        )
    entries = cache.room
    limit = c.OPERATIONS_AN_ENTRY * entries + c.EXACT_OPERATIONS
    tree = cache.tree(min(MOST_OPERATIONS, limit))
    if tree is not None and tree.peak <= entries:
        return tree
    operations, peak = (
        (tree.operations, tree.peak) if tree else cache.rough_cost()
    )
    gb = cache.budget.memory / 1e9
    raise TooLargeError(
        f"Exact contraction would need about {operations:.1e} operations and "
        f"{peak / entries * gb:.3g} GB of memory, over the limit of {gb:.3g} "
        "GB. Use regions='auto', which approximates, or raise max_memory (in "
        "bytes)."
    )


def _approximate_cost(cache: NetworkCache, grouping: Grouping) -> float:
    """The operations in a typical run of BP."""
    layout = cache.layout(grouping)
    scopes, work = layout.scopes, cache.layer_entries(grouping)
    work *= scopes.lengths
    if layout.layered:
        kets = layout.axes[scopes.data % layout.count, 0]
        work *= scopes.reduce(np.add, kets)
    return min(c.BP_SWEEPS * float(work.sum()), MOST_OPERATIONS)


def sites_or_tensors(cache: NetworkCache, settings: Settings) -> Grouping:
    """Whether the tensors of a site are one factor."""
    request = settings.request
    if request.groupings:
        grouping = _named_grouping(cache, request)
        return Grouping.TENSORS if grouping is Grouping.CP else grouping
    if not cache.offers(Grouping.SITES):
        return Grouping.TENSORS
    entries = cache.layer_entries(Grouping.SITES)
    fits = c.SITE_COPIES * entries.sum() <= cache.room
    if cache.layout(Grouping.SITES).is_forest and fits:
        return Grouping.SITES
    # on hyper-indices of weights the tags name the variables, not the factors
    weights = (
        cache.layout(Grouping.TENSORS).degrees.max() > 2
        and cache.network(Grouping.TENSORS).nonnegative
    )
    joins = fits and entries.max() <= c.LARGEST_SITE and not weights
    return Grouping.SITES if joins else Grouping.TENSORS


def _grouping(cache: NetworkCache, settings: Settings) -> Grouping:
    """The factors to run on: a CP decomposition, where there is one."""
    request, init = settings.request, settings.init
    if request.groupings:
        return _named_grouping(cache, request)
    plain = sites_or_tensors(cache, settings)
    # messages of plain BP on the user's bonds are of no use on the spins
    on_bonds = isinstance(init, Messages) and (
        init.fingerprint == cache.bethe(Grouping.TENSORS).fingerprint
    )
    suits = (
        settings.gauge == "auto"
        and c.CP_FROM <= len(cache.source.tids) <= c.CP_UP_TO
        and c.CP_BYTES * len(cache.source.tids) < cache.budget.memory
        and not (on_bonds or settings.small)
    )
    return Grouping.CP if suits and cache.offers(Grouping.CP) else plain


def _named_grouping(cache: NetworkCache, request: Request) -> Grouping:
    wanted = request.groupings
    if grouping := next(filter(cache.offers, wanted), None):
        return grouping
    if Grouping.SITES in wanted and cache.layout(Grouping.TENSORS).layered:
        # each ket tensor is with its bra already
        return Grouping.TENSORS
    raise ValueError(
        f"regions={request.name!r} needs several tensors on a site, or else a "
        "finite network of non-negative tensors that are each a sum over one "
        "site variable, which gives no gradient. Use "
        f"{request.name.removeprefix(SITES)!r}."
    )
