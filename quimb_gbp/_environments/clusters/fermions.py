"""The leaves of fermionic clusters, with their modes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.ragged import Ints, Ragged
from ..._contract.graded import (
    Graded,
    Mode,
    Modes,
    Signs,
    by_axis,
    fused_parity,
)
from ..._network.network import Network
from ..._network.source import Source
from .sites import BP, SiteLeaves, absorbed


class FermionicLeaves(SiteLeaves):
    """Each layer has the order (what the layers share, the axes it keeps).

    The bra is the mirror image, so that closing the two gives no sign.
    """

    is_graded = True

    def __init__(self, bp: BP, sites: Ints, ends: Ragged) -> None:
        super().__init__(bp, sites, ends)
        self._modes = [
            factor_modes(bp.network, layer)
            for layer in range(len(bp.network.layers))
        ]
        self._operands: dict[tuple[int, int], Modes] = {}

    def halves(self, ids: Ints) -> Sequence[Array]:
        factors, kept = self._sites[ids, 0], self._kept(ids[0])
        layers, messages = self._factors.make(factors)
        # one layer is closed on its even values, and gets no sign
        for k, x in enumerate(layers if layers[1:] else ()):
            rows = [
                _shared_first(self._modes[k][f], (*kept,)).on(x[n])
                for n, f in enumerate(factors.tolist())
            ]
            layers[k] = bk.stack_rows(rows).reshape(x.shape)
        return absorbed(layers, messages, kept)

    def operand(self, leaf: int, half: int, array: Array) -> Graded:
        if (leaf, half) not in self._operands:
            self._operands[leaf, half] = self._leaf_modes(leaf, half)
        return Graded(array, self._operands[leaf, half])

    def _leaf_modes(self, leaf: int, half: int) -> Modes:
        kept = self._kept(leaf)
        layers = [modes[self._sites[leaf, 0]] for modes in self._modes]
        if half < 0:
            modes = [layer[k] for k in kept for layer in layers]
        else:
            # the ket has absorbed the messages, and so has the bra's values
            odd = fused_parity(
                m.odd for k, m in enumerate(layers[1]) if k not in kept
            )
            modes = [layers[half][k] for k in kept] + [
                Mode(odd, bool(half), 0)
            ]
        return tuple(m for m in modes if len(m.odd) > 1)


def factor_modes(network: Network, layer: int) -> list[Modes]:
    """A mode for each axis of each factor: the variables, then the physical.

    The ket's ranks are positive, and the bra's negative.
    """
    source, layout, found = network.source, network.layout, []
    way = -1 if layer else 1
    for factor, (i,) in enumerate(
        network.recipe.members(source, layer).rows()
    ):
        held = by_axis(source.modes[i], source.arrays[i].shape)
        inner, bonds = list[Mode](), {}
        for ix, modes in zip(source.inds[i], held):
            code = layout.index_code(source.indices.number[ix])
            if code is None:
                inner += modes
            else:
                bonds[code] = modes[0]._replace(rank=modes[0].rank + 2 * way)
        axes = [
            bonds.get(k, Mode(b"\0")) for k in layout.scopes[factor].tolist()
        ]
        found.append(
            (*axes, Mode(fused_parity(m.odd for m in inner), bool(layer), way))
        )
    return found


@lru_cache(maxsize=4096)
def _shared_first(modes: Modes, kept: tuple[int, ...]) -> Signs:
    """The signs for moving the other axes past the `kept` ones."""
    modes = tuple(m._replace(rank=abs(m.rank)) for m in modes)
    order = sorted(range(len(modes)), key=lambda k: (k in kept, modes[k].rank))
    return Signs.of(modes, order)


def in_order_of(
    rows: Array, labels: list[Any], wanted: list[Any], source: Source
) -> Array:
    """Density matrices with the signs for bringing `wanted` to the front.

    `rows` is on (cluster, *labels). A label is a ket's, or ``("bra", ket)``,
    and the kets are in the order of the matrix.
    """
    kets = [k for k in dict.fromkeys(wanted + labels) if ("bra", k) in labels]
    indices = (k[0] if k in kets else k[1][0] for k in labels)
    modes = tuple(
        Mode(source.parities(i), False, n) for n, i in enumerate(indices)
    )
    signs = np.ones(rows.shape[1:])
    for side in kets, [("bra", k) for k in kets]:
        signs = Signs.of(modes, list(map(labels.index, side))).on(signs)
    return rows * bk.convert(signs, rows)
