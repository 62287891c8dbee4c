"""A solution as dense messages that are valid at the tensors' zeros too."""

from __future__ import annotations

import warnings

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._errors import ConvergenceWarning
from .._kernels import BatchedKernel, Kernel, batched_kernel, make_plan
from .._solver import CONVERGED, Solver


def require_nonzero(solver: Solver) -> None:
    if solver.is_zero:
        raise ValueError(
            "The network contracts to zero, so it has no marginals, "
            "environments or density matrices."
        )


def dense_state(solver: Solver) -> tuple[Kernel, Array]:
    """A kernel whose children are dense, and the solution in it."""
    kernel = solver.kernel
    dense = kernel.child_ptr[-1] == kernel.plan.children.entries.sum()
    if (
        dense
        and kernel.child_weight.all()
        and not isinstance(kernel, BatchedKernel)
    ):
        return kernel, solver.x
    return batched_state(solver)


def batched_state(solver: Solver) -> tuple[BatchedKernel, Array]:
    kernel, x = solver.kernel, solver.x
    plan, limit = kernel.plan, solver.settings.max_memory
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
    x, settled = kernel.fill(x, max(solver.residual, solver.default_tol))
    if not settled and solver.status == CONVERGED:
        warnings.warn(
            "The messages did not settle where the tensors are zero, so "
            "environments and gradients are unreliable at those entries. "
            "Smaller regions, such as 'r1', usually settle.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return kernel, x
