"""Ice: two of the four protons around each oxygen lie close to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._lattice import Bond, build

_BONDS: dict[str, list[Bond]] = {
    "square": [("A", "A", (1, 0)), ("A", "A", (0, 1))],
    "diamond": [
        ("A", "B", offset)
        for offset in [(0, 0, 0), (-1, 0, 0), (0, -1, 0), (0, 0, -1)]
    ],
    # two buckled honeycomb layers, each the mirror image of the other
    "hexagonal": [
        *(("A", "B", o) for o in [(0, 0, 0), (-1, 0, 0), (0, -1, 0)]),
        *(("C", "D", o) for o in [(0, 0, 0), (1, 0, 0), (0, 1, 0)]),
        ("B", "C", (0, 0, 0)),
        ("D", "A", (0, 0, 1)),
    ],
}
_REFERENCE = {
    "square": (4 / 3) ** 1.5,
    "diamond": 1.5074660,
    "hexagonal": 1.5074674,
}


def ice(lattice: str = "diamond", shape: Sequence[int] | None = None) -> Any:
    """The network that counts the configurations of ice.

    A tensor is 1 where two of its four indices are 1. On these bipartite
    lattices that is the ice rule, with every arrow read from one sublattice.

    Parameters
    ----------
    lattice : {"diamond", "hexagonal", "square"}, optional
        Their cells have 2, 4 and 1 sites.
    shape : sequence of int, optional
        The number of cells in each direction of a finite torus. For square
        ice these should be even.

    Returns
    -------
    UnitCell or TensorNetwork
    """
    bonds = _BONDS[_known(lattice)]
    rule = (np.indices((2,) * 4).sum(axis=0) == 2).astype(float)
    sites = sorted({site for bond in bonds for site in bond[:2]})
    return build(dict.fromkeys(sites, rule), bonds, shape)


def ice_reference(lattice: str = "diamond") -> float:
    """The number of configurations of ice for each site, ``exp(s0)``.

    Parameters
    ----------
    lattice : {"diamond", "hexagonal", "square"}, optional

    Returns
    -------
    float
        Exact for the square lattice (Lieb, 1967). The others are Monte Carlo
        values, uncertain by 4e-6 (Kolafa, 2014).
    """
    return _REFERENCE[_known(lattice)]


def _known(lattice: str) -> str:
    if lattice not in _BONDS:
        raise ValueError(
            f"lattice must be in {list(_BONDS)}, not {lattice!r}."
        )
    return lattice
