"""Sequential Monte Carlo, guided by solved beliefs.

The variables are drawn one at a time. With some drawn, the target is the
product of every region's belief, summed onto them, to the power of its
counting number. The weights end with the true tensors, so the estimate of Z is
unbiased whatever the guide. Variables are numbered in the order of drawing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.clock import check_time
from .._base.compiled import compiled
from .._base.ragged import Ints
from .._contract.elimination import along_the_length, sweep_order
from .._messages.kernels.tables.kernel import TableKernel
from .._messages.solver import Solution
from .._network.network import Network
from .log_tables import (
    Filed,
    Table,
    add_logs,
    choose,
    energy,
    evenness,
    log_mean,
    resampled,
)

# One compiled call draws about this many values.
_DRAWS = 2**21
_MOST_IMAGES = 12


class Population(NamedTuple):
    #: the logarithm of an unbiased estimate of Z
    log_z: float
    #: if they were kept: a row of values for each variable, and the weights
    values: Ints | None = None
    log_weights: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Guide:
    #: each variable's place in the order of drawing
    rank: Ints
    #: what the draws follow, and the true factors
    lead: Filed
    truth: Filed
    log_scale: float

    @classmethod
    def of(cls, solution: Solution, solved: bool = True) -> Guide:
        """One that is not `solved` knows each region's own tensors alone."""
        kernel, x = _on_tables(solution)
        x = x if solved else kernel.uniform()
        network = kernel.network
        rank = drawing_order(network)
        sizes = network.layout.sizes[np.argsort(rank)]
        lead: list[list[Table]] = [[] for _ in rank]
        truth: list[list[Table]] = [[] for _ in rank]
        for variables, logs in factor_logs(network):
            table, v = _in_order(rank[variables], logs)
            truth[v].append(table)
        for variables, keys, belief, count, extra in kernel.regions(x):
            check_time()
            steps = _conditionals(rank[variables], sizes, keys, belief, extra)
            for v, table, last in steps:
                logs, allowed = table.logs, table.logs > -np.inf
                logs[allowed] = count * logs[allowed] + last[allowed]
                lead[v].append(table)
        scale = network.log_scale.real
        return cls(rank, Filed.of(lead, sizes), Filed.of(truth, sizes), scale)

    def run(self, count: int, seed: Any, keep: bool = False) -> Population:
        """Draw `count` particles, and with `keep` return their values."""
        rng, variables = np.random.default_rng(seed), len(self.rank)
        values: Ints = np.zeros(
            (variables, count), value_type(self.lead.sizes)
        )
        # the weight so far, and what the true tensors will still change
        weight, debt = np.zeros((2, count))
        needed = np.maximum(self.lead.last_uses(), self.truth.last_uses())
        log_z, v, ancestry = self.log_scale, 0, []
        while v < variables:
            check_time()
            stop = min(v + _DRAWS // count + 1, variables)
            v = _draw(
                self.lead, self.truth, v, stop, values, weight, debt, rng
            )
            if weight.max() == -np.inf:
                return Population(-math.inf)
            if v < variables and evenness(weight) < 0.5:
                log_z += log_mean(weight)
                parents = resampled(weight, rng)
                live = np.flatnonzero(needed[:v] >= v)
                values[live] = values[live].take(parents, axis=1)
                weight[:], debt = 0, debt[parents]
                ancestry += [(v, parents)] * keep
        weight = weight + debt
        log_z += log_mean(weight)
        if not keep:
            return Population(log_z)
        _trace_back(values, needed, ancestry)
        return Population(log_z, values[self.rank], weight)

    def log_chance(self, values: Ints) -> np.ndarray:
        """The log probability that one particle draws each column."""
        return _log_chance(self.lead, values[np.argsort(self.rank)])

    def with_images(self, values: Ints) -> np.ndarray:
        """The log factor by which each particle stands for its images too.

        An image has every value shifted by one amount, as a magnet's other
        modes do. The weight of such a family is shared among its members by
        their chances, which leaves Z unbiased with or without a symmetry.
        """
        sizes, own = self.lead.sizes, values[np.argsort(self.rank)]
        weights, chances = [], []
        for _ in range(sizes.max()):
            check_time()
            weights.append(energy(self.truth, own))
            chance = _log_chance(self.lead, own)
            chances.append(np.where(weights[-1] > -np.inf, chance, -np.inf))
            own = ((own + np.int32(1)) % sizes[:, None]).astype(own.dtype)
        with np.errstate(invalid="ignore"):
            gain = np.logaddexp.reduce(weights) - weights[0]
            share = chances[0] - np.logaddexp.reduce(chances)
            return np.where(chances[0] > -np.inf, gain + share, 0.0)

    def needs_images(self) -> bool:
        """Whether it seems to leave out modes that the images would find."""
        sizes = self.lead.sizes
        if not sizes.min() == sizes.max() <= _MOST_IMAGES:
            return False
        values = self.run(64, 0, keep=True).values
        more = np.zeros(1) if values is None else self.with_images(values)
        # with a fair guide, about as many particles lose weight as gain it
        return bool(np.quantile(more, 0.1) > 1e-7 or more.max() > 0.5)

    def log_z(self, count: int, seed: Any, images: bool = False) -> float:
        log_z, values, logs = self.run(count, seed, keep=images)
        if values is None or logs is None or log_z == -math.inf:
            return log_z
        more = logs + self.with_images(values)
        return log_z + log_mean(more) - log_mean(logs)


def drawing_order(network: Network) -> Ints:
    """Each variable's place in the sweep whose front is shortest."""
    layout = network.layout
    scopes, bits = layout.scopes, np.log2(layout.sizes)
    positions = [
        np.arange(len(scopes)),
        *(along_the_length(scopes, layout.count, steps) for steps in (0, 200)),
    ]
    # widths, and not their exponentials, so that none is cut off
    orders = [
        sweep_order(scopes, bits / max(bits.sum() / 400, 1), p)
        for p in positions
    ]
    return np.argsort(min(orders, key=lambda order: order[0])[1])


def factor_logs(network: Network) -> Iterator[tuple[Ints, np.ndarray]]:
    """Each factor's variables and logarithms."""
    scopes = network.layout.scopes
    for members, matrix in network.layers[0].matrices():
        with np.errstate(divide="ignore"):
            logs = np.log(bk.to_double(matrix))
        for f, row in zip(
            members, logs.reshape(-1, *network.shape(members[0]))
        ):
            yield scopes[f], row


def value_type(sizes: Ints) -> type:
    return np.uint8 if sizes.max() <= 256 else np.int32


def _on_tables(solution: Solution) -> tuple[TableKernel, np.ndarray]:
    kernel, x = solution.setup.kernel, solution.outcome.state
    if isinstance(kernel, TableKernel):
        return kernel, x
    network = kernel.network.holding([bk.to_double(kernel.network.like)])
    tables = TableKernel(kernel.wiring, network, False, solution.budget)
    return tables, kernel.moved(x, tables)


def _in_order(ranks: Ints, logs: np.ndarray) -> tuple[Table, int]:
    """A dense table under the last of its variables, and that variable."""
    order = np.argsort(ranks)
    *context, v = ranks[order].tolist()
    return Table(tuple(context), logs.transpose(order)), v


def _conditionals(
    ranks: Ints,
    sizes: Ints,
    keys: Ints,
    belief: np.ndarray,
    extra: np.ndarray | None,
) -> Iterator[tuple[int, Table, np.ndarray]]:
    """The log probability of each variable of a region, given those before.

    Each comes with something to add, which for the last is `extra`.
    """
    order, shape = np.argsort(ranks), sizes[ranks].tolist()
    digits = np.unravel_index(keys, shape)
    variables, shape = ranks[order].tolist(), sizes[ranks[order]].tolist()
    keys = np.ravel_multi_index([digits[k] for k in order], shape)
    while variables:
        v, size = variables.pop(), shape.pop()
        (keys, value), known = np.divmod(keys, size), None
        if math.prod(shape) > 4 * len(keys):
            known, keys = np.unique(keys, return_inverse=True)
        joint = np.zeros(
            (math.prod(shape) if known is None else len(known), size)
        )
        joint[keys, value], last = belief, np.zeros(joint.shape)
        if extra is not None:
            last[keys, value], extra = extra, None
        belief = joint.sum(axis=1)
        with np.errstate(divide="ignore"):
            logs = np.log(joint / bk.nonzero(belief)[:, None])
        own = [*shape, size] if known is None else logs.shape
        yield (
            v,
            Table(tuple(variables), logs.reshape(own), known),
            last.reshape(own),
        )
        keys = np.arange(len(belief)) if known is None else known


def _trace_back(
    values: Ints, needed: Ints, ancestry: list[tuple[int, Ints]]
) -> None:
    """Give each particle its ancestors' values of the finished variables."""
    lineage, stop = np.arange(values.shape[1]), len(values)
    for v, parents in [*reversed(ancestry), (0, lineage)]:
        rows = np.flatnonzero((v <= needed) & (needed < stop))
        values[rows] = values[rows].take(lineage, axis=1)
        lineage, stop = parents[lineage], v


@compiled
def _draw(
    lead: Filed,
    truth: Filed,
    start: int,
    stop: int,
    values: Ints,
    weight: Ints,
    debt: Ints,
    rng: np.random.Generator,
) -> int:
    """Draw variables until the weights may be uneven. Returns the next one."""
    count = len(weight)
    rows = np.empty(count, np.uint32)
    led, true = np.empty((2, lead.sizes.max(), count))
    for v in range(start, stop):
        add_logs(lead, v, values, rows, led)
        add_logs(truth, v, values, rows, true)
        size, own = lead.sizes[v], values[v]
        for p in range(count):
            k, log = choose(led, size, p, 1.0, rng.random())
            own[p] = k
            weight[p] += log
            debt[p] += true[k, p] - led[k, p] if log > -np.inf else 0.0
        # a few of the weights tell whether it is time to look at all
        peak = weight[:256].max()
        total = 0.0
        squares = 0.0
        few = min(count, 256)
        for p in range(few):
            share = math.exp(weight[p] - peak)
            total, squares = total + share, squares + share * share
        if not total * total > 0.5 * few * squares:
            return v + 1
    return stop


@compiled
def _log_chance(lead: Filed, values: Ints) -> Ints:
    count = values.shape[1]
    rows, total = np.empty(count, np.uint32), np.zeros(count)
    led = np.empty((lead.sizes.max(), count))
    for v in range(len(values)):
        add_logs(lead, v, values, rows, led)
        for p in range(count):
            log = choose(led, lead.sizes[v], p, 1.0, 0.0)[1]
            total[p] += led[values[v, p], p] - log if log > -np.inf else log
    return total
