"""The distribution of every index at once."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from .. import _backend as bk
from .._kernels import TableKernel
from .._network import Network
from .._ragged import Ints, Ragged, classify, equal_rows, scramble
from .._scaled import contract_terms
from .._solver import ExactSolver, Solution
from .gradient import factor_slopes, slopes


def all_marginals(
    solution: Solution | ExactSolver,
) -> dict[Hashable, np.ndarray]:
    if isinstance(solution, ExactSolver):
        source, found = solution.source, {}
        for x, slope, own in zip(
            source.arrays, slopes(solution, source, False), source.inds
        ):
            joint = bk.to_double(x) * slope
            for axis, ix in enumerate(own):
                found[ix] = joint.sum(tuple(set(range(len(own))) - {axis}))
        return found
    network = solution.frame.network
    names, found = network.layout.names, {}
    for layer, joints in enumerate(_factor_marginals(solution)):
        for indices, rows in _index_marginals(network, layer, joints):
            rows = rows / rows.sum(axis=1, keepdims=True)
            found.update(zip((names[i] for i in indices.tolist()), rows))
    return found


def _factor_marginals(solution: Solution) -> list[np.ndarray]:
    """For each layer, every factor's belief, laid out as its entries are."""
    frame, network = solution.frame, solution.frame.network
    if frame.gauge is not None or not isinstance(frame.kernel, TableKernel):
        layers = zip(factor_slopes(solution), network.layers)
        return [slope * bk.to_double(tables.data) for slope, tables in layers]
    level, tables = frame.kernel.plan.parents, network.layers[0]
    places = np.unique(level.factors.data, return_index=True)[1]
    parents, columns = level.factors.owner[places], level.columns.take(places)
    found = np.empty(len(tables.data), frame.kernel.like.dtype)
    for factors, rows in frame.kernel.marginals(
        solution.outcome.state, parents, columns
    ):
        found[tables.start[factors, None] + np.arange(rows.shape[1])] = rows
    return [found]


def _index_marginals(
    network: Network, layer: int, joints: np.ndarray
) -> Iterator[tuple[Ints, np.ndarray]]:
    """Indices, and a row for each, for factors made in one way at a time."""
    source, recipe = network.source, network.recipe
    tables, members = network.layers[layer], recipe.members(source, layer)
    legs = source.indices.legs.take(members.data)
    labels = recipe.labels.take(members.data)
    rows = Ragged(labels.ptr[members.ptr], labels.data)
    for factors in equal_rows(_patterns(network, rows, labels, legs)):
        first, count = factors[0], len(factors)
        terms = recipe.terms(source, members[first])
        axes = recipe.axes(network.layout, first, terms)
        where = tables.start[factors, None] + np.arange(tables.size[first])
        joint, stacks = joints[where], []
        if not recipe.plain[first]:
            joint = joint / bk.nonzero(bk.to_double(tables.data)[where])
            tensors = members.take(factors).data.reshape(count, -1).T
            for own, (_, names) in zip(tensors, terms):
                stack = np.array([bk.to_double(source.arrays[i]) for i in own])
                stacks.append((stack, ["factor", *names]))
        outside: Any = joint.reshape(-1, *axes.values()), ["factor", *axes]
        indices = rows.holding(legs.data).take(factors).data.reshape(count, -1)
        for label, own in zip(rows[first].tolist(), indices.T):
            output = {"factor": count, label: int(source.indices.size[own[0]])}
            yield own, contract_terms([outside, *stacks], output)[0]


def _patterns(
    network: Network, rows: Ragged, labels: Ragged, legs: Ragged
) -> Ints:
    """A hash of how each factor is made of its tensors.

    `labels` and `legs` have a row for each tensor, and `rows` has the same
    labels in a row for each factor.
    """
    sizes = network.source.indices.size
    # a label is known by where it first occurs in its factor
    first, same = classify(scramble(rows.owner, rows.data))
    variable = network.layout.index_variable[rows.data % len(sizes)] >= 0
    pattern = scramble(
        rows.column[first[same]], labels.column, sizes[legs.data], variable
    )
    stored = scramble(pattern, _storage_order(network, rows))
    return rows.holding(stored).sequence_hash()


def _storage_order(network: Network, rows: Ragged) -> Ints:
    """For each label of each factor, where its variable and it are stored."""
    layout, total = network.layout, len(network.layout.names)
    step, index = np.divmod(rows.data, total)
    code = layout.index_variable[index] + layout.count * step
    scopes = layout.scopes
    keys = scramble(scopes.owner, scopes.data)
    order = np.argsort(keys)
    at = np.searchsorted(keys[order], scramble(rows.owner, code)).clip(
        max=len(keys) - 1
    )
    column = np.where(
        layout.index_variable[index] >= 0, scopes.column[order[at]], -1
    )
    within = np.zeros(total, np.int64)
    within[layout.fused.data] = layout.fused.column
    return scramble(column, within[index])
