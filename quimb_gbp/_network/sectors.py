"""Recognise a sum of networks, such as ``psi + phi`` or a GHZ state.

Its tensors are block diagonal: once one bond has a value in some block, all
others must too. No local message can weigh such blocks against each other.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .._base import backend as bk
from .._base.ragged import Ints, components, pointers
from . import constants as c
from .network import Network


def count_sectors(network: Network) -> int:
    """The number of networks that this one is a direct sum of, or 1.

    A sector is a set of bond values that non-zero entries connect. It counts
    if it spans `SECTOR_SHARE` of the variables, or all of a cell's. Of a norm,
    only the ket is read.
    """
    layout, sizes = network.layout, network.layout.axes[:, 0]
    rounding = 0 if network.nonnegative else bk.precision(network.like)
    noise = c.SECTOR_NOISE * rounding
    if bool((abs(network.like) > noise).all()) or sizes.max() == 1:
        return 1
    owner = np.repeat(np.arange(layout.count), sizes)
    pairs = list(_allowed_pairs(network, noise))
    if not any(splits.any() for _, _, splits in pairs):
        return 1
    a, b, splits = map(np.concatenate, zip(*pairs))
    # the largest set of variables whose blocks are tied to each other's
    group = components(owner[a[splits]], owner[b[splits]], layout.count)
    tied = group == np.bincount(group).argmax()
    if tied.sum() < (1 if layout.dim else c.SECTOR_SHARE) * (sizes > 1).sum():
        return 1
    # in a cell, any factor that mixes the blocks is on every path between them
    inside = tied[owner[a]] & (splits | bool(layout.dim))
    part = components(a[inside], b[inside], len(owner))
    reached = np.unique(part * layout.count + owner) // layout.count
    return max(int((np.bincount(reached) >= tied.sum()).sum()), 1)


def _allowed_pairs(
    network: Network, noise: float
) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Yield ``(a, b, splits)`` for each stack of factors and pair of axes.

    Values are numbered on through all variables. Some entry above `noise` has
    the value ``a[k]`` on one axis and ``b[k]`` on the other. ``splits[k]``
    says whether that factor falls into several blocks on these two axes.
    """
    layout = network.layout
    start = pointers(layout.axes[:, 0])
    for members, matrix in network.layers[0].matrices():
        variables = layout.scopes.take(members).data.reshape(len(members), -1)
        first = start[variables % layout.count]
        allowed = bk.to_numpy(abs(matrix) > noise)
        allowed = allowed.reshape(-1, *network.shape(members[0]))
        for i, j in combinations(range(variables.shape[1]), 2):
            others = set(range(1, allowed.ndim)) - {i + 1, j + 1}
            both = np.asarray(allowed.any(tuple(others)))
            member, a, b = np.nonzero(both)
            splits = _has_blocks(both)[member]
            yield first[member, i] + a, first[member, j] + b, splits


def _has_blocks(allowed: Ints) -> Ints:
    """For a stack of matrices, whether some rows are cut off from others."""
    used = allowed.any(axis=2)
    seen = used & (used.cumsum(axis=1) == 1)
    while True:
        columns = (allowed & seen[:, :, None]).any(axis=1)
        more = (allowed & columns[:, None, :]).any(axis=2)
        if (more == seen).all():
            return (seen != used).any(axis=1)
        seen = more
