"""What the rows are measured against."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from ..._clock import seconds_left
from ..._ladders import Climb, Problem, ladders_for
from ..._ladders.series import Exact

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
    climb = Climb([Exact(problem, max_flops)])
    climb.run(seconds_left() / 2)
    if climb.best.error == 0:
        return Reference("exact contraction", climb.best.total)
    # with its own seed, no row repeats its samples
    ladders = ladders_for(replace(problem, seed=1))
    climb = Climb([x for x in ladders if not isinstance(x, Exact)])
    climb.run(min(seconds, seconds_left(), _LONGEST))
    best = climb.best
    if best.error == math.inf:
        why = "none (too wide to be exact, and no estimate has an error bar)"
        return Reference(why, math.nan, math.inf)
    return Reference(f"estimate ({best.method})", best.total, best.error)
