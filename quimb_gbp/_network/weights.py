"""The bond weights of simple update, which quimb calls gauges."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .cell import UnitCell, as_network


def bond_weights(tn: Any, gauges: Any) -> dict[Hashable, Array]:
    """The weights by index name; on a unit cell, under both ends of a link."""
    if not isinstance(gauges, Mapping):
        raise TypeError(
            "gauges must be a dict from bonds to their weights, not "
            f"{type(gauges).__name__}."
        )
    cell, gauges = as_network(tn), dict(gauges)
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
