"""Sequential Monte Carlo, guided by solved beliefs.

The variables are drawn one at a time, and are numbered in that order. With
some drawn, the proposal is ``prod_R b_R(drawn) ** c_R``: each region's belief,
summed onto them, to the power of its counting number. The final weights are
those of the target, the product of the tensors, so Z is estimated without
bias whatever the proposal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.clock import check_time
from .._base.jit import compiled
from .._base.ragged import Floats, Ints
from .._contract.elimination import along_the_length, sweep_order
from .._messages.kernels.tables.kernel import Belief, TableKernel
from .._messages.solver import Solution
from .._network.network import Network
from . import constants as c
from .log_tables import (
    PackedTables,
    Seed,
    Table,
    add_logs,
    choose,
    choose_all,
    effective_fraction,
    log_mean,
    log_weight,
    logs_of,
    resampled,
)


class Population(NamedTuple):
    #: the logarithm of an unbiased estimate of Z
    log_z: float
    #: on (variable, particle); complete only if kept, and if Z is not 0
    values: Ints
    log_weights: Floats
    #: each particle's first ancestor, if values are kept
    ancestors: Any = None


@dataclass(frozen=True, eq=False)
class Guide:
    """A proposal and its target, as tables in the order of drawing."""

    #: each variable's place in that order
    rank: Ints
    proposal: PackedTables
    target: PackedTables
    log_scale: float

    @classmethod
    def of(cls, solution: Solution, solved: bool = True) -> Guide:
        """Unless `solved`, the beliefs are those of uniform messages."""
        kernel, x = _on_tables(solution)
        network = kernel.network
        rank = drawing_order(network)
        target = target_tables(network, rank)
        tables: list[list[Table]] = [[] for _ in rank]
        for belief in kernel.regions(x if solved else kernel.uniform()):
            check_time()
            for v, table in _conditionals(belief, rank, target.sizes):
                tables[v].append(table)
        proposal = PackedTables.of(tables, target.sizes)
        return cls(rank, proposal, target, network.log_scale.real)

    def run(self, count: int, seed: Seed, keep: bool = False) -> Population:
        """Draw `count` particles, and with `keep` trace all their values."""
        rng, variables = np.random.default_rng(seed), len(self.rank)
        proposal, target = self.proposal, self.target
        values: Ints = np.zeros((variables, count), value_type(target.sizes))
        # the log weight so far, and the residual log(target / proposal)
        logs, residual = np.zeros((2, count))
        needed = np.maximum(proposal.last_uses(), target.last_uses())
        log_z, v, ancestry = self.log_scale, 0, []
        while v < variables:
            check_time()
            stop = min(v + c.PIECE // count + 1, variables)
            v = _draw(proposal, target, v, stop, values, logs, residual, rng)
            if logs.max() == -np.inf:
                return Population(-math.inf, values, logs)
            if v < variables and effective_fraction(logs) < c.RESAMPLE_BELOW:
                log_z += log_mean(logs)
                parents = resampled(logs, rng)
                live = np.flatnonzero(needed[:v] >= v)
                values[live] = values[live].take(parents, axis=1)
                logs[:], residual = 0, residual[parents]
                if keep:
                    ancestry.append((v, parents))
        logs += residual
        if keep:
            first = _trace_back(values, needed, ancestry)
            return Population(
                log_z + log_mean(logs), values[self.rank], logs, first
            )
        return Population(log_z + log_mean(logs), values, logs)

    def log_probability(self, values: Ints) -> Floats:
        """The log probability that the proposal draws each column."""
        return log_weight(self.proposal, values[np.argsort(self.rank)], True)


def drawing_order(network: Network) -> Ints:
    """Each variable's place in the sweep whose front is shortest."""
    layout = network.layout
    scopes, bits = layout.scopes, np.log2(layout.sizes)
    bits = bits / max(bits.sum() / c.MOST_BITS, 1)
    positions = [np.arange(len(scopes))]
    for rounds in c.STRAIGHTENINGS:
        positions.append(along_the_length(scopes, layout.count, rounds))
    orders = [sweep_order(scopes, bits, p) for p in positions]
    return np.argsort(min(orders, key=lambda order: order[0])[1])


def factor_logs(network: Network) -> Iterator[tuple[Ints, Floats]]:
    """Each factor's variables, and its logarithms with an axis for each."""
    scopes = network.layout.scopes
    for members, matrix in network.layers[0].matrices():
        with np.errstate(divide="ignore"):
            logs = np.log(bk.to_double(matrix))
        logs = logs.reshape(-1, *network.shape(members[0]))
        yield from zip(scopes.take(members).rows(), logs)


def least_penalty(network: Network, values: Ints) -> float:
    """``min over particles of max over factors of -ln(factor / peak)``."""
    worst, scopes = np.zeros(values.shape[1]), network.layout.scopes
    for members, matrix in network.layers[0].matrices():
        digits = values[scopes.take(members).data.reshape(len(members), -1).T]
        keys = np.ravel_multi_index(tuple(digits), network.shape(members[0]))
        entries = np.take_along_axis(bk.to_double(matrix), keys, axis=1)
        worst = np.maximum(worst, -np.log(entries.min(axis=0).clip(1e-300)))
    return float(worst.min())


