"""Recognise a sum of networks, such as ``psi + phi`` or a GHZ state.

Its tensors are block diagonal: once one bond has a value in some block, all
others must too. No local message can weigh such blocks against each other.
"""

from __future__ import annotations

import numpy as np

from .. import _backend as bk
from .._ragged import Ints, components, pointers
from .network import Network


def count_sectors(network: Network) -> int:
    """How many blocks reach every bond: of the ket, if there are layers."""
    layout, tables = network.layout, network.layers[0]
    sizes = layout.axes[:, 0]
    if bool((tables.data != 0).all()) or sizes.max() == 1:
        return 1
    # the nodes are the values of the variables, which non-zero entries join
    start, scopes = pointers(sizes), layout.scopes
    edges: list[tuple[Ints, Ints]] = []
    for members, matrix in tables.matrices():
        variables = scopes.take(members).data.reshape(len(members), -1)
        variables, shape = variables % layout.count, network.shape(members[0])
        allowed = bk.to_numpy(matrix != 0).reshape(-1, *shape)
        for axis in range(1, variables.shape[1]):
            others = set(range(1, allowed.ndim)) - {axis, axis + 1}
            member, a, b = np.nonzero(allowed.any(tuple(others)))
            first = start[variables[member, axis - 1 : axis + 1]]
            edges.append((first[:, 0] + a, first[:, 1] + b))
    if not edges:
        return 1
    a, b = map(np.concatenate, zip(*edges))
    part = components(a, b, start[-1])
    owner = np.repeat(np.arange(layout.count), sizes)
    reached = np.unique(part * layout.count + owner) // layout.count
    return max(int((np.bincount(reached) >= (sizes > 1).sum()).sum()), 1)
