"""What the rows are measured against."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from ..._auto.settings import Settings
from ..._base.clock import seconds_left
from ..._estimate.choose import ladders_for
from ..._estimate.ladder import Problem
from ..._estimate.scheduler import Scheduler
from ..._estimate.series import ExactLadder

# Without any limit, an estimate would never end.
_LONGEST = 3600.0


class Reference(NamedTuple):
    name: str
    value: complex = math.nan
    error: float = 0.0


def find_reference(
    problem: Problem, max_flops: float, seconds: float
) -> Reference:
    """Exact contraction, or else what `estimate` reaches in `seconds`."""
    scheduler = Scheduler([ExactLadder(problem, max_flops)])
    scheduler.run(seconds_left() / 2)
    if scheduler.best.error == 0:
        return Reference("exact contraction", scheduler.best.total)
    # with its own seed, no row repeats its samples
    ladders = ladders_for(
        replace(problem, settings=Settings(seed=1, tries_exact=False))
    )
    scheduler = Scheduler(ladders)
    scheduler.run(min(seconds, seconds_left(), _LONGEST))
    best = scheduler.best
    if best.error == math.inf:
        why = "none (too wide to be exact, and no estimate has an error bar)"
        return Reference(why, math.nan, math.inf)
    return Reference(f"estimate ({best.method})", best.total, best.error)
