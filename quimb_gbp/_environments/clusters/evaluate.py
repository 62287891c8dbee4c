"""Contract families of clusters, here or on an executor.

Small clusters of one shape are stacked, since calls would be all their cost.
Large ones go one by one, and share every partial result that they can.
"""

from __future__ import annotations

import math
import os
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.budget import WORKSPACE, Budget, bytes_for, seconds_for
from ..._base.clock import check_time
from ..._base.errors import TooLargeError
from ..._base.progress import progress_bar
from ..._base.ragged import Ints, equal_rows
from ..._base.workers import gathered
from ..._contract.product import onto, plan_product
from ..._contract.search import Labels
from ..._contract.tree import execute
from .families import Family, Leaves, counted, operations

# Clusters of up to this many operations are stacked, in pieces of that many
# entries.
_STACKED, _PIECE = 30_000, 2**16
# A run of this many clusters makes its leaves of up to that size at once.
_RUN, _BANKED = 20_000, 2**14
# A chunk for an executor has at least this many operations.
_CHUNK = 1e9
# Partial results are kept up to this many entries in all.
_KEPT = 2**24
# Clusters are refused beyond this many operations: some hours' work.
_MOST_OPERATIONS = 1e14


@dataclass(frozen=True)
class Workers:
    """Where the clusters are contracted, and whether a bar shows it."""

    executor: Executor | None = None
    progbar: bool = False


def evaluate(
    families: Sequence[Family],
    leaves: Leaves,
    budget: Budget,
    workers: Workers,
) -> list[tuple[Ints, Array]]:
    """The clusters' numbers and their results as rows, in some pieces."""
    families = counted(list(families))
    cost = operations(families)
    _require_reach(families, cost, budget)
    room = min(_KEPT, budget.entries() / WORKSPACE)
    with progress_bar(
        workers.progbar, total=len(cost), unit=" clusters"
    ) as bar:
        if workers.executor is None:
            return _contract(families, leaves, room, bar.update)
        pieces: list[tuple[Ints, Array]] = []
        chunks = _chunks(families, leaves, cost, workers.executor)
        calls = (partial(_contract, *chunk, room) for chunk in chunks)
        for results in gathered(calls, workers.executor):
            pieces += results
            bar.update(sum(len(ids) for ids, _ in results))
        return pieces


def _require_reach(
    families: Sequence[Family], cost: Ints, budget: Budget
) -> None:
    need = bytes_for(WORKSPACE * max(f.contraction.largest for f in families))
    if need > budget.memory or cost.sum() > _MOST_OPERATIONS:
        raise TooLargeError(
            f"These {len(cost)} clusters would need {cost.sum():.1e} "
            f"operations, at least {seconds_for(cost.sum()):.2g} s, and "
            f"{need / 1e9:.3g} GB of memory against a limit of "
            f"{budget.memory / 1e9:.3g} GB. Choose a smaller gloops, or raise "
            "max_memory (in bytes)."
        )


