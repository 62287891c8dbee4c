"""The parents' half of a sweep: multiply messages in, and sum onto children.

Arrays have the axes (entry, lane). A changed message reaches its table lazily,
as a ratio, in the same pass as the next marginal.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...._base.compiled import helper
from ...._base.jit import compiled
from ...._base.ragged import Floats, Ints
from .lanes import Bundles, Visits, fetched, store


class Arrays(NamedTuple):
    """What a sweep reads and writes."""

    #: the parents' and the children's products of factors
    weight: Floats
    child_weight: Floats
    #: the parents' weights times their messages
    belief: Floats
    #: the state, and the one whose children the double loop holds
    x: Floats
    anchor: Floats
    #: laid out as the messages: marginals on the way to the children, and the
    #: ratios of new to old messages on the way back
    flow: Floats


@helper
def visit(
    bundles: Bundles, visits: Visits, v: int, arrays: Arrays, fresh: bool
) -> None:
    """Bring a bundle up to date, and put one colour's marginals in the flow.

    In a `fresh` sweep the tables are out of date, and are made anew.
    """
    # what is still to be multiplied in: the last visit's ratios, or else all
    # the messages
    b, changes = visits.bundle[v], arrays.flow
    first, stop = visits.slots[v]
    lo, hi = visits.before[v]
    table = _view(bundles, b, arrays.belief)
    if fresh and first == bundles.slot_ptr[b]:
        _copy(_view(bundles, b, arrays.weight), table)
        lo, hi, changes = first, bundles.slot_ptr[b + 1], arrays.x
    last, to_last = _slot(bundles, hi - 1, changes)
    if hi - lo > 1:
        _shrink(last, _absorb(bundles, lo, hi - 1, changes, table)[0])
    for slot in range(first, stop):
        out = np.zeros((bundles.length[slot], table.shape[1]), table.dtype)
        to_out = bundles.maps[bundles.map_start[slot] :]
        _marginalise(table, last, to_last, out, to_out)
        store(arrays.flow, _starts(bundles, slot), out)
        if slot + 1 < stop:
            last[:] = 1  # it is in the table now


def _rebuild_in_numpy(
    bundles: Bundles, weight: Floats, x: Floats, belief: Floats
) -> Floats:
    logs, belief[:] = np.zeros(len(bundles.parents)), weight
    for b, (lo, hi) in enumerate(itertools.pairwise(bundles.lane_ptr)):
        table = _view(bundles, b, belief)
        for slot in range(*bundles.slot_ptr[b : b + 2]):
            entries = bundles.maps[bundles.map_start[slot] :][
                : len(table), None
            ]
            table *= x[_starts(bundles, slot) + entries]
            size = abs(table).sum(axis=0).clip(1e-305)
            table /= size
            logs[bundles.parents[lo:hi]] += np.log(size)
    return logs


def _totals_in_numpy(bundles: Bundles, values: Floats) -> Floats:
    out = np.zeros(len(bundles.parents), values.dtype)
    for b, (lo, hi) in enumerate(itertools.pairwise(bundles.lane_ptr)):
        out[bundles.parents[lo:hi]] = _view(bundles, b, values).sum(axis=0)
    return out


@compiled(1.0, instead=_rebuild_in_numpy)
def rebuild(
    bundles: Bundles, weight: Floats, x: Floats, belief: Floats
) -> Floats:
    """Make every table. Returns the logarithm taken out of each parent."""
    logs = np.empty(len(bundles.parents))
    for b in range(len(bundles.lane_ptr) - 1):
        lo, hi = bundles.slot_ptr[b], bundles.slot_ptr[b + 1]
        table = _view(bundles, b, belief)
        _copy(_view(bundles, b, weight), table)
        taken = _absorb(bundles, lo, hi, x, table)[1]
        for lane in range(len(taken)):
            logs[bundles.parents[bundles.lane_ptr[b] + lane]] = taken[lane]
    return logs


@compiled(0.4, instead=_totals_in_numpy)
def totals(bundles: Bundles, values: Floats) -> Floats:
    """The sum over each parent of values that are laid out as the tables."""
    out = np.zeros(len(bundles.parents), values.dtype)
    for b in range(len(bundles.lane_ptr) - 1):
        table = _view(bundles, b, values)
        parents = bundles.parents[bundles.lane_ptr[b] :]
        for i in range(len(table)):
            for lane in range(table.shape[1]):
                out[parents[lane]] += table[i, lane]
    return out


@helper
def _view(bundles: Bundles, b: int, values: Floats) -> Floats:
    lanes = bundles.lane_ptr[b + 1] - bundles.lane_ptr[b]
    table = values[bundles.table_ptr[b] : bundles.table_ptr[b + 1]]
    return table.reshape((len(table) // lanes, lanes))


@helper
def _copy(source: Floats, target: Floats) -> None:
    """numba's own slice assignment is several times slower."""
    a, b = source.ravel(), target.ravel()
    for i in range(len(a)):
        b[i] = a[i]


