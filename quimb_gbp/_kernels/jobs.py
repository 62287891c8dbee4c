"""The local contractions that a plan calls for."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._network import Network
from .._ragged import Ints, Ragged, equal_rows, pointers, scramble
from .batches import STATE, Jobs, Operand
from .plan import Level, Plan


class JobMaker:
    """Describes jobs, given a plan and the sizes of a network's arrays.

    A variable in column ``c`` has the label ``2 * c`` in the first layer and
    ``2 * c + 1`` in the second. The layers of factor ``i`` meet at ``-1 - i``.
    """

    def __init__(self, plan: Plan, network: Network) -> None:
        self.plan, self.network = plan, network
        self.layers = range(len(network.layers))
        sizes = plan.children.entries[plan.link_child]
        self.link_ptr = pointers(np.minimum(sizes, 2.0**40).astype(np.int64))

    def cavities(self, links: Ints) -> Iterator[Jobs]:
        """Each link's marginal, without its message or its child's factors."""
        plan = self.plan
        slot = np.empty_like(plan.link_parent)
        slot[plan.parent_links.data] = plan.parent_links.column
        kinds = scramble(self._parent_shapes[plan.link_parent], slot)[links]
        for group in equal_rows(kinds):
            ids = links[group]
            columns = plan.link_columns[ids[0]]
            parents = plan.link_parent[ids]
            sizes, factors = self._factors(plan.parents, parents)
            if not plan.hierarchy.bethe:
                inside = {*self._labels(columns)}
                factors = [
                    operand for operand in factors
                    if any(k >= 0 and k not in inside for k in operand.labels)
                ]  # fmt: skip
            messages = self._messages(parents)
            del messages[slot[ids[0]]]
            yield Jobs(ids, sizes, factors + messages, self._labels(columns))

    def partitions(self) -> Iterator[Jobs]:
        """Each parent's partition function."""
        for ids in equal_rows(self._parent_shapes):
            sizes, factors = self._factors(self.plan.parents, ids)
            yield Jobs(ids, sizes, factors + self._messages(ids), ())

    def marginals(self, parents: Ints, columns: Ragged) -> Iterator[Jobs]:
        """The beliefs of some parents, each summed onto some columns."""
        kinds = scramble(self._parent_shapes[parents], columns.sequence_hash())
        for ids in equal_rows(kinds):
            sizes, factors = self._factors(self.plan.parents, parents[ids])
            operands = factors + self._messages(parents[ids])
            yield Jobs(ids, sizes, operands, self._labels(columns[ids[0]]))

    def child_weights(self) -> Iterator[Jobs]:
        """The product of the factors of each child that has any."""
        level = self.plan.children
        for ids in equal_rows(self._shapes(level)):
            sizes, factors = self._factors(level, ids)
            if factors:
                output = self._labels(
                    np.arange(level.variables.lengths[ids[0]])
                )
                yield Jobs(ids, sizes, factors, output)

    def environments(self, layer: int) -> Iterator[Jobs]:
        """One layer of each factor, left out of a parent that holds it."""
        level = self.plan.parents
        places = np.unique(level.factors.data, return_index=True)[1]
        home, slot = level.factors.owner[places], level.factors.column[places]
        for ids in equal_rows(scramble(self._parent_shapes[home], slot)):
            sizes, factors = self._factors(level, home[ids])
            left_out = factors.pop(slot[ids[0]] * len(self.layers) + layer)
            operands = factors + self._messages(home[ids])
            yield Jobs(ids, sizes, operands, left_out.labels)

    @cached_property
    def _parent_shapes(self) -> Ints:
        links = self.plan.parent_links
        columns = self.plan.link_columns.sequence_hash()[links.data]
        return scramble(
            self._shapes(self.plan.parents),
            links.holding(columns).sequence_hash(),
        )

    def _shapes(self, level: Level) -> Ints:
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
        network, operands = self.network, []
        axes = network.layout.axes[level.variables[regions[0]]]
        labels = self._labels(np.arange(len(axes)))
        sizes = dict(zip(labels, axes.ravel().tolist()))
        for i, columns in enumerate(level.placements(regions[0])):
            factors = level.factors.data[level.factors.ptr[regions] + i]
            inner: tuple[int, ...] = ()
            if network.layout.layered:
                inner, sizes[-1 - i] = (-1 - i,), network.shape(factors[0])[-1]
            for k, tables in enumerate(network.layers):
                own = (*(2 * columns + k).tolist(), *inner)
                operands.append(Operand(k, own, tables.start[factors]))
        return sizes, operands

    def _messages(self, parents: Ints) -> list[Operand]:
        links, operands = self.plan.parent_links, []
        for j in range(links.lengths[parents[0]]):
            link = links.data[links.ptr[parents] + j]
            labels = self._labels(self.plan.link_columns[link[0]])
            operands.append(Operand(STATE, labels, self.link_ptr[link]))
        return operands
