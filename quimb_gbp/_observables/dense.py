"""A solution as dense messages that are valid at the tensors' zeros too."""

from __future__ import annotations

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._errors import ConvergenceWarning, warn
from .._kernels import BatchedKernel, Kernel, batched_kernel, make_plan
from .._solver import Solution, default_tol


def dense_state(solution: Solution) -> tuple[Kernel, Array]:
    """A kernel whose children are dense, and the solution in it."""
    kernel = solution.frame.kernel
    dense = kernel.child_ptr[-1] == kernel.plan.children.entries.sum()
    if (
        dense
        and kernel.child_weight.all()
        and not isinstance(kernel, BatchedKernel)
    ):
        return kernel, solution.outcome.state
    return batched_state(solution)


def batched_state(solution: Solution) -> tuple[BatchedKernel, Array]:
    kernel, x = solution.frame.kernel, solution.outcome.state
    plan, limit = kernel.plan, solution.max_memory
    if not kernel.child_weight.all():
        # settling the zeros is a single loop, which needs all the links
        plan = make_plan(plan.hierarchy, redundant=True)
    if not isinstance(kernel, BatchedKernel):
        other = batched_kernel(kernel.plan, kernel.network, limit)
        kernel, x = other, kernel.moved(x, other)
    if len(plan.link_parent) > len(kernel.plan.link_parent):
        other = batched_kernel(plan, kernel.network, limit)
        had = np.repeat(
            kernel.plan.linked[plan.linked], np.diff(other.link_ptr)
        )
        values = np.ones(other.size, dtype=other.child_weight.dtype)
        values[np.append(had, np.ones(other.size - other.split, bool))] = (
            bk.to_numpy(x)
        )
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
