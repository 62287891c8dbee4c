"""Anderson acceleration, with safeguards."""

from __future__ import annotations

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
        self._jump: Array = None
        #: rows: how the image moved, and how the step changed, each time
        self._moves: Array = None
        self._changes: Array = None
        self._count = -1
        self._gram = self._overlaps = np.zeros(0)
        #: whether the last call jumped away from a saddle
        self.escaped = False

    def __call__(self, x: Array, image: Array) -> Array:
        """The next state to try. `x` must be the one last returned."""
        xp, self.escaped = bk.namespace(x), False
        pieces = [slice(None)]
        if isinstance(x, np.ndarray):
            pieces = [slice(i, i + _PIECE) for i in range(0, len(x), _PIECE)]
        length = self._record(x, image, pieces)
        weights = self._weights()
        if weights is None:
            self._jump = bk.assign(self._jump, slice(None), 0)
            return image

        along, size, longest = 0.0, 0.0, 0.0
        row = bk.convert(-weights, self._step)
        for piece in pieces:
            jump = row @ self._moves[:, piece]
            self._jump = bk.assign(self._jump, piece, jump)
            along += float(xp.vdot(jump, self._step[piece]).real)
            size += float(xp.vdot(jump, jump).real)
            longest = max(longest, float(abs(jump).max()))
        scale = _LONGEST_JUMP / max(longest, _LONGEST_JUMP)
        if self.wary and along + length < 0:
            # The iteration is leaving a saddle, and the jump points back at
            # it. If that is all that happens, double the distance instead.
            explained = float((weights.conj() @ self._overlaps).real) / length
            self.escaped = explained > 0.99 and along**2 > 0.9 * size * length
            scale = -self.escaped * _ESCAPE / max(longest, _ESCAPE)
        self._jump *= scale
        if not scale:
            return image
        proposal = xp.empty_like(image)
        for piece in pieces:
            jump, old = bk.convert(self._jump[piece], x), image[piece]
            new = old * xp.exp(jump) if self.positive else old + jump
            proposal = bk.assign(proposal, piece, new)
        return proposal

    def _record(self, x: Array, image: Array, pieces: list[slice]) -> float:
        """Add a step to the history, and return its squared length."""
        xp, short = (
            bk.namespace(x),
            "complex64" if bk.is_complex(x) else "float32",
        )
        dtype = np.result_type(short, np.float64)
        if self._count < 0:
            like = bk.convert(x[:0], x, short)
            self._step, self._jump = (
                bk.zeros((len(x),), like) for _ in range(2)
            )
            self._moves, self._changes = (
                bk.zeros((self.depth, len(x)), like) for _ in range(2)
            )
            self._gram = np.zeros((self.depth, self.depth), dtype)
            self._overlaps = np.zeros(self.depth, dtype)

        row, overlaps = self._count % self.depth, np.zeros(self.depth, dtype)
        length = diagonal = 0.0
        for piece in pieces:
            new, old = image[piece], x[piece]
            step = xp.log(_ratio(new, old)) if self.positive else new - old
            step = bk.convert(step, x, short)
            if self._count >= 0:
                change, move = (
                    step - self._step[piece],
                    step + self._jump[piece],
                )
                self._moves = bk.assign(self._moves, (row, piece), move)
                self._changes = bk.assign(self._changes, (row, piece), change)
                overlaps += bk.to_numpy(
                    self._changes[:, piece] @ step.conj()
                ).conj()
                diagonal += float(xp.vdot(change, change).real)
                length += float(xp.vdot(step, step).real)
            self._step = bk.assign(self._step, piece, step)
        # the new column of the Gram matrix is the change in the overlaps
        column, self._overlaps = overlaps - self._overlaps, overlaps
        column[row] = diagonal
        self._gram[:, row], self._gram[row] = column, column.conj()
        self._count += 1
        return length

    def _weights(self) -> np.ndarray | None:
        """The mix of past changes that best cancels the step, if any."""
        if not np.isfinite(self._gram).all():
            self._gram[:] = self._overlaps[:] = 0
            self._count = -1
        scale = np.sqrt(self._gram.diagonal().real)
        if not (scale.any() and self._overlaps.any()):
            return None
        scale[scale == 0] = 1
        gram = self._gram / np.outer(scale, scale) + _RIDGE * np.eye(
            self.depth
        )
        return np.linalg.lstsq(gram, self._overlaps / scale)[0] / scale


def _ratio(new: Array, old: Array) -> Array:
    """``new / old``, with 1 wherever either is an exact zero."""
    if bool(new.all()) and bool(old.all()):
        return new / old
    return bk.nonzero(new * (old != 0) / bk.nonzero(old))
