"""BP's messages, and the factors with some of them absorbed."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.ragged import (
    Ints,
    Ragged,
    classify,
    equal_rows,
    pointers,
    scramble,
)
from ..._messages.start import link_starts
from ..beliefs.dense import State
from .families import Leaves


class Block(NamedTuple):
    """Factors of one shape, stacked."""

    #: each layer on (factor, axes, physical index); flat, that has size 1
    layers: list[Array]
    #: the messages into each axis, on (factor, ket, bra)
    messages: list[Array]

    def take(self, rows: Ints) -> Block:
        rows = bk.indices(rows, self.layers[0])
        return Block(*([x[rows] for x in arrays] for arrays in self))

    def halves(self, kept: list[int]) -> list[Array]:
        """Each layer on (factor, the `kept` axes, all that both share)."""
        ket, *bra = self.layers
        xp, count = bk.namespace(ket), ket.shape[0]
        for axis, message in enumerate(self.messages, 1):
            if axis - 1 not in kept:
                # the bra's axis takes the place of the ket's
                before, after = ket.shape[:axis], ket.shape[axis + 1 :]
                ket = ket.reshape(count, -1, ket.shape[axis], math.prod(after))
                ket = xp.swapaxes(message, 1, 2)[:, None] @ ket
                ket = ket.reshape(*before, -1, *after)
        rest = [k for k in range(len(self.messages) + 1) if k not in kept]
        order = [0, *(k + 1 for k in kept + rest)]
        return [
            xp.transpose(x, order).reshape(
                count, *(x.shape[k + 1] for k in kept), -1
            )
            for x in (ket, *bra)
        ]

    def joined(self, kept: list[int]) -> Array:
        """The same with the layers contracted, and their axes in pairs."""
        ket, *bra = self.halves(kept)
        xp, count = bk.namespace(ket), ket.shape[0]
        if not bra:
            return ket.reshape(count, -1)
        rows, columns = (
            x.reshape(count, -1, x.shape[-1]) for x in (ket, *bra)
        )
        both = rows @ xp.swapaxes(columns, 1, 2)
        both = both.reshape(*ket.shape[:-1], *bra[0].shape[1:-1])
        pairs = 1 + np.arange(2 * len(kept)).reshape(2, -1).T.ravel()
        return xp.transpose(both, [0, *pairs.tolist()]).reshape(count, -1)


class BP:
    """A state of plain BP, scaled so that every tree of factors gives 1."""

    def __init__(self, state: State) -> None:
        network, x, layout = state.network, state.x, state.network.layout
        self.network, self.layout = network, layout
        # a variable of one factor has no message, and gets ones
        ones = bk.convert(np.ones(layout.sizes.max()), x)
        self._x, end = bk.namespace(x).concatenate([x, ones]), x.shape[0]
        starts = link_starts(layout)
        shared = layout.sizes * (layout.degrees > 1)
        self._message = np.where(starts < 0, end, starts)
        self._belief = end - shared.sum() + pointers(shared)[:-1]

    def blocks(self) -> list[Block]:
        network, layout, found = self.network, self.layout, []
        for own in zip(*(stacks.matrices() for stacks in network.layers)):
            members, flat = own[0][0], (1,) * (not layout.layered)
            layers = [
                matrix.reshape(-1, *network.shape(members[0], k), *flat)
                for k, (_, matrix) in enumerate(own)
            ]
            messages = []
            for axis, code in enumerate(layout.scopes[members[0]]):
                shape = *layout.axes[code % layout.count].tolist(), *flat
                start = self._message[layout.scopes.ptr[members] + axis]
                rows = self._rows(start, math.prod(shape))
                messages.append(rows.reshape(-1, *shape))
            z = Block(layers, messages).joined([])
            layers[0] = layers[0] / z.reshape([-1] + [1] * (len(messages) + 1))
            found.append(Block(layers, messages))
        return found

    def weights(self, legs: Ints) -> Array:
        """What the rest puts on a variable, for rows of some of its legs."""
        variable = self.layout.scopes.data[legs[:, 0]] % self.layout.count
        size = int(self.layout.sizes[variable[0]])
        weight = self._rows(self._message[legs[:, 0]], size)
        if legs.shape[1] > 1:
            b = self._rows(self._belief[variable], size)
            b = bk.nonzero(b / bk.total(b, 1))
            for column in legs.T[1:]:
                weight = weight * self._rows(self._message[column], size) / b
        return weight

    def log_overlaps(self) -> Array:
        """For each variable, the weight that all its legs together have.

        At a fixed point that weight is the same for all its values.
        """
        layout, xp, logs = self.layout, bk.namespace(self._x), []
        ends = Ragged.groups(layout.scopes.data % layout.count)
        groups = equal_rows(scramble(layout.sizes, layout.degrees))
        for variables in groups:
            legs = ends.take(variables).data.reshape(len(variables), -1)
            last = self.weights(legs[:, -1:])
            if legs.shape[1] > 1:
                last = bk.total(last * self.weights(legs[:, :-1]), 1)
            logs.append(xp.log(bk.as_complex(last[:, 0])))
        logs = xp.concatenate(logs)
        return bk.gather(
            logs, bk.indices(np.argsort(np.concatenate(groups)), logs)
        )

    def _rows(self, starts: Ints, size: int) -> Array:
        where = starts[:, None] + np.arange(size)
        return bk.gather(self._x, bk.indices(where, self._x))


class SiteLeaves(Leaves):
    """Factors that keep some axes, and then the weights of variables.

    A row of `sites` is a factor, a bit for each axis that it keeps, and
    whether its physical index is open. A row of `ends` is some of the legs of
    one variable.
    """

    def __init__(self, bp: BP, sites: Ints, ends: Ragged) -> None:
        layout, blocks = bp.layout, bp.network.layers[0].blocks
        self._sites, self._blocks = sites, bp.blocks()
        self._block, self._row = np.empty((2, len(blocks.data)), np.int64)
        self._block[blocks.data] = blocks.owner
        self._row[blocks.data] = blocks.column
        # a leaf's axes are in the order of their codes
        scopes, (factor, mask, opened) = layout.scopes, sites.T
        order = scopes.column[np.lexsort((scopes.data, scopes.owner))]
        self._order = scopes.holding(order)
        shape = self._order.sequence_hash()[factor]
        kind = classify(scramble(self._block[factor], shape, mask, opened))[1]

        variable = scopes.data[ends.data[ends.ptr[:-1]]] % layout.count
        other = classify(scramble(layout.sizes[variable], ends.lengths))[1]
        groups = Ragged.groups(other)
        self._weights = [
            bp.weights(ends.take(own).data.reshape(len(own), -1))
            for own in groups.rows()
        ]
        self._place = groups.column[np.argsort(groups.data)]
        self.kind = np.append(kind, len(sites) + other)

    def make(self, ids: Ints) -> Array:
        if (first := len(self._sites)) <= ids[0]:
            weights = self._weights[self.kind[ids[0]] - first]
            return weights[bk.indices(self._place[ids - first], weights)]
        block, kept = self._block_of(ids)
        return block.joined(kept)

    def halves(self, leaf: int) -> Sequence[Array]:
        block, kept = self._block_of(np.array([leaf]))
        return block.halves(kept)

    def only(self, ids: Ints) -> SiteLeaves:
        factors = np.unique(self._sites[ids[ids < len(self._sites)], 0])
        own = copy.copy(self)
        own._row, own._blocks = self._row.copy(), []
        for number, block in enumerate(self._blocks):
            used = factors[self._block[factors] == number]
            own._blocks.append(block.take(self._row[used]))
            own._row[used] = np.arange(len(used))
        return own

    def _block_of(self, ids: Ints) -> tuple[Block, list[int]]:
        factor, mask, opened = self._sites[ids[0]].tolist()
        order = self._order[factor].tolist()
        kept = [k for k in order if mask >> k & 1] + [len(order)] * opened
        block = self._blocks[self._block[factor]]
        return block.take(self._row[self._sites[ids, 0]]), kept
