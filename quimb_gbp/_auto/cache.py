"""Facts about a network, each found when it is first needed."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from .._base.budget import Budget, bytes_for
from .._contract.search import Goal, find_tree, remembered_tree, sweep_cost
from .._contract.tree import Tree
from .._environments.exact.chain import stretch_scopes
from .._messages.attempt import Grouping
from .._messages.gauge import identity_gauge
from .._network.balance import balanced
from .._network.cp import cp_decomposed
from .._network.grouping import by_site
from .._network.layout import Layout
from .._network.network import Network, Recipe
from .._network.reduce import assemble, lay_out
from .._network.sectors import count_sectors
from .._network.source import Source
from .._regions.cliques import Cliques
from .._regions.graph import Regions, bethe_regions
from .._regions.named import named_regions
from .regions import automatic_regions

T = TypeVar("T")

# What the names, the layouts and a region graph hold, for each leg of a tensor.
_BYTES_A_LEG = 300
# However tight the limit, a kernel gets what this share of it leaves.
_MOST_HELD = 0.9


@dataclass(frozen=True, eq=False)
class NetworkCache:
    """What the strategy may ask. No answer takes a sweep."""

    source: Source
    budget: Budget
    #: whether a gradient will be asked for
    gradient: bool = False
    _known: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def _once(self, key: Hashable, find: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = find()
        return self._known[key]

    @property
    def room(self) -> float:
        """How many of the network's entries fit in the memory."""
        arrays = self.source.arrays
        return self.budget.entries(arrays[0] if arrays else np.zeros(0))

    def offers(self, grouping: Grouping) -> bool:
        """Whether the tensors can be grouped in this way."""
        if grouping is Grouping.CP:
            return not self.gradient and self._cp() is not None
        return self._grouped(grouping) is not None

    def layout(self, grouping: Grouping) -> Layout:
        if grouping is Grouping.CP:
            return self.network(grouping).layout
        return self._laid_out(grouping)[0]

    def network(self, grouping: Grouping) -> Network:
        """The factors, normalised."""
        if grouping is Grouping.CP:
            spins = self._cp()
            assert spins is not None
            return spins

        def find() -> Network:
            source = self._grouped(grouping)
            assert source is not None
            network = assemble(source, self._laid_out(grouping))
            return balanced(network, self.gradient).normalised()

        return self._once(("network", grouping), find)

    def spare(self, grouping: Grouping) -> Budget:
        """What the tensors and their regions leave for a kernel."""
        layers = self.network(grouping).layers
        return self._spare(grouping, sum(len(t.data) for t in layers))

    def _spare(self, grouping: Grouping, entries: int = 0) -> Budget:
        legs = self.layout(grouping).scopes, self.source.indices.legs
        held = _BYTES_A_LEG * sum(len(x.data) for x in legs) + bytes_for(
            entries
        )
        return self.budget.less(min(held, _MOST_HELD * self.budget.memory))

    def layer_entries(self, grouping: Grouping) -> np.ndarray:
        """The entries of the larger layer of each factor."""
        layout, recipe = self._laid_out(grouping)
        scopes, inner = layout.scopes, recipe.inner
        bits = np.log2(layout.axes)[scopes.data % layout.count]
        bonds = np.max([scopes.reduce(np.add, b) for b in bits.T], axis=0)
        bonds += inner.reduce(np.add, np.log2(layout.index_size[inner.data]))
        return 2.0 ** bonds.clip(max=200)

    def joins_to_nonnegative(self, grouping: Grouping) -> bool:
        """Whether kets and bras, once joined, have no negative entry."""

        def find() -> bool:
            joined = identity_gauge(self.network(grouping)).apply()
            return joined.normalised().nonnegative

        return self._once(("joined", grouping), find)

    def sectors(self, grouping: Grouping) -> int:
        """How many networks this one is the sum of."""
        network = self.network(grouping)
        return self._once(
            ("sectors", grouping), lambda: count_sectors(network)
        )

    def tree(self, limit: float) -> Tree | None:
        """A junction tree within `limit` operations; a chain's is one cell."""

        def find() -> Tree | None:
            scopes, sizes, _ = stretch_scopes(self.source, 1)
            sites = self.source.arrays and self._grouped(Grouping.SITES)
            groups = [self.source, sites]
            orders = [
                np.argsort(np.argsort(factor, kind="stable"))
                for factor in (g.factor[: len(scopes)] for g in groups if g)
                if not self.source.dim and factor.max() + 1 < len(scopes)
            ]
            goal = Goal(1, limit, self.room, self.budget.seconds / 10)
            if not self.gradient:
                return find_tree(scopes, sizes, goal, positions=orders)
            # the steps of an optimisation share their search
            rows, fronts = (
                tuple(tuple(x.tolist()) for x in arrays)
                for arrays in (scopes.rows(), orders)
            )
            return remembered_tree(rows, (*sizes.tolist(),), goal, (), fronts)

        return self._once(("tree", limit), find)

    def cliques(self, tree: Tree) -> Cliques:
        def find() -> Cliques:
            layout = lay_out(self.source.apart())[0]
            labels = stretch_scopes(self.source, 1)[2]
            step, index = np.divmod(labels, max(len(layout.names), 1))
            step += layout.index_cell[index] - self.source.indices.cell[index]
            codes = layout.index_variable[index] + layout.count * step
            return Cliques(tree, layout, codes)

        return self._once(("cliques", tree), find)

    def rough_cost(self) -> tuple[float, float]:
        """The operations and the largest array of a plain exact sweep."""
        return sweep_cost(*stretch_scopes(self.source, 1)[:2])

    def bethe(self, grouping: Grouping) -> Regions:
        return self._once(
            ("bethe", grouping), lambda: bethe_regions(self.layout(grouping))
        )

    def named(self, grouping: Grouping, regions: Any) -> Regions:
        """The region graph of the regions that the user named."""

        def find() -> Regions:
            if isinstance(regions, str) and regions == "bp":
                return self.bethe(grouping)
            layout = self.layout(grouping)
            return named_regions(layout, regions, self.budget)

        if isinstance(regions, str):
            return self._once(("named", grouping, regions), find)
        # kept with its region graph, so that no other object can take its id
        key = "named", grouping, id(regions)
        return self._once(key, lambda: (find(), regions))[0]

    def automatic(
        self, grouping: Grouping, nonnegative: bool, rank: int
    ) -> tuple[str, Regions]:
        """The best regions, or with a higher `rank` the next best."""

        def find() -> tuple[str, Regions]:
            layout = self.layout(grouping)
            found = automatic_regions(
                layout, nonnegative, self._spare(grouping)
            )
            larger = next(islice(found, rank, None), None)
            return larger or ("bp", self.bethe(grouping))

        return self._once(("automatic", grouping, nonnegative, rank), find)

    def _grouped(self, grouping: Grouping) -> Source | None:
        if grouping is Grouping.TENSORS:
            return self.source
        return self._once(
            "sites", lambda: by_site(self.source, truncate=not self.gradient)
        )

    def _laid_out(self, grouping: Grouping) -> tuple[Layout, Recipe]:
        source = self._grouped(grouping)
        assert source is not None
        return self._once(("layout", grouping), lambda: lay_out(source))

    def _cp(self) -> Network | None:
        def find() -> Network | None:
            spins = cp_decomposed(self.source, self.layout(Grouping.TENSORS))
            return spins and balanced(spins).normalised()

        return self._once("spins", find)
