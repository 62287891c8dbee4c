"""Contract many small networks of one shape at once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any

from .._base import backend as bk
from .._base.backend import Array
from . import constants as c
from .product import Multiply, onto, remembered_product
from .search import Goal, Labels, remembered_tree
from .tree import Tree, TreeBuilder, execute

# The label of the axis along which the networks are stacked. Its size comes
# last among the sizes.
_STACK = -1


@dataclass(frozen=True, eq=False)
class Stacked:
    """A tree for arrays with one extra axis, which counts the networks.

    Small networks have that axis last, where it fills vector registers. Large
    ones have it first, as batched matrix products want it.
    """

    tree: Tree
    #: the labels of each operand, in ascending order, and of the result
    inputs: tuple[Labels, ...]
    output: Labels

    @cached_property
    def largest(self) -> float:
        """The entries of the largest array, for one network."""
        return max(*self.tree.entries, *map(self.tree.size, self.inputs))

    @cached_property
    def stacks_last(self) -> bool:
        """Whether the extra axis is the last."""
        work = max(map(self.tree.size, [*self.inputs, *self.tree.cliques()]))
        axes = max(map(len, [*self.inputs, *self.tree.kept]))
        return work <= c.BROADCAST_UP_TO and axes <= c.BROADCAST_AXES

    def __call__(self, arrays: list[Array]) -> tuple[Array, Array]:
        """A row for each network, and the log of the scale taken out of it."""
        count = arrays[0].shape[-1 if self.stacks_last else 0]
        sizes, scales = (*self.tree.sizes, count), []

        # a node is a term, and the number of operands since it was rescaled
        def leaf(i: int) -> tuple[Array, Labels, int]:
            return arrays[i], self._with_stack(self.inputs[i]), 1

        def times(
            a: Any, b: Any, keep: frozenset[int]
        ) -> tuple[Array, Labels, int]:
            plan = _by_broadcast if self.stacks_last else remembered_product
            multiply, labels = plan(a[1], b[1], keep | {_STACK}, sizes)
            x, operands = multiply(a[0], b[0]), a[2] + b[2]
            if (
                len(arrays) <= c.RESCALED_FROM
                or 2 * operands <= c.RESCALED_FROM
            ):
                return x, labels, operands
            others = tuple(i for i, k in enumerate(labels) if k != _STACK)
            peak = bk.nonzero(bk.largest(abs(x), others))
            scales.append(bk.namespace(peak).log(peak).reshape(-1))
            return x / peak, labels, 1

        output: Any = {k: sizes[k] for k in self._with_stack(self.output)}
        x = onto(execute(self.tree, leaf, times)[:2], output)
        rows = x.reshape(-1, count).T if self.stacks_last else x
        return rows.reshape(count, -1), sum(scales, 0.0)

    def _with_stack(self, labels: Labels) -> Labels:
        return (*labels, _STACK) if self.stacks_last else (_STACK, *labels)


@lru_cache(maxsize=4096)
def plan_stacked(
    inputs: tuple[Labels, ...], output: Labels, sizes: Labels, repeats: float
) -> Stacked:
    """Plan a contraction that will run `repeats` times in all.

    Turned and mirrored copies of a network share one search.
    """
    order = _canonical_order(inputs, output, sizes)
    walked = [inputs[i] for i in order]
    name = {k: n for n, k in enumerate(dict.fromkeys(chain(*walked, output)))}
    tree = remembered_tree(
        tuple(tuple(sorted(name[k] for k in labels)) for labels in walked),
        tuple(sizes[k] for k in name),
        # rounded down, so that copies that recur about as often agree
        Goal(repeats=4 ** int(math.log(repeats, 4))),
        tuple(sorted(name[k] for k in output)),
    )
    node = [*order, *range(len(order), len(tree.kept))]
    pairs = ((node[a], node[b]) for a, b in tree.pairs)
    tree = TreeBuilder(inputs, sizes, output).from_pairs(pairs)
    return Stacked(tree, inputs, output)


def _canonical_order(
    inputs: tuple[Labels, ...], output: Labels, sizes: Labels
) -> list[int]:
    """An order of the operands that depends little on how they are labelled.

    Each gets a colour from its shape and, in three rounds, its neighbours'
    colours (Weisfeiler and Leman). A walk then takes the lowest colour first.
    """
    if len(inputs) > c.CANONICAL_UP_TO:
        return list(range(len(inputs)))
    near = [
        [j for j, b in enumerate(inputs) if i != j and not a.isdisjoint(b)]
        for i, a in enumerate(map(set, inputs))
    ]
    colour = [
        hash(tuple(sorted((sizes[k], k in output) for k in labels)))
        for labels in inputs
    ]
    for _ in range(3):
        colour = [
            hash((colour[i], *sorted(colour[j] for j in others)))
            for i, others in enumerate(near)
        ]
    place: dict[int, int] = {}
    while len(place) < len(inputs):
        ranks = (
            (sorted(place.get(j, len(inputs)) for j in others), colour[i], i)
            for i, others in enumerate(near)
            if i not in place
        )
        place[min(ranks)[2]] = len(place)
    return list(place)


@lru_cache(maxsize=16384)
def _by_broadcast(
    a: Labels, b: Labels, keep: frozenset[int], sizes: Labels
) -> tuple[Multiply, Labels]:
    """A product entry by entry, then summed. Labels ascend, stack last."""
    both = (*sorted({*a, *b} - {_STACK}), _STACK)
    shapes = [[sizes[k] if k in axes else 1 for k in both] for axes in (a, b)]
    summed = tuple(i for i, k in enumerate(both) if k not in keep)

    def multiply(x: Array, y: Array) -> Array:
        z = x.reshape(shapes[0]) * y.reshape(shapes[1])
        return z.sum(summed) if summed else z

    return multiply, tuple(k for k in both if k in keep)
