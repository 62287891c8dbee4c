"""Contract families of clusters, here or on an executor.

Small clusters of one shape are stacked, since calls would be all their cost.
Large ones go one by one, and share every partial result that they can.
"""

from __future__ import annotations

import math
import os
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.budget import WORKSPACE, Budget, bytes_for, seconds_for
from ..._base.clock import check_time
from ..._base.errors import TooLargeError
from ..._base.progress import progress_bar
from ..._base.ragged import Floats, Ints, equal_rows
from ..._base.workers import gathered
from ..._contract.graded import (
    Graded,
    by_axis,
    plan_graded,
    reordered,
    standard,
)
from ..._contract.product import onto, plan_product
from ..._contract.search import Labels
from ..._contract.tree import execute
from .. import constants as c
from .families import Family, Leaves, Rows, in_order, joined

#: Is told how many more clusters are done.
Progress = Callable[[int], object]


@dataclass(frozen=True)
class Workers:
    """Where the clusters are contracted, and whether a bar shows it."""

    executor: Executor | None = None
    progbar: bool = False


def evaluate(
    families: list[Family], leaves: Leaves, budget: Budget, workers: Workers
) -> tuple[Array, Ints]:
    """The entries of all clusters' results, and where each cluster's start."""
    count = sum(len(family.ids) for family in families)
    # turned shapes share one search, but their clusters share partial results
    families = [replace(f, repeats=count // len(families)) for f in families]
    cost = np.zeros(count)
    for family in families:
        tree = family.contraction.tree
        cost[family.ids] = tree.operations + c.PER_CALL * len(tree.pairs)
    _require_reach(families, cost, budget)
    room = min(c.KEPT_ENTRIES, budget.entries() / WORKSPACE)
    with progress_bar(workers.progbar, total=count, unit=" clusters") as bar:
        if workers.executor is None:
            return in_order(_contract(families, leaves, room, bar.update))
        blocks: list[Rows] = []
        chunks = _chunks(families, leaves, cost, workers.executor)
        calls = (partial(_contract, *chunk, room) for chunk in chunks)
        for results in gathered(calls, workers.executor):
            blocks += results
            bar.update(sum(len(ids) for ids, _ in results))
        return in_order(blocks)


def _require_reach(
    families: list[Family], cost: Floats, budget: Budget
) -> None:
    need = bytes_for(WORKSPACE * max(f.contraction.largest for f in families))
    if need > budget.memory or cost.sum() > c.MOST_OPERATIONS:
        raise TooLargeError(
            f"These {len(cost)} clusters would need {cost.sum():.1e} "
            f"operations, at least {seconds_for(cost.sum()):.2g} s, and "
            f"{need / 1e9:.3g} GB of memory against a limit of "
            f"{budget.memory / 1e9:.3g} GB. Choose a smaller gloops, or raise "
            "max_memory (in bytes)."
        )


def _chunks(
    families: list[Family], leaves: Leaves, cost: Floats, executor: Executor
) -> Iterator[tuple[list[Family], Leaves]]:
    """One run of neighbouring clusters a worker, with the arrays it needs."""
    workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    if client := getattr(executor, "_client", None):
        workers = sum(client.nthreads().values())
    count = int(np.clip(cost.sum() // c.CHUNK_OPERATIONS, 1, max(workers, 1)))
    chunk = (np.cumsum(cost) - cost) * count // max(cost.sum(), 1)
    for part in _split(families, lambda ids: chunk[ids]):
        used = np.concatenate([family.leaves.ravel() for family in part])
        yield part, leaves.only(np.unique(used))


def _split(
    families: list[Family], key: Callable[[Ints], Ints]
) -> Iterator[list[Family]]:
    """The families cut into parts, by a `key` of their clusters' numbers."""
    for k in np.unique(np.concatenate([key(f.ids) for f in families])):
        part = (family.take(key(family.ids) == k) for family in families)
        yield [family for family in part if len(family.ids)]


def _contract(
    families: list[Family], leaves: Leaves, room: float, done: Progress = int
) -> list[Rows]:
    """Work through runs of neighbouring clusters, each with its own bank."""
    blocks: list[Rows] = []
    for run in _split(families, lambda ids: ids // c.RUN_CLUSTERS):
        # the signs differ from cluster to cluster, so those are not stacked
        small = [] if leaves.is_graded else list(filter(_is_small, run))
        bank = _bank(run, small, leaves, room)
        for family in small:
            blocks += _stacked(family, bank, done)
        large = [f for f in run if leaves.is_graded or not _is_small(f)]
        blocks += _Shared(leaves, bank, room).rows(large, done)
    return blocks


def _is_small(family: Family) -> bool:
    whole = all(half < 0 for _, half in family.slots)
    return whole and family.contraction.tree.operations <= c.STACKED_OPERATIONS


def _bank(
    families: list[Family], small: list[Family], leaves: Leaves, room: float
) -> Leaves:
    """Make all leaves of small clusters, and other small leaves that fit.

    The former are sorted by size alone, since a stack may mix their kinds.
    """
    size, needed = np.zeros((2, len(leaves.kind)), dtype=np.int64)
    for family in families:
        for (column, half), labels in zip(family.slots, family.inputs):
            if half < 0:
                ids = family.leaves[:, column]
                size[ids] = math.prod(family.shape(labels))
    for family in small:
        needed[family.leaves] = True
    optional = np.where(needed | (size > c.BANKED_ENTRIES), 0, size)
    used = np.flatnonzero(needed | (optional > 0) & (optional.cumsum() < room))
    kind = np.where(needed, -size, leaves.kind)[used]
    blocks = (joined(leaves.blocks(used[k])) for k in equal_rows(kind))
    rows = ((ids, x.reshape(len(ids), -1)) for ids, x in blocks)
    return Leaves(rows, len(size))


def _stacked(family: Family, bank: Leaves, done: Progress) -> Iterator[Rows]:
    """Contract a family of small clusters, many at a time."""
    plan = family.contraction
    most = c.PIECE_ENTRIES // int(plan.largest) + 1

    def operand(ids: Ints, labels: Labels) -> Array:
        rows, shape = bank.make(ids), family.shape(labels)
        if plan.stacks_last:
            # flattening copies it, so that the stack runs along memory
            return rows.T.reshape(-1).reshape(*shape, -1)
        return rows.reshape(-1, *shape)

    for first in range(0, len(family.ids), most):
        check_time()
        rows = family.leaves[first : first + most]
        result, scale = plan(list(map(operand, rows.T, family.inputs)))
        if not isinstance(scale, float):
            result = result * bk.namespace(scale).exp(scale)[:, None]
        yield family.ids[first : first + most], result
        done(len(rows))


def _products(family: Family, is_graded: bool) -> tuple[list[Any], Labels]:
    """Each product's operands and function, and the result's labels."""
    tree, functions = family.contraction.tree, []

    def times(a: Any, b: Any, keep: frozenset[int]) -> Labels:
        plan = plan_graded if is_graded else plan_product
        multiply, labels = plan(a, b, keep, family.sizes)
        functions.append(multiply)
        return labels

    labels: Any = execute(tree, family.inputs.__getitem__, times)
    return [(*pair, f) for pair, f in zip(tree.pairs, functions)], labels


def _finished(x: Array | Graded, family: Family, labels: Labels) -> Array:
    """A cluster's result. If graded, it gets the signs of a density matrix."""
    if type(x) is not Graded:
        return x
    held = dict(zip(labels, by_axis(x.modes, family.shape(labels))))
    ranked = standard(tuple(m for k in family.output for m in held.get(k, ())))
    held = dict(
        zip(family.output, by_axis(ranked, family.shape(family.output)))
    )
    return reordered(x, tuple(m for k in labels for m in held[k])).array


class _Shared:
    """Contracts one cluster at a time, and remembers partial results.

    A result is known by its operands and their product, so clusters that have
    a branch in common compute it once, wherever they lie. It is dropped after
    its last use, or sooner if there is no room.
    """

    def __init__(self, leaves: Leaves, bank: Leaves, room: float) -> None:
        self._leaves, self._bank, self._room = leaves, bank, room
        self._names: dict[Any, int] = {}
        self._recipes: list[Any] = []
        #: how many more times each result will be asked for
        self._uses: list[int] = []
        self._kept: OrderedDict[int, Array] = OrderedDict()

    def rows(self, families: list[Family], done: Progress) -> Iterator[Rows]:
        """Each family's results, after a first pass that counts the uses."""
        planned = [_products(f, self._leaves.is_graded) for f in families]
        roots = []
        for _, k, row in sorted(
            (cluster, k, row)
            for k, f in enumerate(families)
            for cluster, row in zip(f.ids.tolist(), f.leaves.tolist())
        ):
            check_time()
            nodes = [self._name((row[i], h)) for i, h in families[k].slots]
            for i, j, multiply in planned[k][0]:
                nodes.append(self._name((nodes[i], nodes[j], multiply)))
            self._uses[nodes[-1]] += 1
            roots.append((k, nodes[-1]))
        arrays: list[list[Array]] = [[] for _ in families]
        for k, name in roots:
            check_time()
            arrays[k].append(
                _finished(self._array(name), families[k], planned[k][1])
            )
            done(1)
        for family, (_, labels), parts in zip(families, planned, arrays):
            stack = bk.stack_rows(parts).reshape(-1, *family.shape(labels))
            sizes: Any = dict(zip(family.output, family.shape(family.output)))
            rows = onto((stack, [-1, *labels]), {-1: len(parts), **sizes})
            yield family.ids, rows.reshape(len(parts), -1)

    def _name(self, recipe: Any) -> int:
        """The number of ``(leaf, half)`` or ``(name, name, multiply)``."""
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
            a, b, multiply = recipe
            array = multiply(self._array(a), self._array(b))
        elif recipe[1] < 0 and self._bank.kind[recipe[0]] >= 0:
            return self._leaves.operand(
                recipe[0], -1, self._bank.view(recipe[0])
            )
        else:
            ids, half = np.array(recipe[:1]), recipe[1]
            array = (
                self._leaves.make(ids)
                if half < 0
                else self._leaves.halves(ids)[half]
            )
            array = self._leaves.operand(recipe[0], half, array)
        if self._uses[name] > 0:
            self._kept[name] = array
            self._room -= bk.size(array)
        while self._room < 0:
            self._room += bk.size(self._kept.popitem(last=False)[1])
        return array
