"""The value of a network as a backend scalar, with its gradient."""

from __future__ import annotations

import cmath
import math
import warnings
from typing import Any, NamedTuple

import autoray as ar
import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._network import Network
from .._solver import Solver
from .charges import NEUTRAL, find_charges
from .dense import batched_state


class Value(NamedTuple):
    """``phase * exp(log)``, without the network's exponent."""

    phase: Any
    log: Any

    @classmethod
    def of(cls, solver: Solver, network: Network) -> Value:
        log_z = solver.log_z()
        if solver.is_zero:
            return cls(0.0, -math.inf)
        if solver.network.hermitian or not cmath.isfinite(log_z):
            return cls(1.0, log_z.real)
        if bk.is_complex(network.like):
            return cls(cmath.exp(1j * log_z.imag), log_z.real)
        return cls(math.copysign(1.0, math.cos(log_z.imag)), log_z.real)

    def scalar(self, network: Network, power: float, strip: bool) -> Any:
        """The value, or for a `power` of 1/2 the root of its modulus."""
        like, xp = network.like, bk.namespace(network.like)
        real = "float32" if bk.is_single(like) else "float64"
        exponent = power * (self.log / math.log(10) + network.exponent)
        phase = self.phase if power == 1 else abs(self.phase)
        phase = bk.convert(phase, like, None if power == 1 else real)[()]
        if strip:
            if not isinstance(exponent, float):
                return phase, xp.where(phase == 0, 0.0, exponent)
            exponent = 0.0 if self.phase == 0 else exponent
            if ar.infer_backend(like) != "numpy":
                exponent = bk.convert(exponent, like, real)
            return phase, exponent
        with np.errstate(over="ignore"):
            if isinstance(exponent, float):
                exponent = np.float64(exponent)
            size = bk.convert(10.0**exponent, like, real)[()]
        if ar.infer_backend(like) == "numpy" and np.isinf(size):
            # a zero real or imaginary part must not become NaN
            parts = [math.copysign(math.inf, p) if p else 0.0
                     for p in (phase.real, phase.imag)]  # fmt: skip
            return type(phase)(
                complex(*parts) if bk.is_complex(like) else parts[0]
            )
        return phase * size


def environments(solver: Solver, network: Network) -> list[Array]:
    """The derivative of ln Z by each entry of each layer of `network`."""
    if solver.is_zero:
        warnings.warn(
            "The network contracts to zero. GBP has no gradient there, and "
            "the one returned is not the true one.",
            stacklevel=2,
        )
        return [tables.data * 0 for tables in network.layers]
    kernel, x = batched_state(solver)
    found = kernel.environments(x)
    if (gauge := solver.frame.gauge) is not None:
        found = gauge.pull_back(kernel.network.layers[0].holding(found[0]))
    if not network.layout.layered and (charges := find_charges(network)):
        neutral = np.concatenate(
            [
                (abs(charges.excess(members)) < NEUTRAL).ravel()
                for members in network.layers[0].blocks.rows()
            ]
        )
        found = [found[0] * bk.convert(neutral, found[0])]
    # the solver's tensors are the user's, each divided by its scale
    return [
        tables.holding(bk.convert(own, tables.data)).scaled(scale).data
        for tables, own, scale in zip(
            network.layers, found, solver.network.scales
        )
    ]


def with_gradient(value: Value, live: Network, slopes: list[Array]) -> Value:
    """The same value, with `slopes` as the gradient of its logarithm.

    The free energy is stationary in the messages, so its gradient is the
    environment, and nothing need be differentiated through the iteration.
    """
    zero = sum(
        (slope * (tables.data - bk.detach(tables.data))).sum()
        for slope, tables in zip(slopes, live.layers)
    )
    xp = bk.namespace(zero)
    # this term has no value and no slope, and turns a second derivative,
    # which would be wrong, into NaN or infinity
    zero = zero + zero.real**1.5
    if not bk.is_complex(zero):
        return Value(value.phase, value.log + zero)
    return Value(value.phase * xp.exp(1j * zero.imag), value.log + zero.real)
