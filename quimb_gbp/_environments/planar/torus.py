"""What corners leave out on a torus."""

from __future__ import annotations

import math

import numpy as np

from ..._regions.grid import neighbour
from . import constants as c
from .corners import Corners
from .site import EAST, NORTH, normalised


def winding_loops(corners: Corners) -> float:
    """About what loops around the torus add to ln Z, erring on the large side.

    A row's transfer matrix between two edges has the eigenvalues 1, t, ...
    once around the torus. Each row can carry a loop, of weight t. A finite
    bond shortens the correlation length, so a lower power of t is taken.
    """
    if corners.has_rivals:
        # each phase adds to Z, and a bond has room for this many
        return math.log(corners.grid.sizes.max()) + c.WINDING_FACTOR
    assert corners.grid.period is not None
    sides, total = np.diag(corners.grid.period).tolist(), 0.0
    for up in (NORTH, EAST):
        row = [neighbour((0, 0), up + 1, k) for k in range(sides[1 - up])]
        pairs = [
            [corners.edges[corners.key(up + k, p)] for k in (0, 2)]
            for p in row
        ]
        size = len(pairs[0][0]) * pairs[0][1].shape[2]
        x = np.random.default_rng(0).normal(size=(min(size, 3), size))
        for _ in range(3):
            basis = x = np.linalg.qr(x.T)[0].T
            for top, bottom in pairs:
                x = x.reshape(len(x), len(top), -1)
                x = np.einsum(
                    "nab,auc,dub->ncd", x, top, bottom, optimize=True
                )
                x = normalised(x.reshape(len(x), -1))[0]
        values = np.sort(abs(np.linalg.eigvals(x @ basis.conj().T)))[::-1]
        ratio = values[1] / values[0] if len(values) > 1 else 0.0
        total += c.WINDING_FACTOR * sides[up] * ratio**c.WINDING_POWER
    return total
