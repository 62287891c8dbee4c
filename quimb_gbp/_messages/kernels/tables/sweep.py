"""One sweep, on as many threads as pay. The result is the same on any."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import NamedTuple

from ...._base.clock import check_time
from ...._base.compiled import thread_count
from ...._base.jit import compiled
from ...._base.ragged import Ints
from ... import constants as c
from .children import Rule, update, worse
from .lanes import Bundles, Packs, Visits
from .order import Order
from .parents import Arrays, visit


class Lanes(NamedTuple):
    bundles: Bundles
    visits: Visits
    packs: Packs


def sweep(
    lanes: Lanes, order: Order, arrays: Arrays, rule: Rule, fresh: bool
) -> float:
    """Update `arrays.x`, and return the largest residual."""
    run = partial(run_tasks.dispatcher, lanes, arrays, rule, fresh)
    halves = 2 * (len(lanes.packs.colour_ptr) - 1)
    work = len(arrays.belief) + c.STATE_ENTRY_COST * len(arrays.x)
    most = work // halves // c.ENTRIES_A_THREAD if halves else 1
    if most < 2 or (threads := min(most, thread_count())) < 2:
        return run(order.tasks)
    # Threads that end with the sweep are safe in forked workers, and when
    # several callers sweep at once. numba's mine pools are not.
    worst = 0.0
    with ThreadPoolExecutor(threads) as pool:
        for mine, *rest in order.rounds(threads):
            check_time()
            others = [pool.submit(run, tasks) for tasks in rest if len(tasks)]
            residuals = [run(mine), *(other.result() for other in others)]
            worst = reduce(worse, residuals, worst)
    return worst


@compiled(10.0)
def run_tasks(
    lanes: Lanes, arrays: Arrays, rule: Rule, fresh: bool, tasks: Ints
) -> float:
    bundles, visits, packs = lanes
    worst = 0.0
    for task in tasks:
        if task < 0:
            worst = worse(worst, update(packs, ~task, arrays, rule))
        else:
            visit(bundles, visits, task, arrays, fresh)
    return worst
