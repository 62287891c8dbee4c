"""A contraction tree, seen as regions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from .._base.budget import Budget
from .._base.ragged import Ints, Ragged
from .._contract.tree import Tree
from .._network.layout import Layout
from .graph import Regions, kikuchi_regions


@dataclass(frozen=True, eq=False)
class Cliques:
    """The products of a tree, which are listed only if someone looks."""

    tree: Tree
    #: the layout of the tensors, each on its own
    layout: Layout
    #: the code of the variable that each of the tree's indices belongs to
    codes: Ints

    @cached_property
    def region_graph(self) -> Regions:
        """One parent for each product, and their intersections."""
        rows = Ragged.from_rows(self.tree.cliques())
        rows = rows.holding(self.codes[rows.data])
        return kikuchi_regions(self.layout, rows, Budget(math.inf))
