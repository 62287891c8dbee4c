"""Pick the cheaper kernel, and refuse work that does not fit."""

from __future__ import annotations

import autoray as ar

from ..._base.budget import Budget, bytes_for
from ..._network.network import Network
from .. import constants as c
from .base import Kernel
from .batched import BatchedKernel, Schedule
from .tables.kernel import TableKernel, table_cost
from .wiring import Wiring


def choose_kernel(
    wiring: Wiring, network: Network, parallel: bool, budget: Budget
) -> Kernel:
    work = memory = float("inf")
    on_host = ar.infer_backend(network.like) == "numpy"
    if on_host and not network.layout.layered:
        work, memory = table_cost(wiring, network)
    fits = memory <= budget.memory
    regions = len(wiring.link_parent) + len(wiring.parents)
    if fits and work <= c.SMALL_TABLE * regions:
        return TableKernel(wiring, network, parallel, budget)

    schedule, need = _schedule(wiring, network, parallel, budget)
    if schedule is not None and (not fits or schedule.cost() < work):
        return BatchedKernel(wiring, network, schedule)
    budget.require("These regions", min(memory, need))
    return TableKernel(wiring, network, parallel, budget)


def batched_kernel(
    wiring: Wiring, network: Network, budget: Budget
) -> BatchedKernel:
    """The batched kernel, whose dense messages serve the observables."""
    schedule, need = _schedule(wiring, network, False, budget)
    budget.require("Dense messages for these regions", need)
    assert schedule is not None
    return BatchedKernel(wiring, network, schedule)


def _schedule(
    wiring: Wiring, network: Network, parallel: bool, budget: Budget
) -> tuple[Schedule | None, float]:
    """The batched schedule if it fits, and the bytes that it needs."""
    entries = wiring.children.entries
    state = entries[wiring.link_child].sum() + entries.sum()
    need = bytes_for(c.BATCHED_COPIES * state, network.like)
    if need > budget.memory:
        return None, need
    schedule = Schedule(wiring, network, parallel)
    need += bytes_for(schedule.entries(), network.like)
    return (schedule if need <= budget.memory else None), need
