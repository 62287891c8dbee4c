"""Exact draws of the user's indices: all of them, or those inside factors."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._base import backend as bk
from .._base.clock import check_time
from .._base.ragged import Ints
from .._contract.passes import Passes
from .._contract.scaled import Wide
from .._network.network import Network

#: The drawn values of each label.
Known = dict[Hashable, Ints]

# A draw looks at about this many entries at once.
_PIECE = 2**21


def exact_samples(passes: Passes, count: int, rng: Any) -> Known:
    """Walk down a junction tree, drawing the indices that each step sums."""
    known: Known = {}
    for operands in passes.downwards():
        _draw([_logs(operand) for operand in operands], known, count, rng)
    return known


def on_indices(network: Network, values: Ints, rng: Any) -> Known:
    """The indices that the variables fuse, and those summed inside factors."""
    layout, recipe, source = network.layout, network.recipe, network.source
    known: Known = {}
    for own, indices in zip(values, layout.fused.rows()):
        if len(indices):
            digits = np.unravel_index(own, layout.index_size[indices])
            known.update(zip(indices.tolist(), digits))
    members = recipe.members(source, 0)
    for factor in np.flatnonzero(~recipe.plain):
        check_time()
        terms = [
            Wide.of(abs(bk.to_double(x)), k)
            for x, k in recipe.terms(source, members[factor])
        ]
        before = [terms[0]]
        for k, term in enumerate(terms[1:-1], 2):
            later = {label for own in terms[k:] for label in own.labels}
            given = known.keys() & {*before[-1].labels, *term.labels}
            before.append(before[-1].times(term, later | given))
        for pair in reversed([terms[:1], *zip(before, terms[1:])]):
            _draw(
                [_logs(operand) for operand in pair],
                known,
                values.shape[1],
                rng,
            )
    return known


def _logs(number: Any) -> tuple[np.ndarray, Sequence[Hashable]]:
    wide = number if isinstance(number, Wide) else Wide.of(*number[:2])
    return np.asarray(wide.logs), wide.labels


def _draw(
    operands: list[tuple[np.ndarray, Any]], known: Known, count: int, rng: Any
) -> None:
    """Draw the labels not yet known, from the product of the operands."""
    sizes = {
        k: n
        for x, own in operands
        for k, n in zip(own, x.shape)
        if k not in known
    }
    if not sizes:
        return
    grid = dict(
        zip(sizes, np.indices(list(sizes.values())).reshape(len(sizes), -1))
    )
    step, choices = _PIECE // math.prod(sizes.values()) + 1, []
    for first in range(0, count, step):
        rows = slice(first, min(first + step, count))
        logs = rng.gumbel(size=(rows.stop - first, math.prod(sizes.values())))
        for x, own in operands:
            logs += x[
                tuple(
                    grid[k] if k in grid else known[k][rows, None] for k in own
                )
            ]
        choices.append(logs.argmax(axis=1))
    choice = np.concatenate(choices)
    known.update((k, own[choice]) for k, own in grid.items())
