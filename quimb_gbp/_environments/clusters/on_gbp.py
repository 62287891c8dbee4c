"""Clusters of variables, made of GBP's beliefs.

At a fixed point, the network is GBP's estimate times the product of all
beliefs, each to the power of its counting number. A cluster is that product
over the regions inside it, counted anew. It gives 1 if they have no loop.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.clock import check_time
from ..._base.ragged import Ints, Ragged, classify, equal_rows, scramble
from ..._messages.kernels.batches import evaluate, make_batches
from ..._messages.kernels.jobs import JobMaker
from ..._messages.kernels.wiring import Wiring
from ..._regions.graph import counting_numbers
from ..._regions.sets import Placed, contained, positions, strictly_nested
from ..beliefs.dense import State
from .families import Family, Leaves


class BeliefLeaves(Leaves):
    """Powers of marginals of the parents' beliefs."""

    def __init__(
        self, state: State, parents: Ints, columns: Ragged, powers: Ints
    ) -> None:
        wiring, network, x = state
        self.kind, self._row = np.empty((2, len(parents)), np.int64)
        self._blocks: list[Any] = []
        jobs = JobMaker(wiring, network).marginals(parents, columns)
        for batch in make_batches(jobs):
            ids, operands = batch.ids, batch.operands(network)
            rows = evaluate(batch.contraction, batch.sources, operands, x)[0]
            rows = rows / bk.total(rows, 1)
            power = bk.convert(powers[ids, None], rows)
            self.kind[ids], self._row[ids] = len(self._blocks), range(len(ids))
            self._blocks.append(bk.nonzero(rows) ** power * (rows != 0))

    def make(self, ids: Ints) -> Array:
        block = self._blocks[self.kind[ids[0]]]
        return block[bk.indices(self._row[ids], block)]

    def only(self, ids: Ints) -> BeliefLeaves:
        own = copy.copy(self)
        own._row, own._blocks = self._row.copy(), []
        for kind, block in enumerate(self._blocks):
            used = ids[self.kind[ids] == kind]
            own._blocks.append(block[bk.indices(self._row[used], block)])
            own._row[used] = np.arange(len(used))
        return own


def with_loops(wiring: Wiring, clusters: Ragged) -> Ints:
    """Which clusters hold two parents or more. The others give 1."""
    h = wiring.region_graph
    inside = contained(clusters, h.parents, h.layout.count).outer
    return np.bincount(inside, minlength=len(clusters)) > 1


def on_gbp(state: State, clusters: Ragged) -> tuple[list[Family], Leaves]:
    """The families of some clusters of variables, and their leaves."""
    wiring, layout = state.wiring, state.network.layout
    h = wiring.region_graph
    home, parts, powers = _parts(wiring, clusters)
    cluster, own = home.inner, np.arange(len(parts))
    zero = np.zeros_like(own)
    labels = positions(clusters, parts, Placed(cluster, own, zero))
    columns = positions(h.parents, parts, Placed(home.outer, own, -home.shift))
    first, leaf = classify(
        scramble(home.outer, columns.sequence_hash(), powers)
    )
    leaves = BeliefLeaves(
        state,
        home.outer[first],
        columns.take(first),
        powers[first],
    )

    # the same order of operands in every cluster of one shape
    order = np.lexsort((labels.sequence_hash(), cluster))
    operands = Ragged.from_pairs(cluster[order], order, len(clusters))
    sizes = clusters.holding(layout.sizes[clusters.data % layout.count])
    placed = operands.holding(labels.sequence_hash()[operands.data])
    families = []
    for ids in equal_rows(
        scramble(placed.sequence_hash(), sizes.sequence_hash())
    ):
        check_time()
        inputs = tuple(tuple(labels[k].tolist()) for k in operands[ids[0]])
        rows = leaf[operands.take(ids).data].reshape(len(ids), -1)
        slots = tuple((column, -1) for column in range(len(inputs)))
        shape = tuple(sizes[ids[0]].tolist())
        families.append(Family(ids, rows, slots, inputs, (), shape))
    return families, leaves


def _parts(wiring: Wiring, clusters: Ragged) -> tuple[Placed, Ragged, Ints]:
    """The regions in each cluster that count there.

    Each comes with its cluster and a parent that holds it, and with the
    counting number that it has among the regions of that cluster.
    """
    h, count = wiring.region_graph, wiring.region_graph.layout.count
    regions = Ragged.join([h.parents, h.children])
    own = np.arange(len(h.parents))
    link = np.searchsorted(h.within.inner, np.arange(len(h.children)))
    parent = np.append(own, h.within.outer[link])
    inside = np.append(0 * own, h.within.shift[link])

    cluster, region, shift = contained(clusters, regions, count)
    parts = regions.take(region).shifted(shift)
    # numbered by their places, the parts of different clusters never meet
    owner = parts.spread(cluster)
    places = parts.holding(
        clusters.ptr[owner] + clusters.locate(owner, parts.data)
    )
    nested = strictly_nested(places, len(clusters.data))
    powers = counting_numbers(np.ones_like(region), parts.lengths, nested)
    home = Placed(parent[region], cluster, shift - inside[region])
    return home.take(powers != 0), parts.take(powers != 0), powers[powers != 0]