def value_type(sizes: Ints) -> type:
    return np.uint8 if sizes.max() <= 256 else np.int32


def _on_tables(solution: Solution) -> tuple[TableKernel, np.ndarray]:
    kernel, x = solution.setup.kernel, solution.outcome.state
    if isinstance(kernel, TableKernel):
        return kernel, x
    network = kernel.network.holding([bk.to_double(kernel.network.like)])
    tables = TableKernel(kernel.wiring, network, False, solution.budget)
    return tables, kernel.moved(x, tables)


def target_tables(network: Network, rank: Ints) -> PackedTables:
    """Each factor's logarithms, under the variable of highest `rank` in it."""
    tables: list[list[Table]] = [[] for _ in rank]
    for variables, logs in factor_logs(network):
        order = np.argsort(rank[variables])
        *context, v = rank[variables[order]].tolist()
        tables[v].append(Table(tuple(context), logs.transpose(order)))
    return PackedTables.of(tables, network.layout.sizes[np.argsort(rank)])


def _conditionals(
    region: Belief, rank: Ints, sizes: Ints
) -> Iterator[tuple[int, Table]]:
    """``c_R * log b_R(v | the variables before v)`` for each v of a region.

    The table of the last variable, which has them all, gets `region.rest` too.
    """
    ranks, belief, rest = rank[region.variables], region.values, region.rest
    order = np.argsort(ranks)
    digits = np.unravel_index(region.keys, sizes[ranks].tolist())
    variables, shape = ranks[order].tolist(), sizes[ranks[order]].tolist()
    keys = np.ravel_multi_index([digits[k] for k in order], shape)
    while variables:
        v, size = variables.pop(), shape.pop()
        rows, value = np.divmod(keys, size)
        sparse = math.prod(shape) > c.SPARSE_FROM * len(rows)
        if sparse:
            keys, rows = np.unique(rows, return_inverse=True)
        else:
            keys = np.arange(math.prod(shape))
        joint = np.zeros((len(keys), size))
        joint[rows, value] = belief
        belief = joint.sum(axis=1)
        with np.errstate(divide="ignore"):
            logs = np.log(joint / bk.nonzero(belief)[:, None])
        logs[logs > -np.inf] *= region.counting_number
        logs[rows, value] += rest
        rest = 0.0
        logs = logs if sparse else logs.reshape(*shape, size)
        yield v, Table(tuple(variables), logs, keys if sparse else None)


def _trace_back(
    values: Ints, needed: Ints, ancestry: list[tuple[int, Ints]]
) -> Ints:
    """Give each particle its ancestors' values, and return its first one."""
    lineage, stop = np.arange(values.shape[1]), len(values)
    for v, parents in [*reversed(ancestry), (0, lineage)]:
        rows = np.flatnonzero((v <= needed) & (needed < stop))
        values[rows] = values[rows].take(lineage, axis=1)
        lineage, stop = parents[lineage], v
    return lineage


def _draw_in_numpy(
    proposal: PackedTables,
    target: PackedTables,
    start: int,
    stop: int,
    values: Ints,
    logs: Floats,
    residual: Floats,
    rng: np.random.Generator,
) -> int:
    for v in range(start, stop):
        log_q, log_w = (logs_of(t, v, values) for t in (proposal, target))
        values[v], norm = choose_all(log_q, rng.random(len(logs)))
        ratio = np.take_along_axis(log_w - log_q, values[v : v + 1], 0)[0]
        logs += norm
        residual += np.where(norm > -np.inf, ratio, 0.0)
        if (
            not effective_fraction(logs[: c.PROBED_PARTICLES])
            > c.RESAMPLE_BELOW
        ):
            return v + 1
    return stop


@compiled(2.5, instead=_draw_in_numpy)
def _draw(
    proposal: PackedTables,
    target: PackedTables,
    start: int,
    stop: int,
    values: Ints,
    logs: Floats,
    residual: Floats,
    rng: np.random.Generator,
) -> int:
    """Draw variables until the weights look uneven. Returns the next one."""
    count = len(logs)
    rows = np.empty(count, np.uint32)
    log_q, log_w = np.empty((2, target.sizes.max(), count))
    for v in range(start, stop):
        add_logs(proposal, v, values, rows, log_q)
        add_logs(target, v, values, rows, log_w)
        size, drawn = target.sizes[v], values[v]
        for p in range(count):
            k, norm = choose(log_q, size, p, 1.0, rng.random())
            drawn[p] = k
            logs[p] += norm
            residual[p] += log_w[k, p] - log_q[k, p] if norm > -np.inf else 0.0
        probed = logs[: c.PROBED_PARTICLES]
        if not effective_fraction(probed) > c.RESAMPLE_BELOW:
            return v + 1
    return stop
