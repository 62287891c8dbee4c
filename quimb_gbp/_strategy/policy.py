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

from .._errors import TooLargeError
from .._kernels import Messages
from .._regions import Cliques, Hierarchy, JunctionTree
from .._regions.junction import OPERATION
from .._solver import Attempt, Grouping, Outcome, Stage, Start, Status
from .._solver.exact import room
from .corrections import prefers_clusters
from .settings import SITES, Request, Settings, display_name
from .stages import Course, through_stages
from .starts import prepared
from .survey import Survey

#: ``"auto"`` is exact up to this many operations.
EXACT_OPERATIONS = 1e10
#: ``"exact"`` is refused beyond this many, whatever the memory.
MOST_OPERATIONS = 1e15
#: A chain's eigenvectors take about this many passes over a cell.
CHAIN_PASSES = 50
#: It looks for site variables in networks of these many tensors.
SPINS_FROM, SPINS_UP_TO = 50, 100_000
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
_SPIN_BYTES = 8000


def next_attempt(
    survey: Survey, settings: Settings, outcomes: Sequence[Outcome]
) -> Attempt | Outcome:
    """The attempt that follows `outcomes`, or else the outcome to report."""
    course = _course(survey, settings)
    try:
        attempt = next(course)
        for outcome in outcomes:
            attempt = course.send(outcome)
    except StopIteration as end:
        return end.value
    return attempt


def planned(
    survey: Survey, request: Request
) -> tuple[str, Hierarchy | Cliques]:
    """The name and the regions of a request, from the shape alone."""
    if request.exact:
        return "exact", survey.cliques(_demanded(survey))
    if not request.automatic:
        return request.name, survey.named(Grouping.TENSORS, request.regions)
    flat = not survey.layout(Grouping.TENSORS).layered
    return survey.automatic(Grouping.TENSORS, flat, 0)


def stand_in(survey: Survey, settings: Settings) -> Attempt:
    """A little BP, so that a call that runs out of time has some value."""
    grouping = sites_or_tensors(survey, settings)
    return Attempt(
        display_name(grouping, "bp"),
        grouping,
        survey.bethe(grouping),
        Stage(0, 1, 0.2, False, math.inf),
        start=Start.SYMMETRIC,
        share=12,
        preliminary=True,
    )


def _course(survey: Survey, settings: Settings) -> Course:
    request = settings.request
    if request.exact:
        given = isinstance(request.regions, JunctionTree)
        tree = request.regions if given else _demanded(survey)
        return (yield Attempt("exact", Grouping.TENSORS, tree))
    if exact := _exact(survey, settings):
        return (yield exact)
    grouping = _grouping(survey, settings)
    if not request.automatic:
        hierarchy = survey.named(grouping, request.regions)
        first = Attempt(request.name, grouping, hierarchy)
        return (yield from _solved(survey, settings, first, {}))
    best = yield from _stepping_down(survey, settings, grouping)
    if best.converged and survey.sectors(grouping) > 1:
        return replace(best, status=Status.DEGENERATE)
    if best.status is not Status.ITERATION_LIMIT:
        return best
    # nothing did better, so it may have the sweeps that are left
    last = yield replace(best.attempt, resume=best.state, share=math.inf)
    return replace(last, status=Status.COLLAPSED) if last.suspect else last


def _stepping_down(
    survey: Survey, settings: Settings, grouping: Grouping
) -> Course:
    """Ever smaller regions, until some converge."""
    known: dict[bool, Outcome] = {}
    nonnegative = survey.network(grouping).nonnegative
    nonnegative &= settings.gauge != "uniform"
    plain = prefers_clusters(survey, settings, grouping)
    plain |= settings.plain or survey.sectors(grouping) > 1
    failed: list[Outcome] = []
    for rank in itertools.count():
        name, hierarchy = "bp", survey.bethe(grouping)
        if not plain:
            name, hierarchy = survey.automatic(grouping, nonnegative, rank)
        steps_down = settings.method == "auto" and not hierarchy.bethe
        first = Attempt(
            display_name(grouping, name),
            grouping,
            hierarchy,
            share=SHARE if steps_down else math.inf,
            watchful=steps_down,
        )
        outcome = yield from _solved(survey, settings, first, known)
        fits = outcome.status is not Status.TOO_LARGE
        if hierarchy.bethe or outcome.converged or (fits and not steps_down):
            break
        failed += [outcome] * fits
    return _best(outcome, failed, nonnegative)


def _solved(
    survey: Survey,
    settings: Settings,
    first: Attempt,
    known: dict[bool, Outcome],
) -> Course:
    """All that is tried on one set of regions."""
    ready = yield from prepared(survey, settings, first, known)
    if isinstance(ready, Outcome):
        return ready
    outcome = yield from through_stages(*ready)
    frozen = outcome.suspect or outcome.status is Status.COLLAPSED
    if frozen and ready[0].start is settings.init:
        # beliefs that the user's messages hold near zero cannot recover
        cold = replace(settings, init="auto")
        return (yield from _solved(survey, cold, first, known))
    return outcome


