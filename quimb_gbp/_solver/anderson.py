"""Anderson acceleration, with safeguards."""

from __future__ import annotations

import numpy as np

from .. import _backend as bk
from .._backend import Array

# The history never holds more entries than this, unless it is 2 deep.
_MOST_ENTRIES = 2**27
# No entry's logarithm is moved by more than this.
_LONGEST_JUMP = 2.0


class Anderson:
    """Extrapolates a fixed-point iteration from its last few steps.

    Positive states are extrapolated in their logarithms, and so stay positive.
    """

    def __init__(self, size: int, positive: bool, depth: int = 8) -> None:
        self.depth = int(np.clip(_MOST_ENTRIES // (2 * size + 1), 2, depth))
        self.positive = positive
        self.reset()

    def reset(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._known: tuple[Array, Array] | None = None
        self._moves: list[Array] = []
        self._changes: list[Array] = []
        self._gram = np.zeros((0, 0))

    def __call__(self, x: Array, image: Array) -> Array:
        """The next state to try, given that the iteration took `x` there."""
        xp = bk.namespace(x)
        known = self._known
        before = known[1] if known and known[0] is x else self._encode(x)
        after = self._encode(image)
        step = after - before
        self._known = image, after
        last, self._last = self._last, (after, step)
        if last is None:
            return image

        self._moves = [*self._moves, after - last[0]][-self.depth :]
        self._changes = [*self._changes, step - last[1]][-self.depth :]
        n = len(self._changes)
        newest = self._changes[-1]
        dots = self._dots([*self._changes, step], newest)
        gram = np.empty((n, n), dtype=dots.dtype)
        kept = len(self._gram) - (n - 1)
        gram[:-1, :-1] = self._gram[kept:, kept:]
        gram[:, -1], gram[-1, :] = dots[:-1], dots[:-1].conj()
        self._gram = gram
        scale = np.sqrt(gram.diagonal().real)
        if not (np.isfinite(gram).all() and scale.all()):
            self.reset()
            return image
        ridge = 1e-5 if bk.is_single(x) else 1e-10
        weights = np.linalg.solve(
            gram / np.outer(scale, scale) + ridge * np.eye(n),
            self._dots(self._changes, step) / scale,
        )
        jump = 0
        for weight, move in zip((weights / scale).tolist(), self._moves):
            jump = jump - weight * move

        # Near a saddle the iteration moves away, and the extrapolation points
        # back against it. Following it would settle on the saddle.
        along, length = self._dots([jump, step], step).real
        if self.positive and along + length < 0:
            return image
        longest = float(abs(jump).max())
        if longest > _LONGEST_JUMP:
            jump = jump * (_LONGEST_JUMP / longest)
        proposal = image * xp.exp(jump) if self.positive else image + jump
        self._known = proposal, after + jump
        return proposal

    def _encode(self, x: Array) -> Array:
        return bk.namespace(x).log(bk.nonzero(x)) if self.positive else x

    @staticmethod
    def _dots(vectors: list[Array], other: Array) -> np.ndarray:
        xp = bk.namespace(other)
        dots = bk.to_numpy(xp.stack([xp.vdot(v, other) for v in vectors]))
        return dots.astype(np.result_type(dots, np.float64))
