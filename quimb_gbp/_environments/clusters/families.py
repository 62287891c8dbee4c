"""Many small networks, as families of one shape over shared leaves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.backend import Array
from ..._base.ragged import Ints
from ..._contract.search import Labels
from ..._contract.stacked import Stacked, plan_stacked


class Leaves(ABC):
    """The operands of the clusters, each made once however many hold it."""

    #: leaves of one kind have one shape, and are made together
    kind: Ints

    @abstractmethod
    def make(self, ids: Ints) -> Array:
        """Some leaves of one kind, stacked along a first axis."""

    @abstractmethod
    def only(self, ids: Ints) -> Leaves:
        """The same, without the arrays that these leaves do not need."""

    def halves(self, leaf: int) -> Sequence[Array]:
        """A leaf as a ket and a bra, if a family keeps those apart."""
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


def counted(families: list[Family]) -> list[Family]:
    """The same families, told how much a better order would be worth."""
    total = sum(len(family.ids) for family in families)
    # turned shapes share one search, but their clusters share partial results
    repeats = total // len(families)
    return [replace(family, repeats=repeats) for family in families]


def operations(families: Sequence[Family]) -> Ints:
    """The cost of each cluster, with a share for the steps themselves."""
    cost = np.zeros(sum(len(family.ids) for family in families))
    for family in families:
        tree = family.contraction.tree
        cost[family.ids] = tree.operations + 1e3 * len(tree.pairs)
    return cost
