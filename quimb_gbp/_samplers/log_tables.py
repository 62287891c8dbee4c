"""Tables of log weights, each listed under the variable that it draws.

Particles are the columns of ``values[variable, particle]``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._base.compiled import helper
from .._base.jit import compiled
from .._base.ragged import Floats, Ints, Ragged, pointers
from . import constants as c

#: What `np.random.default_rng` takes.
Seed = int | np.random.SeedSequence | np.random.Generator


class Table(NamedTuple):
    """``logs[*context, k]``: the log weight of one variable's value k."""

    #: the other variables that it depends on, sorted
    context: tuple[int, ...]
    #: dense, with an axis each; or else one row for each of `keys`
    logs: Floats
    #: the sorted positions of the contexts that have a row
    keys: Ints | None = None


class PackedTables(NamedTuple):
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
    logs: Floats

    @classmethod
    def of(
        cls, tables: Sequence[Iterable[Table]], sizes: Ints
    ) -> PackedTables:
        merged = [_merged(group, sizes) for group in tables]
        flat = [table for group in merged for table in group]
        context = Ragged.from_rows(table.context for table in flat)
        none = np.zeros(0, np.int64)
        keys = [none if table.keys is None else table.keys for table in flat]
        return cls(
            sizes,
            pointers(np.array([len(group) for group in merged])),
            context.ptr,
            pointers(np.array([len(k) for k in keys], np.int64)),
            pointers(np.array([table.logs.size for table in flat], np.int64)),
            context.data,
            np.concatenate([none, *keys]),
            np.concatenate([[], *(table.logs.ravel() for table in flat)]),
        )

    def last_uses(self) -> Ints:
        """For each variable, the latest one whose tables read it."""
        last = np.arange(len(self.sizes))
        contexts = Ragged(self.context_ptr[self.first], self.context)
        np.maximum.at(last, contexts.data, contexts.owner)
        return last


def _merged(tables: Iterable[Table], sizes: Ints) -> list[Table]:
    """Fewer tables with the same sum: small dense ones are added up."""
    sums: list[Table] = []
    for table in sorted(tables, key=lambda t: -t.logs.size):
        for k, other in enumerate(sums if table.keys is None else ()):
            both = tuple(sorted({*other.context, *table.context}))
            entries = math.prod(sizes[v] for v in both) * table.logs.shape[-1]
            limit = max(c.MERGED_ENTRIES, other.logs.size)
            if other.keys is None and entries <= limit:
                logs = _spread(other, both) + _spread(table, both)
                sums[k] = Table(both, logs)
                break
        else:
            sums.append(table)
    return sums


def _spread(table: Table, context: tuple[int, ...]) -> np.ndarray:
    sizes = dict(zip(table.context, table.logs.shape))
    return table.logs.reshape(*(sizes.get(v, 1) for v in context), -1)


@helper
def add_logs(
    packed: PackedTables, v: int, values: Ints, rows: Ints, out: Floats
) -> None:
    """Set ``out[k, particle]`` to the sum of variable `v`'s tables at k."""
    size = packed.sizes[v]
    out[:size] = 0.0
    for table in range(packed.first[v], packed.first[v + 1]):
        at, keys_at = packed.context_ptr[table:], packed.key_ptr[table:]
        context = packed.context[at[0] : at[1]]
        keys = packed.keys[keys_at[0] : keys_at[1]]
        if len(keys):
            _search_rows(context, packed.sizes, values, keys, rows)
        else:
            _dense_rows(context, packed.sizes, values, rows)
        for k in range(size):
            logs = packed.logs[packed.log_ptr[table] + k :]
            for p in range(len(rows)):
                out[k, p] += logs[np.uint64(rows[p]) * np.uint64(size)]


@helper
def _dense_rows(context: Ints, sizes: Ints, values: Ints, rows: Ints) -> None:
    rows[:] = 0
    for other in context:
        base, digits = np.uint32(sizes[other]), values[other]
        for p in range(len(rows)):
            rows[p] = rows[p] * base + digits[p]


