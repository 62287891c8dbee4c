"""Tell a true fixed point from a frozen one that merely stopped moving.

The single loop can drive beliefs to zero faster and faster. They then agree
with each other and pass any test on the residual, but the free energy is not
stationary there, and the value is wrong.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from .._base import backend as bk
from .._base.backend import Array
from .kernels.base import Kernel
from .kernels.tables.kernel import TableKernel

_UNDERFLOW = 1e-100


def is_suspect(kernel: Kernel, x: Array, start: Array, tol: float) -> bool:
    """Whether beliefs that mattered at the start have vanished."""
    rows = kernel.beliefs(x)
    q, sizes = abs(rows.data), rows.spread(rows.lengths)
    # below this, the residual cannot tell converging from vanishing
    lost = q * sizes < max(100 * tol, 1e-6)
    lost &= abs(kernel.beliefs(start).data) * sizes > 1e-3
    if kernel.nonnegative:
        lost &= ~kernel.ruled_out()
    else:
        # a signed belief has a few entries near zero by chance
        lost &= 4 * rows.spread(rows.reduce(np.add, 1 * lost)) >= sizes
    if lost.any() and not kernel.nonnegative:
        # what is gone after one sweep is ruled out by the zeros of a factor
        first = kernel.beliefs(kernel.sweep(start, 1, 0.0, 0.0)[0])
        lost &= abs(first.data) > 1e-7
    if not lost.any():
        return False
    # the double loop holds a small belief still if it is a true one
    later, _ = kernel.sweep(x, 4, 0.0, 1.0)
    after = abs(kernel.beliefs(later).data)
    return bool(((q < _UNDERFLOW) | (abs(after - q) > 0.1 * q))[lost].any())


def cancels(kernel: Kernel, x: Array, residual: float) -> bool:
    """Whether a signed belief sums to nothing, so that Z is 0/0."""
    q = kernel.beliefs(x)
    noise = max(1e3 * bk.precision(x), 10 * residual)
    return bool((abs(q.reduce(np.add, q.data)) < min(noise, 1e-4)).any())


def is_impossible(kernel: Kernel, x: Array) -> bool:
    """Whether frozen beliefs claim an entropy that no distribution has.

    The regions are then at fault, and no other iteration can do better.
    """
    wiring = kernel.wiring
    if wiring.region_graph.overcounts:
        return True
    if not (isinstance(kernel, TableKernel) and kernel.nonnegative):
        return False
    parents, q = kernel.parent_entropies(x), kernel.beliefs(x)
    entropy = parents.sum() + wiring.counts @ q.reduce(np.add, entr(q.data))
    # Shearer's bound, from weights that cover each variable at least once
    variables = wiring.parents.variables
    share = 1 / np.bincount(variables.data)[variables.data]
    return entropy > 1.1 * variables.reduce(np.maximum, share) @ parents + 0.1


def has_underflowed(kernel: Kernel, x: Array) -> bool:
    beliefs = abs(kernel.beliefs(x).data)[~kernel.ruled_out()]
    return bool(beliefs.min() <= (1e-24 if bk.is_single(x) else _UNDERFLOW))


@dataclass(frozen=True, eq=False)
class FreezeWatch:
    """Notices beliefs that are far smaller than any true marginal can be.

    Changing a child's variables changes only the factors that touch them. So
    no configuration is rarer than another by more than the product of those
    factors' ranges. Factors with zeros set no such bound.
    """

    kernel: Kernel
    #: the lowest believable value of each entry of each child
    lowest: np.ndarray

    @classmethod
    def of(cls, kernel: Kernel) -> FreezeWatch | None:
        if not kernel.nonnegative:
            return None
        layout, level = kernel.network.layout, kernel.wiring.children
        least = kernel.network.layers[0].per_array(
            lambda m: -bk.largest(-m, 1)
        )
        with np.errstate(divide="ignore"):
            spans = layout.scopes.spread(-np.log(least.astype(float)))
        span = np.bincount(layout.scopes.data % layout.count, spans)
        total = level.variables.reduce(np.add, span[level.variables.data])
        lowest = 1e-4 * np.exp(-total) / level.entries
        return cls(kernel, np.repeat(lowest, np.diff(kernel.child_ptr)))

    def sees_freezing(self, x: Array) -> bool:
        return bool((self.kernel.beliefs(x).data < self.lowest).any())
