"""Anderson acceleration, with safeguards."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _backend as bk
from .._backend import Array

# The history never holds more entries than this, unless it is 3 deep.
_MOST_ENTRIES = 2**28
# No entry, or logarithm of one, is moved by more than this.
_LONGEST_JUMP = 2.0
# The same, for a jump away from a saddle.
_ESCAPE = 0.2
_RIDGE = 1e-6
# NumPy works on pieces of this many entries, which stay in the cache.
_PIECE = 2**15


class Memory(NamedTuple):
    """The last few steps, as differences in single precision.

    Each call overwrites only the oldest row, which it does not read. So a
    call that is interrupted can be made again.
    """

    #: rows: how the image moved, and how the step changed, each time
    moves: Array
    changes: Array
    #: the last step, and the jump that followed it
    step: Array
    jump: Array
    #: the overlaps of the changes with each other, and with the step
    gram: np.ndarray
    overlaps: np.ndarray
    calls: int
    #: whether that jump led away from a saddle
    escaped: bool = False


class Anderson:
    """Extrapolates a fixed-point iteration from its last few steps.

    Positive states are extrapolated in their logarithms, and so stay positive.
    """

    def __init__(
        self, size: int, positive: bool, wary: bool, depth: int = 8
    ) -> None:
        self.depth = int(np.clip(_MOST_ENTRIES // (2 * size + 1), 3, depth))
        self.positive, self.wary = positive, wary

    def __call__(
        self, x: Array, image: Array, memory: Memory | None
    ) -> tuple[Array, Memory]:
        """The next state to try. `x` must be the one last returned."""
        xp = bk.namespace(x)
        if memory is None or not np.isfinite(memory.gram).all():
            memory = self._blank(x)
        memory, length = self._record(x, image, memory)
        if (weights := self._weights(memory)) is None:
            return image, memory

        jump, along, size, longest = memory.jump, 0.0, 0.0, 0.0
        row = bk.convert(-weights, jump)
        for piece in _pieces(x):
            part = row @ memory.moves[:, piece]
            jump = bk.assign(jump, piece, part)
            along += float(xp.vdot(part, memory.step[piece]).real)
            size += float(xp.vdot(part, part).real)
            longest = max(longest, float(abs(part).max()))
        scale, escaped = _LONGEST_JUMP / max(longest, _LONGEST_JUMP), False
        if self.wary and along + length < 0:
            # The iteration is leaving a saddle, and the jump points back at
            # it. If that is all that happens, double the distance instead.
            explained = float((weights.conj() @ memory.overlaps).real) / length
            escaped = explained > 0.99 and along**2 > 0.9 * size * length
            scale = -escaped * _ESCAPE / max(longest, _ESCAPE)
        jump *= scale
        memory = memory._replace(jump=jump, escaped=escaped)
        if not scale:
            return image, memory
        proposal = xp.empty_like(image)
        for piece in _pieces(x):
            part, old = bk.convert(jump[piece], x), image[piece]
            new = old * xp.exp(part) if self.positive else old + part
            proposal = bk.assign(proposal, piece, new)
        return proposal, memory

    def _blank(self, x: Array) -> Memory:
        short = "complex64" if bk.is_complex(x) else "float32"
        like, depth = bk.convert(x[:0], x, short), self.depth
        moves, changes = (bk.zeros((depth, len(x)), like) for _ in range(2))
        dtype = np.result_type(short, np.float64)
        gram, overlaps = (
            np.zeros((depth, depth), dtype),
            np.zeros(depth, dtype),
        )
        return Memory(moves, changes, like, like, gram, overlaps, 0)

    def _record(
        self, x: Array, image: Array, old: Memory
    ) -> tuple[Memory, float]:
        """Add a step to the history, and return its squared length too."""
        xp, row = bk.namespace(x), (old.calls - 1) % self.depth
        moves, changes = old.moves, old.changes
        steps, jump = (bk.zeros((len(x),), moves) for _ in range(2))
        overlaps, length, diagonal = np.zeros_like(old.overlaps), 0.0, 0.0
        for piece in _pieces(x):
            new, was = image[piece], x[piece]
            step = xp.log(_ratio(new, was)) if self.positive else new - was
            step = bk.convert(step, steps)
            if old.calls:
                change = step - old.step[piece]
                moves = bk.assign(moves, (row, piece), step + old.jump[piece])
                changes = bk.assign(changes, (row, piece), change)
                overlaps += bk.to_numpy(changes[:, piece] @ step.conj()).conj()
                diagonal += float(xp.vdot(change, change).real)
                length += float(xp.vdot(step, step).real)
            steps = bk.assign(steps, piece, step)
        # the new column of the Gram matrix is the change in the overlaps
        gram, column = old.gram.copy(), overlaps - old.overlaps
        column[row] = diagonal
        gram[:, row], gram[row] = column, column.conj()
        calls = old.calls + 1
        return Memory(
            moves, changes, steps, jump, gram, overlaps, calls
        ), length

    def _weights(self, memory: Memory) -> np.ndarray | None:
        """The mix of past changes that best cancels the step, if any."""
        scale = np.sqrt(memory.gram.diagonal().real)
        usable = np.isfinite(memory.gram).all()
        if not (usable and scale.any() and memory.overlaps.any()):
            return None
        scale[scale == 0] = 1
        gram = memory.gram / np.outer(scale, scale)
        gram += _RIDGE * np.eye(self.depth)
        return np.linalg.lstsq(gram, memory.overlaps / scale)[0] / scale


def _pieces(x: Array) -> list[slice]:
    if not isinstance(x, np.ndarray):
        return [slice(None)]
    return [slice(i, i + _PIECE) for i in range(0, len(x), _PIECE)]


def _ratio(new: Array, old: Array) -> Array:
    """``new / old``, with 1 wherever either is an exact zero."""
    if bool(new.all()) and bool(old.all()):
        return new / old
    return bk.nonzero(new * (old != 0) / bk.nonzero(old))
