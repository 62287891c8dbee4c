"""The two passes over a junction tree, on any backend."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import WORKSPACE
from .._base.clock import check_time
from .._base.errors import TooLargeError
from . import constants as c
from .graded import Graded, derivative, fixed, labelled_modes, plain, standard
from .product import Term
from .scaled import FEWER_SITES, Number, Underflow, arithmetics, times
from .tree import Tree, execute

T = TypeVar("T")


def _safely(method: Callable[..., T]) -> Callable[..., T]:
    """Run a method of `Passes` in the first arithmetic that loses nothing."""

    @wraps(method)
    def retried(passes: Passes, *args: Any) -> T:
        while True:
            with suppress(Underflow):
                return method(passes, *args)
            passes._begin(passes._level + 1)

    return retried


class Passes:
    """Exact contraction, and every environment from one more pass.

    The message *up* from a node is the contraction of all below it, and the
    message *down* that of all the rest. Z needs only the first pass, which
    stores nothing. Later questions keep the messages that fit in `room`
    entries, and compute the others again.
    """

    def __init__(
        self, tree: Tree, leaves: Sequence[Term], room: float
    ) -> None:
        self.tree, self.leaves, self.room = tree, leaves, room
        self._root = len(tree.kept) - 1
        self._above = {
            node: (len(leaves) + step, sibling)
            for step, (a, b) in enumerate(tree.pairs)
            for node, sibling in ((a, b), (b, a))
        }
        self._stored = _checkpoints(tree, room)
        self._begin(0)

    @_safely
    def total(self) -> tuple[complex, float]:
        """Z and its log scale. After an interruption it goes on."""
        top = execute(self.tree, self._leaf, times, known=self._front)
        array, log = top.onto({})
        return complex(bk.detach(plain(array))), log

    def varied(
        self, changes: dict[int, Term], output: dict[Hashable, int]
    ) -> tuple[Array, float]:
        """The network with some tensors replaced, and `output` left open."""
        tree, opened = self.tree, math.prod(map(float, output.values()))
        kept = (tree.kept[n] - output.keys() for n in self._branches(changes))
        widest = max(map(tree.size, kept), default=1)
        slices = WORKSPACE * opened * widest / self.room
        if slices > c.MOST_SLICES or WORKSPACE * opened > self.room:
            raise TooLargeError(
                f"These sites or indices need arrays of {opened * widest:.3g} "
                f"entries, too many for the memory limit. {FEWER_SITES}, or "
                "raise max_memory (in bytes)."
            )
        if slices > 1 and opened > 1:
            return self._sliced(changes, output)
        return self._varied(changes, output)

    @_safely
    def environments(self) -> list[tuple[Array, float]]:
        """For each tensor, all the others, on its distinct labels."""
        tensors, outside = len(self.leaves), {}
        stack = [(self._root, self._one())]
        while stack:
            node, message = stack.pop()
            if node < tensors:
                array, labels = self.leaves[node]
                rest, log = message.onto(dict(zip(labels, array.shape)))
                outside[node] = derivative(rest, array), log
                continue
            # the earlier node is done first, and is seldom the trunk
            for child in sorted(self.tree.pairs[node - tensors], reverse=True):
                stack.append((child, self._passed_down(message, child)))
        return [outside[node] for node in range(tensors)]

    def downwards(self) -> Iterator[list[Number]]:
        """The messages up into each product, from the last to the first."""
        steps: Sequence[Sequence[int]] = self.tree.pairs or [[self._root]]
        return map(self._operands, reversed(steps))

    @_safely
    def _operands(self, nodes: Sequence[int]) -> list[Number]:
        return [self._up(node) for node in nodes]

    def _begin(self, level: int) -> None:
        """Forget all messages, and take up one of the `arithmetics`."""
        self._level, self._lift = level, arithmetics(self.leaves[0][0])[level]
        self._front: dict[int, Number] = {}
        self._ups: dict[int, Number] = {}
        self._downs: dict[int, Number] = {}

    def _one(self) -> Number:
        return self._lift(
            bk.convert(np.ones(()), plain(self.leaves[0][0])), ()
        )

    def _leaf(self, node: int) -> Number:
        return self._lift(*self.leaves[node])

    def _up(self, node: int) -> Number:
        """The contraction of all below a node."""
        ups, stored = self._ups, self._stored
        message = execute(self.tree, self._leaf, times, node, ups, stored)
        if node not in stored:
            ups.pop(node, None)
        return message

    def _down(self, node: int) -> Number:
        """The contraction of all that is not below a node."""
        path = []
        while node != self._root and node not in self._downs:
            path.append(node)
            node = self._above[node][0]
        message = self._downs[node] if node in self._downs else self._one()
        for node in reversed(path):
            message = self._passed_down(message, node)
            if node in self._stored:
                self._downs[node] = message
        return message

    def _passed_down(self, message: Number, node: int) -> Number:
        check_time()
        sibling = self._up(self._above[node][1])
        return times(message, sibling, self.tree.kept[node])

    @_safely
    def _varied(
        self, changes: dict[int, Term], output: dict[Hashable, int]
    ) -> tuple[Array, float]:
        changed = {node: self._lift(*term) for node, term in changes.items()}
        for node in self._branches(changes):
            check_time()
            left, right = (
                changed.pop(k) if k in changed else self._up(k)
                for k in self.tree.pairs[node - len(self.leaves)]
            )
            changed[node] = times(
                left, right, self.tree.kept[node].union(output)
            )
        ((node, inside),) = changed.items()
        return times(inside, self._down(node), output).onto(output)

    def _branches(self, nodes: Iterable[int]) -> list[int]:
        """The products from some nodes up to where they all meet."""
        front, steps = sorted(nodes), set()
        while len(front) > 1:
            if (node := self._above[heapq.heappop(front)][0]) not in steps:
                steps.add(node)
                heapq.heappush(front, node)
        return sorted(steps)

    def _sliced(
        self, changes: dict[int, Term], output: dict[Hashable, int]
    ) -> tuple[Array, float]:
        """`varied` in less memory, one value of a label at a time."""
        label, size = next((k, n) for k, n in output.items() if n > 1)
        held = {n: (*changes[n][1], *self.leaves[n][1]) for n in changes}
        holders = [node for node in held if label in held[node]]
        leaf = next((n for n in holders if label in changes[n][1]), holders[0])
        rest = output | {label: 1}
        # a fermionic label stays, since it carries the parity of its value
        if type(changes[leaf][0]) is not Graded:
            del rest[label]
        parts = [
            self.varied(
                changes | {leaf: _at(changes[leaf], label, size, k)}, rest
            )
            for k in range(size)
        ]
        top = max(
            (log for y, log in parts if abs(plain(y)).max() > 0), default=0.0
        )
        rows = [plain(y) * math.exp(min(log - top, 0)) for y, log in parts]
        array = bk.stack_rows(rows).reshape(tuple(output.values()))
        if type(first := parts[0][0]) is not Graded:
            return array, top
        modes = labelled_modes([(first, [*output])])
        modes[label] = labelled_modes([changes[leaf]])[label]
        return Graded(
            array, standard(tuple(itertools.chain(*modes.values())))
        ), top


def _at(term: Term, label: Hashable, size: int, value: int) -> Term:
    """A term that allows one value of a label."""
    x, labels = term
    if type(x) is Graded:
        return fixed(term, label, value)
    return x[..., None] * bk.convert(np.eye(size)[value], x), [*labels, label]


def _checkpoints(tree: Tree, room: float) -> set[int]:
    """Which nodes keep their messages: small ones, and every few others."""
    entries = tree.entries
    budget = max(min((room - 2 * tree.peak) / 4, c.MOST_STORED), 1.0)
    small = entries <= budget / (2 * len(entries))
    stride = np.ceil(2 * entries[~small].sum() / budget).clip(1)
    spaced = ~small & (np.cumsum(~small) % stride == 0)
    stored = small | spaced & (np.cumsum(entries * spaced) <= budget)
    return set(np.flatnonzero(stored).tolist())
