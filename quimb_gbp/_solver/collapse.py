"""Tell a true fixed point from a frozen one that merely stopped moving.

The single loop can drive beliefs to zero faster and faster. They then agree
with each other and pass any test on the residual, but the free energy is not
stationary there, and the value is wrong.
"""

from __future__ import annotations

import numpy as np
from scipy.special import entr

from .. import _backend as bk
from .._backend import Array
from .._kernels import Kernel, TableKernel
from .iteration import Iteration, settle
from .stages import DOUBLE_LOOP

_UNDERFLOW = 1e-100


def is_suspect(run: Iteration, start: Array, tol: float) -> bool:
    """Whether beliefs that mattered at the start have vanished."""
    kernel = run.kernel
    rows = kernel.beliefs(run.x)
    q, sizes = abs(rows.data), rows.spread(rows.lengths)
    # below this, the residual cannot tell converging from vanishing
    lost = q * sizes < max(100 * tol, 1e-6)
    lost &= abs(kernel.beliefs(start).data) * sizes > 1e-3
    if kernel.positive:
        lost &= ~kernel.ruled_out()
    else:
        # a signed belief has a few entries near zero by chance
        lost &= 4 * rows.spread(rows.reduce(np.add, 1 * lost)) >= sizes
    if not lost.any():
        return False
    # the double loop holds a small belief still if it is a true one
    later, _ = kernel.sweep(run.x, 4, 0.0, 1.0)
    after = abs(kernel.beliefs(later).data)
    return bool(((q < _UNDERFLOW) | (abs(after - q) > 0.1 * q))[lost].any())


def cancels(run: Iteration) -> bool:
    """Whether a signed belief sums to nothing, so that Z is 0/0."""
    q = run.kernel.beliefs(run.x)
    noise = max(1e3 * bk.precision(run.x), 10 * run.residual)
    return bool((abs(q.reduce(np.add, q.data)) < min(noise, 1e-4)).any())


def is_impossible(kernel: Kernel, x: Array) -> bool:
    """Whether frozen beliefs claim an entropy that no distribution has.

    The regions are then at fault, and no other iteration can do better.
    """
    plan = kernel.plan
    if plan.hierarchy.overcounts:
        return True
    if not (isinstance(kernel, TableKernel) and kernel.positive):
        return False
    parents, q = kernel.parent_entropies(x), kernel.beliefs(x)
    entropy = parents.sum() + plan.counts @ q.reduce(np.add, entr(q.data))
    # Shearer's bound, from weights that cover each variable at least once
    variables = plan.parents.variables
    share = 1 / np.bincount(variables.data)[variables.data]
    return entropy > 1.1 * variables.reduce(np.maximum, share) @ parents + 0.1


def is_collapsed(kernel: Kernel, x: Array, start: Array) -> bool:
    """Whether the double loop, from the same start, does better than `x`."""
    check = settle(kernel, DOUBLE_LOOP, start, 3000, 1e-5)
    return compare(kernel, x, check.best) < 0


def compare(kernel: Kernel, suspect: Array, other: Array) -> int:
    """-1 if `other` is the better fixed point, 1 if `suspect` is, else 0."""
    gain = kernel.log_z(suspect).real - kernel.log_z(other).real
    if not abs(gain) > 1e-5 * len(kernel.plan.parents) ** 0.5:
        return 0
    # once beliefs underflow, a higher ln Z is an artefact
    beliefs = abs(kernel.beliefs(suspect).data)[~kernel.ruled_out()]
    lowest = 1e-24 if bk.is_single(suspect) else _UNDERFLOW
    return 1 if gain > 0 and beliefs.min() > lowest else -1
