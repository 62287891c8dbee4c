"""Anderson acceleration, with safeguards."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from . import constants as c
from .history import History, combine, moved, record


class Memory(NamedTuple):
    history: History
    #: the overlaps of the changes with each other, and with the step
    gram: np.ndarray
    overlaps: np.ndarray
    calls: int
    #: whether the last jump led away from a saddle
    escaped: bool = False


class Anderson:
    """Extrapolates the iteration ``x -> image`` from its last few steps.

    With ``step = image - x``, the weights w minimise ``|step - w @ changes|``,
    and the next state is ``image + jump``, where ``jump = -w @ moves``.
    Positive states are extrapolated in their logarithms, and so stay positive.
    """

    def __init__(
        self, size: int, nonnegative: bool, avoids_saddles: bool
    ) -> None:
        depths = c.ANDERSON_DEPTHS.items()
        self.depth = min(depth for least, depth in depths if size >= least)
        self.nonnegative, self.avoids_saddles = nonnegative, avoids_saddles

    def __call__(
        self, x: Array, image: Array, memory: Memory | None
    ) -> tuple[Array, Memory]:
        """The next state to try. `x` must be the one last returned."""
        if memory is None or not np.isfinite(memory.gram).all():
            memory = self._blank(x)
        memory, length = self._record(x, image, memory)
        if (weights := self._weights(memory)) is None:
            still = bk.zeros((len(x),), memory.history.step)
            history = memory.history._replace(jump=still)
            return image, memory._replace(history=history)

        jump, along, size, longest = combine(memory.history, -weights)
        limit, escaped = c.LONGEST_JUMP, False
        if self.avoids_saddles and along + length < 0:
            # The iteration is leaving a saddle, and the jump points back at
            # it. If that is all that happens, double the distance instead.
            explained = float((weights.conj() @ memory.overlaps).real) / length
            parallel = along**2 > c.PARALLEL * size * length
            escaped = explained > c.EXPLAINED_SHARE and parallel
            limit = -c.LONGEST_ESCAPE if escaped else 0.0
        scale = limit / max(longest, abs(limit)) if limit else 0.0
        if scale != 1:
            jump *= scale
        history = memory.history._replace(jump=jump)
        memory = memory._replace(history=history, escaped=escaped)
        return moved(image, jump, self.nonnegative) if scale else image, memory

    def _blank(self, x: Array) -> Memory:
        short = "complex64" if bk.is_complex(x) else "float32"
        like, depth = bk.convert(x[:0], x, short), self.depth
        moves, changes = (bk.zeros((depth, len(x)), like) for _ in range(2))
        dtype = np.result_type(short, np.float64)
        gram = np.zeros((depth, depth), dtype)
        overlaps = np.zeros(depth, dtype)
        still = bk.zeros((len(x),), like)
        return Memory(History(moves, changes, still, still), gram, overlaps, 0)

    def _record(
        self, x: Array, image: Array, old: Memory
    ) -> tuple[Memory, float]:
        """Add a step to the history, and return its squared length too."""
        row = (old.calls - 1) % self.depth if old.calls else -1
        history, sums = record(old.history, row, x, image, self.nonnegative)
        if not old.calls:
            return old._replace(history=history, calls=1), 0.0
        sums = sums if bk.is_complex(x) else sums.real
        overlaps = sums[:-2].astype(old.gram.dtype)
        # the new column of the Gram matrix is the change in the overlaps
        gram, column = old.gram.copy(), overlaps - old.overlaps
        column[row] = sums[-2].real
        gram[:, row], gram[row] = column, column.conj()
        memory = Memory(history, gram, overlaps, old.calls + 1)
        return memory, float(sums[-1].real)

    def _weights(self, memory: Memory) -> np.ndarray | None:
        """The mix of past changes that best cancels the step, if any."""
        scale = np.sqrt(memory.gram.diagonal().real)
        usable = np.isfinite(memory.gram).all()
        if not (usable and scale.any() and memory.overlaps.any()):
            return None
        scale[scale == 0] = 1
        gram = memory.gram / np.outer(scale, scale)
        gram += c.RIDGE * np.eye(self.depth)
        return np.linalg.lstsq(gram, memory.overlaps / scale)[0] / scale
