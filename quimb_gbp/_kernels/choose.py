"""Pick the cheaper kernel, and refuse work that does not fit."""

from __future__ import annotations

import autoray as ar

from .. import _backend as bk
from .._errors import too_large
from .._network import Network
from .base import Kernel
from .batched import BatchedKernel, Schedule
from .plan import Plan
from .tables import TableKernel, table_cost

# Tables with at most this many entries a link always beat contractions.
_SMALL_TABLE = 8192
# An array operation costs as much as visiting this many table entries.
_CALL = 20_000
# The solver keeps about this many copies of the state.
_COPIES = 24


def choose_kernel(
    plan: Plan, network: Network, parallel: bool, max_memory: float
) -> Kernel:
    work = memory = float("inf")
    if (
        ar.infer_backend(network.like) == "numpy"
        and not network.layout.layered
    ):
        work, memory = table_cost(plan, network)
    fits = memory <= max_memory
    regions = len(plan.link_parent) + len(plan.parents)
    if fits and work <= _SMALL_TABLE * regions:
        return TableKernel(plan, network, parallel, max_memory)

    schedule, need = _schedule(plan, network, parallel, max_memory)
    if schedule is not None:
        partitions = sum(
            batch.contraction.flops * len(batch.ids)
            for batch in schedule.partitions
        )
        cost = schedule.flops() + partitions + _CALL * schedule.calls()
        if not fits or cost < work:
            return BatchedKernel(plan, network, schedule)
    if not fits:
        raise too_large("These regions", min(memory, need), max_memory)
    return TableKernel(plan, network, parallel, max_memory)


def batched_kernel(
    plan: Plan, network: Network, max_memory: float
) -> BatchedKernel:
    """The batched kernel, whose dense messages serve the observables."""
    schedule, need = _schedule(plan, network, False, max_memory)
    if schedule is None:
        raise too_large("Dense messages for these regions", need, max_memory)
    return BatchedKernel(plan, network, schedule)


def _schedule(
    plan: Plan, network: Network, parallel: bool, max_memory: float
) -> tuple[Schedule | None, float]:
    """The batched schedule if it fits, and the bytes that it needs."""
    width = 16 if bk.is_complex(network.like) else 8
    entries = plan.children.entries
    need = width * _COPIES * (entries[plan.link_child].sum() + entries.sum())
    if need > max_memory:
        return None, need
    schedule = Schedule(plan, network, parallel)
    need += width * schedule.entries()
    return (schedule if need <= max_memory else None), need
