"""Clusters of variables, made of GBP's beliefs.

At a fixed point, the network is GBP's estimate times the product of all
beliefs, each to the power of its counting number. A cluster is that product
over the regions inside it, counted anew. It gives 1 if they have no loop.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._base import backend as bk
from ..._base.clock import check_time
from ..._base.ragged import Ints, Ragged, classify, equal_rows, scramble
from ..._messages.kernels.batches import evaluate, make_batches
from ..._messages.kernels.jobs import JobMaker
from ..._messages.kernels.wiring import Wiring
from ..._regions.graph import counting_numbers
from ..._regions.sets import Placed, contained, positions, strictly_nested
from ..beliefs.dense import State
from .families import Family, Leaves, Rows


def _powers_of_marginals(
    state: State, parents: Ints, columns: Ragged, powers: Ints
) -> Iterator[Rows]:
    """``(a parent's belief, summed onto some of its columns) ** power``."""
    wiring, network, x = state
    jobs = JobMaker(wiring, network).marginals(parents, columns)
    for batch in make_batches(jobs):
        operands = batch.operands(network)
        rows = evaluate(batch.contraction, batch.sources, operands, x)[0]
        rows = rows / bk.total(rows, 1)
        power = bk.convert(powers[batch.ids, None], rows)
        yield batch.ids, bk.nonzero(rows) ** power * (rows != 0)


def with_loops(wiring: Wiring, clusters: Ragged) -> Ints:
    """Which clusters hold two parents or more. The others give 1."""
    graph = wiring.region_graph
    inside = contained(clusters, graph.parents, graph.layout.count).outer
    return np.bincount(inside, minlength=len(clusters)) > 1


def on_gbp(state: State, clusters: Ragged) -> tuple[list[Family], Leaves]:
    """The families of some clusters of variables, and their leaves."""
    parents, layout = state.wiring.region_graph.parents, state.network.layout
    home, parts, powers = _parts(state.wiring, clusters)
    parent, cluster, each = home.outer, home.inner, np.arange(len(parts))
    labels = positions(clusters, parts, Placed(cluster, each, 0 * each))
    columns = positions(parents, parts, Placed(parent, each, -home.shift))
    first, leaf = classify(scramble(parent, columns.sequence_hash(), powers))
    distinct = parent[first], columns.take(first), powers[first]
    leaves = Leaves(_powers_of_marginals(state, *distinct), len(first))

    # the same order of operands in every cluster of one shape
    order = np.lexsort((labels.sequence_hash(), cluster))
    operands = Ragged.from_pairs(cluster[order], order, len(clusters))
    sizes = clusters.holding(layout.sizes[clusters.data % layout.count])
    placed = operands.holding(labels.sequence_hash()[operands.data])
    families = []
    shapes = scramble(placed.sequence_hash(), sizes.sequence_hash())
    for ids in equal_rows(shapes):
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
    graph, count = wiring.region_graph, wiring.region_graph.layout.count
    regions = Ragged.join([graph.parents, graph.children])
    itself = np.arange(len(graph.parents))
    link = np.searchsorted(graph.within.inner, np.arange(len(graph.children)))
    parent = np.append(itself, graph.within.outer[link])
    inside = np.append(0 * itself, graph.within.shift[link])

    cluster, region, shift = contained(clusters, regions, count)
    parts = regions.take(region).shifted(shift)
    # numbered by their places, the parts of different clusters never meet
    owner = parts.spread(cluster)
    places = clusters.ptr[owner] + clusters.locate(owner, parts.data)
    nested = strictly_nested(parts.holding(places), len(clusters.data))
    powers = counting_numbers(np.ones_like(region), parts.lengths, nested)
    home = Placed(parent[region], cluster, shift - inside[region])
    return home.take(powers != 0), parts.take(powers != 0), powers[powers != 0]
