"""The one search for a contraction tree, from a few tensors to a million.

It makes cheap guesses first, and goes on only while the tree is slow enough
to repay more search. That follows from predicted costs and not from the
clock, so that the same network always gets the same tree. Only a search that
is not yet compiled can be cut short by a time limit.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import cotengra as ctg
import numpy as np
from cotengra.pathfinders.path_basic import optimize_greedy, optimize_optimal

from .._base.budget import CALL, seconds_for
from .._base.clock import OutOfTime, check_time, time_limit
from .._base.ragged import Floats, Ints, Ragged
from . import constants as c
from .elimination import Order, along_the_length, greedy_order, sweep_order
from .tree import Tree, TreeBuilder

Labels = tuple[int, ...]


@dataclass(frozen=True)
class Goal:
    """What a tree is wanted for."""

    #: how many times it will run
    repeats: float = 1
    #: a tree of more operations is of no use
    operations: float = math.inf
    #: trees whose peak is within this many entries come first
    entries: float = math.inf
    #: no part of the search may take more seconds than this
    effort: float = math.inf


def find_tree(
    scopes: Ragged,
    sizes: Ints,
    goal: Goal,
    output: Labels = (),
    positions: Sequence[Ints] = (),
) -> Tree | None:
    """A fast tree, or None if all that are found pass ``goal.operations``.

    `scopes` has the indices of each tensor, and `sizes` the size of each
    index. `positions` suggests orders in which to sweep over the tensors.
    """
    scopes = scopes.where(sizes[scopes.data] > 1).as_sets()
    search = _Search(scopes, sizes, output, goal)
    if len(scopes) <= c.GREEDY_UP_TO:
        search.try_cotengra(optimize_greedy)
    if len(scopes) <= c.OPTIMAL_UP_TO:
        if search.pays(c.OPTIMAL_SECONDS * 3 ** len(scopes)):
            search.try_cotengra(optimize_optimal)
    else:
        if search.pays(c.ORDERS_SECONDS):
            search.try_orders(positions)
        search.refine()
    best = search.best
    return best if best and best.operations <= goal.operations else None


@lru_cache(maxsize=4096)
def remembered_tree(
    inputs: tuple[Labels, ...],
    sizes: Labels,
    goal: Goal,
    output: Labels = (),
    positions: tuple[Labels, ...] = (),
) -> Any:
    """`find_tree` for a shape that recurs, which is searched only once."""
    scopes, orders = Ragged.from_rows(inputs), list(map(np.array, positions))
    return find_tree(scopes, np.array(sizes, np.int64), goal, output, orders)


def sweep_cost(scopes: Ragged, sizes: Ints) -> tuple[float, float]:
    """The operations of the cheaper plain sweep, and about its peak."""
    positions = np.arange(len(scopes)), along_the_length(scopes, len(sizes), 0)
    cost = min(sweep_order(scopes, np.log2(sizes), p)[0] for p in positions)
    return cost, cost / len(scopes)


@dataclass
class _Search:
    """One network, and the best tree so far. Trees are large: one is kept."""

    scopes: Ragged
    sizes: Ints
    output: Labels
    goal: Goal
    best: Tree | None = None

    def pays(self, seconds: float) -> bool:
        """Whether so many more seconds of search could be worth it."""
        if self.best is None:
            return True
        too_slow, too_large, _ = self._rank(self.best)
        work = seconds_for(self.best.operations, self.best.entries.sum())
        gains = work * self.goal.repeats > c.PAYBACK * seconds
        return seconds < self.goal.effort and (too_slow or too_large or gains)

    def try_cotengra(self, optimize: Callable[..., Any]) -> None:
        """Offer the tree from one of cotengra's basic searches."""
        pairs = optimize(*self._problem(), simplify=False, use_ssa=True)
        self._offer(self._builder().from_pairs(pairs))

    def try_orders(self, positions: Sequence[Ints]) -> None:
        """Offer sweeps across the network, and orders of elimination."""
        count, bits = len(self.scopes), np.log2(self.sizes)
        small = count <= c.REFINED_UP_TO
        # a large network is not refined, so its guess must nearly do
        reach = self.goal.operations * (c.ROUND_GAINS[0] if small else c.NEAR)
        greedy = partial(_eliminated, seconds=self.goal.effort)
        orders = list(_guesses(self.scopes, bits, positions, reach, greedy))
        lowest = min(cost for cost, _ in orders)
        for cost, order in sorted(orders, key=lambda guess: guess[0]):
            bound = min(reach, c.ORDER_SLACK * lowest)
            if cost <= bound and self.pays(CALL * count):
                self._offer(self._builder().from_order(order.tolist()))
        misses, is_hopeful = 0, small and lowest <= c.FILL_GAIN * reach
        for seed in range(c.SEEDS if is_hopeful else 0):
            # with nothing in reach so far, one miss shows that it is too wide
            if misses > (1 if lowest <= reach else 0) or not self.pays(
                seed * CALL * count
            ):
                break
            check_time()
            bound = min(reach, c.NEAR * lowest)
            cost, order = greedy(self.scopes, bits, bound, seed)
            misses += cost == math.inf
            if cost < bound:
                self._offer(self._builder().from_order(order.tolist()))
                lowest = min(lowest, cost)

    def refine(self) -> None:
        """Let cotengra reorder the costliest subtrees, in doubling rounds."""
        count = len(self.scopes)
        if count > min(c.REFINED_UP_TO, self.goal.entries / c.SEARCH_ENTRIES):
            return
        first = c.SUBTREE_SECONDS * (min(count, 2 * c.SUBTREES) + count)
        for turn, gain in enumerate(c.ROUND_GAINS):
            tree, limit = self.best, gain * self.goal.operations
            if not tree or tree.operations > limit:
                return
            if not self.pays(2**turn * first):
                return
            start = self._restarted(tree) if turn == 1 else tree
            self._offer(self._reordered(start, 2 ** (turn + 1)))
            # subtrees of half the leaves leave little for another round
            if count <= 2 * c.SUBTREE_LEAVES and not any(self._rank(tree)[:2]):
                return

    def _restarted(self, tree: Tree) -> Tree:
        """The best randomised greedy tree, unless it is far behind `tree`."""
        trees = []
        for seed in range(min(c.GREEDY_VISITS // len(self.scopes), c.SEEDS)):
            search = ctg.RandomGreedyOptimizer(
                max_repeats=1, seed=seed, simplify=False, parallel=False
            )
            pairs = search.ssa_path(*self._problem())
            trees.append(self._builder().from_pairs(pairs))
        other = min(trees, key=lambda t: t.seconds, default=tree)
        is_close = other.seconds < c.REORDERING_GAIN * tree.seconds
        return other if is_close else tree

    def _reordered(self, tree: Tree, times: int) -> Tree:
        better = ctg.ContractionTree.from_path(
            *self._problem(), ssa_path=tree.pairs
        )
        for _ in range(times):
            check_time()
            better.subtree_reconfigure_(
                subtree_size=c.SUBTREE_LEAVES,
                maxiter=c.SUBTREES,
                minimize="combo",
                seed=0,
            )
        return self._builder().from_pairs(better.get_ssa_path())

    def _offer(self, tree: Tree) -> None:
        self.best = min(self.best, tree, key=self._rank) if self.best else tree

    def _rank(self, tree: Tree) -> tuple[bool, bool, float]:
        """Whether it is too slow, whether too large, and its seconds."""
        # writing a small array costs next to nothing
        written = tree.entries[tree.entries >= c.LARGE_ARRAY].sum()
        return (
            tree.operations > self.goal.operations,
            self.goal.entries < math.inf and tree.peak > self.goal.entries,
            seconds_for(tree.operations, written),
        )

    def _builder(self) -> TreeBuilder:
        rows = (row.tolist() for row in self.scopes.rows())
        return TreeBuilder(rows, self.sizes.tolist(), self.output)

    def _problem(self) -> tuple[list[list[str]], list[str], dict[str, int]]:
        """The inputs, the output and the sizes, in cotengra's letters."""
        letters = [ctg.get_symbol(k) for k in range(len(self.sizes))]
        inputs = [[letters[k] for k in row] for row in self.scopes.rows()]
        output = [letters[k] for k in self.output if k in self.scopes.data]
        return inputs, output, dict(zip(letters, self.sizes.tolist()))


def _guesses(
    scopes: Ragged,
    bits: Floats,
    positions: Sequence[Ints],
    reach: float,
    greedy: Callable[..., Order],
) -> Iterator[Order]:
    """Sweeps in several orders of the tensors, and a minimum-degree order."""
    small = len(scopes) <= c.REFINED_UP_TO
    for position in (np.arange(len(scopes)), *positions):
        yield sweep_order(scopes, bits, position)
    aslant = along_the_length(scopes, len(bits), 0)
    yield (rough := sweep_order(scopes, bits, aslant))
    check_time()
    # straightening the front at best halves its width
    width = math.log2(rough[0] / len(scopes))
    if width > c.SLANTED_BITS and len(scopes) * 2 ** (width / 2) < reach:
        square = along_the_length(scopes, len(bits), c.STRAIGHTENING)
        yield sweep_order(scopes, bits, square)
    if not small:
        # one end of a large network is quicker to find too wide
        end = scopes.take(aslant >= (1 - c.END_SHARE) * len(scopes))
        used, renumbered = np.unique(end.data, return_inverse=True)
        end, share = end.holding(renumbered), c.END_SHARE * reach
        if greedy(end, bits[used], share, None)[0] == math.inf:
            return
    # its cost is a guide to the minimum-fill orders, which can be better
    bound = reach * c.FILL_GAIN if small else reach
    yield greedy(scopes, bits, bound, None)


def _eliminated(
    scopes: Ragged,
    bits: Floats,
    limit: float,
    seed: int | None,
    seconds: float,
) -> Order:
    """`greedy_order`, given up after `seconds` if it is not yet compiled."""
    with contextlib.suppress(OutOfTime), time_limit(seconds):
        return greedy_order(scopes, bits, limit, seed)
    check_time()
    return math.inf, np.arange(len(bits))
