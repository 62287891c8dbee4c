"""The deformed AKLT state on the honeycomb lattice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import quimb as qu

from ._lattice import Bond, build


def aklt(a: float = math.sqrt(3), shape: Sequence[int] | None = None) -> Any:
    """The spin-3/2 AKLT state, with weight `a` on the levels +3/2 and -3/2.

    Parameters
    ----------
    a : float, optional
        The deformation. The default is the isotropic point. The state has
        Néel order above about 2.54.
    shape : (int, int), optional
        The number of cells in each direction of a finite torus.

    Returns
    -------
    UnitCell or TensorNetwork
        A ket. Site ``"A"`` neighbours ``"B"`` at the offsets ``(0, 0)``,
        ``(-1, 0)`` and ``(0, -1)``. Levels run from +3/2 down to -3/2.
    """
    ones = np.indices((2, 2, 2)).sum(axis=0)
    size = np.array([a, 1.0, 1.0, a])[ones, None]
    # B also holds the three singlets, which flip each virtual spin
    arrays = {
        "A": size * np.eye(4)[ones],
        "B": size * np.eye(4)[3 - ones] * -((-1.0) ** ones[..., None]),
    }
    bonds: list[Bond] = [("A", "B", o) for o in [(0, 0), (-1, 0), (0, -1)]]
    return build(arrays, bonds, shape)


def spin_operators() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spin-3/2 matrices in the basis of `aklt`.

    Returns
    -------
    (array, array, array)
        Sx, Sy and Sz. Only Sy is complex.
    """
    x, y, z = (np.array(qu.spin_operator(k, S=1.5)) for k in "xyz")
    return x.real, y, z.real
