"""A row's transfer matrix between two edges, and what its spectrum gives."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from ..._base import backend as bk
from ..._base.clock import check_time
from ..._base.ragged import Floats
from ..._regions.grid import neighbour
from ..constants import NO_DECAY
from . import constants as c
from .corners import Corners
from .site import EAST, NORTH, normalised


def gaps(corners: Corners, up: int, length: int) -> Floats:
    """``ln|t0 / tk|`` for the leading eigenvalues, over `length` points."""
    row = [neighbour((0, 0), up + 1, k) for k in range(length)]
    # the edges that meet on the bond above each point
    keys = (((up, p), (up + 2, neighbour(p, up))) for p in row)
    pairs = [
        [bk.to_numpy(corners.edges[corners.key(*k)]) for k in pair]
        for pair in keys
    ]
    size = len(pairs[0][0]) * pairs[0][1].shape[2]

    # edges have norm 1, so a long row would underflow without these
    scales, guess = [], np.random.default_rng(0).random((1, size))
    for pair in pairs:
        guess, log = normalised(_through(guess, *pair))
        scales.append(math.exp(log) or 1.0)

    def apply(x: np.ndarray) -> np.ndarray:
        check_time()
        x = x.reshape(size, -1).T
        for pair, scale in zip(pairs, scales):
            x = _through(x, *pair) / scale
        return x.T

    if size <= c.DENSE_ROWS:
        values = np.linalg.eigvals(apply(np.eye(size)))
    else:
        start = np.random.default_rng(0).normal(size=size)
        dtype = np.result_type(*pairs[0])
        operator = LinearOperator((size, size), apply, dtype=dtype)
        values = eigs(operator, c.LEVELS, v0=start, tol=1e-9)[0]
    sizes = np.sort(abs(values))[::-1][: c.LEVELS]
    return -np.log(sizes[1:][sizes[1:] > NO_DECAY * sizes[0]] / sizes[0])


def _through(x: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """``y[n, (c, d)] = x[n, (a, b)] top[a, u, c] bottom[d, u, b]``."""
    y = np.tensordot(x.reshape(len(x), len(top), -1), top, (1, 0))
    return np.tensordot(y, bottom, ((1, 2), (2, 1))).reshape(len(x), -1)


def correlation_length(corners: Corners, axis: int) -> float | None:
    """That in cells, if the cell's axis runs along the rows or the columns.

    A finite bond makes a band of eigenvalues discrete, and the lowest gap too
    large in proportion to the spacing. So two bonds are extrapolated to a
    spacing of 0 (Rams, Czarnik and Cincio, 2018).
    """
    assert corners.grid.period is not None
    down, right = corners.grid.period[axis]
    if down and right:
        return None
    up, length = EAST if down else NORTH, abs(down + right)
    bond = max(len(x) for x in corners.corners.values())
    if not len(large := gaps(corners, up, length)):
        return 0.0
    if large[0] < c.ORDERED:
        return math.inf
    smaller = corners
    for _ in range(c.RESETTLING):
        smaller = smaller.cut_to(max(round(c.SMALLER_BOND * bond), 1))
    small, gap = gaps(smaller, up, length), large[0]
    near, far = _spacing(large), _spacing(small)
    if near < far < math.inf:
        shift = (small[0] - gap) * near / (far - near)
        gap -= shift if 0 < shift < c.LONGEST_EXTRAPOLATION * gap else 0
    return float(1 / gap) if gap > 0 else math.inf


def _spacing(levels: Floats) -> float:
    """From the lowest gap to the next that is not of its multiplet."""
    above = levels[levels > (1 + c.MULTIPLET) * levels[:1].sum()]
    return float(above[0] - levels[0]) if len(above) else math.inf


def winding_loops(corners: Corners) -> float:
    """About what loops around the torus add to ln Z, erring on the large side.

    Each row can carry a loop, whose weight is the second eigenvalue once
    around the torus. A finite bond makes that too small, so a lower power is
    taken.
    """
    if corners.rivals:
        # each phase adds to Z, and a bond has room for this many
        return math.log(corners.grid.sizes.max()) + c.WINDING_FACTOR
    assert corners.grid.period is not None
    sides, total = np.diag(corners.grid.period).tolist(), 0.0
    for up in (NORTH, EAST):
        weight = np.exp(
            -c.WINDING_POWER * gaps(corners, up, sides[1 - up])[:1]
        )
        total += c.WINDING_FACTOR * sides[up] * float(weight.sum())
    return total
