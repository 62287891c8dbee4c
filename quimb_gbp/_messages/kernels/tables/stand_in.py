"""Array operations that sweep the tables' state, until compiling pays."""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import Any

from ...._base import backend as bk
from ...._base.budget import Budget
from ...._base.clock import stopwatch
from ...._base.ragged import Floats
from ...._network.network import Network
from ... import constants as c
from ..base import Kernel
from ..batched import BatchedKernel, schedule_within
from ..wiring import Wiring
from .sweep import run_tasks


class StandIn:
    """The batched kernel on the same regions, made when it is first needed."""

    def __init__(
        self, wiring: Wiring, network: Network, parallel: bool, budget: Budget
    ) -> None:
        self._wiring, self._network = wiring, network
        self._parallel, self._budget = parallel, budget
        #: about the seconds of one sweep, and then the measured ones
        self._pace = c.STAND_IN_ENTRY * float(
            wiring.parents.entries[wiring.link_parent].sum()
        )

    def serves(self, arguments: tuple[Any, ...]) -> bool:
        """Whether it should sweep, rather than the compiled loop."""
        if run_tasks.pays(arguments, c.STAND_IN_SWEEPS * self._pace):
            with contextlib.suppress(AttributeError):
                del self._kernel
            return False
        return self._kernel is not None

    def sweep(
        self,
        tables: Kernel,
        x: Floats,
        count: int,
        damping: float,
        convex: float,
    ) -> tuple[Floats, list[float]]:
        """`Kernel.sweep`, from and to a state of the `tables`."""
        assert (kernel := self._kernel) is not None
        took = stopwatch()
        y, residuals = kernel.sweep(
            tables.moved(x, kernel), count, damping, convex
        )
        x = kernel.moved(y, tables)
        run_tasks.spent, self._pace = (
            run_tasks.spent + took(),
            took() / max(count, 1),
        )
        return x, residuals

    @cached_property
    def _kernel(self) -> BatchedKernel | None:
        network = self._network.holding([bk.to_double(self._network.like)])
        schedule = schedule_within(
            self._wiring, network, self._parallel, self._budget
        )[0]
        if schedule is None:
            return None
        return BatchedKernel(self._wiring, network, schedule)
