"""The three passes over the state that Anderson acceleration needs.

Large NumPy arrays take compiled loops, which read each entry once. All others
take array operations.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.compiled import exp, helper, larger, log, summing
from .._base.jit import compiled
from . import constants as c
from .constants import HISTORY_PIECE


class History(NamedTuple):
    """The last few steps, as differences in single precision.

    Each call overwrites only the oldest row, which it does not read. So a
    call that is interrupted can be made again.
    """

    #: on (depth, entry): how the image moved, and how the step changed
    moves: Array
    changes: Array
    #: the last step, and the jump that followed it
    step: Array
    jump: Array


def record(
    old: History, row: int, x: Array, image: Array, nonnegative: bool
) -> tuple[History, np.ndarray]:
    """Write a row, unless `row` is negative.

    Also returns the overlaps of the changes with the new step, followed by
    the squared lengths of the new change and of the step.
    """
    if isinstance(x, np.ndarray):
        arguments = old, row, x, image, nonnegative, np.empty_like(old.step)
        if _record.pays(arguments, len(x) * c.HISTORY_SECONDS):
            return old._replace(step=arguments[-1]), _record(*arguments)
    xp = bk.namespace(x)
    if nonnegative:
        step = xp.log(bk.nonzero(image * (x != 0) / bk.nonzero(x)))
    step = bk.convert(step if nonnegative else image - x, old.step)
    if row < 0:
        return old._replace(step=step), np.zeros(len(old.moves) + 2)
    change = step - old.step
    moves = bk.assign(old.moves, row, step + old.jump)
    changes = bk.assign(old.changes, row, change)
    lengths = xp.stack([xp.vdot(change, change), xp.vdot(step, step)])
    sums = xp.concatenate([changes @ step.conj(), lengths])
    return History(moves, changes, step, old.jump), bk.to_double(sums).conj()


def combine(
    history: History, weights: np.ndarray
) -> tuple[Array, float, float, float]:
    """``jump = weights @ moves``, ``<jump, step>``, ``|jump|^2``, its peak."""
    weights = bk.convert(weights, history.step)
    if isinstance(weights, np.ndarray):
        # NumPy asks for large pages, which numba does not
        jumps = np.zeros(len(history.step), weights.dtype)
        if _combine.pays(
            (history, weights, jumps), len(jumps) * c.HISTORY_SECONDS
        ):
            return _combine(history, weights, jumps)
    xp, jump = bk.namespace(weights), weights @ history.moves
    along, size = xp.vdot(jump, history.step), xp.vdot(jump, jump)
    return jump, float(along.real), float(size.real), float(abs(jump).max())


def moved(image: Array, jump: Array, nonnegative: bool) -> Array:
    """``image + jump``, or ``image * exp(jump)`` if `nonnegative`."""
    if isinstance(image, np.ndarray):
        arguments = image, jump, nonnegative, np.empty_like(image)
        if _moved.pays(arguments, len(image) * c.HISTORY_SECONDS):
            return _moved(*arguments)
    xp, jump = bk.namespace(image), bk.convert(jump, image)
    return image * xp.exp(jump) if nonnegative else image + jump


@summing
def _overlap(a: np.ndarray, b: np.ndarray) -> Any:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += np.conj(a[i]) * b[i]
    return total


@compiled(0.7)
def _record(
    old: History,
    row: int,
    x: np.ndarray,
    image: np.ndarray,
    nonnegative: bool,
    steps: np.ndarray,
) -> np.ndarray:
    depth = len(old.moves)
    sums = np.zeros(depth + 2, np.complex128)
    for start in range(0, len(x), HISTORY_PIECE):
        at = slice(start, start + HISTORY_PIECE)
        step = steps[at]
        _difference(x[at], image[at], nonnegative, step)
        if row < 0:
            continue
        change = old.changes[row][at]
        _add(step, 1, old.jump[at], old.moves[row][at])
        _add(step, -1, old.step[at], change)
        for k in range(depth):
            sums[k] += _overlap(old.changes[k][at], step)
        sums[depth] += _overlap(change, change)
        sums[depth + 1] += _overlap(step, step)
    return sums


@helper
def _difference(
    old: np.ndarray, new: np.ndarray, nonnegative: bool, out: np.ndarray
) -> None:
    if not nonnegative:
        _add(new, -1, old, out)
        return
    for i in range(len(out)):
        a, b = np.float64(abs(old[i])), np.float64(abs(new[i]))
        out[i] = log(b / a) if (a != 0) & (b != 0) else 0


@helper
def _add(a: np.ndarray, sign: int, b: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = a[i] + np.float32(sign) * b[i]


@compiled(0.7)
def _combine(
    history: History, weights: np.ndarray, jumps: np.ndarray
) -> tuple[np.ndarray, float, float, float]:
    along, size, peaks = 0.0, 0.0, np.zeros(HISTORY_PIECE, np.float32)
    for start in range(0, len(jumps), HISTORY_PIECE):
        at = slice(start, start + HISTORY_PIECE)
        jump = jumps[at]
        for k in range(len(weights)):
            move, weight = history.moves[k][at], weights[k]
            for i in range(len(jump)):
                jump[i] += weight * move[i]
        for i in range(len(jump)):
            peaks[i] = larger(peaks[i], abs(jump[i]))
        along += _overlap(jump, history.step[at]).real
        size += _overlap(jump, jump).real
    longest = 0.0
    for peak in peaks:
        longest = larger(longest, peak)
    return jumps, along, size, longest


@compiled(0.7)
def _moved(
    image: np.ndarray, jump: np.ndarray, nonnegative: bool, out: np.ndarray
) -> np.ndarray:
    if not nonnegative:
        _add(image, 1, jump, out)
        return out
    for i in range(len(out)):
        out[i] = image[i] * exp(np.float64(jump[i].real))
    return out
