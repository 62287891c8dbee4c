"""Pick the cheaper kernel, and refuse work that does not fit."""

from __future__ import annotations

import autoray as ar

from ..._base.budget import Budget, bytes_for
from ..._network.network import Network
from .base import Kernel
from .batched import BatchedKernel, Schedule
from .tables.kernel import TableKernel, table_cost
from .wiring import Wiring

# Tables with at most this many entries a link always beat contractions.
_SMALL_TABLE = 8192
# An array operation costs as much as visiting this many table entries.
_CALL = 20_000
# The solver keeps about this many copies of the state.
_COPIES = 24


def choose_kernel(
    wiring: Wiring, network: Network, parallel: bool, budget: Budget
) -> Kernel:
    work = memory = float("inf")
    if (
        ar.infer_backend(network.like) == "numpy"
        and not network.layout.layered
    ):
        work, memory = table_cost(wiring, network)
    fits = memory <= budget.memory
    regions = len(wiring.link_parent) + len(wiring.parents)
    if fits and work <= _SMALL_TABLE * regions:
        return TableKernel(wiring, network, parallel, budget)

    schedule, need = _schedule(wiring, network, parallel, budget)
    if schedule is not None:
        partitions = sum(
            batch.contraction.tree.operations * len(batch.ids)
            for batch in schedule.partitions
        )
        cost = schedule.flops() + partitions + _CALL * schedule.calls()
        if not fits or cost < work:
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
    width = bytes_for(1, network.like)
    entries = wiring.children.entries
    need = width * _COPIES * (entries[wiring.link_child].sum() + entries.sum())
    if need > budget.memory:
        return None, need
    schedule = Schedule(wiring, network, parallel)
    need += width * schedule.entries()
    return (schedule if need <= budget.memory else None), need
