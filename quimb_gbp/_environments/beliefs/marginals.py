"""The distribution of every index at once, from the factors' beliefs."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from ..._base import backend as bk
from ..._base.ragged import Ints, Ragged, equal_rows
from ..._contract.product import onto
from ..._messages.kernels.tables.kernel import TableKernel
from ..._messages.solver import Solution
from ..._network.merge import Job, merge_all
from ..._network.network import Network
from ..._network.stacks import Stacks
from .gradient import closed_factor, factor_gradients


def all_marginals(solution: Solution) -> dict[Hashable, np.ndarray]:
    """A vector that sums to 1, for each index name."""
    network = solution.setup.network
    source = network.source
    marginals: dict[Hashable, np.ndarray] = {}
    for layer, entries in enumerate(_factor_beliefs(solution)):
        members = network.recipe.members(source, layer)
        beliefs = network.layers[layer].holding(entries)
        for indices, rows in (
            *_of_single_tensors(network, members, beliefs),
            *_of_joined_tensors(network, members, beliefs, layer),
        ):
            names = (source.indices.names[i] for i in indices.tolist())
            marginals.update(zip(names, rows / bk.total(rows, 1)))
    return marginals


def _factor_beliefs(solution: Solution) -> list[np.ndarray]:
    """For each layer, every factor's belief, laid out as its entries are."""
    kernel, network = solution.setup.kernel, solution.setup.network
    if solution.setup.gauge is not None or not isinstance(kernel, TableKernel):
        layers = zip(factor_gradients(solution), network.layers)
        return [
            bk.to_double(dx) * bk.to_double(stacks.data)
            for dx, stacks in layers
        ]
    level, stacks = kernel.wiring.parents, network.layers[0]
    places = np.unique(level.factors.data, return_index=True)[1]
    parents, columns = level.factors.owner[places], level.columns.take(places)
    beliefs = np.empty(len(stacks.data), kernel.like.dtype)
    for f, rows in kernel.marginals(solution.outcome.state, parents, columns):
        beliefs[stacks.start[f, None] + np.arange(rows.shape[1])] = rows
    return [beliefs]


def _of_single_tensors(
    network: Network, members: Ragged, beliefs: Stacks
) -> Iterator[tuple[Ints, np.ndarray]]:
    """Indices and their weights, from the factors that are one tensor."""
    indices, plain = network.source.indices, network.recipe.plain
    legs = indices.legs.take(members.data[members.ptr[:-1]][plain])
    shapes = legs.holding(indices.size[legs.data])
    starts = beliefs.start[plain]
    for alike in equal_rows(shapes.sequence_hash()):
        shape = shapes[alike[0]]
        joint = beliefs.data[starts[alike, None] + np.arange(shape.prod())]
        term = joint.reshape(-1, *shape), range(-1, len(shape))
        for axis, size in enumerate(shape.tolist()):
            rows = onto(term, {-1: len(alike), axis: size})
            yield legs.data[legs.ptr[alike] + axis], rows


def _of_joined_tensors(
    network: Network, members: Ragged, beliefs: Stacks, layer: int
) -> Iterator[tuple[Ints, np.ndarray]]:
    """Indices and their weights, as ``tensors * belief / factor``."""
    source, recipe = network.source, network.recipe
    factors = bk.to_double(network.layers[layer].data)
    outside = beliefs.holding(beliefs.data / bk.nonzero(factors))
    jobs: dict[int, Job] = {}
    for f in np.flatnonzero(~recipe.plain).tolist():
        terms = closed_factor(network, f, members[f], outside[f])
        terms = [(bk.to_double(x), labels) for x, labels in terms]
        for i in members[f].tolist():
            for k, label in zip(source.indices.legs[i], recipe.labels[i]):
                jobs[k] = terms, {int(label): int(source.indices.size[k])}
    for index, (row, _) in zip(jobs, merge_all(jobs.values())):
        yield np.array([index]), row[None]