def _best(last: Outcome, failed: list[Outcome], nonnegative: bool) -> Outcome:
    """The outcome on the smallest regions, unless an earlier one is better."""
    if not last.converged:
        fitting = [last] * (last.status is not Status.TOO_LARGE)
        close = [o for o in failed if o.residual < CLOSE and not o.suspect]
        return next(iter(close + fitting + failed), last)
    assert isinstance(last.attempt.plan, Hierarchy)
    for other in failed if nonnegative and last.attempt.plan.bethe else ():
        gap = abs(other.log_z.real - last.log_z.real)
        if (
            other.residual < CLOSE
            and not other.suspect
            and gap > CONTRADICTION
        ):
            return other
    return last


def _exact(survey: Survey, settings: Settings) -> Attempt | None:
    """The exact attempt, if it is cheap, or what BP would do."""
    request, source = settings.request, survey.source
    grouping = sites_or_tensors(survey, settings)
    if source.dim > 1 or not settings.tries_exact:
        return None
    if survey.layout(grouping).is_forest:
        limit = MOST_OPERATIONS
        if not request.automatic:
            # these would be refused on a network with loops too
            survey.named(_grouping(survey, settings), request.regions)
    elif request.automatic and not request.groupings:
        limit = max(EXACT_OPERATIONS, _approximate_cost(survey, grouping))
        limit = min(limit, survey.seconds / OPERATION)
        limit /= CHAIN_PASSES if source.dim else 1
    else:
        return None
    if _STEP * len(source.tids) > limit or not (tree := survey.tree(limit)):
        return None
    fits = tree.peak <= room(source, survey.max_memory) / (1 + 9 * source.dim)
    in_time = tree.seconds < survey.seconds / 2 or not request.automatic
    if not (fits and in_time):
        return None
    if request.automatic:
        return Attempt("exact", Grouping.TENSORS, tree)
    return Attempt(request.name, _grouping(survey, settings), tree)


def _demanded(survey: Survey) -> JunctionTree:
    source = survey.source
    if source.dim > 1:
        raise ValueError(
            "regions='exact' needs a finite network or an infinite chain, and "
            f"this cell repeats in {source.dim} directions. Use 'auto', or a "
            "finite piece from cell.tile(shape)."
        )
    entries = room(source, survey.max_memory)
    tree = survey.tree(min(MOST_OPERATIONS, 1e6 * entries + EXACT_OPERATIONS))
    if tree is not None and tree.peak <= entries:
        return tree
    operations, peak = (
        (tree.operations, tree.peak) if tree else survey.rough_cost()
    )
    raise TooLargeError(
        f"Exact contraction would need about {operations:.1e} operations and "
        f"{peak / entries * survey.max_memory / 1e9:.3g} GB of memory, over "
        f"the limit of {survey.max_memory / 1e9:.3g} GB. Use regions='auto', "
        "which approximates, or raise max_memory (in bytes)."
    )


def _approximate_cost(survey: Survey, grouping: Grouping) -> float:
    """The operations in some fifty sweeps of BP."""
    layout = survey.layout(grouping)
    scopes, work = layout.scopes, survey.layer_entries(grouping)
    work *= scopes.lengths
    if layout.layered:
        work *= scopes.reduce(
            np.add, layout.axes[scopes.data % layout.count, 0]
        )
    return min(50 * float(work.sum()), MOST_OPERATIONS)


def sites_or_tensors(survey: Survey, settings: Settings) -> Grouping:
    """Whether the tensors of a site are one factor."""
    request = settings.request
    if request.groupings:
        found = _named_grouping(survey, request)
        return Grouping.TENSORS if found is Grouping.SPINS else found
    if not survey.offers(Grouping.SITES):
        return Grouping.TENSORS
    entries = survey.layer_entries(Grouping.SITES)
    fits = 8 * entries.sum() <= room(survey.source, survey.max_memory)
    if survey.layout(Grouping.SITES).is_forest and fits:
        return Grouping.SITES
    # on hyper-indices of weights the tags name the variables, not the factors
    weights = (
        survey.layout(Grouping.TENSORS).degrees.max() > 2
        and survey.network(Grouping.TENSORS).nonnegative
    )
    joins = fits and entries.max() <= LARGEST_SITE and not weights
    return Grouping.SITES if joins else Grouping.TENSORS


def _grouping(survey: Survey, settings: Settings) -> Grouping:
    request, init = settings.request, settings.init
    if request.groupings:
        return _named_grouping(survey, request)
    plain = sites_or_tensors(survey, settings)
    # messages of plain BP on the user's bonds are of no use on the spins
    on_bonds = isinstance(init, Messages) and (
        init.fingerprint == survey.bethe(Grouping.TENSORS).fingerprint
    )
    suits = (
        settings.gauge == "auto"
        and SPINS_FROM <= len(survey.source.tids) <= SPINS_UP_TO
        and _SPIN_BYTES * len(survey.source.tids) < survey.max_memory
        and not on_bonds
    )
    return Grouping.SPINS if suits and survey.offers(Grouping.SPINS) else plain


def _named_grouping(survey: Survey, request: Request) -> Grouping:
    wanted = request.groupings
    if found := next(filter(survey.offers, wanted), None):
        return found
    if Grouping.SITES in wanted and survey.layout(Grouping.TENSORS).layered:
        # each ket tensor is with its bra already
        return Grouping.TENSORS
    raise ValueError(
        f"regions={request.name!r} needs several tensors on a site, or else a "
        "finite network of non-negative tensors that are each a sum over one "
        "site variable, which gives no gradient. Use "
        f"{request.name.removeprefix(SITES)!r}."
    )
