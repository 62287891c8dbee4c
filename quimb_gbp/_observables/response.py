"""One sweep that has a given fixed point, in a form fit to differentiate.

It updates all messages at once, takes no modulus or root, and fixes each
message's scale, without which the fixed point would not be isolated.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from .. import _backend as bk
from .._backend import Array
from .._kernels import Plan
from .._kernels.batches import evaluate, make_batches
from .._kernels.jobs import JobMaker
from .._network import Network
from .._ragged import Ints, Ragged, equal_rows, pointers, scramble, spans

Sweep = Callable[[Network, Array], Array]


def linearised_sweep(plan: Plan, network: Network, x: np.ndarray) -> Sweep:
    """A map of states that is right to first order around `x`."""
    sizes = plan.children.entries.astype(np.int64)
    rows = Ragged(pointers(np.append(sizes[plan.link_child], sizes)), x)
    cavities = _cavities(plan, network, rows)
    if plan.hierarchy.bethe:
        update = _products(plan, rows)
    else:
        update = _ratios(plan, rows, cavities(network, x))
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


def _cavities(plan: Plan, network: Network, rows: Ragged) -> Sweep:
    """What each parent sends to each child, in the order of the messages."""
    links = np.arange(len(plan.link_parent))
    batches = make_batches(JobMaker(plan, network).cavities(links))
    ids = np.concatenate([batch.ids for batch in batches])
    order = np.argsort(spans(rows.ptr[ids], rows.lengths[ids]))
    fixed = [batch.operands(network) for batch in batches]

    def cavities(own: Network, state: Array) -> Array:
        parts, varies = [], own.is_live
        for batch, known in zip(batches, fixed):
            operands = batch.operands(own) if varies else known
            part = evaluate(batch.contraction, batch.sources, operands, state)[
                0
            ]
            parts.append(
                (part.T if batch.contraction.batch_last else part).reshape(-1)
            )
        return bk.concatenate(parts)[order]

    return cavities


def _products(plan: Plan, rows: Ragged) -> Callable[[Array, Array], Array]:
    """Plain BP: a message is the product of the other links' cavities."""
    links, first = len(plan.link_parent), plan.child_links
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
    plan: Plan, rows: Ragged, known: np.ndarray
) -> Callable[[Array, Array], Array]:
    """GBP: its update of relative changes, in which roots are divisions."""
    x, links = rows.data, len(plan.link_parent)
    split, children = rows.ptr[links], rows.lengths[links:]
    entry: Ints = spans(
        rows.ptr[links + plan.link_child] - split, rows.lengths[:links]
    )
    gather = csr_array(
        (np.ones(split), (entry, np.arange(split))), (len(x) - split, split)
    )
    held = np.repeat(plan.stiffness(1), children)
    root = np.repeat(np.diff(plan.child_links) + plan.counts, children) + held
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
