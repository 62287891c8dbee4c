"""Tables of logarithms, filed under the variable that they help to choose."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.compiled import compiled
from .._base.ragged import Ints, Ragged, pointers

# Tables of one variable are added up while the sum has this many entries.
_MERGED = 256


class Table(NamedTuple):
    """Logarithms by the values of some `context`, and then of one variable."""

    context: tuple[int, ...]
    #: dense, with an axis each; or else one row for each of `keys`
    logs: np.ndarray
    #: the sorted positions of the contexts that have a row
    keys: Ints | None = None


class Filed(NamedTuple):
    """The tables of all variables, packed for the compiled loops."""

    sizes: Ints
    #: where each variable's tables start
    first: Ints
    #: where each table's context, keys and logarithms start
    context_ptr: Ints
    key_ptr: Ints
    log_ptr: Ints
    context: Ints
    keys: Ints
    logs: np.ndarray

    @classmethod
    def of(cls, tables: Sequence[Iterable[Table]], sizes: Ints) -> Filed:
        merged = [_merged(own, sizes) for own in tables]
        flat = [table for own in merged for table in own]
        context = Ragged.from_rows(table.context for table in flat)
        none = np.zeros(0, np.int64)
        keys = [none if table.keys is None else table.keys for table in flat]
        return cls(
            sizes,
            pointers(np.array([len(own) for own in merged])),
            context.ptr,
            pointers(np.array([len(own) for own in keys], np.int64)),
            pointers(np.array([table.logs.size for table in flat], np.int64)),
            context.data,
            np.concatenate([none, *keys]),
            np.concatenate([[], *(table.logs.ravel() for table in flat)]),
        )

    def last_uses(self) -> Ints:
        """For each variable, the latest one whose tables read it."""
        tables = np.repeat(np.arange(len(self.sizes)), np.diff(self.first))
        last = np.arange(len(self.sizes))
        np.maximum.at(
            last, self.context, np.repeat(tables, np.diff(self.context_ptr))
        )
        return last


def _merged(tables: Iterable[Table], sizes: Ints) -> list[Table]:
    """Fewer tables with the same sum. Contexts must be sorted."""
    found: list[Table] = []
    for table in sorted(tables, key=lambda own: -own.logs.size):
        for k, other in enumerate(found if table.keys is None else ()):
            both = tuple(sorted({*other.context, *table.context}))
            entries = math.prod(sizes[v] for v in both) * table.logs.shape[-1]
            if other.keys is None and entries <= max(_MERGED, other.logs.size):
                found[k] = Table(
                    both, _spread(other, both) + _spread(table, both)
                )
                break
        else:
            found.append(table)
    return found


def _spread(table: Table, context: tuple[int, ...]) -> np.ndarray:
    sizes = dict(zip(table.context, table.logs.shape))
    return table.logs.reshape(*(sizes.get(v, 1) for v in context), -1)


@compiled
def add_logs(
    filed: Filed, v: int, values: Ints, rows: Ints, out: Ints
) -> None:
    """Set ``out[k, particle]`` to the sum of variable `v`'s tables at k."""
    size = filed.sizes[v]
    out[:size] = 0.0
    for table in range(filed.first[v], filed.first[v + 1]):
        at, keys_at = filed.context_ptr[table:], filed.key_ptr[table:]
        context = filed.context[at[0] : at[1]]
        keys = filed.keys[keys_at[0] : keys_at[1]]
        if len(keys):
            _search_rows(context, filed.sizes, values, keys, rows)
        else:
            _dense_rows(context, filed.sizes, values, rows)
        for k in range(size):
            logs = filed.logs[filed.log_ptr[table] + k :]
            for p in range(len(rows)):
                out[k, p] += logs[np.uint64(rows[p]) * np.uint64(size)]


@compiled
def _dense_rows(context: Ints, sizes: Ints, values: Ints, rows: Ints) -> None:
    rows[:] = 0
    for other in context:
        base, own = np.uint32(sizes[other]), values[other]
        for p in range(len(rows)):
            rows[p] = rows[p] * base + own[p]


@compiled
def _search_rows(
    context: Ints, sizes: Ints, values: Ints, keys: Ints, rows: Ints
) -> None:
    for p in range(len(rows)):
        key = 0
        for other in context:
            key = key * sizes[other] + values[other, p]
        # only a particle of weight zero has a context without a row
        rows[p] = min(np.searchsorted(keys, key), len(keys) - 1)


@compiled
def choose(
    logs: Ints, size: int, p: int, scale: float, u: float
) -> tuple[int, float]:
    """A draw from ``exp(scale * logs[:, p])``, and the log of its sum."""
    if size == 2:
        a, b = scale * logs[0, p], scale * logs[1, p]
        if a == -np.inf or b == -np.inf:
            return int(b > a), max(a, b)
        odds = math.exp(-abs(a - b))
        rarer = u * (1 + odds) < odds
        return int(rarer == (a > b)), max(a, b) + math.log1p(odds)
    peak, total = -np.inf, 0.0
    for k in range(size):
        peak = max(peak, scale * logs[k, p])
    if peak == -np.inf:
        return 0, peak
    for k in range(size):
        total += math.exp(scale * logs[k, p] - peak)
    left, choice = u * total, 0
    for k in range(size):
        if left >= 0 and logs[k, p] > -np.inf:
            choice, left = k, left - math.exp(scale * logs[k, p] - peak)
    return choice, peak + math.log(total)


@compiled
def energy(truth: Filed, values: Ints) -> Ints:
    """The logarithm of each particle's weight in the network."""
    count = values.shape[1]
    rows, total = np.empty(count, np.uint32), np.zeros(count)
    logs = np.empty((truth.sizes.max(), count))
    for v in range(len(values)):
        add_logs(truth, v, values, rows, logs)
        for p in range(count):
            total[p] += logs[values[v, p], p]
    return total


def resampled(log_weights: np.ndarray, rng: np.random.Generator) -> Ints:
    """Ancestors, in proportion to their weights, by systematic resampling."""
    count = len(log_weights)
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    points = (rng.random() + np.arange(count)) * (total[-1] / count)
    return np.searchsorted(
        total, np.minimum(points, total[-1] * (1 - 1e-15)), "right"
    )


def log_mean(log_weights: np.ndarray) -> float:
    peak = log_weights.max()
    if peak == -np.inf:
        return -math.inf
    return float(peak + np.log(np.exp(log_weights - peak).mean()))


def evenness(log_weights: np.ndarray) -> float:
    """The effective share of the particles."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / (weights**2).mean())
