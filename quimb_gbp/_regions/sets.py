"""Set operations on regions, up to translation.

A region is a sorted row of codes, each ``item + count * cell``. It is stored
once for all its translates, as the one whose first code is in cell 0. A
*shift* is a translation in code units: a multiple of ``count``.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.clock import check_time
from .._base.ragged import Ints, Ragged, classify, pointers
from . import constants as c


class Placed(NamedTuple):
    """Region ``inner``, moved by ``shift``, meets region ``outer``."""

    outer: Ints
    inner: Ints
    shift: Ints

    def take(self, which: Ints) -> Placed:
        return Placed(*(column[which] for column in self))

    def compact(self) -> Placed:
        """The same, without memory for shifts that are all 0."""
        if self.shift.any():
            return self
        return self._replace(shift=np.broadcast_to(0, len(self.shift)))


class Incidence(NamedTuple):
    """Rows and their `inverted`, as plain arrays for compiled code."""

    ptr: Ints
    items: Ints
    holder_ptr: Ints
    holders: Ints

    @classmethod
    def of(cls, rows: Ragged, count: int) -> Incidence:
        back = inverted(rows, count)
        return cls(rows.ptr, rows.data, back.ptr, back.data)


def distinct(regions: Ragged, count: int) -> Ragged:
    """One of each class of translates, from sorted rows."""
    regions = regions.take(regions.lengths > 0)
    first = regions.data[regions.ptr[:-1]]
    regions = regions.shifted(first % count - first)
    return regions.take(classify(regions.set_hash())[0])


def holders(regions: Ragged, count: int) -> Ragged:
    """For each item, the places in ``regions.data`` at which it occurs."""
    return Ragged.groups(regions.data % count, count)


def inverted(rows: Ragged, count: int) -> Ragged:
    """For each item in cell 0, the ``row + len(rows) * cell`` that hold it."""
    cell, item = np.divmod(rows.data, count)
    return Ragged.from_pairs(item, rows.owner - len(rows) * cell, count)


def unions(groups: Ragged, rows: Ragged, count: int) -> Ragged:
    """The rows of each group, moved to their cells and put end to end.

    A group lists ``row + len(rows) * cell``; a row ``item + count * cell``.
    """
    cell, row = np.divmod(groups.data, len(rows))
    each = rows.take(row).shifted(count * cell)
    return Ragged(each.ptr[groups.ptr], each.data)


def pair_count(first: Ragged, second: Ragged, count: int) -> float:
    """How many pairs of equal items `overlaps` has to visit."""
    uses = [
        np.bincount(r.data % count, minlength=count) for r in (first, second)
    ]
    return float(uses[0].astype(float) @ uses[1])


def _chunks(load: Ints) -> Iterator[Ints]:
    """Runs of rows whose loads add up to about one chunk."""
    piece = pointers(load)[:-1] // c.CHUNK
    cuts = np.flatnonzero(np.diff(piece)) + 1
    for rows in np.split(np.arange(len(load)), cuts):
        check_time()
        yield rows


def overlaps(
    outer: Ragged, inner: Ragged, count: int
) -> Iterator[tuple[Placed, Ragged]]:
    """Every pair that shares a code, with the shared codes, in pieces."""
    places, owner = holders(inner, count), inner.owner
    load = outer.reduce(np.add, places.lengths[outer.data % count])
    for rows in _chunks(load):
        part = outer.take(rows)
        met = places.take(part.data % count)
        if not len(met.data):
            continue
        code, a = met.spread(part.data), met.spread(part.owner)
        b, shift = owner[met.data], code - inner.data[met.data]
        key = a * len(inner) + b
        if shift.any():
            moves, move = np.unique(shift, return_inverse=True)
            key = key * len(moves) + move
        order = np.argsort(key, kind="stable")
        starts = np.flatnonzero(np.diff(key[order], prepend=-1))
        lead = order[starts]
        shared = Ragged(np.append(starts, len(order)), code[order])
        yield Placed(rows[a[lead]], b[lead], shift[lead]), shared


def contained(outer: Ragged, inner: Ragged, count: int) -> Placed:
    """Every way in which a translate of an inner row lies in an outer one.

    The result is ordered by inner row. Only outer rows need be sorted.
    """
    places, owner = holders(outer, count), outer.owner
    # start from each row's rarest item, which leaves the fewest to check
    rarity = places.lengths[inner.data % count] * len(inner.data)
    rarity += np.arange(len(inner.data))
    first = inner.data[inner.reduce(np.minimum, rarity) % max(len(rarity), 1)]
    pieces = []
    for rows in _chunks(places.lengths[first % count] * inner.lengths):
        met = places.take(first[rows] % count)
        b = met.spread(rows)
        placed = Placed(owner[met.data], b, outer.data[met.data] - first[b])
        placed = placed.take(outer.lengths[placed.outer] >= inner.lengths[b])
        fits = positions(outer, inner, placed)
        pieces.append(placed.take(fits.reduce(np.minimum, fits.data) >= 0))
    return Placed(*map(np.concatenate, zip(*pieces)))


def strictly_nested(regions: Ragged, count: int) -> Placed:
    """Every way in which a region lies in a larger one."""
    lengths, pieces = regions.lengths, [Placed(*np.zeros((3, 0), np.int64))]
    for length in np.unique(lengths)[:-1]:
        outer = np.flatnonzero(lengths > length)
        inner = np.flatnonzero(lengths == length)
        larger, smaller = regions.take(outer), regions.take(inner)
        a, b, shift = contained(larger, smaller, count)
        pieces.append(Placed(outer[a], inner[b], shift))
    return Placed(*map(np.concatenate, zip(*pieces)))


def positions(outer: Ragged, inner: Ragged, placed: Placed) -> Ragged:
    """The column in the outer row of each code of the placed inner row."""
    codes = inner.take(placed.inner).shifted(placed.shift)
    return codes.holding(outer.locate(codes.spread(placed.outer), codes.data))


def maximal(regions: Ragged, count: int) -> Ragged:
    """The distinct regions that no other one contains."""
    regions = distinct(regions, count)
    keep = np.ones(len(regions), dtype=bool)
    keep[strictly_nested(regions, count).inner] = False
    return regions.take(keep)