def _chunks(
    families: Sequence[Family], leaves: Leaves, cost: Ints, executor: Any
) -> Iterator[tuple[list[Family], Leaves]]:
    """One run of neighbouring clusters a worker, with the arrays it needs."""
    workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    if client := getattr(executor, "_client", None):
        workers = sum(client.nthreads().values())
    count = int(np.clip(cost.sum() // _CHUNK, 1, max(workers, 1)))
    chunk = (np.cumsum(cost) - cost) * count // max(cost.sum(), 1)
    for k in np.unique(chunk):
        own = [family.take(chunk[family.ids] == k) for family in families]
        own = [family for family in own if len(family.ids)]
        used = np.concatenate([family.leaves.ravel() for family in own])
        yield own, leaves.only(np.unique(used))


def _contract(
    families: Sequence[Family],
    leaves: Leaves,
    room: float,
    done: Callable[[int], Any] = int,
) -> list[tuple[Ints, Array]]:
    """Work through runs of neighbouring clusters, each with its own bank."""
    found: list[tuple[Ints, Array]] = []
    ids = np.concatenate([family.ids for family in families])
    for run in np.unique(ids // _RUN):
        own = [f.take(f.ids // _RUN == run) for f in families]
        own = [family for family in own if len(family.ids)]
        bank = _Bank(own, leaves, room)
        for family in filter(_is_small, own):
            found += _stacked(family, bank, done)
        large = [family for family in own if not _is_small(family)]
        found += _Shared(leaves, bank, room).results(large, done)
    return found


def _is_small(family: Family) -> bool:
    whole = all(half < 0 for _, half in family.slots)
    tree = family.contraction.tree
    return whole and tree.operations <= _STACKED


class _Bank:
    """The smaller leaves, made many at a time."""

    def __init__(
        self, families: list[Family], leaves: Leaves, room: float
    ) -> None:
        size, needed = np.zeros((2, len(leaves.kind)), dtype=np.int64)
        for family in families:
            for (column, half), labels in zip(family.slots, family.inputs):
                if half < 0:
                    own = family.leaves[:, column]
                    size[own] = math.prod(family.shape(labels))
                    needed[own] |= _is_small(family)
        optional = size * (size <= _BANKED) * (1 - needed)
        used = np.flatnonzero(
            needed | (optional > 0) & (optional.cumsum() < room)
        )
        #: each leaf's block and its row there
        self.places: dict[int, tuple[Array, int]] = {}
        self._start, blocks, end = np.full(len(size), -1), [], 0
        for own in equal_rows(2 * leaves.kind[used] + needed[used]):
            check_time()
            ids, block = used[own], leaves.make(used[own])
            if needed[ids[0]]:
                self._start[ids] = end + size[ids] * np.arange(len(ids))
                end += bk.size(block)
                blocks.append(block.reshape(-1))
            if not all(map(_is_small, families)):
                self.places.update(
                    (i, (block, k)) for k, i in enumerate(ids.tolist())
                )
        self._data = blocks and bk.namespace(blocks[0]).concatenate(blocks)

    def stack(self, ids: Ints, shape: list[int], last: bool) -> Array:
        """Some leaves of one shape, along a new first or `last` axis."""
        pair = self._start[ids], np.arange(math.prod(shape)).reshape(shape)
        where = np.add.outer(*(pair[::-1] if last else pair))
        return bk.gather(self._data, bk.indices(where, self._data))


def _stacked(
    family: Family, bank: _Bank, done: Callable[[int], Any]
) -> Iterator[tuple[Ints, Array]]:
    plan = family.contraction
    most = _PIECE // int(family.contraction.largest) + 1
    for first in range(0, len(family.ids), most):
        check_time()
        rows = family.leaves[first : first + most]
        result, scale = plan(
            [
                bank.stack(
                    rows[:, column], family.shape(labels), plan.stacks_last
                )
                for (column, _), labels in zip(family.slots, family.inputs)
            ]
        )
        if not isinstance(scale, float):
            result = result * bk.namespace(scale).exp(scale)[:, None]
        yield family.ids[first : first + most], result
        done(len(rows))


def _products(family: Family) -> tuple[list[Any], Labels]:
    """The operands and the function of each product; the result's labels."""
    tree, functions = family.contraction.tree, []

    def times(a: Any, b: Any, keep: frozenset[int]) -> list[int]:
        multiply, labels = plan_product(a, b, keep, family.sizes)
        functions.append(multiply)
        return labels

    labels: Any = execute(tree, family.inputs.__getitem__, times)
    return [(*pair, f) for pair, f in zip(tree.pairs, functions)], labels


class _Shared:
    """Contracts one cluster at a time, and remembers partial results.

    A result is known by its operands and its step, so clusters that have a
    branch in common compute it once, wherever they lie. It is dropped after
    its last use, or sooner if there is no room.
    """

    def __init__(self, leaves: Leaves, bank: _Bank, room: float) -> None:
        self._leaves, self._bank, self._room = leaves, bank, room
        self._names: dict[Any, int] = {}
        self._recipes: list[Any] = []
        #: how many more times each result will be asked for
        self._uses: list[int] = []
        self._kept: OrderedDict[int, Array] = OrderedDict()

    def results(
        self, families: list[Family], done: Callable[[int], Any]
    ) -> list[tuple[Ints, Array]]:
        """For each family, its clusters' numbers and their results as rows."""
        planned = list(map(_products, families))
        arrays: list[list[Array]] = [[] for _ in families]
        for k, name in list(self._named(families, [p for p, _ in planned])):
            check_time()
            arrays[k].append(self._array(name))
            done(1)
        results = []
        for family, (_, labels), parts in zip(families, planned, arrays):
            stack = bk.stack_rows(parts).reshape(-1, *family.shape(labels))
            sizes: Any = dict(zip(family.output, family.shape(family.output)))
            rows = onto((stack, [-1, *labels]), {-1: len(parts), **sizes})
            results.append((family.ids, rows.reshape(len(parts), -1)))
        return results

    def _named(
        self, families: list[Family], products: list[list[Any]]
    ) -> Iterator[tuple[int, int]]:
        """Each cluster's family, and the name of its result."""
        for _, k, row in sorted(
            (cluster, k, row)
            for k, family in enumerate(families)
            for cluster, row in zip(
                family.ids.tolist(), family.leaves.tolist()
            )
        ):
            check_time()
            nodes = [
                self._name((row[c], half)) for c, half in families[k].slots
            ]
            for i, j, multiply in products[k]:
                nodes.append(self._name((nodes[i], nodes[j], multiply)))
            self._uses[nodes[-1]] += 1
            yield k, nodes[-1]

    def _name(self, recipe: Any) -> int:
        name = self._names.setdefault(recipe, len(self._recipes))
        if name == len(self._recipes):
            self._recipes.append(recipe)
            self._uses.append(0)
            for operand in recipe[:2] if len(recipe) == 3 else ():
                self._uses[operand] += 1
        return name

    def _array(self, name: int) -> Array:
        self._uses[name] -= 1
        if (array := self._kept.pop(name, None)) is not None:
            self._room += bk.size(array)
        elif len(recipe := self._recipes[name]) == 3:
            a, b, step = recipe
            array = step(self._array(a), self._array(b))
        elif recipe[1] < 0 and recipe[0] in self._bank.places:
            block, row = self._bank.places[recipe[0]]
            return block[row]
        elif recipe[1] < 0:
            array = self._leaves.make(np.array(recipe[:1]))
        else:
            array = self._leaves.halves(recipe[0])[recipe[1]]
        if self._uses[name] > 0:
            self._kept[name] = array
            self._room -= bk.size(array)
        while self._room < 0:
            self._room += bk.size(self._kept.popitem(last=False)[1])
        return array
