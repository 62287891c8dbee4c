"""Our own methods, none of which may look good by being exact."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

from ..._auto.settings import Limits
from ..._base.clock import OutOfTime, seconds_left
from ..._estimate.ladder import Ladder, Problem, Rung
from ..._estimate.series import ClusterSeries
from ..region_graph import RegionGraph, as_request
from .trial import Exhausted, Result, Skipped, Task

# Unless they are asked for, larger regions need their cost below this.
_MOST_COST = 2**23


def gbp(task: Task, regions: Any, given: bool) -> Result:
    if not given and regions not in ("auto", "bp", "r1"):
        regions = RegionGraph(
            task.tn, regions, output_inds=task.physical or (),
            max_memory=task.max_memory,
        )  # fmt: skip
        if regions.cost > _MOST_COST and task.is_finite:
            raise Skipped(
                f"costly ({regions.cost:.0e} entries); pass regions to try"
            )
    request = as_request(regions)
    run = task.norm.afresh().solved(request, Limits(tol=task.tol))
    value, outcome = task.norm.of_run(run, "auto"), run.result
    note = value.method if request.automatic else ""

    def expect() -> complex:
        assert task.energy is not None
        return task.energy.of_run(run, "auto").total

    note = note if outcome.converged else str(outcome.status)
    return Result(value.value, outcome.converged, expect, note)


def next_rung(
    task: Task, make: Callable[[Problem], Ladder], step: int
) -> Result:
    """The next reading of a ladder, which `estimate` would climb too."""
    earlier = sum(climber.reused for climber in task.shared.get(make, ()))
    if make not in task.shared:
        problems = filter(None, (task.norm, task.energy))
        task.shared[make] = [_Climber(make, p) for p in problems]
    norm, *energy = task.shared[make]
    rung = norm.next()
    result = Result(rung.value, method=rung.method, earlier=earlier)
    if isinstance(norm.ladder, ClusterSeries):
        return result._replace(
            converged=norm.ladder.converged,
            expect=lambda: energy[0].next().total,
        )
    return result._replace(
        method=f"{rung.method}, step {step}",
        note=f"its own bar is {rung.error:.1e}",
    )


class _Climber:
    """A ladder, and the seconds of its past steps that the next builds on."""

    def __init__(
        self, make: Callable[[Problem], Ladder], problem: Problem
    ) -> None:
        start, self.ladder = perf_counter(), make(problem.afresh())
        self.reused = perf_counter() - start

    def next(self) -> Rung:
        """Step past the setting up, to a reading."""
        ladder = self.ladder
        while (cost := ladder.cost()) < math.inf:
            if cost > seconds_left():
                raise OutOfTime
            start, rung = perf_counter(), ladder.step(seconds_left())
            if isinstance(ladder, ClusterSeries):
                # each size starts anew from the solution, which is step 0
                if len(ladder.rungs) > 1:
                    return ladder.rungs[-1]
            elif rung is not None and rung.evidence is ladder.evidence:
                self.reused += perf_counter() - start
                return rung
            self.reused += perf_counter() - start
        raise Exhausted
