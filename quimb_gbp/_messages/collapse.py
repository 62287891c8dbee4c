"""Tell a true fixed point from a frozen one that merely stopped moving.

The single loop can drive beliefs to zero faster and faster. They then agree
with each other and pass any test on the residual, but the free energy is not
stationary there, and the value is wrong.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Floats, Ints
from . import constants as c
from .kernels.base import Kernel
from .kernels.tables.kernel import TableKernel


class Beginning(NamedTuple):
    """What is kept of a run's start."""

    #: the entries of the beliefs that were not small
    mattered: Ints
    #: the state, for a signed network, whose zeros show only after a sweep
    state: Array | None

    @classmethod
    def of(cls, kernel: Kernel, x: Array) -> Beginning:
        rows = kernel.beliefs(x)
        mattered = abs(rows.data) * rows.spread(rows.lengths) > c.MATTERED
        return cls(mattered, None if kernel.nonnegative else x)


def is_suspect(kernel: Kernel, x: Array, start: Beginning, tol: float) -> bool:
    """Whether beliefs that mattered at `start` have vanished, and still move.

    The double loop holds a small belief still if it is a true one.
    """
    rows = kernel.beliefs(x)
    q, sizes = abs(rows.data), rows.spread(rows.lengths)
    lost = q * sizes < max(c.VANISHED_TOLS * tol, c.VANISHED)
    lost &= start.mattered
    if kernel.nonnegative:
        lost &= ~kernel.ruled_out()
    else:
        counts = rows.reduce(np.add, lost.astype(int))
        lost &= rows.spread(counts) >= c.SIGNED_SHARE * sizes
        if lost.any():
            once, _ = kernel.sweep(start.state, 1, damping=0.0, convex=0.0)
            lost &= abs(kernel.beliefs(once).data) > c.RULED_OUT
    if not lost.any():
        return False
    later, _ = kernel.sweep(x, c.DRIFT_SWEEPS, damping=0.0, convex=1.0)
    drift = abs(abs(kernel.beliefs(later).data) - q)
    return bool(((q < c.UNDERFLOW) | (drift > c.DRIFT * q))[lost].any())


def cancels(kernel: Kernel, x: Array, residual: float) -> bool:
    """Whether a signed belief sums to nothing, so that Z is 0/0."""
    q, rounding = kernel.beliefs(x), c.NOISE_ROUNDINGS * bk.precision(x)
    noise = min(max(rounding, c.NOISE_RESIDUALS * residual), c.CANCELLED)
    return bool((abs(q.reduce(np.add, q.data)) < noise).any())


def is_impossible(kernel: Kernel, x: Array) -> bool:
    """Whether frozen beliefs claim an entropy that no distribution has.

    The regions are then at fault. The entropy is sum_r c_r S_r, with counting
    numbers c_r. Shearer's inequality bounds it by sum_p w_p S_p, if the
    weights w_p of the parents around each variable add up to at least 1.
    """
    wiring = kernel.wiring
    if wiring.region_graph.overcounts:
        return True
    if not (isinstance(kernel, TableKernel) and kernel.nonnegative):
        return False
    parents, q = kernel.parent_entropies(x), kernel.beliefs(x)
    entropy = parents.sum() + wiring.counts @ q.reduce(np.add, entr(q.data))
    variables = wiring.parents.variables
    share = 1 / np.bincount(variables.data)[variables.data]
    bound = variables.reduce(np.maximum, share) @ parents
    return entropy > bound + c.ENTROPY_SLACK * (bound + 1)


def has_underflowed(kernel: Kernel, x: Array) -> bool:
    """Whether a belief is so small that ln Z may be far too high."""
    floor = c.SINGLE_UNDERFLOW if bk.is_single(x) else c.UNDERFLOW
    return abs(kernel.beliefs(x).data)[~kernel.ruled_out()].min() <= floor


def lowest_beliefs(kernel: Kernel) -> Floats:
    """A lower bound on each entry of each child's belief, for weights >= 0.

    Changing a child's variables changes only the factors f that touch them, so
    a marginal is at least prod_f (min f / max f) / entries. Each max f is 1.
    """
    layout, children = kernel.network.layout, kernel.wiring.children
    least = kernel.network.layers[0].per_array(lambda m: -bk.largest(-m, 1))
    with np.errstate(divide="ignore"):
        spans = layout.scopes.spread(-np.log(least.astype(float)))
    span = np.bincount(layout.scopes.data % layout.count, spans)
    total = children.variables.reduce(np.add, span[children.variables.data])
    lowest = c.BOUND_SLACK * np.exp(-total) / children.entries
    return np.repeat(lowest, np.diff(kernel.child_ptr))
