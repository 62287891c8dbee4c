"""One sweep that has a given fixed point, in a form fit to differentiate.

It updates all messages at once, takes no modulus or root, and fixes each
message's scale, without which the fixed point would not be isolated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np
from scipy.sparse import csr_array

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.ragged import Ints, Ragged, equal_rows, scramble, spans
from ..._messages.kernels.batches import evaluate, make_batches
from ..._messages.kernels.jobs import JobMaker
from ..._messages.kernels.wiring import Wiring
from ..._messages.solver import Solution
from ..._network.network import Network
from ..adjoint import fixed_point
from .dense import State, batched_state

Sweep = Callable[[Network, Array], Array]


def varied_state(solution: Solution, network: Network) -> State:
    """The fixed point as a function of `network`, which may be live."""
    kernel, gauge = solution.setup.kernel, solution.setup.gauge
    if kernel.wiring.region_graph.bethe:
        # BP needs no settling where the tensors are zero
        x = kernel.export(solution.outcome.state).values
    else:
        kernel, x = batched_state(solution)
    if gauge is not None:
        scale = np.exp(kernel.network.logs[0] - network.logs.sum(axis=0))
        network = replace(gauge, network=network).apply()
        network = network.holding([network.layers[0].scaled(scale).data])
    fixed = network.holding([bk.detach(t.data) for t in network.layers])
    x = bk.convert(x, fixed.like)
    if not kernel.split:
        return State(kernel.wiring, network, x)
    sweep = linearised_sweep(kernel.wiring, fixed, x)

    def step(state: Array, layers: list[Array]) -> Array:
        return sweep(network.holding(list(layers)), state)

    x = fixed_point(step, [stacks.data for stacks in network.layers], x)
    return State(kernel.wiring, network, x)


def linearised_sweep(wiring: Wiring, network: Network, state: Array) -> Sweep:
    """A map of states that is right to first order around this one."""
    x = bk.to_numpy(state)
    rows = Ragged(wiring.dense_ptr, x)
    cavities = _cavities(wiring, network, rows)
    if wiring.region_graph.bethe:
        update = _products(wiring, rows)
    else:
        update = _ratios(wiring, rows, bk.to_numpy(cavities(network, state)))
    # the overlap of each message with the given one stays as it is
    dual = x.conj() / rows.spread(bk.nonzero(rows.reduce(np.add, abs(x) ** 2)))
    entries = np.arange(len(x))
    overlap = csr_array((dual, (rows.owner, entries)), (len(rows), len(x)))

    def sweep(varied: Network, state: Array) -> Array:
        image = update(cavities(varied, state), state)
        scale = bk.nonzero(bk.sparse_product(overlap, image))
        return image / scale[rows.owner]

    return sweep


def _cavities(wiring: Wiring, network: Network, rows: Ragged) -> Sweep:
    """What each parent sends to each child, in the order of the messages."""
    links = np.arange(len(wiring.link_parent))
    batches = make_batches(JobMaker(wiring, network).cavities(links))
    ids = np.concatenate([batch.ids for batch in batches])
    order = np.argsort(spans(rows.ptr[ids], rows.lengths[ids]))
    fixed = [batch.operands(network) for batch in batches]

    def cavities(varied: Network, state: Array) -> Array:
        parts = []
        for batch, known in zip(batches, fixed):
            operands = batch.operands(varied) if varied.is_live else known
            rows = evaluate(batch.contraction, batch.sources, operands, state)
            parts.append(rows[0].reshape(-1))
        return bk.concatenate(parts)[order]

    return cavities


def _products(wiring: Wiring, rows: Ragged) -> Callable[[Array, Array], Array]:
    """Plain BP: a message is the product of the other links' cavities."""
    links, first = len(wiring.link_parent), wiring.child_links
    degrees, places = np.diff(first), []
    sources: list[list[Ints]] = []
    for children in equal_rows(scramble(degrees, rows.lengths[links:])):
        degree = degrees[children[0]]
        entry = np.arange(rows.lengths[links + children[0]])
        # positions in the state, on (link of the child, child, entry)
        at = rows.ptr[first[children] + np.arange(degree)[:, None], None]
        at = at + entry
        others = [np.roll(at, k, 0) for k in range(1, degree)]
        sources += [others, list(at)]
        places += [at, rows.ptr[links + children, None] + entry]
    order = np.argsort(np.concatenate([at.ravel() for at in places]))

    def update(cavities: Array, state: Array) -> Array:
        factors = ((cavities[at.ravel()] for at in ats) for ats in sources)
        return bk.concatenate([reduce(mul, xs) for xs in factors])[order]

    return update


def _ratios(
    wiring: Wiring, rows: Ragged, known: np.ndarray
) -> Callable[[Array, Array], Array]:
    """GBP's update to first order, in which a root becomes a division.

    With d the relative change of each cavity from the `known` one, a child
    changes by ``mean = (sum d + held * its change) / root``, and a message by
    ``mean - d``.
    """
    x, links = rows.data, len(wiring.link_parent)
    split, sizes = rows.ptr[links], rows.lengths[links:]
    starts = rows.ptr[links + wiring.link_child] - split
    entry = spans(starts, rows.lengths[:links])
    ones = np.ones(split), (entry, np.arange(split))
    summed = csr_array(ones, (len(x) - split, split))
    held = np.repeat(wiring.stiffness(1), sizes)
    root = np.repeat(np.diff(wiring.child_links) + wiring.counts, sizes) + held
    inverse = (known != 0) / bk.nonzero(known)
    pull = held * (x[split:] != 0) / bk.nonzero(x[split:])

    def update(cavities: Array, state: Array) -> Array:
        old, before = bk.convert(x, state), bk.convert(known, state)
        change = bk.multiply(cavities - before, inverse)
        total = bk.sparse_product(summed, change) + bk.multiply(
            (state - old)[split:], pull
        )
        mean = bk.multiply(total, 1 / root)
        return old * (1 + bk.concatenate([mean[entry] - change, mean]))

    return update
