"""A contraction tree, and the one executor that runs it."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from .._base.budget import seconds_for
from .._base.clock import check_time
from .._base.ragged import Floats

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Tree:
    """An order of pairwise products, without arrays.

    The tensors are the first nodes, and each product makes one more::

        0   1   2       pairs = [(0, 1), (3, 2)]
         \\ /   /
          3   /
           \\ /
            4

    It is also a junction tree. Each product is a region, with the indices of
    both operands, and each node is where two regions meet.
    """

    #: the two nodes that each product joins
    pairs: list[tuple[int, int]]
    #: the indices that each node shares with the rest, or with the output
    kept: list[frozenset[int]]
    #: the size of each index
    sizes: Sequence[int]

    @cached_property
    def entries(self) -> Floats:
        """The size of each node's array."""
        return np.array([self.size(kept) for kept in self.kept])

    @cached_property
    def operations(self) -> float:
        """The multiplications in one pass."""
        return sum(map(self.size, self.cliques()))

    @property
    def seconds(self) -> float:
        """About how long one pass takes."""
        written = self.entries.sum()
        return seconds_for(self.operations, written, len(self.pairs))

    @cached_property
    def peak(self) -> float:
        """The most entries that one pass holds at once."""
        entries, tensors = self.entries, len(self.pairs) + 1
        if not self.pairs:
            return 0.0
        made, used = entries[tensors:], entries[self.pairs].sum(axis=1)
        held = entries[:tensors].sum() + np.cumsum(made - used) + used
        # a product copies its operands, and rescaling copies its result
        return float((held + used + made).max())

    def size(self, indices: Iterable[int]) -> float:
        """The number of configurations of some indices."""
        return math.prod(map(self.sizes.__getitem__, indices), start=1.0)

    def cliques(self) -> list[frozenset[int]]:
        """For each product, the indices of both operands."""
        return [self.kept[a] | self.kept[b] for a, b in self.pairs]


def execute(
    tree: Tree,
    leaf: Callable[[int], T],
    times: Callable[[T, T, frozenset[int]], T],
    top: int | None = None,
    known: dict[int, T] | None = None,
    stored: Container[int] = (),
) -> T:
    """The contraction of all tensors below the node `top`, or the root.

    ``leaf(i)`` is tensor i, and ``times(a, b, keep)`` the product of a and b,
    summed over all indices but `keep`. The two define the algebra: scaled
    arrays, stacks of arrays, or mere names.

    Nodes in `known` are not computed again, and new ones are added to it.
    Each is dropped once it is used, unless it is among the `stored`.
    """
    tensors, known = len(tree.pairs) + 1, {} if known is None else known
    top = len(tree.kept) - 1 if top is None else top
    needed, stack = [], [top]
    while stack:
        if (node := stack.pop()) >= tensors and node not in known:
            needed.append(node)
            stack += tree.pairs[node - tensors]

    def value(node: int) -> T:
        return leaf(node) if node < tensors else known[node]

    for node in sorted(needed):
        check_time()
        a, b = tree.pairs[node - tensors]
        known[node] = times(value(a), value(b), tree.kept[node])
        for used in (a, b):
            if used not in stored:
                known.pop(used, None)
    return value(top)


class TreeBuilder:
    """Joins nodes, and keeps track of the indices that each still needs."""

    def __init__(
        self,
        inputs: Iterable[Iterable[int]],
        sizes: Sequence[int],
        output: Iterable[int] = (),
    ) -> None:
        rows, self._output = list(map(frozenset, inputs)), frozenset(output)
        self._tree = Tree([], [], sizes)
        #: the nodes, not yet joined, that hold each index
        self._holders: list[set[int]] = [set() for _ in sizes]
        for node, row in enumerate(rows):
            for k in row:
                self._holders[k].add(node)
        for row in rows:
            self._add(row)

    def from_pairs(self, pairs: Iterable[Sequence[int]]) -> Tree:
        """The tree that joins these nodes, in cotengra's SSA numbering."""
        for nodes in pairs:
            self._join(*nodes)
        return self._tree

    def from_order(self, order: Iterable[int]) -> Tree:
        """The tree that sums the indices in this order."""
        for k in order:
            self._join_all(self._holders[k])
        joined = {node for pair in self._tree.pairs for node in pair}
        self._join_all(set(range(len(self._tree.kept))) - joined)
        return self._tree

    def _add(self, indices: frozenset[int]) -> int:
        """Make a node, which keeps what others hold or the output needs."""
        node, kept = len(self._tree.kept), []
        for k in indices:
            holders = self._holders[k]
            holders.add(node)
            if len(holders) > 1 or k in self._output:
                kept.append(k)
            else:
                holders.clear()
        self._tree.kept.append(frozenset(kept))
        return node

    def _join(self, a: int, b: int) -> int:
        check_time()
        both = self._tree.kept[a] | self._tree.kept[b]
        for k in both:
            self._holders[k] -= {a, b}
        self._tree.pairs.append((a, b))
        return self._add(both)

    def _join_all(self, nodes: set[int]) -> None:
        """Join nodes one by one, the smallest first."""
        tree = self._tree
        if len(nodes) > 1:
            by_size = sorted(nodes, key=lambda n: (tree.size(tree.kept[n]), n))
            reduce(self._join, by_size)
