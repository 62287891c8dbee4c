"""Which ladders suit a problem."""

from __future__ import annotations

from .._auto.constants import CP_UP_TO
from .._auto.policy import sites_or_tensors
from .._auto.settings import Request, Settings
from .._base import backend as bk
from .._base.budget import bytes_for
from .._messages.attempt import Grouping
from . import constants as c
from .clusters import ClusterSeries, SecondOpinion
from .ladder import Ladder, Problem
from .planar import PlanarSeries
from .ratio import Ratio
from .sampled import Annealed, Guided
from .series import ExactLadder
from .tori import Tori


def ladders_for(problem: Problem) -> list[Ladder]:
    """The ladders, in the order of trust while none has an error bar."""
    cache, source = problem.cache, problem.cache.source
    ladders: list[Ladder] = []
    if "exact" not in problem.settings.ruled_out:
        ladders.append(ExactLadder(problem))
    if (
        len(problem.question.indices) == 1 == len(problem.question.products)
        and not source.dim
    ):
        reserves: list[Ladder] = [Ratio(problem, ladders_for)]
    else:
        reserves = []
    entries = sum(map(bk.size, source.arrays))
    cache.budget.require(
        "This network",
        c.NETWORK_COPIES * bytes_for(entries, source.like),
        "Use smaller bonds",
    )
    nonnegative = cache.network(Grouping.TENSORS).nonnegative
    sites = sites_or_tensors(cache, Settings())
    if "planar" not in problem.settings.ruled_out and (
        grid := cache.grid(sites, False)
    ):
        ladders.append(PlanarSeries(problem, grid))
    if not nonnegative or source.dim == 1:
        ladders += [ClusterSeries(problem), SecondOpinion(problem)]
    elif source.dim:
        ladders += [
            ClusterSeries(problem, windows=True),
            ClusterSeries(problem),
        ]
        ladders += [] if problem.terms else [Tori(problem, ladders_for)]
    else:
        ladders += [ClusterSeries(problem), *_sampling(problem)]
    return ladders + reserves


def _sampling(problem: Problem) -> list[Ladder]:
    """Proposals that fail differently, and annealing if no entry is zero."""
    cache = problem.cache
    tensors = len(cache.source.tids)
    uses_cp = tensors <= CP_UP_TO and cache.offers(Grouping.CP)
    grouping = Grouping.CP if uses_cp else Grouping.TENSORS
    joined = grouping if uses_cp else sites_or_tensors(cache, Settings())
    # split gates have signs, and layers are not probabilities
    joined = joined if cache.network(joined).nonnegative else grouping
    best, plain = (Request("auto", groupings=(g,)) for g in (joined, grouping))
    ladders: list[Ladder] = [
        Guided(problem, best, "auto"),
        Guided(problem, plain, "auto", plain=True),
        Guided(problem, plain, None, plain=True),
    ]
    if cache.network(grouping).density.min() == 1:
        ladders.append(Annealed(problem, grouping))
    return ladders