@helper
def _starts(bundles: Bundles, slot: int) -> Ints:
    lo, hi = bundles.starts_ptr[slot], bundles.starts_ptr[slot + 1]
    return bundles.starts[lo:hi]


@helper
def _slot(bundles: Bundles, slot: int, x: Floats) -> tuple[Floats, Ints]:
    """A slot's messages, and its map."""
    message = fetched(x, _starts(bundles, slot), bundles.length[slot])
    return message, bundles.maps[bundles.map_start[slot] :]


@helper
def _absorb(
    bundles: Bundles, lo: int, hi: int, x: Floats, table: Floats
) -> tuple[Floats, Floats]:
    """Multiply `table` by some slots' messages, three in a pass.

    Returns the size of each lane, and the logarithm that was taken out of it.
    """
    lanes = table.shape[1]
    size, logs = np.ones(lanes), np.zeros(lanes)
    ones = np.ones((1, lanes), table.dtype), np.zeros(0, bundles.maps.dtype)
    for slot in range(lo, hi, 3):
        a = _slot(bundles, slot, x)
        b = _slot(bundles, slot + 1, x) if slot + 1 < hi else ones
        c = _slot(bundles, slot + 2, x) if slot + 2 < hi else ones
        for lane in range(lanes):
            if _is_extreme(size[lane]):
                logs[lane] += math.log(size[lane])
        _shrink(a[0], size)
        size[:] = 0
        _multiply(table, a, b, c, size)
    return size, logs


@helper
def _is_extreme(size: float) -> bool:
    return 1e-305 < size < 1e-20 or size > 1e20


@helper
def _shrink(message: Floats, size: Floats) -> None:
    """Divide a lane's message by its table's `size`, if that is extreme."""
    for lane in range(len(size)):
        if _is_extreme(size[lane]):
            for i in range(len(message)):
                message[i, lane] *= 1 / size[lane]


@helper
def _multiply(
    table: Floats,
    first: tuple[Floats, Ints],
    second: tuple[Floats, Ints],
    third: tuple[Floats, Ints],
    size: Floats,
) -> None:
    """``table[i] *= a[to_a[i]] * b[to_b[i]] * c[to_c[i]]``, summing `size`.

    A message that is all ones has an empty map.
    """
    (a, to_a), (b, to_b), (c, to_c) = first, second, third
    if table.shape[1] == 1 and len(to_c):
        total = 0.0
        for i in range(len(table)):
            value = table[i, 0] * a[to_a[i], 0] * b[to_b[i], 0]
            table[i, 0] = value = value * c[to_c[i], 0]
            total += abs(value.real) + abs(value.imag)
        size[0] = total
        return
    for i in range(len(table)):
        j = to_a[i]
        k = to_b[i] if len(to_b) else np.uint32(0)
        m = to_c[i] if len(to_c) else np.uint32(0)
        for lane in range(table.shape[1]):
            value = table[i, lane] * a[j, lane] * b[k, lane] * c[m, lane]
            table[i, lane] = value
            size[lane] += abs(value.real) + abs(value.imag)


@helper
def _marginalise(
    table: Floats,
    change: Floats,
    to_change: Ints,
    out: Floats,
    to_out: Ints,
) -> None:
    """``table[i] *= change[to_change[i]]; out[to_out[i]] += table[i]``."""
    if table.shape[1] == 1:
        for i in range(len(table)):
            table[i, 0] = value = table[i, 0] * change[to_change[i], 0]
            out[to_out[i], 0] += value
        return
    for i in range(len(table)):
        j, k = to_change[i], to_out[i]
        for lane in range(table.shape[1]):
            table[i, lane] = value = table[i, lane] * change[j, lane]
            out[k, lane] += value
