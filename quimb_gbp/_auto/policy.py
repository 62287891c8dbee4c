"""What to try next. `_course` reads as the manual's page on ``"auto"`` does.

A *course* is a generator that yields attempts, is sent their outcomes, and
returns the outcome to report. It only reads, so it can be replayed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.budget import MOST_OPERATIONS, OPERATION, Budget
from .._base.errors import TooLargeError
from .._contract.tree import Tree
from .._messages.attempt import (
    Attempt,
    Grouping,
    Outcome,
    Stage,
    Start,
    Status,
)
from .._messages.kernels.base import Messages
from .._network.source import Source
from .._regions.cliques import Cliques
from .._regions.graph import Regions
from .cache import NetworkCache
from .corrections import prefers_clusters
from .settings import SITES, Request, Settings, display_name
from .stages import Policy, through_stages
from .starts import prepared

#: ``"auto"`` is exact up to this many operations.
EXACT_OPERATIONS = 1e10
#: A chain's eigenvectors take about this many passes over a cell.
CHAIN_PASSES = 50
#: It looks for site variables in networks of these many tensors.
CP_FROM, CP_UP_TO = 50, 100_000
#: It joins the tensors of a site while a layer has at most this many entries.
LARGEST_SITE = 2**22
#: The sweeps that regions get while smaller ones remain to be tried.
SHARE = 3000
#: BP does not overrule larger regions that came this close to converging,
#: if the two differ by more than this in ln Z.
CLOSE, CONTRADICTION = 0.02, 1.0
# Planning and taking one step of a tree cost as much as this many operations.
_STEP = 1e5
# Undoing one tensor's sum over its spin, and planning on that, takes this.
_CP_BYTES = 8000


def next_attempt(
    cache: NetworkCache, settings: Settings, outcomes: Sequence[Outcome]
) -> Attempt | Outcome:
    """The attempt that follows `outcomes`, or else the outcome to report."""
    course = _course(cache, settings)
    try:
        attempt = next(course)
        for outcome in outcomes:
            attempt = course.send(outcome)
    except StopIteration as end:
        return end.value
    return attempt


def planned(
    cache: NetworkCache, request: Request
) -> tuple[str, Regions | Cliques]:
    """The name and the regions of a request, from the shape alone."""
    if request.exact:
        return "exact", cache.cliques(_demanded(cache))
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
    grouping = sites_or_tensors(cache, settings)
    return Attempt(
        display_name(grouping, "bp"),
        grouping,
        cache.bethe(grouping),
        Stage(0, 1, 0.2, False, math.inf),
        start=Start.SYMMETRIC,
        share=12,
        preliminary=True,
    )


def _course(cache: NetworkCache, settings: Settings) -> Policy:
    request = settings.request
    if request.exact:
        given = isinstance(request.regions, Tree)
        tree = request.regions if given else _demanded(cache)
        return (yield Attempt("exact", Grouping.TENSORS, tree))
    if exact := _exact(cache, settings):
        return (yield exact)
    grouping = _grouping(cache, settings)
    if not request.automatic:
        region_graph = cache.named(grouping, request.regions)
        first = Attempt(request.name, grouping, region_graph)
        return (yield from _solved(cache, settings, first, {}))
    best = yield from _stepping_down(cache, settings, grouping)
    if best.converged and cache.sectors(grouping) > 1:
        return replace(best, status=Status.DEGENERATE)
    if best.status is not Status.ITERATION_LIMIT:
        return best
    # nothing did better, so it may have the sweeps that are left
    last = yield replace(best.attempt, resume=best.state, share=math.inf)
    return replace(last, status=Status.COLLAPSED) if last.suspect else last


def _stepping_down(
    cache: NetworkCache, settings: Settings, grouping: Grouping
) -> Policy:
    """Ever smaller regions, until some converge."""
    known: dict[bool, Outcome] = {}
    nonnegative = cache.network(grouping).nonnegative
    nonnegative &= settings.gauge != "uniform"
    plain = prefers_clusters(cache, settings, grouping)
    plain |= settings.plain or cache.sectors(grouping) > 1
    failed: list[Outcome] = []
    for rank in itertools.count():
        name, region_graph = "bp", cache.bethe(grouping)
        if not plain:
            name, region_graph = cache.automatic(grouping, nonnegative, rank)
        steps_down = settings.method == "auto" and not region_graph.bethe
        first = Attempt(
            display_name(grouping, name),
            grouping,
            region_graph,
            share=SHARE if steps_down else math.inf,
            stops_if_frozen=steps_down,
        )
        outcome = yield from _solved(cache, settings, first, known)
        fits = outcome.status is not Status.TOO_LARGE
        if (
            region_graph.bethe
            or outcome.converged
            or (fits and not steps_down)
        ):
            break
        failed += [outcome] * fits
    return _best(outcome, failed, nonnegative)


def _solved(
    cache: NetworkCache,
    settings: Settings,
    first: Attempt,
    known: dict[bool, Outcome],
) -> Policy:
    """All that is tried on one set of regions."""
    ready = yield from prepared(cache, settings, first, known)
    if isinstance(ready, Outcome):
        return ready
    outcome = yield from through_stages(*ready)
    frozen = outcome.suspect or outcome.status is Status.COLLAPSED
    if frozen and ready[0].start is settings.init:
        # beliefs that the user's messages hold near zero cannot recover
        cold = replace(settings, init="auto")
        return (yield from _solved(cache, cold, first, known))
    return outcome


def _best(last: Outcome, failed: list[Outcome], nonnegative: bool) -> Outcome:
    """The outcome on the smallest regions, unless an earlier one is better."""
    if not last.converged:
        fitting = [last] * (last.status is not Status.TOO_LARGE)
        close = [o for o in failed if o.residual < CLOSE and not o.suspect]
        return next(iter(close + fitting + failed), last)
    assert isinstance(last.attempt.plan, Regions)
    for other in failed if nonnegative and last.attempt.plan.bethe else ():
        gap = abs(other.log_z.real - last.log_z.real)
        if (
            other.residual < CLOSE
            and not other.suspect
            and gap > CONTRADICTION
        ):
            return other
    return last


def _exact(cache: NetworkCache, settings: Settings) -> Attempt | None:
    """The exact attempt, if it is cheap, or what BP would do."""
    request, source = settings.request, cache.source
    grouping = sites_or_tensors(cache, settings)
    if source.dim > 1 or not settings.tries_exact:
        return None
    if cache.layout(grouping).is_forest:
        limit = MOST_OPERATIONS
        if not request.automatic:
            # these would be refused on a network with loops too
            cache.named(_grouping(cache, settings), request.regions)
    elif request.automatic and not request.groupings:
        limit = max(EXACT_OPERATIONS, _approximate_cost(cache, grouping))
        limit = min(limit, cache.budget.seconds / OPERATION)
        limit /= CHAIN_PASSES if source.dim else 1
    else:
        return None
    if _STEP * len(source.tids) > limit or not (tree := cache.tree(limit)):
        return None
    fits = tree.peak <= cache.room / (1 + 9 * source.dim)
    in_time = tree.seconds < cache.budget.seconds / 2 or not request.automatic
    if not (fits and in_time):
        return None
    if request.automatic:
        return Attempt("exact", Grouping.TENSORS, tree)
    return Attempt(request.name, _grouping(cache, settings), tree)


def _demanded(cache: NetworkCache) -> Tree:
    source = cache.source
    if source.dim > 1:
        raise ValueError(
            "regions='exact' needs a finite network or an infinite chain, and "
            f"this cell repeats in {source.dim} directions. Use 'auto', or a "
            "finite piece from cell.tile(shape)."
        )
    entries = cache.room
    tree = cache.tree(min(MOST_OPERATIONS, 1e6 * entries + EXACT_OPERATIONS))
    if tree is not None and tree.peak <= entries:
        return tree
    operations, peak = (
        (tree.operations, tree.peak) if tree else cache.rough_cost()
    )
    raise TooLargeError(
        f"Exact contraction would need about {operations:.1e} operations and "
        f"{peak / entries * cache.budget.memory / 1e9:.3g} GB of memory, over "
        f"the limit of {cache.budget.memory / 1e9:.3g} GB. Use regions='auto', "
        "which approximates, or raise max_memory (in bytes)."
    )


def _approximate_cost(cache: NetworkCache, grouping: Grouping) -> float:
    """The operations in some fifty sweeps of BP."""
    layout = cache.layout(grouping)
    scopes, work = layout.scopes, cache.layer_entries(grouping)
    work *= scopes.lengths
    if layout.layered:
        work *= scopes.reduce(
            np.add, layout.axes[scopes.data % layout.count, 0]
        )
    return min(50 * float(work.sum()), MOST_OPERATIONS)


def sites_or_tensors(cache: NetworkCache, settings: Settings) -> Grouping:
    """Whether the tensors of a site are one factor."""
    request = settings.request
    if request.groupings:
        found = _named_grouping(cache, request)
        return Grouping.TENSORS if found is Grouping.CP else found
    if not cache.offers(Grouping.SITES):
        return Grouping.TENSORS
    entries = cache.layer_entries(Grouping.SITES)
    fits = 8 * entries.sum() <= cache.room
    if cache.layout(Grouping.SITES).is_forest and fits:
        return Grouping.SITES
    # on hyper-indices of weights the tags name the variables, not the factors
    weights = (
        cache.layout(Grouping.TENSORS).degrees.max() > 2
        and cache.network(Grouping.TENSORS).nonnegative
    )
    joins = fits and entries.max() <= LARGEST_SITE and not weights
    return Grouping.SITES if joins else Grouping.TENSORS


def _grouping(cache: NetworkCache, settings: Settings) -> Grouping:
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
        and CP_FROM <= len(cache.source.tids) <= CP_UP_TO
        and _CP_BYTES * len(cache.source.tids) < cache.budget.memory
        and not on_bonds
    )
    return Grouping.CP if suits and cache.offers(Grouping.CP) else plain


def _named_grouping(cache: NetworkCache, request: Request) -> Grouping:
    wanted = request.groupings
    if found := next(filter(cache.offers, wanted), None):
        return found
    if Grouping.SITES in wanted and cache.layout(Grouping.TENSORS).layered:
        # each ket tensor is with its bra already
        return Grouping.TENSORS
    raise ValueError(
        f"regions={request.name!r} needs several tensors on a site, or else a "
        "finite network of non-negative tensors that are each a sum over one "
        "site variable, which gives no gradient. Use "
        f"{request.name.removeprefix(SITES)!r}."
    )
