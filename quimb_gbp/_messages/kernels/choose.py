"""Pick the cheaper kernel, and refuse work that does not fit."""

from __future__ import annotations

import autoray as ar

from ..._base.budget import Budget
from ..._network.network import Network
from .. import constants as c
from .base import Kernel
from .batched import BatchedKernel, dense_state, schedule_within
from .by_site import SiteKernel, suits_sites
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
    # contractions compute and write every entry of the dense messages
    if fits and work <= max(c.SMALL_TABLE * regions, 2 * dense_state(wiring)):
        return TableKernel(wiring, network, parallel, budget)

    schedule, need = schedule_within(wiring, network, parallel, budget)
    if schedule is not None and (not fits or schedule.cost() < work):
        by_site = not parallel and suits_sites(wiring, network)
        return (SiteKernel if by_site else BatchedKernel)(
            wiring, network, schedule
        )
    budget.require("These regions", min(memory, need))
    return TableKernel(wiring, network, parallel, budget)


def batched_kernel(
    wiring: Wiring, network: Network, budget: Budget
) -> BatchedKernel:
    """The batched kernel, whose dense messages serve the observables."""
    schedule, need = schedule_within(wiring, network, False, budget)
    budget.require("Dense messages for these regions", need)
    assert schedule is not None
    return BatchedKernel(wiring, network, schedule)
