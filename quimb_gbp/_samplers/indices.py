"""Exact draws of the user's indices: all of them, or those inside factors."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable

import numpy as np

from .._base import backend as bk
from .._base.clock import check_time
from .._base.ragged import Ints
from .._contract.passes import Passes
from .._contract.scaled import Scaled, Wide
from .._network.network import Network
from . import constants as c

#: The drawn values of each label.
Known = dict[Hashable, Ints]


def exact_samples(
    passes: Passes, count: int, rng: np.random.Generator
) -> Known:
    """Walk down a junction tree, drawing the indices that each step sums."""
    known: Known = {}
    for operands in passes.downwards():
        _draw(operands, known, count, rng)
    return known


def on_indices(
    network: Network,
    values: Ints,
    rng: np.random.Generator,
    wanted: set[int] | None = None,
) -> Known:
    """The indices that the variables fuse, and those summed inside factors.

    Of the latter, only the factors that hold a `wanted` one are drawn.
    """
    layout, recipe, source = network.layout, network.recipe, network.source
    known: Known = {}
    for fused, indices in zip(values, layout.fused.rows()):
        if len(indices):
            digits = np.unravel_index(fused, layout.index_size[indices])
            known.update(zip(indices.tolist(), digits))
    members = recipe.members(source, 0)
    for factor in np.flatnonzero(~recipe.plain):
        check_time()
        labels = recipe.labels.take(members[factor]).data.tolist()
        if wanted is not None and wanted.isdisjoint(
            set(labels) - known.keys()
        ):
            continue
        terms = [
            Wide.of(abs(bk.to_double(x)), k)
            for x, k in recipe.terms(source, members[factor])
        ]
        # before[k] is the product of terms[: k + 1]; draws undo it in reverse
        before = [terms[0]]
        for k, term in enumerate(terms[1:-1], 2):
            later = {label for t in terms[k:] for label in t.labels}
            given = known.keys() & {*before[-1].labels, *term.labels}
            before.append(before[-1].times(term, later | given))
        for pair in reversed([terms[:1], *zip(before, terms[1:])]):
            _draw(pair, known, values.shape[1], rng)
    return known


def _draw(
    operands: Iterable[Scaled | Wide],
    known: Known,
    count: int,
    rng: np.random.Generator,
) -> None:
    """Draw the labels not yet known from the product, by Gumbel-max."""
    terms = [x if isinstance(x, Wide) else Wide.of(*x[:2]) for x in operands]
    sizes = {k: n for x in terms for k, n in zip(x.labels, np.shape(x.logs))}
    free = {k: n for k, n in sizes.items() if k not in known}
    if not free:
        return
    entries = math.prod(free.values())
    grid = dict(zip(free, np.indices([*free.values()]).reshape(-1, entries)))
    piece, choice = c.PIECE // entries + 1, np.empty(count, np.int64)
    for first in range(0, count, piece):
        rows = slice(first, first + piece)
        logs = rng.gumbel(size=(len(choice[rows]), entries))
        at = {k: known[k][rows, None] for k in sizes if k in known} | grid
        for x in terms:
            logs += np.asarray(x.logs)[tuple(at[k] for k in x.labels)]
        choice[rows] = logs.argmax(axis=1)
    known.update((k, values[choice]) for k, values in grid.items())
