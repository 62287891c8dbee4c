"""One sweep: for each colour, the parents' half and then the children's.

No two children of a colour share a parent, so the blocks and the packs of one
half can go to any thread in any order, and the result is the same.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import NamedTuple

import numba

from ..._clock import check_time
from ..._compiled import fused
from .children import Rule, update, worse
from .lanes import Blocks, Packs, Visits
from .parents import Arrays, visit

# A thread pays from about this many table entries in each half of a colour.
# An entry of the state costs as much as eight of those.
_A_THREAD = 2**19


class Lanes(NamedTuple):
    blocks: Blocks
    visits: Visits
    packs: Packs


def sweep(lanes: Lanes, arrays: Arrays, rule: Rule, fresh: bool) -> float:
    """Update `arrays.x`, and return the largest residual."""
    halves = 2 * (len(lanes.packs.colour_ptr) - 1)
    run = partial(_halves, *lanes, arrays, rule, fresh)
    work = len(arrays.belief) + 8 * len(arrays.x)
    most = work // max(halves, 1) // _A_THREAD
    if most < 2 or (parts := min(most, numba.get_num_threads())) < 2:
        return run(0, halves, 0, 1)
    # Threads that end with the sweep are safe in forked workers, and when
    # several callers sweep at once. numba's own pools are not.
    worst = 0.0
    with ThreadPoolExecutor(parts) as pool:
        for half in range(halves):
            check_time()
            own = partial(run, half, half + 1, parts=parts)
            others = [pool.submit(own, part) for part in range(1, parts)]
            residuals = [own(0), *(other.result() for other in others)]
            worst = reduce(worse, residuals, worst)
    return worst


@fused
def _halves(
    blocks: Blocks,
    visits: Visits,
    packs: Packs,
    arrays: Arrays,
    rule: Rule,
    fresh: bool,
    first: int,
    stop: int,
    part: int,
    parts: int,
) -> float:
    """One thread's part of some halves of a sweep."""
    worst = 0.0
    for half in range(first, stop):
        ptr = packs.colour_ptr if half % 2 else visits.colour_ptr
        lo, count = ptr[half // 2], ptr[half // 2 + 1] - ptr[half // 2]
        # runs of a few, which shares out large and small ones alike
        for k in range(count):
            if k // (1 + count // 64) % parts != part:
                continue
            if half % 2:
                worst = worse(worst, update(packs, lo + k, arrays, rule))
            else:
                visit(blocks, visits, lo + k, arrays, fresh)
    return worst
