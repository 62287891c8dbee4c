"""Anderson acceleration, with safeguards."""

from __future__ import annotations

import numpy as np

from .. import _backend as bk
from .._backend import Array

# The history never holds more entries than this, unless it is 3 deep.
_MOST_ENTRIES = 2**29
# No entry, or logarithm of one, is moved by more than this.
_LONGEST_JUMP = 2.0
_RIDGE = 1e-6


class Anderson:
    """Extrapolates a fixed-point iteration from its last few steps.

    Positive states are extrapolated in their logarithms, and so stay positive.
    The history holds only differences, for which single precision is enough.
    """

    def __init__(
        self, size: int, positive: bool, wary: bool, depth: int = 8
    ) -> None:
        self.depth = int(np.clip(_MOST_ENTRIES // (2 * size + 1), 3, depth))
        self.positive, self.wary = positive, wary
        self.reset()

    def reset(self) -> None:
        #: the last step, and the jump that followed it
        self._step: Array = None
        self._jump: Array = 0
        #: rows: how the image moved, and how the step changed, each time
        self._moves: Array = None
        self._changes: Array = None
        self._count = 0
        self._gram = self._overlaps = np.zeros(0)

    def __call__(self, x: Array, image: Array) -> Array:
        """The next state to try. `x` must be the one last returned."""
        xp = bk.namespace(x)
        step = xp.log(_ratio(image, x)) if self.positive else image - x
        short = "complex64" if bk.is_complex(x) else "float32"
        step = bk.convert(step, x, short)
        last, jump, self._step, self._jump = self._step, self._jump, step, 0
        if last is None:
            self._moves, self._changes = (
                bk.zeros((self.depth, len(step)), step) for _ in range(2)
            )
            dtype = np.result_type(short, np.float64)
            self._gram = np.zeros((self.depth, self.depth), dtype)
            self._overlaps = np.zeros(self.depth, dtype)
            return image

        row, change = self._count % self.depth, step - last
        self._count += 1
        self._moves = bk.assign(self._moves, row, step + jump)
        self._changes = bk.assign(self._changes, row, change)
        # the new column of the Gram matrix is the change in the overlaps
        overlaps = bk.to_numpy(self._changes @ step.conj()).conj()
        column = overlaps - self._overlaps
        column[row] = float(xp.vdot(change, change).real)
        self._gram[:, row], self._gram[row] = column, column.conj()
        self._overlaps = overlaps.astype(column.dtype)
        scale = np.sqrt(self._gram.diagonal().real)
        if not (np.isfinite(self._gram).all() and scale[row]):
            self.reset()
            return image
        scale[scale == 0] = 1
        gram = self._gram / np.outer(scale, scale)
        gram += _RIDGE * np.eye(self.depth)
        weights = np.linalg.lstsq(gram, overlaps / scale)[0] / scale
        jump = bk.convert(-weights, step) @ self._moves

        # Near a saddle the iteration moves away, and the extrapolation points
        # back against it. Following it would settle on the saddle.
        if self.wary and float(xp.vdot(jump + step, step).real) < 0:
            return image
        longest = float(abs(jump).max())
        if longest > _LONGEST_JUMP:
            jump = jump * (_LONGEST_JUMP / longest)
        self._jump = jump
        jump = bk.convert(jump, x)
        return image * xp.exp(jump) if self.positive else image + jump


def _ratio(new: Array, old: Array) -> Array:
    """``new / old``, with 1 wherever either is an exact zero."""
    if bool(new.all()) and bool(old.all()):
        return new / old
    return bk.nonzero(new * (old != 0) / bk.nonzero(old))
