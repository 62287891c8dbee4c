"""List the configurations of regions, once for each shape.

A configuration is a *key*: its position in the region's dense array. A large
region whose factors have zeros keeps only the keys that they allow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...._base.clock import check_time
from ...._base.errors import TooLargeError
from ...._base.ragged import Ints, Ragged, classify, scramble
from ...._network.network import Network
from ... import constants as c
from ..wiring import Level


def expected_entries(level: Level, network: Network) -> Ints:
    """About how many entries each region's table will have."""
    density = level.factors.reduce(
        np.multiply, network.density[level.factors.data], 1
    )
    sparse = (level.entries > c.ALWAYS_DENSE) & (density < c.DENSE_FROM)
    sparse &= level.entries < 2.0**63  # a key must fit in 63 bits
    entries = level.entries.copy()
    entries[sparse] = np.maximum(entries[sparse] * density[sparse], 1)
    return entries


class Support:
    """The keys of one shape of region."""

    def __init__(self, sizes: Ints, keys: Ints, dense: bool) -> None:
        self.sizes, self.keys, self.dense = sizes.tolist(), keys, dense
        self._digits: list[tuple[range, Ints]] = []

    def project(self, columns: Ints) -> Ints:
        """The key of each configuration on some of the variables."""
        weight = np.zeros(len(self.sizes), dtype=np.int64)
        weight[columns] = _strides([self.sizes[i] for i in columns])
        out = np.zeros(len(self.keys), dtype=np.int64)
        self._digits = self._digits or self._cut()
        for group, digit in self._digits:
            if weight[group].any():
                sizes = [self.sizes[i] for i in group]
                out += _grid(sizes, weight[group])[digit]
        return out

    def find(self, keys: Ints) -> Ints:
        """The entry of each key. A missing key gets an arbitrary one."""
        if self.dense:
            return keys
        return np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)

    def release(self) -> None:
        """Free the digits that `project` has kept."""
        self._digits = []

    def _cut(self) -> list[tuple[range, Ints]]:
        """Runs of columns, and the key of each configuration on each run."""
        digits, rest, sizes, stop = [], self.keys, self.sizes, len(self.sizes)
        for start in reversed(range(stop)):
            if not start or math.prod(sizes[start - 1 : stop]) > c.DIGIT:
                rest, digit = np.divmod(rest, math.prod(sizes[start:stop]))
                digits.append((range(start, stop), digit))
                stop = start
        return digits


@dataclass(frozen=True)
class Shapes:
    """The regions of a level, sorted into shapes."""

    supports: list[Support]
    #: for each region, its place among those
    shape: Ints

    @property
    def sizes(self) -> Ints:
        """The number of entries of each region."""
        lengths = [len(support.keys) for support in self.supports]
        return np.array(lengths, dtype=np.int64)[self.shape]


def list_supports(
    level: Level, network: Network, most: float, shuffle: bool
) -> Shapes:
    """List each shape's keys, refusing any with more than `most`."""
    sparse = expected_entries(level, network) < level.entries
    pattern = np.zeros(len(level.factors.data), dtype=np.uint64)
    if sparse.any():
        pattern = _zero_patterns(network)[level.factors.data]
        pattern *= level.factors.spread(sparse)
    first, shape = classify(level.signature(pattern))
    supports = []
    for region in first.tolist():
        check_time()
        sizes = level.sizes[region]
        if sparse[region]:
            masks = [network.layers[0][f] != 0 for f in level.factors[region]]
            keys = _allowed(sizes, level.placements(region), masks, most)
        else:
            keys = np.arange(int(level.entries[region]))
        if shuffle and len(keys) <= c.SHUFFLED_UP_TO:
            keys = keys[np.argsort(scramble(np.arange(len(keys))))]
        supports.append(Support(sizes, keys, dense=not sparse[region]))
    return Shapes(supports, shape)


def _zero_patterns(network: Network) -> Ints:
    def pattern(matrix: np.ndarray) -> Ints:
        return ((matrix != 0) * scramble(np.arange(matrix.shape[1]))).sum(1)

    return network.layers[0].per_array(pattern)


def _strides(sizes: list[int]) -> Ints:
    return np.cumprod([1, *sizes[:0:-1]], dtype=np.int64)[::-1]


def _grid(sizes: list[int], weights: Ints) -> Ints:
    """The weighted sum of the digits of every configuration, in order."""
    out: Ints = np.zeros(1, dtype=np.int64)
    for size, weight in zip(sizes, weights):
        out = (out[:, None] + weight * np.arange(size)).ravel()
    return out


def _allowed(
    sizes: Ints, placements: list[Ints], masks: list[np.ndarray], most: float
) -> Ints:
    """The keys that all `masks` allow, joined one by one and never densely."""
    strides = _strides(sizes.tolist())
    done = np.zeros(len(sizes), dtype=bool)
    keys = np.zeros(1, dtype=np.int64)
    todo = [
        (at, mask) for at, mask in zip(placements, masks) if not mask.all()
    ]
    while todo or not done.all():
        if not todo:
            free = np.flatnonzero(~done)[:1]
            todo.append((free, np.ones(sizes[free], bool)))
        # the factor that adds the fewest new variables keeps the list short
        pick = np.argmin([(~done[at]).sum() for at, _ in todo])
        columns, mask = todo.pop(pick)
        old = done[columns]
        # rows are the variables already listed, and columns the new ones
        mask = mask.reshape(sizes[columns])
        mask = mask.transpose(np.argsort(~old, stable=True))
        table = mask.reshape(sizes[columns[old]].prod(), -1)
        row = np.zeros_like(keys)
        for i in columns[old]:
            row = row * sizes[i] + keys // strides[i] % sizes[i]
        fresh = _grid(sizes[columns[~old]].tolist(), strides[columns[~old]])
        rows, entry = np.nonzero(table)
        options = Ragged.from_pairs(rows, fresh[entry], len(table))
        if options.lengths[row].sum() > most:
            raise TooLargeError(
                f"A region of {len(sizes)} indices has over {most:.3g} "
                "non-zero entries, too many for the memory limit. Choose "
                "smaller regions, or raise max_memory (in bytes)."
            )
        keys = options.take(row).shifted(keys).data
        done[columns] = True
    # an empty table keeps one entry, of weight zero
    return np.sort(keys) if len(keys) else np.zeros(1, dtype=np.int64)
