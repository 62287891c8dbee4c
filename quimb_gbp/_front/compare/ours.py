"""Our own methods, none of which may look good by being exact."""

from __future__ import annotations

import math
from time import perf_counter
from typing import Any

from ..._auto.settings import Limits
from ..._base.clock import OutOfTime, seconds_left
from ..._estimate.choose import ladders_for
from ..._estimate.clusters import ClusterSeries
from ..._estimate.ladder import Problem, Rung
from ..region_graph import RegionGraph, as_request
from .trial import Exhausted, Result, Skipped, Task

# Unless they are asked for, larger regions need their cost below this.
_MOST_COST = 2**23


def gbp(task: Task, regions: Any, given: bool) -> Result:
    """GBP on some regions. Large ones are tried only if they were `given`."""
    if not given and regions in ("r2", "r1-voxels", "r2-voxels"):
        inds, cache = task.physical or (), task.norm.cache
        regions = RegionGraph(
            task.tn, regions, output_inds=inds, max_memory=cache.budget.memory
        )
        if regions.cost > _MOST_COST and not cache.source.dim:
            raise Skipped(
                f"costly ({regions.cost:.0e} entries); pass regions to try"
            )
    request = as_request(regions)
    problem, limits = task.norm.afresh(), Limits(tol=task.tol)
    ruled_out = problem.settings.without("exact").ruled_out
    run = problem.solved(request, limits, ruled_out=ruled_out)
    rung, outcome = task.norm.of_run(run, "auto"), run.result
    note = rung.method if request.automatic else ""

    def expect(energy: Problem) -> complex:
        return energy.of_run(run, "auto").total

    note = note if outcome.converged else str(outcome.status)
    return Result(rung.value, outcome.converged, expect, note)


def next_rung(task: Task, kind: type, windows: bool, step: int) -> Result:
    """The next result of one of `estimate`'s ladders, past its setting up.

    `task.shared` keeps the ladder, and the seconds that later steps build on.
    """
    earlier = task.shared.setdefault(kind, 0.0)

    def advance(problem: Problem) -> Rung:
        start = perf_counter()
        if (kind, problem) not in task.shared:
            fresh = problem.afresh()
            task.shared[kind, problem] = (
                ClusterSeries(fresh, windows)
                if kind is ClusterSeries
                else next(x for x in ladders_for(fresh) if type(x) is kind)
            )
        ladder = task.shared[kind, problem]
        while (cost := ladder.cost()) < math.inf:
            if cost > seconds_left():
                raise OutOfTime
            rung = ladder.step(seconds_left())
            # each size of clusters starts anew from the solution, rung 0
            if kind is ClusterSeries and len(ladder.rungs) > 1:
                return ladder.rungs[-1]
            task.shared[kind] += perf_counter() - start
            start = perf_counter()
            sampled = rung is not None and rung.evidence is ladder.evidence
            if sampled and kind is not ClusterSeries:
                return rung
        raise Exhausted

    rung = advance(task.norm)
    result = Result(rung.value, method=rung.method, earlier=earlier)
    if kind is ClusterSeries:
        return result._replace(
            converged=task.shared[kind, task.norm].converged,
            expect=lambda energy: advance(energy).total,
        )
    note = f"its own bar is {rung.error:.1e}"
    return result._replace(method=f"{rung.method}, step {step}", note=note)
