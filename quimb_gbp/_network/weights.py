"""The bond weights of simple update, which quimb calls gauges."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .cell import UnitCell
from .network import Network
from .symmetric import Leg, dense_vector, is_symmetric


def bond_weights(
    tn: Any, cell: Any, gauges: Any, legs: dict[Hashable, Leg]
) -> dict[Hashable, Array]:
    """The weights by index name; on a unit cell, under both ends of a link.

    `tn` is what the user gave, and `cell` the same as a dense network or cell.
    """
    if not isinstance(gauges, Mapping):
        raise TypeError(
            "gauges must be a dict from bonds to their weights, not "
            f"{type(gauges).__name__}."
        )
    gauges = dict(gauges)
    for kind, tensors in getattr(tn, "shared_tensors", {}).items():
        for k, ix in enumerate(tensors[0].inds):
            if ix in gauges:
                gauges[f"{kind}:{k}"] = gauges[ix]
    network = cell.tn if isinstance(cell, UnitCell) else cell
    bonds = set(network.inner_inds())
    for a, b, _ in getattr(cell, "links", ()):
        bonds |= {a, b}
        if a in gauges or b in gauges:
            gauges[a] = gauges[b] = gauges.get(a, gauges.get(b))
    weights = {ix: w for ix, w in gauges.items() if ix in bonds}
    if gauges and not weights:
        raise ValueError(
            "No key of gauges is a bond of this network. Pass the state and "
            "the gauges that simple update gave together."
        )
    for ix, w in weights.items():
        if ix in legs and is_symmetric(w):
            w = weights[ix] = dense_vector(w, legs[ix])
        size, ends = network.ind_size(ix), len(network.ind_map[ix])
        if getattr(w, "shape", None) != (size,) or ends > 2:
            raise ValueError(
                f"gauges[{ix!r}] must be an array of {size} weights, on a "
                "bond between two tensors."
            )
        known = np.ones(1) if bk.is_traced(w) else bk.to_numpy(w)
        if not (np.isfinite(known) & (known == abs(known))).all():
            raise ValueError(
                f"gauges[{ix!r}] must be finite, real and non-negative, as "
                "simple update's weights are. Multiply any other into a "
                "tensor, with multiply_index_diagonal."
            )
    return weights


def with_weights(
    arrays: list[Array],
    inds: Sequence[Sequence[Hashable]],
    weights: dict[Hashable, Array],
) -> list[Array]:
    """New arrays, with the root of each weight on both ends of its bond."""
    weighted = []
    for x, labels in zip(arrays, inds):
        for axis, ix in enumerate(labels, 1):
            if ix in weights:
                root = bk.convert(weights[ix], x) ** 0.5
                x = x * root.reshape([-1] + [1] * (len(labels) - axis))
        weighted.append(x)
    return weighted


def logs_in_gauges(network: Network) -> tuple[Array, Array]:
    """The log norm of each site between its weights, and that of each bond.

    quimb's clusters have these scales. Without weights, all are 0.
    """
    source, layout = network.source, network.layout
    count, on_bonds = len(layout.scopes), np.zeros(layout.count)
    if not source.weights or len(source.tids) != 2 * count:
        return np.zeros(count), on_bonds
    for ix, w in source.weights.items():
        index = source.indices.number[ix]
        if (
            layout.index_root[index] == index
            and layout.index_variable[index] >= 0
        ):
            on_bonds[layout.index_variable[index]] += np.log(w @ w)
    kets = with_weights(source.arrays[:count], source.inds, source.weights)
    norms = bk.stack_rows([(x * bk.conj(x)).sum() for x in kets], mixed=True)
    return bk.namespace(norms).log(norms[:, 0]), on_bonds
