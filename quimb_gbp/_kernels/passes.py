"""The two passes over a junction tree, on any backend."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._clock import check_time
from .._errors import TooLargeError
from .._regions import JunctionTree
from .._scaled import Number, Term, Underflow, arithmetics

T = TypeVar("T")

# Stored messages take at most this many entries, however much would fit.
_MOST_STORED = 2**28


class Passes:
    """Exact contraction, and every environment from one more pass.

    The message *up* from a node is the contraction of all below it, and the
    message *down* that of all the rest. Z needs only the first pass, which
    stores nothing. Later questions keep the messages that fit in `room`
    entries, and compute the others again.
    """

    def __init__(
        self, tree: JunctionTree, leaves: Sequence[Term], room: float
    ) -> None:
        self.tree, self.leaves, self.room = tree, leaves, room
        self._root = len(tree.kept) - 1
        self._above = {
            node: (len(leaves) + step, sibling)
            for step, (a, b) in enumerate(tree.pairs)
            for node, sibling in ((a, b), (b, a))
        }
        self._keeps = _checkpoints(tree, room)
        self._level = 0
        self._reset()

    def total(self) -> tuple[complex, float]:
        """Z and its log scale. After an interruption it goes on."""

        def first_pass() -> tuple[complex, float]:
            top = self._fill(self._root, self._front, False)
            array, log = top.onto({})
            return complex(bk.detach(array)), log

        return self._safely(first_pass)

    def varied(
        self, changes: dict[int, Term], output: dict[Hashable, int]
    ) -> tuple[Array, float]:
        """The network with some tensors replaced, and `output` left open."""
        return self._safely(lambda: self._varied(changes, output))

    def environments(self) -> list[tuple[Array, float]]:
        """For each tensor, all the others, on its distinct labels."""
        return self._safely(self._environments)

    def downwards(self) -> Iterator[list[Number]]:
        """The messages up into each step, from the last step to the first."""

        def ups(nodes: tuple[int, ...]) -> list[Number]:
            return [self._up(node) for node in nodes]

        steps: list[Any] = self.tree.pairs or [(self._root,)]
        for pair in reversed(steps):
            yield self._safely(partial(ups, pair))

    def _reset(self) -> None:
        self._lift = arithmetics(self.leaves[0][0])[self._level]
        self._front: dict[int, Number] = {}
        self._ups: dict[int, Number] = {}
        self._downs: dict[int, Number] = {}

    def _safely(self, work: Callable[[], T]) -> T:
        while True:
            try:
                return work()
            except Underflow:
                self._level += 1
                self._reset()

    def _one(self) -> Number:
        return self._lift(bk.convert(np.ones(()), self.leaves[0][0]), ())

    def _fill(self, top: int, known: dict[int, Number], store: bool) -> Number:
        """The message up from `top`, working from and into `known`."""
        tensors, tree = len(self.leaves), self.tree
        needed, stack = [], [top]
        while stack:
            if (node := stack.pop()) >= tensors and node not in known:
                needed.append(node)
                stack += tree.pairs[node - tensors]

        def message(node: int) -> Number:
            leaf = node < tensors
            return self._lift(*self.leaves[node]) if leaf else known[node]

        for node in sorted(needed):
            check_time()
            a, b = tree.pairs[node - tensors]
            known[node] = message(a).times(message(b), tree.kept[node])
            for used in (a, b):
                if not (store and self._keeps[used]):
                    known.pop(used, None)
        found = message(top)
        if store and not self._keeps[top]:
            known.pop(top, None)
        return found

    def _up(self, node: int) -> Number:
        return self._fill(node, self._ups, True)

    def _down(self, node: int) -> Number:
        path = []
        while node != self._root and node not in self._downs:
            path.append(node)
            node = self._above[node][0]
        message = self._downs[node] if node in self._downs else self._one()
        for node in reversed(path):
            message = self._passed_down(message, node)
            if self._keeps[node]:
                self._downs[node] = message
        return message

    def _passed_down(self, message: Number, node: int) -> Number:
        check_time()
        sibling = self._up(self._above[node][1])
        return message.times(sibling, self.tree.kept[node])

    def _varied(
        self, changes: dict[int, Term], output: dict[Hashable, int]
    ) -> tuple[Array, float]:
        found = {node: self._lift(*term) for node, term in changes.items()}
        for node, a, b in self._branches(list(changes), output):
            left, right = (
                found.pop(k) if k in found else self._up(k) for k in (a, b)
            )
            found[node] = left.times(right, self.tree.kept[node].union(output))
        ((node, inside),) = found.items()
        return inside.times(self._down(node), output).onto(output)

    def _branches(
        self, nodes: list[int], output: dict[Hashable, int]
    ) -> Iterator[tuple[int, int, int]]:
        """The steps from some nodes up to where they all meet."""
        heapq.heapify(nodes)
        steps: set[int] = set()
        while len(nodes) > 1:
            if (node := self._above[heapq.heappop(nodes)][0]) not in steps:
                steps.add(node)
                heapq.heappush(nodes, node)
        opened = float(np.prod(list(output.values()), dtype=float))
        need = opened * max(
            (
                self.tree.size(self.tree.kept[n].difference(output))
                for n in steps
            ),
            default=1,
        )
        if 4 * need > self.room:
            raise TooLargeError(
                f"These sites or indices need arrays of {need:.3g} entries, "
                "too many for the memory limit. Ask for fewer or closer ones, "
                "use regions such as 'r1', or raise max_memory (in bytes)."
            )
        for node in sorted(steps):
            check_time()
            yield node, *self.tree.pairs[node - len(self.leaves)]

    def _environments(self) -> list[tuple[Array, float]]:
        tensors, found = len(self.leaves), {}
        stack = [(self._root, self._one())]
        while stack:
            node, message = stack.pop()
            if node < tensors:
                array, labels = self.leaves[node]
                found[node] = message.onto(dict(zip(labels, array.shape)))
                continue
            # the earlier node is done first, and is seldom the trunk
            for child in sorted(self.tree.pairs[node - tensors], reverse=True):
                stack.append((child, self._passed_down(message, child)))
        return [found[node] for node in range(tensors)]


def _checkpoints(tree: JunctionTree, room: float) -> list[bool]:
    """Which nodes keep their messages: small ones, and every few others."""
    entries = tree.entries
    budget = max(min((room - 2 * tree.peak) / 4, _MOST_STORED), 1.0)
    small = entries <= budget / (2 * len(entries))
    stride = np.ceil(2 * entries[~small].sum() / budget).clip(1)
    spaced = ~small & (np.cumsum(~small) % stride == 0)
    return (small | spaced & (np.cumsum(entries * spaced) <= budget)).tolist()
