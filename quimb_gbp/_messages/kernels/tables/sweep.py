"""One sweep, on as many threads as pay. The result is the same on any."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import NamedTuple

from ...._base.clock import check_time
from ...._base.compiled import fused, thread_count
from ...._base.ragged import Ints
from .children import Rule, update, worse
from .lanes import Blocks, Packs, Visits
from .order import Order
from .parents import Arrays, visit

# A thread pays from about this many table entries in each half of a colour.
# An entry of the state costs as much as eight of those.
_A_THREAD = 2**19


class Lanes(NamedTuple):
    blocks: Blocks
    visits: Visits
    packs: Packs


def sweep(
    lanes: Lanes, order: Order, arrays: Arrays, rule: Rule, fresh: bool
) -> float:
    """Update `arrays.x`, and return the largest residual."""
    run = partial(_run, *lanes, arrays, rule, fresh)
    halves = 2 * (len(lanes.packs.colour_ptr) - 1)
    work = len(arrays.belief) + 8 * len(arrays.x)
    most = work // halves // _A_THREAD if halves else 1
    if most < 2 or (threads := min(most, thread_count())) < 2:
        return run(order.tasks)
    # Threads that end with the sweep are safe in forked workers, and when
    # several callers sweep at once. numba's own pools are not.
    worst = 0.0
    with ThreadPoolExecutor(threads) as pool:
        for own, *rest in order.rounds(threads):
            check_time()
            others = [pool.submit(run, tasks) for tasks in rest if len(tasks)]
            residuals = [run(own), *(other.result() for other in others)]
            worst = reduce(worse, residuals, worst)
    return worst


@fused
def _run(
    blocks: Blocks,
    visits: Visits,
    packs: Packs,
    arrays: Arrays,
    rule: Rule,
    fresh: bool,
    tasks: Ints,
) -> float:
    worst = 0.0
    for task in tasks:
        if task < 0:
            worst = worse(worst, update(packs, ~task, arrays, rule))
        else:
            visit(blocks, visits, task, arrays, fresh)
    return worst
