"""A solution as dense messages that are valid at the tensors' zeros too."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.errors import ConvergenceWarning, warn
from ..._messages.kernels.batched import BatchedKernel
from ..._messages.kernels.choose import batched_kernel
from ..._messages.kernels.wiring import Wiring, make_wiring
from ..._messages.solver import Solution, default_tol
from ..._network.network import Network


class State(NamedTuple):
    """Messages with an entry for every configuration of their child."""

    wiring: Wiring
    #: the factors that they belong to, in the solver's basis
    network: Network
    x: Array

    def message(self, k: int) -> Array:
        """The message of link k. After the links come the children's ``r``."""
        return self.x[slice(*self.wiring.dense_ptr[k : k + 2])]


def dense_state(solution: Solution) -> State:
    """The solution, with messages that hold at the tensors' zeros too."""
    kernel, x = solution.setup.kernel, solution.outcome.state
    is_dense = kernel.size == kernel.wiring.dense_ptr[-1]
    is_table = not isinstance(kernel, BatchedKernel)
    if not (is_table and is_dense and kernel.child_weight.all()):
        kernel, x = batched_state(solution)
    return State(kernel.wiring, kernel.network, x)


def support_state(solution: Solution) -> State:
    """A state that need only be right where the beliefs are not zero."""
    kernel, x = solution.setup.kernel, solution.outcome.state
    if kernel.size < kernel.wiring.dense_ptr[-1]:
        return dense_state(solution)
    network = kernel.network
    if not bk.stays(x):
        network, x = network.on_host(), kernel.export(x).values
    return State(kernel.wiring, network, x)


def batched_state(solution: Solution) -> tuple[BatchedKernel, Array]:
    """The solution in a batched kernel, settled where tensors are zero."""
    kernel, x = solution.setup.kernel, solution.outcome.state
    wiring, limit = kernel.wiring, solution.budget
    if not kernel.child_weight.all():
        # settling the zeros is a single loop, which needs all the links
        wiring = make_wiring(wiring.region_graph, redundant=True)
    if not isinstance(kernel, BatchedKernel):
        other = batched_kernel(kernel.wiring, kernel.network, limit)
        kernel, x = other, kernel.moved(x, other)
    if len(wiring.link_parent) > len(kernel.wiring.link_parent):
        other = batched_kernel(wiring, kernel.network, limit)
        linked = kernel.wiring.linked[wiring.linked]
        had = np.ones(other.size, bool)
        had[: other.split] = np.repeat(linked, np.diff(other.link_ptr))
        values = np.ones(other.size, dtype=other.child_weight.dtype)
        values[had] = bk.to_numpy(x)
        kernel, x = other, other.adopt(values)
    tol = max(solution.outcome.residual, default_tol(solution.like))
    x, settled = kernel.fill(x, tol)
    if not settled and solution.outcome.converged:
        warn(
            "The messages did not settle where the tensors are zero, so "
            "environments and gradients are unreliable at those entries. "
            "Smaller regions, such as 'r1', usually settle.",
            ConvergenceWarning,
        )
    return kernel, x
