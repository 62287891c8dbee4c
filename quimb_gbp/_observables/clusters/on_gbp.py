"""Clusters of variables, with GBP's beliefs summed onto them.

At a fixed point, the network is GBP's estimate times the product of all
beliefs, each to the power of its counting number. A cluster keeps of every
belief only the part on its own variables.
"""

from __future__ import annotations

import copy

import numpy as np

from ... import _backend as bk
from ..._backend import Array
from ..._clock import check_time
from ..._kernels import Plan
from ..._kernels.batches import evaluate, make_batches
from ..._kernels.jobs import JobMaker
from ..._network import Network
from ..._ragged import Ints, Ragged, classify, equal_rows, scramble
from ..._regions.sets import Placed, overlaps, positions
from .families import Family, Leaves


class BeliefLeaves(Leaves):
    """Powers of marginals of the parents' beliefs."""

    def __init__(
        self,
        plan: Plan,
        network: Network,
        x: Array,
        parents: Ints,
        columns: Ragged,
        powers: Ints,
    ) -> None:
        self.kind, self._row = np.empty((2, len(parents)), np.int64)
        self._blocks = []
        jobs = JobMaker(plan, network).marginals(parents, columns)
        for batch in make_batches(jobs):
            ids, operands = batch.ids, batch.operands(network)
            rows = evaluate(batch.contraction, batch.sources, operands, x)[0]
            rows = rows.T if batch.contraction.batch_last else rows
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


def on_gbp(
    plan: Plan, network: Network, x: Array, clusters: Ragged
) -> tuple[list[Family], Leaves]:
    h, layout = plan.hierarchy, network.layout
    home, parts, powers = _parts(plan, clusters)
    cluster, own = home.inner, np.arange(len(parts))
    zero = np.zeros_like(own)
    labels = positions(clusters, parts, Placed(cluster, own, zero))
    columns = positions(h.parents, parts, Placed(home.outer, own, -home.shift))
    first, leaf = classify(
        scramble(home.outer, columns.sequence_hash(), powers)
    )
    leaves = BeliefLeaves(
        plan, network, x, home.outer[first], columns.take(first), powers[first]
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


def _parts(plan: Plan, clusters: Ragged) -> tuple[Placed, Ragged, Ints]:
    """The distinct parts of regions in each cluster that have a power.

    Each comes with its cluster and a parent that holds it, and its power.
    """
    h = plan.hierarchy
    children = np.flatnonzero(h.counts)
    regions = Ragged.join([h.parents, h.children.take(children)])
    counts = np.append(np.ones(len(h.parents), np.int64), h.counts[children])
    link = np.searchsorted(h.within.inner, children)
    parent = np.append(np.arange(len(h.parents)), h.within.outer[link])
    inside = np.append(
        np.zeros(len(h.parents), np.int64), h.within.shift[link]
    )

    placed, pieces = zip(*overlaps(clusters, regions, h.layout.count))
    cluster, region, shift = map(np.concatenate, zip(*placed))
    parts = Ragged.join(pieces)
    first, same = classify(scramble(cluster, parts.set_hash()))
    powers = np.bincount(same, counts[region]).round().astype(np.int64)
    first, powers = first[powers != 0], powers[powers != 0]
    region = region[first]
    home = Placed(
        parent[region], cluster[first], shift[first] - inside[region]
    )
    return home, parts.take(first), powers
