"""Junction trees: the regions in which two passes give exact answers.

A contraction tree is one. Each pairwise step is a region, which holds the
indices of both operands, and each partial result is where two regions meet.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cotengra as ctg
import numpy as np

from .._clock import check_time
from .._network import Layout
from .._ragged import Ints, Ragged
from .elimination import Order, along_the_length, greedy_order, sweep_order
from .hierarchy import Hierarchy, kikuchi_hierarchy

#: What an operation, an entry that is written, and a step take, in seconds.
OPERATION, ENTRY, STEP = 1e-10, 6e-9, 4e-5
# The search goes on while a tree is within this factor of the limit.
_REACH = 100
# Only networks of up to this many tensors get more than the first guesses.
_MOST_SEARCHED = 4000
# cotengra's search takes the room of up to this many entries a tensor.
_SEARCH_ENTRIES = 8000


@dataclass(frozen=True, eq=False)
class JunctionTree:
    """The tensors are the first nodes, and each step makes one more."""

    #: the two nodes that each step joins
    pairs: list[tuple[int, int]]
    #: the indices that each node shares with the rest of the network
    kept: list[frozenset[int]]
    #: the size of each index
    sizes: list[int]

    @cached_property
    def entries(self) -> Ints:
        """The size of each node's array."""
        return np.array([self.size(kept) for kept in self.kept])

    @cached_property
    def operations(self) -> float:
        return sum(map(self.size, self.cliques()))

    @property
    def seconds(self) -> float:
        """About how long one pass takes."""
        moved = ENTRY * self.entries.sum() + STEP * len(self.pairs)
        return OPERATION * self.operations + moved

    @cached_property
    def peak(self) -> float:
        """The most entries that the first pass holds at once."""
        entries, tensors = self.entries, len(self.pairs) + 1
        if not self.pairs:
            return 0.0
        made, used = entries[tensors:], entries[self.pairs].sum(axis=1)
        held = entries[:tensors].sum() + np.cumsum(made - used) + used
        # a step copies its operands, and rescaling copies its result
        return float((held + used + made).max())

    def size(self, indices: Iterable[int]) -> float:
        return math.prod(float(self.sizes[k]) for k in indices)

    def cliques(self) -> list[frozenset[int]]:
        return [self.kept[a] | self.kept[b] for a, b in self.pairs]


def junction_tree(
    scopes: Ragged,
    sizes: Ints,
    positions: Sequence[Ints] = (),
    limit: float = math.inf,
    most_entries: float = math.inf,
    effort: float = math.inf,
) -> JunctionTree | None:
    """A fast tree, or None if all need over `limit` operations.

    `positions` suggests orders of the tensors. Trees whose peak is within
    `most_entries` come first. No search is made that should take over `effort`
    seconds. That follows from predicted costs and not from the clock,
    so that the same network always gets the same tree.
    """
    scopes = scopes.where(sizes[scopes.data] > 1).as_sets()
    bits, small = np.log2(sizes), len(scopes) <= _MOST_SEARCHED
    reach = min(limit * (_REACH if small else 4), 1e18)
    best = _Best(limit, most_entries, effort)
    guesses = list(_first_guesses(scopes, bits, positions, reach, small))
    lowest = min(cost for cost, _ in guesses)
    for cost, order in sorted(guesses, key=lambda guess: guess[0]):
        if cost <= min(reach, 30 * lowest) and best.gains(STEP * len(scopes)):
            best.offer(_from_order(scopes, sizes, order))
    misses = 0
    for seed in range(16 if small else 0):
        check_time()
        if misses > 1 or not best.gains(seed * STEP * len(scopes)):
            break
        bound = min(_REACH * limit, 4 * lowest, 1e18)
        cost, order = greedy_order(scopes, bits, bound, seed)
        misses += cost == math.inf
        if cost < bound:
            best.offer(_from_order(scopes, sizes, order))
            lowest = min(lowest, cost)
    fits = small and _SEARCH_ENTRIES * len(scopes) < most_entries
    for turn, hope in enumerate((_REACH, 10, 2) if fits else ()):
        tree, cost = best.tree, 2**turn * (0.1 + len(scopes) / 1e3)
        if not (tree and tree.operations <= hope * limit and best.gains(cost)):
            break
        best.offer(_improved(tree, scopes, turn))
    return best.tree if best.tree and best.tree.operations <= limit else None


@dataclass
class _Best:
    """The best tree so far. Each takes kilobytes a tensor, so one is kept."""

    limit: float
    most_entries: float
    effort: float
    tree: JunctionTree | None = None

    def offer(self, tree: JunctionTree) -> None:
        self.tree = min(self.tree or tree, tree, key=self._rank)

    def gains(self, seconds: float) -> bool:
        """Whether this much more search could pay."""
        if self.tree is None:
            return True
        over, large, slow = self._rank(self.tree)
        return seconds < self.effort and (over or large or slow > 3 * seconds)

    def _rank(self, tree: JunctionTree) -> tuple[bool, bool, float]:
        over = tree.operations > self.limit
        return over, tree.peak > self.most_entries, tree.seconds


def sweep_cost(scopes: Ragged, sizes: Ints) -> tuple[float, float]:
    """The operations of the cheaper plain sweep, and about its peak."""
    positions = np.arange(len(scopes)), along_the_length(scopes, len(sizes), 0)
    cost = min(sweep_order(scopes, np.log2(sizes), p)[0] for p in positions)
    return cost, cost / len(scopes)


