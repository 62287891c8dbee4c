"""Which ladders suit a problem."""

from __future__ import annotations

from .._auto.constants import CP_UP_TO
from .._auto.policy import sites_or_tensors
from .._auto.settings import Request, Settings, display_name
from .._messages.attempt import Grouping
from . import constants as c
from .ladder import Ladder, Problem
from .planar import PlanarSeries
from .sampled import Annealed, Guided
from .series import ClusterSeries, ExactLadder
from .tori import Tori


def ladders_for(problem: Problem) -> list[Ladder]:
    """The ladders, in the order of trust while none has an error bar."""
    cache, source = problem.cache, problem.cache.source
    ladders: list[Ladder] = []
    if "exact" not in problem.settings.ruled_out:
        ladders.append(ExactLadder(problem))
    nonnegative = cache.network(Grouping.TENSORS).nonnegative
    sites = sites_or_tensors(cache, Settings())
    if "planar" not in problem.settings.ruled_out and (
        grid := cache.grid(sites, False)
    ):
        ladders.append(PlanarSeries(problem, grid))
    if not nonnegative or source.dim == 1:
        ladders.append(ClusterSeries(problem))
    elif source.dim:
        ladders.append(ClusterSeries(problem, windows=True))
        ladders.append(Tori(problem, ladders_for))
    else:
        ladders += _sampling(problem)
    return ladders


def _sampling(problem: Problem) -> list[Ladder]:
    """Proposals that fail differently, and annealing if no entry is zero."""
    cache = problem.cache
    tensors = len(cache.source.tids)
    uses_cp = tensors <= CP_UP_TO and cache.offers(Grouping.CP)
    grouping = Grouping.CP if uses_cp else Grouping.TENSORS
    joined = grouping if uses_cp else sites_or_tensors(cache, Settings())
    # split gates have signs, and layers are not probabilities
    joined = joined if cache.network(joined).nonnegative else grouping
    best = Request("auto", groupings=(joined,))
    name = display_name(grouping, "bp")
    plain = Request("bp", name, (grouping,), automatic=False)
    ladders: list[Ladder] = [
        Guided(problem, best, init="uniform"),
        Guided(problem, plain, init="auto"),
        Guided(problem, plain, init=None),
    ]
    if cache.network(grouping).density.min() == 1:
        ladders.append(Annealed(problem, grouping))
    if tensors > c.MANY_TENSORS:
        ladders.append(ClusterSeries(problem))
    return ladders
