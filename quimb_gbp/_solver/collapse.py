"""Tell a true fixed point from a frozen one that merely stopped moving.

The single loop can drive beliefs to zero faster and faster. They then agree
with each other and pass any test on the residual, but the free energy is not
stationary there, and the value is wrong.
"""

from __future__ import annotations

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._kernels import Kernel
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
    if not lost.any() or not run.stage.descends:
        return bool(lost.any())
    # the double loop holds a small belief still if it is a true one
    later, _ = kernel.sweep(run.x, 4, run.stage.damping, 1.0)
    after = abs(kernel.beliefs(later).data)
    return bool(((q < _UNDERFLOW) | (abs(after - q) > 0.1 * q))[lost].any())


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