def _first_guesses(
    scopes: Ragged,
    bits: Ints,
    positions: Sequence[Ints],
    reach: float,
    small: bool,
) -> Iterator[Order]:
    for position in (np.arange(len(scopes)), *positions):
        yield sweep_order(scopes, bits, position)
    aslant = along_the_length(scopes, len(bits), 0)
    yield (rough := sweep_order(scopes, bits, aslant))
    check_time()
    # straightening the cut at best halves its width
    width = math.log2(rough[0] / len(scopes))
    if width > 12 and len(scopes) * 2 ** (width / 2) < reach:
        square = along_the_length(scopes, len(bits), 600)
        yield sweep_order(scopes, bits, square)
    if not small:
        # one end of a large network is quicker to find too wide
        end = scopes.take(aslant >= 0.88 * len(scopes))
        used, renumbered = np.unique(end.data, return_inverse=True)
        end = end.holding(renumbered)
        if greedy_order(end, bits[used], reach / 8, None)[0] == math.inf:
            return
    yield greedy_order(scopes, bits, reach * (100 if small else 1), None)


class _Builder:
    """Joins nodes, and keeps track of the indices that each still needs."""

    def __init__(self, scopes: Ragged, sizes: Ints) -> None:
        uses = np.bincount(scopes.data, minlength=len(sizes))
        shared = scopes.where(uses[scopes.data] > 1)
        kept = [frozenset(row.tolist()) for row in shared.rows()]
        self.tree = JunctionTree([], kept, sizes.tolist())
        #: the nodes, not yet joined, that hold each index
        self.holders: list[set[int]] = [set() for _ in sizes]
        for node, own in enumerate(kept):
            for k in own:
                self.holders[k].add(node)

    def join(self, a: int, b: int) -> int:
        kept, node = self.tree.kept, len(self.tree.kept)
        both = kept[a] | kept[b]
        for k in both:
            self.holders[k].discard(a)
            self.holders[k].discard(b)
        kept.append(frozenset(k for k in both if self.holders[k]))
        for k in kept[node]:
            self.holders[k].add(node)
        self.tree.pairs.append((a, b))
        if not node % 1024:
            check_time()
        return node

    def join_all(self, nodes: Iterable[int]) -> None:
        """Join nodes one by one, the smallest first."""
        tree = self.tree
        node, *rest = sorted(nodes, key=lambda n: (tree.size(tree.kept[n]), n))
        for other in rest:
            node = self.join(node, other)

    def finished(self) -> JunctionTree:
        joined = Counter(node for pair in self.tree.pairs for node in pair)
        self.join_all(n for n in range(len(self.tree.kept)) if not joined[n])
        return self.tree


def _from_order(scopes: Ragged, sizes: Ints, order: Ints) -> JunctionTree:
    builder = _Builder(scopes, sizes)
    for k in order.tolist():
        if builder.holders[k]:
            builder.join_all(builder.holders[k])
    return builder.finished()


def _from_pairs(scopes: Ragged, sizes: list[int], pairs: Any) -> JunctionTree:
    builder = _Builder(scopes, np.array(sizes))
    for a, b in pairs:
        builder.join(a, b)
    return builder.finished()


def _improved(tree: JunctionTree, scopes: Ragged, turn: int) -> JunctionTree:
    """Let cotengra reorder the costliest branches, or first try its own."""
    inputs = [
        tuple(map(ctg.get_symbol, own)) for own in tree.kept[: len(scopes)]
    ]
    sizes = {ctg.get_symbol(k): size for k, size in enumerate(tree.sizes)}
    if turn == 1 and np.bincount(scopes.data).max() <= 2:
        found = (
            _from_pairs(scopes, tree.sizes, _greedy(inputs, sizes, seed))
            for seed in range(min(1600 // len(scopes), 16))
        )
        other = min(found, key=lambda t: t.seconds, default=tree)
        # reordering seldom gains more than this
        tree = other if other.seconds < 8 * tree.seconds else tree
    better = ctg.ContractionTree.from_path(
        inputs, (), sizes, ssa_path=tree.pairs
    )
    for _ in range(2 ** (turn + 1)):
        check_time()
        better.subtree_reconfigure_(
            subtree_size=6, maxiter=40, minimize="combo", seed=0
        )
    return _from_pairs(scopes, tree.sizes, better.get_ssa_path())


def _greedy(inputs: Any, sizes: dict[str, int], seed: int) -> Any:
    """The pairs that cotengra's greedy search joins."""
    check_time()
    search = ctg.RandomGreedyOptimizer(
        max_repeats=1, seed=seed, simplify=False, parallel=False
    )
    return search.ssa_path(inputs, (), sizes)


@dataclass(frozen=True, eq=False)
class Cliques:
    """A junction tree as regions, which are listed only if someone looks."""

    tree: JunctionTree
    #: the layout of the tensors, each on its own
    layout: Layout
    #: the code of the variable that each of the tree's indices belongs to
    codes: Ints

    @cached_property
    def hierarchy(self) -> Hierarchy:
        rows = Ragged.from_rows(self.tree.cliques())
        rows = rows.holding(self.codes[rows.data])
        return kikuchi_hierarchy(self.layout, rows, math.inf)
