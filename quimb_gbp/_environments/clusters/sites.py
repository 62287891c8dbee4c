"""BP's messages, and the factors with some of them absorbed."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.clock import check_time
from ..._base.ragged import Ints, Ragged, classify, equal_rows, scramble
from ..._contract.product import aligned, product
from ..._messages.start import link_starts
from ..beliefs.dense import State
from .families import Leaves, in_order

#: The layers of some factors of one shape, and the messages into their axes.
Block = tuple[list[Array], list[Array]]


def absorbed(
    layers: list[Array], messages: list[Array], kept: list[int]
) -> list[Array]:
    """Each layer on (factor, the `kept` axes, all that both layers share).

    A layer is on (factor, axes, physical index), and the message into each
    axis on (factor, ket, bra). The ket absorbs those that are not kept::

        kept - ket - m
                |    |
        kept - bra --+
    """
    ket, *bra = layers
    for k, message in enumerate(messages):
        if k not in kept:
            before, after = ket.shape[: k + 1], ket.shape[k + 2 :]
            ket = ket.reshape(len(ket), -1, message.shape[1], math.prod(after))
            ket = message.swapaxes(1, 2)[:, None] @ ket
            ket = ket.reshape(*before, -1, *after)
    axes = range(-1, len(messages) + 1)
    order = list(dict.fromkeys([-1, *kept, *axes]))
    turned = (aligned(x, axes, order) for x in (ket, *bra))
    return [x.reshape(*x.shape[: len(kept) + 1], -1) for x in turned]


def _joined(ket: Array, bra: Array | None = None) -> Array:
    """Two `absorbed` contracted, as rows with their kept axes in pairs."""
    if bra is not None:
        rows, columns = range(1, ket.ndim - 1), range(-1, 1 - ket.ndim, -1)
        order = [0, *chain(*zip(rows, columns))]
        halves = (ket, [0, *rows, "shared"]), (bra, [0, *columns, "shared"])
        ket = aligned(*product(*halves, order), order)
    return ket.reshape(ket.shape[0], -1)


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
        self._belief = end - shared.sum() + np.cumsum(shared) - shared

    def blocks(self) -> Iterator[tuple[Ints, Block]]:
        """The factors of each shape, scaled to give 1 with their messages."""
        network, layout = self.network, self.layout
        flat = () if layout.layered else (1,)
        for both in zip(*(stacks.matrices() for stacks in network.layers)):
            members, messages = both[0][0], []
            layers = [
                matrix.reshape(-1, *network.shape(members[0], k), *flat)
                for k, (_, matrix) in enumerate(both)
            ]
            for axis, code in enumerate(layout.scopes[members[0]]):
                shape = *layout.axes[code % layout.count].tolist(), *flat
                start = self._message[layout.scopes.ptr[members] + axis]
                rows = self._rows(start, math.prod(shape))
                messages.append(rows.reshape(-1, *shape))
            z = _joined(*absorbed(layers, messages, []))
            layers[0] = layers[0] / z.reshape([-1] + [1] * (len(messages) + 1))
            yield members, (layers, messages)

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
        for variables in equal_rows(scramble(layout.sizes, layout.degrees)):
            legs = ends.take(variables).data.reshape(len(variables), -1)
            last = self.weights(legs[:, -1:])
            if legs.shape[1] > 1:
                last = bk.total(last * self.weights(legs[:, :-1]), 1)
            logs.append((variables, xp.log(bk.as_complex(last[:, :1]))))
        return in_order(logs)[0]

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
        layout, scopes = bp.layout, bp.layout.scopes
        self._sites, self._factors = sites, Leaves(bp.blocks(), len(scopes))
        # a leaf's axes are in the order of their codes
        order = scopes.column[np.lexsort((scopes.data, scopes.owner))]
        self._order = scopes.holding(order)
        factor, mask, opened = sites.T
        shape = self._factors.kind[factor], self._order.sequence_hash()[factor]
        kind = classify(scramble(*shape, mask, opened))[1]

        variable = scopes.data[ends.data[ends.ptr[:-1]]] % layout.count
        alike = equal_rows(scramble(layout.sizes[variable], ends.lengths))
        legs = (ends.take(ids).data.reshape(len(ids), -1) for ids in alike)
        self._weights = Leaves(zip(alike, map(bp.weights, legs)), len(ends))
        self.kind = np.append(kind, len(sites) + self._weights.kind)

    def make(self, ids: Ints) -> Array:
        check_time()
        if ids[0] >= len(self._sites):
            return self._weights.make(ids - len(self._sites))
        return _joined(*self.halves(ids))

    def halves(self, ids: Ints) -> Sequence[Array]:
        layers, messages = self._factors.make(self._sites[ids, 0])
        return absorbed(layers, messages, self._kept(ids[0]))

    def _kept(self, leaf: int) -> list[int]:
        """The axes that a leaf keeps, in its own order."""
        factor, mask, opened = self._sites[leaf].tolist()
        order = self._order[factor].tolist()
        return [k for k in order if mask >> k & 1] + (
            [len(order)] if opened else []
        )

    def only(self, ids: Ints) -> SiteLeaves:
        factors = np.unique(self._sites[ids[ids < len(self._sites)], 0])
        part = copy.copy(self)
        part._factors = self._factors.only(factors)
        return part
