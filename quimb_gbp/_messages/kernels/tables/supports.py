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
from ..wiring import Level

# Smaller regions keep their zeros, so that more of them share one shape.
_ALWAYS_DENSE = 256
# Keys are cut into digits of at most this size, each with a look-up table.
_DIGIT = 4096


def expected_entries(level: Level, network: Network) -> Ints:
    """About how many entries each region's table will have."""
    density = level.factors.reduce(
        np.multiply, network.density[level.factors.data], 1
    )
    sparse = (level.entries > _ALWAYS_DENSE) & (density < 0.3)
    # a key must fit in 63 bits
    fits = level.entries < 2.0**63
    sparse_entries = np.where(fits, level.entries, 0) * density
    return np.where(
        sparse & fits, np.maximum(sparse_entries, 1), level.entries
    )


class Support:
    """The keys of one shape of region."""

    def __init__(self, sizes: Ints, keys: Ints, dense: bool) -> None:
        self.sizes, self.keys, self.dense = sizes.tolist(), keys, dense
        self._digits: list[tuple[range, Ints]] | None = None

    def project(self, columns: Ints) -> Ints:
        """The key of each configuration on some of the variables."""
        weight = np.zeros(len(self.sizes), dtype=np.int64)
        weight[columns] = _strides([self.sizes[c] for c in columns])
        out = np.zeros(len(self.keys), dtype=np.int64)
        for group, digit in self._cut():
            if weight[group].any():
                sizes = [self.sizes[c] for c in group]
                out += _grid(sizes, weight[group])[digit]
        return out

    def find(self, keys: Ints) -> Ints:
        """The entry of each key. A missing key gets an arbitrary one."""
        if self.dense:
            return keys
        return np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)

    def release(self) -> None:
        self._digits = None

    def _cut(self) -> list[tuple[range, Ints]]:
        if self._digits is None:
            self._digits, rest, stop = [], self.keys, len(self.sizes)
            while stop:
                start = stop - 1
                while (
                    start and math.prod(self.sizes[start - 1 : stop]) <= _DIGIT
                ):
                    start -= 1
                rest, digit = np.divmod(
                    rest, math.prod(self.sizes[start:stop])
                )
                self._digits.append((range(start, stop), digit))
                stop = start
        return self._digits


@dataclass(frozen=True)
class Shapes:
    """The regions of a level, sorted into shapes."""

    supports: list[Support]
    shape: Ints
    members: Ragged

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
        if shuffle and len(keys) <= 2**16:
            # neighbours that add to one entry of a marginal stall the CPU
            keys = keys[np.argsort(scramble(np.arange(len(keys))))]
        supports.append(Support(sizes, keys, dense=not sparse[region]))
    return Shapes(supports, shape, Ragged.groups(shape))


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
    """Join the factors' non-zero entries one by one, never densely."""
    strides = _strides(sizes.tolist())
    done = np.zeros(len(sizes), dtype=bool)
    keys = np.zeros(1, dtype=np.int64)
    todo = [(c, mask) for c, mask in zip(placements, masks) if not mask.all()]
    todo += [(np.array([c]), np.ones(n, bool)) for c, n in enumerate(sizes)]
    constraints = len(todo) - len(sizes)
    while todo:
        # the factor that adds the fewest new variables keeps the list short
        pool = range(constraints) if constraints > 0 else range(1)
        pick = min(pool, key=lambda i: (~done[todo[i][0]]).sum())
        columns, mask = todo.pop(pick)
        constraints -= 1
        old = done[columns]
        if old.all() and mask.all():
            continue
        known_first = mask.reshape(sizes[columns]).transpose(
            np.argsort(~old, stable=True)
        )
        table = known_first.reshape(
            math.prod(sizes[columns[old]].tolist()), -1
        )
        row = np.zeros_like(keys)
        for c in columns[old]:
            row = row * sizes[c] + keys // strides[c] % sizes[c]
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
