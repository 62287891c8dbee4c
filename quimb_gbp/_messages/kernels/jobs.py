"""The local contractions that a wiring calls for."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._base.ragged import Ints, Ragged, equal_rows, scramble
from ..._network.network import Network
from .batches import STATE, Jobs, Operand
from .wiring import Level, Wiring


class JobMaker:
    """Describes jobs, given a wiring and the sizes of a network's arrays.

    A variable in column ``c`` has the label ``2 * c`` in the first layer and
    ``2 * c + 1`` in the second. The layers of factor ``i`` meet at ``-1 - i``.
    """

    def __init__(self, wiring: Wiring, network: Network) -> None:
        self.wiring, self.network = wiring, network
        self.layers = range(len(network.layers))

    def cavities(self, links: Ints) -> Iterator[Jobs]:
        """Jobs that sum each link's parent onto its child's variables.

        They leave out this link's message, and the factors inside the child.
        In plain BP a child has no factors.
        """
        wiring = self.wiring
        slot = np.empty_like(wiring.link_parent)
        slot[wiring.parent_links.data] = wiring.parent_links.column
        kinds = scramble(self._parent_shapes[wiring.link_parent], slot)[links]
        for group in equal_rows(kinds):
            ids = links[group]
            columns = wiring.link_columns[ids[0]]
            parents = wiring.link_parent[ids]
            sizes, factors = self._factors(wiring.parents, parents)
            if not wiring.region_graph.bethe:
                # the child's labels, and those that join ket and bra
                inside = {*self._labels(columns), *(k for k in sizes if k < 0)}
                factors = [f for f in factors if {*f.labels} - inside]
            messages = self._messages(parents)
            del messages[slot[ids[0]]]
            yield Jobs(ids, sizes, factors + messages, self._labels(columns))

    def partitions(self) -> Iterator[Jobs]:
        """Each parent's partition function."""
        for ids in equal_rows(self._parent_shapes):
            sizes, factors = self._factors(self.wiring.parents, ids)
            yield Jobs(ids, sizes, factors + self._messages(ids), ())

    def marginals(self, parents: Ints, columns: Ragged) -> Iterator[Jobs]:
        """The beliefs of some parents, each summed onto some columns."""
        kinds = scramble(self._parent_shapes[parents], columns.sequence_hash())
        for ids in equal_rows(kinds):
            sizes, factors = self._factors(self.wiring.parents, parents[ids])
            operands = factors + self._messages(parents[ids])
            yield Jobs(ids, sizes, operands, self._labels(columns[ids[0]]))

    def child_weights(self) -> Iterator[Jobs]:
        """The product of the factors of each child that has any."""
        level = self.wiring.children
        for ids in equal_rows(self._shapes(level)):
            sizes, factors = self._factors(level, ids)
            if factors:
                output = tuple(k for k in sizes if k >= 0)
                yield Jobs(ids, sizes, factors, output)

    def environments(self, layer: int) -> Iterator[Jobs]:
        """Jobs for ``d Z_parent / d T``, with T one `layer` of each factor.

        Each contracts a parent that holds the factor, without T, onto T's
        axes.
        """
        level = self.wiring.parents
        places = np.unique(level.factors.data, return_index=True)[1]
        home, slot = level.factors.owner[places], level.factors.column[places]
        for ids in equal_rows(scramble(self._parent_shapes[home], slot)):
            sizes, factors = self._factors(level, home[ids])
            left_out = factors.pop(slot[ids[0]] * len(self.layers) + layer)
            operands = factors + self._messages(home[ids])
            yield Jobs(ids, sizes, operands, left_out.labels)

    @cached_property
    def _parent_shapes(self) -> Ints:
        """A hash for each parent. Those with equal ones share a batch."""
        links = self.wiring.parent_links
        columns = self.wiring.link_columns.sequence_hash()[links.data]
        return scramble(
            self._shapes(self.wiring.parents),
            links.holding(columns).sequence_hash(),
        )

    def _shapes(self, level: Level) -> Ints:
        """A hash for each region, of the shape of its network of factors."""
        ket = self.network.layout.axes[level.variables.data, 0]
        return scramble(
            level.signature(self.network.layers[0].size[level.factors.data]),
            level.variables.holding(ket).sequence_hash(),
        )

    def _labels(self, columns: Ints) -> tuple[int, ...]:
        return tuple(2 * c + k for c in columns.tolist() for k in self.layers)

    def _factors(
        self, level: Level, regions: Ints
    ) -> tuple[dict[int, int], list[Operand]]:
        """The size of each label, and the factors, of regions of one shape."""
        network, operands = self.network, []
        axes = network.layout.axes[level.variables[regions[0]]]
        labels = self._labels(np.arange(len(axes)))
        sizes = dict(zip(labels, axes.ravel().tolist()))
        for i, columns in enumerate(level.placements(regions[0])):
            factors = level.factors.data[level.factors.ptr[regions] + i]
            inner: tuple[int, ...] = ()
            if network.layout.layered:
                inner, sizes[-1 - i] = (-1 - i,), network.shape(factors[0])[-1]
            for k, stacks in enumerate(network.layers):
                legs = (*(2 * columns + k).tolist(), *inner)
                operands.append(Operand(k, legs, stacks.start[factors]))
        return sizes, operands

    def _messages(self, parents: Ints) -> list[Operand]:
        links, operands = self.wiring.parent_links, []
        for j in range(links.lengths[parents[0]]):
            link = links.data[links.ptr[parents] + j]
            labels = self._labels(self.wiring.link_columns[link[0]])
            starts = self.wiring.dense_ptr[link]
            operands.append(Operand(STATE, labels, starts))
        return operands
