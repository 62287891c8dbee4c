"""Build a unit cell from a list of bonds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import quimb.tensor as qtn

from .._network.cell import UnitCell

#: From a site of this cell to a site of the cell at an offset.
Bond = tuple[str, str, tuple[int, ...]]


def build(
    arrays: Mapping[str, np.ndarray],
    bonds: Sequence[Bond],
    shape: Sequence[int] | None,
) -> Any:
    """A cell, or its torus. Each site's axes follow the order of `bonds`.

    Site ``A`` has the indices ``A0``, ``A1`` and so on, and ``kA`` if its
    array has one more axis.
    """
    inds: dict[str, list[str]] = {site: [] for site in arrays}
    links = []
    for a, b, offset in bonds:
        for site in (a, b):
            inds[site].append(f"{site}{len(inds[site])}")
        links.append((inds[a][-1 - (a == b)], inds[b][-1], offset))
    tensors = [
        qtn.Tensor(x, [*inds[site], f"k{site}"][: x.ndim], site)
        for site, x in arrays.items()
    ]
    cell = UnitCell(qtn.TensorNetwork(tensors), links)
    return cell if shape is None else cell.tile(shape)
