"""One sweep that has a given fixed point, in a form fit to differentiate.

It updates all messages at once, takes no modulus or root, and fixes each
message's scale, without which the fixed point would not be isolated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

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
    """The fixed point as a function of `network`, which autograd follows."""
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
    x = bk.to_double(x).astype(network.like.dtype)
    sweep = linearised_sweep(kernel.wiring, network.on_host(), x)
    layers = [stacks.data for stacks in network.layers]
    ends = np.cumsum([0] + [data.shape[0] for data in layers])

    def step(state: Array, data: Array) -> Array:
        parts = [data[a:b] for a, b in zip(ends, ends[1:])]
        return sweep(network.holding(parts), state)

    x = fixed_point(step, bk.concatenate(layers), x)
    return State(kernel.wiring, network, x)


def linearised_sweep(wiring: Wiring, network: Network, x: np.ndarray) -> Sweep:
    """A map of states that is right to first order around `x`."""
    rows = Ragged(wiring.dense_ptr, x)
    cavities = _cavities(wiring, network, rows)
    if wiring.region_graph.bethe:
        update = _products(wiring, rows)
    else:
        update = _ratios(wiring, rows, cavities(network, x))
    # the overlap of each message with the given one stays as it is
    dual = x.conj() / rows.spread(bk.nonzero(rows.reduce(np.add, abs(x) ** 2)))
    entries = np.arange(len(x))
    overlap = csr_array((dual, (rows.owner, entries)), (len(rows), len(x)))

    def sweep(own: Network, state: Array) -> Array:
        image = update(cavities(own, state), state)
        return (
            image / bk.nonzero(bk.sparse_product(overlap, image))[rows.owner]
        )

    return sweep


def _cavities(wiring: Wiring, network: Network, rows: Ragged) -> Sweep:
    """What each parent sends to each child, in the order of the messages."""
    links = np.arange(len(wiring.link_parent))
    batches = make_batches(JobMaker(wiring, network).cavities(links))
    ids = np.concatenate([batch.ids for batch in batches])
    order = np.argsort(spans(rows.ptr[ids], rows.lengths[ids]))
    fixed = [batch.operands(network) for batch in batches]

    def cavities(own: Network, state: Array) -> Array:
        parts, varies = [], own.is_live
        for batch, known in zip(batches, fixed):
            operands = batch.operands(own) if varies else known
            rows = evaluate(batch.contraction, batch.sources, operands, state)
            parts.append(rows[0].reshape(-1))
        return bk.concatenate(parts)[order]

    return cavities


def _products(wiring: Wiring, rows: Ragged) -> Callable[[Array, Array], Array]:
    """Plain BP: a message is the product of the other links' cavities."""
    links, first = len(wiring.link_parent), wiring.child_links
    degrees, sources, places = np.diff(first), [], []
    for children in equal_rows(scramble(degrees, rows.lengths[links:])):
        degree = degrees[children[0]]
        entry = np.arange(rows.lengths[links + children[0]])
        own = (
            rows.ptr[first[children, None] + np.arange(degree)][..., None]
            + entry
        )
        sources += [
            [np.roll(own, k, 1) for k in range(1, degree)],
            own.swapaxes(0, 1),
        ]
        places += [own, rows.ptr[links + children, None] + entry]
    order = np.argsort(np.concatenate([own.ravel() for own in places]))

    def update(cavities: Array, state: Array) -> Array:
        parts = []
        for factors in sources:
            product = cavities[factors[0].ravel()]
            for other in factors[1:]:
                product = product * cavities[other.ravel()]
            parts.append(product)
        return bk.namespace(cavities).concatenate(parts)[order]

    return update


def _ratios(
    wiring: Wiring, rows: Ragged, known: np.ndarray
) -> Callable[[Array, Array], Array]:
    """GBP: its update of relative changes, in which roots are divisions."""
    x, links = rows.data, len(wiring.link_parent)
    split, children = rows.ptr[links], rows.lengths[links:]
    entry: Ints = spans(
        rows.ptr[links + wiring.link_child] - split, rows.lengths[:links]
    )
    gather = csr_array(
        (np.ones(split), (entry, np.arange(split))), (len(x) - split, split)
    )
    held = np.repeat(wiring.stiffness(1), children)
    root = (
        np.repeat(np.diff(wiring.child_links) + wiring.counts, children) + held
    )
    inverse = (known != 0) / bk.nonzero(known)
    own = held * (x[split:] != 0) / bk.nonzero(x[split:])

    def update(cavities: Array, state: Array) -> Array:
        change = (cavities - known) * inverse
        total = bk.sparse_product(gather, change) + (state - x)[split:] * own
        mean = total / root
        return x * (
            1 + bk.namespace(mean).concatenate([mean[entry] - change, mean])
        )

    return update
