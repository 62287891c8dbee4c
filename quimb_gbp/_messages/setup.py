"""A network made ready for an attempt: its basis, its kernel and its start."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import Budget
from .._network.network import Network
from .._regions.graph import Regions
from .attempt import Attempt, Growth, Start
from .gauge import Gauge, identity_gauge, require_room, uniform_gauge
from .growth import Grower
from .kernels.base import Kernel, Messages
from .kernels.choose import choose_kernel
from .kernels.wiring import make_wiring
from .start import (
    PlainBP,
    bp_start,
    random_start,
    symmetric_entries,
    weighted_start,
)


@dataclass(frozen=True, eq=False)
class Setup:
    """The network in one basis, with its regions."""

    #: the normalised network in the user's basis
    network: Network
    kernel: Kernel
    gauge: Gauge | None
    attempt: Attempt

    @classmethod
    def of(cls, network: Network, attempt: Attempt, budget: Budget) -> Setup:
        assert isinstance(attempt.plan, Regions)
        gauge = None
        if attempt.basis is not None:
            budget = budget.less(require_room(network, budget))
            gauge = uniform_gauge(_plain_bp(network, attempt), attempt.basis)
        elif attempt.joined:
            gauge = identity_gauge(network)
        swept = gauge.apply().normalised() if gauge else network
        wiring = make_wiring(attempt.plan, attempt.redundant)
        kernel = choose_kernel(wiring, swept, attempt.parallel, budget)
        return cls(network, kernel, gauge, attempt)

    def serves(self, attempt: Attempt) -> bool:
        """Whether `attempt` sweeps the same arrays over the same links."""
        mine, other = (
            (
                a.plan,
                a.basis,
                a.basis is not None and a.bp,
                a.joined,
                a.parallel,
            )
            # every link of plain BP is essential
            + (a.redundant and not self.kernel.strict,)
            for a in (self.attempt, attempt)
        )
        return mine == other

    def log_z(self, x: Array) -> complex:
        """The logarithm of Z, without the network's exponent."""
        with np.errstate(all="ignore"):
            return self.kernel.log_z(x) + self.kernel.network.log_scale

    def start(self, attempt: Attempt, seed: int | None) -> Array:
        """The first state of `attempt`, in the kernel's basis."""
        x, kernel = self._unconstrained(attempt, seed), self.kernel
        if self._allowed is None:
            return x
        return kernel.adopt(bk.to_numpy(x) * self._allowed)

    @cached_property
    def _allowed(self) -> np.ndarray | None:
        return symmetric_entries(self.kernel)

    def _unconstrained(self, attempt: Attempt, seed: int | None) -> Array:
        kernel, start, gauge = self.kernel, attempt.start, self.gauge
        if isinstance(start, Messages):
            return kernel.load(start)
        if isinstance(start, Growth):
            avoided = [messages.values for messages in start.avoided]
            return kernel.adopt(self._grower.start(start[:2], avoided))
        if start is Start.RANDOM:
            return random_start(kernel, seed)
        if start is Start.UNIFORM or not kernel.size:
            return kernel.uniform()
        if start is Start.WEIGHTS:
            return weighted_start(kernel)
        if start is not Start.FROM_BP:
            return bp_start(kernel, seed, push=start is Start.PUSHED)
        beliefs = _plain_bp(self.network, attempt).beliefs()
        if gauge is not None:
            flat = beliefs.spread(gauge.changed)
            beliefs = beliefs.holding(np.where(flat, 1, beliefs.data))
        x = kernel.from_beliefs(beliefs)
        if self.network.layout.layered and attempt.basis is None:
            # BP cannot break the symmetry between ket and bra
            x = x * random_start(kernel, seed)
        return x

    @cached_property
    def _grower(self) -> Grower:
        return Grower(self.network)

    def messages(self, x: Array) -> Messages:
        messages, attempt = self.kernel.export(x), self.attempt
        if attempt.basis is None or attempt.bp is None:
            return messages
        anchor = attempt.bp.messages
        return replace(messages, basis=attempt.basis, anchor=anchor)


def _plain_bp(network: Network, attempt: Attempt) -> PlainBP:
    assert attempt.bp is not None and attempt.bp.messages is not None
    return PlainBP(network, attempt.bp.messages.values)
