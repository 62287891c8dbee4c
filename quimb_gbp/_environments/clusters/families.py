"""Many small networks, as families of one shape over shared leaves."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import autoray as ar
import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.ragged import Ints, equal_rows, pointers, spans
from ..._contract.graded import Graded
from ..._contract.search import Labels
from ..._contract.stacked import Stacked, plan_stacked

#: Some numbers, and an array (or nested lists of arrays) with a row for each.
Rows = tuple[Ints, Array]


class Leaves:
    """The operands of the clusters, each made once however many hold it.

    Here they are stored, as `blocks` of rows. A subclass may make them later.
    """

    #: whether the operands need fermionic signs
    is_graded = False

    def __init__(self, blocks: Iterable[Rows], count: int) -> None:
        #: leaves of one kind have one shape; those of kind -1 are missing
        self.kind, self._row = np.full((2, count), -1)
        self._blocks: list[Array] = []
        for ids, block in blocks:
            self.kind[ids] = len(self._blocks)
            self._row[ids] = np.arange(len(ids))
            self._blocks.append(block)

    def make(self, ids: Ints) -> Array:
        """Some leaves of one kind, as rows."""
        block, rows = self._blocks[self.kind[ids[0]]], self._row[ids]
        return ar.tree_map(lambda x: x[bk.indices(rows, x)], block)

    def view(self, leaf: int) -> Array:
        """One stored leaf, without a copy."""
        return self._blocks[self.kind[leaf]][int(self._row[leaf])]

    def blocks(self, ids: Ints) -> list[Rows]:
        """Any leaves, kind by kind."""
        alike = equal_rows(self.kind[ids])
        return [(ids[k], self.make(ids[k])) for k in alike]

    def only(self, ids: Ints) -> Leaves:
        """A copy for a worker, without the arrays that `ids` do not need."""
        return Leaves(self.blocks(ids), len(self.kind))

    def operand(self, leaf: int, half: int, array: Array) -> Array | Graded:
        """A leaf's array, or that of a half, as products take it."""
        return array

    def halves(self, ids: Ints) -> Sequence[Array]:
        """``[ket, bra]`` of some leaves, on (leaf, open axes, shared axis).

        The ket has absorbed the messages on the other axes.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Family:
    """Clusters whose operands have the same sizes in the same places."""

    #: which clusters they are, and a row of leaves for each
    ids: Ints
    leaves: Ints
    #: each operand's column in those rows, and its half (or -1 for the whole)
    slots: tuple[tuple[int, int], ...]
    inputs: tuple[Labels, ...]
    output: Labels
    sizes: tuple[int, ...]
    #: roughly how many clusters, turned or not, have this shape
    repeats: int = 1

    @cached_property
    def contraction(self) -> Stacked:
        return plan_stacked(self.inputs, self.output, self.sizes, self.repeats)

    def take(self, which: Ints) -> Family:
        return replace(self, ids=self.ids[which], leaves=self.leaves[which])

    def shape(self, labels: Labels) -> list[int]:
        return [self.sizes[k] for k in labels]


def joined(blocks: Sequence[Rows]) -> Rows:
    """The numbers of all blocks, and all their entries as one vector."""
    parts = [x.reshape(-1) for _, x in blocks]
    entries = bk.concatenate(parts) if len(parts) > 1 else parts[0]
    return np.concatenate([ids for ids, _ in blocks]), entries


def in_order(blocks: Sequence[Rows]) -> tuple[Array, Ints]:
    """All rows end to end, sorted by their numbers; and where each starts."""
    ids, entries = joined(blocks)
    widths = np.concatenate([np.full(*x.shape) for _, x in blocks])
    order = np.argsort(ids)
    where = spans(pointers(widths)[order], widths[order])
    return entries[bk.indices(where, entries)], pointers(widths[order])