@helper
def _search_rows(
    context: Ints, sizes: Ints, values: Ints, keys: Ints, rows: Ints
) -> None:
    for p in range(len(rows)):
        key = 0
        for other in context:
            key = key * sizes[other] + values[other, p]
        # only a particle of weight zero has a context without a row
        rows[p] = min(np.searchsorted(keys, key), len(keys) - 1)


@helper
def choose(
    logs: Floats, size: int, p: int, scale: float, u: float
) -> tuple[int, float]:
    """Draw k with weight ``exp(scale * logs[k, p])``, given a uniform `u`.

    Also returns the log of the weights' sum.
    """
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


def logs_of(packed: PackedTables, v: int, values: Ints) -> Floats:
    """`add_logs` by array operations."""
    sizes, size = packed.sizes, packed.sizes[v]
    out = np.zeros((size, values.shape[1]))
    for table in range(packed.first[v], packed.first[v + 1]):
        context = packed.context[slice(*packed.context_ptr[table : table + 2])]
        keys = packed.keys[slice(*packed.key_ptr[table : table + 2])]
        strides = np.cumprod(sizes[context][::-1])[::-1] // sizes[context]
        rows = strides @ values[context]
        if len(keys):
            rows = np.searchsorted(keys, rows).clip(max=len(keys) - 1)
        out += packed.logs[
            packed.log_ptr[table] + rows * size + np.arange(size)[:, None]
        ]
    return out


def choose_all(logs: Floats, u: Floats) -> tuple[Ints, Floats]:
    """`choose` for every particle at once, with the same result."""
    peak = logs.max(axis=0)
    sums = np.exp(logs - peak.clip(-1e300)).cumsum(axis=0)
    if len(logs) == 2:
        # the rarer value takes the low numbers
        u = np.where(logs[0] > logs[1], 1 - u, u)
    passed = (sums <= (u * sums[-1]).clip(max=sums[-1] * (1 - 1e-15))).sum(
        axis=0
    )
    return np.where(sums[-1] > 0, passed, 0), peak + np.log(sums[-1])


def _log_weight_in_numpy(
    packed: PackedTables, values: Ints, normalised: bool
) -> Floats:
    total = np.zeros(values.shape[1])
    for v in range(len(values)):
        logs = logs_of(packed, v, values)
        norm = choose_all(logs, np.zeros(len(total)))[1] if normalised else 0.0
        log = np.take_along_axis(logs, values[v : v + 1], 0)[0]
        total += np.where(norm > -np.inf, log - norm, norm)
    return total


@compiled(2.0, instead=_log_weight_in_numpy)
def log_weight(packed: PackedTables, values: Ints, normalised: bool) -> Floats:
    """``sum_v logs_v[values[v, p]]`` for each particle p.

    If `normalised`, each variable's weights are first divided by their sum,
    which gives the log probability of drawing the particle from the tables.
    """
    count = values.shape[1]
    rows, total = np.empty(count, np.uint32), np.zeros(count)
    logs = np.empty((packed.sizes.max(), count))
    for v, size in enumerate(packed.sizes):
        add_logs(packed, v, values, rows, logs)
        for p in range(count):
            norm = choose(logs, size, p, 1.0, 0.0)[1] if normalised else 0.0
            log = logs[values[v, p], p]
            total[p] += log - norm if norm > -np.inf else norm
    return total


def resampled(log_weights: Floats, rng: np.random.Generator) -> Ints:
    """Ancestors, in proportion to their weights, by systematic resampling."""
    count = len(log_weights)
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    points = (rng.random() + np.arange(count)) * (total[-1] / count)
    below_total = total[-1] * (1 - 1e-15)
    return np.searchsorted(total, np.minimum(points, below_total), "right")


def log_mean(log_weights: Floats) -> float:
    return float(logsumexp(log_weights)) - math.log(len(log_weights))


@helper
def effective_fraction(log_weights: Floats) -> float:
    """The effective sample size over the count: ``mean(w)^2 / mean(w^2)``."""
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / ((weights * weights).sum() * len(weights))
