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
    source, recipe, tables = (
        network.source,
        network.recipe,
        network.layers[layer],
    )
    members, total = recipe.members(source, layer), len(source.indices.size)
    legs = source.indices.legs.take(members.data)
    labels = recipe.labels.take(members.data)
    rows = Ragged(labels.ptr[members.ptr], labels.data)
    # a label is known by where it first occurs in its factor
    first, same = classify(scramble(rows.owner, rows.data))
    variable = network.layout.index_variable[rows.data % total] >= 0
    pattern = scramble(
        rows.column[first[same]],
        labels.column,
        source.indices.size[legs.data],
        variable,
    )
    order = rows.holding(
        scramble(pattern, _storage_order(network, rows))
    ).sequence_hash()
    for factors in equal_rows(order):
        terms = recipe.terms(source, members[factors[0]])
        axes = recipe.axes(network.layout, factors[0], terms)
        where = tables.start[factors, None] + np.arange(
            tables.size[factors[0]]
        )
        joint, stacks = joints[where], []
        if not recipe.plain[factors[0]]:
            joint = joint / bk.nonzero(bk.to_double(tables.data)[where])
            stacks = [
                (
                    np.array([bk.to_double(source.arrays[i]) for i in own]),
                    ["factor", *term[1]],
                )
                for own, term in zip(
                    members.take(factors).data.reshape(len(factors), -1).T,
                    terms,
                )
            ]
        outside: Any = joint.reshape(-1, *axes.values()), ["factor", *axes]
        indices = (
            rows.holding(legs.data)
            .take(factors)
            .data.reshape(len(factors), -1)
        )
        for label, own in zip(rows[factors[0]].tolist(), indices.T):
            output = {
                "factor": len(factors),
                label: int(source.indices.size[own[0]]),
            }
            yield own, contract_terms([outside, *stacks], output)[0]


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
