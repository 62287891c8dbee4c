"""Rows of integers of unequal length, handled without Python loops."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

#: These name what an array holds, for the reader. Masks count as integers.
Ints = NDArray[Any]
Floats = NDArray[np.floating[Any]]


def pointers(lengths: Ints) -> Ints:
    """Where each of a run of blocks starts, and where the last one ends."""
    ptr = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.cumsum(lengths, out=ptr[1:])
    return ptr


def spans(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of ``range(start, start + length)``."""
    ptr = pointers(lengths)
    out = np.arange(ptr[-1])
    out += np.repeat(starts - ptr[:-1], lengths)
    return out


def scramble(*columns: Ints) -> Ints:
    """A 64-bit hash of each tuple of integers."""
    h = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        h += column.astype(np.uint64)
        h += np.uint64(0x9E3779B97F4A7C15)
        for shift, odd in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            h ^= h >> np.uint64(shift)
            h *= np.uint64(odd)
        h ^= h >> np.uint64(31)
    return h


def classify(keys: Ints) -> tuple[Ints, Ints]:
    """Number equal keys in order of first appearance.

    Returns the first position of each class, and the class of each key.
    """
    if not len(keys):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    order = np.argsort(keys)
    ranked = keys[order]
    fresh = np.concatenate([[True], ranked[1:] != ranked[:-1]])
    first = np.minimum.reduceat(order, np.flatnonzero(fresh))
    leads = np.zeros(len(keys), dtype=bool)
    leads[first] = True
    number = (np.cumsum(leads) - 1)[first]
    label = np.empty(len(keys), dtype=np.int64)
    label[order] = number[np.cumsum(fresh) - 1]
    return np.flatnonzero(leads), label


def find(keys: Ints, wanted: Ints) -> Ints:
    """The position among `keys` of each of `wanted`, which must be there."""
    # a search for sorted values stays in the cache
    order, by_key = np.argsort(keys), np.argsort(wanted)
    places = np.empty_like(by_key)
    places[by_key] = order[np.searchsorted(keys[order], wanted[by_key])]
    return places


def equal_rows(keys: Ints) -> list[Ints]:
    """The positions of each class of equal keys."""
    return Ragged.groups(classify(keys)[1]).rows()


def components(a: Ints, b: Ints, nodes: int) -> Ints:
    """The connected part of each node, given the two ends of each edge."""
    graph = coo_array((np.ones(len(a), bool), (a, b)), (nodes, nodes))
    return connected_components(graph, directed=False)[1].astype(np.int64)


@dataclass(frozen=True, eq=False)
class Ragged:
    """Row ``i`` is ``data[ptr[i]:ptr[i + 1]]``."""

    ptr: Ints
    data: Ints

    @classmethod
    def from_rows(cls, rows: Iterable[Iterable[int]]) -> Ragged:
        lists = [list(row) for row in rows]
        lengths = np.fromiter(map(len, lists), np.int64, len(lists))
        return cls(pointers(lengths), np.fromiter(chain(*lists), np.int64))

    @classmethod
    def from_pairs(cls, row: Ints, data: Ints, count: int) -> Ragged:
        """Put each datum in its row, keeping their order."""
        ptr = pointers(np.bincount(row, minlength=count))
        return cls(ptr, data[np.argsort(row, kind="stable")])

    @classmethod
    def groups(cls, label: Ints, count: int = 0) -> Ragged:
        """Row ``i`` lists the positions at which `label` is ``i``."""
        return cls.from_pairs(label, np.arange(len(label)), count)

    @classmethod
    def join(cls, parts: Sequence[Ragged]) -> Ragged:
        """The rows of all `parts`, one after another."""
        parts = [cls.from_rows([]), *parts]
        return cls(
            pointers(np.concatenate([part.lengths for part in parts])),
            np.concatenate([part.data for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.ptr) - 1

    def __getitem__(self, i: int | np.integer) -> Ints:
        return self.data[self.ptr[i] : self.ptr[i + 1]]

    def rows(self) -> list[Ints]:
        return [self[i] for i in range(len(self))]

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.ptr)

    @property
    def owner(self) -> Ints:
        """The row of each datum."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def column(self) -> Ints:
        """The place of each datum in its row."""
        return np.arange(self.ptr[-1]) - self.spread(self.ptr[:-1])

    def spread(self, per_row: Ints) -> Ints:
        """Repeat one value a row for each datum."""
        return np.repeat(per_row, self.lengths)

    def holding(self, data: Ints) -> Ragged:
        """The same rows with other data."""
        return Ragged(self.ptr, data)

    def shifted(self, per_row: Ints) -> Ragged:
        return self.holding(self.data + self.spread(per_row))

    def take(self, rows: Ints) -> Ragged:
        """The rows with these numbers, or under this mask."""
        lengths = self.lengths[rows]
        picked = spans(self.ptr[:-1][rows], lengths)
        return Ragged(pointers(lengths), self.data[picked])

    def where(self, mask: Ints) -> Ragged:
        """The same rows, with only the data under `mask`."""
        return Ragged(pointers(mask)[self.ptr], self.data[mask])

    def reduce(self, ufunc: np.ufunc, values: Ints, empty: Any = 0) -> Ints:
        """Reduce one value a datum to one value a row."""
        full = self.lengths > 0
        out = np.full(len(self), empty, dtype=values.dtype)
        out[full] = ufunc.reduceat(values, self.ptr[:-1][full])
        return out

    def set_hash(self) -> Ints:
        """A hash of each row that ignores its order."""
        return self.reduce(np.add, scramble(self.data))

    def sequence_hash(self) -> Ints:
        """A hash of each row that heeds its order."""
        return self.reduce(np.add, scramble(self.column, self.data))

    def parts(self) -> Ints:
        """The connected part of each row, if a shared datum joins two rows.

        Parts are numbered in order of appearance. Data must not be negative.
        """
        rows, items = len(self), self.data.max(initial=0) + 1
        return components(self.owner, rows + self.data, rows + items)[:rows]

    def as_sets(self) -> Ragged:
        """Sort each row and drop its repeats."""
        if not len(self.data):
            return self
        low, width = self._range
        keys = np.sort(self.owner * width + (self.data - low))
        fresh = np.concatenate([[True], keys[1:] != keys[:-1]])
        return self.holding(keys % width + low).where(fresh)

    def locate(self, row: Ints, value: Ints) -> Ints:
        """The column of each value in its (sorted) row, or -1."""
        if not len(self.data):
            return np.full(len(row), -1)
        low, width = self._range
        wanted = row * width + (value - low)
        at = np.searchsorted(self._keys, wanted).clip(max=len(self.data) - 1)
        present = (self._keys[at] == wanted) & (self.data[at] == value)
        return np.where(present, at - self.ptr[row], -1)

    @cached_property
    def _range(self) -> tuple[int, int]:
        low = int(self.data.min())
        return low, int(self.data.max()) - low + 1

    @cached_property
    def _keys(self) -> Ints:
        low, width = self._range
        return self.owner * width + (self.data - low)
