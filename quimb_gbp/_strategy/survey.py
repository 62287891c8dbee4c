"""Facts about a network, each found when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from .._network import (
    Layout,
    Network,
    Recipe,
    Source,
    assemble,
    balanced,
    by_site,
    count_sectors,
    lay_out,
    on_spins,
)
from .._regions import (
    Cliques,
    Hierarchy,
    JunctionTree,
    bethe_hierarchy,
    junction_tree,
    named_hierarchy,
    sweep_cost,
)
from .._solver import Grouping
from .._solver.exact import room, window_scopes
from .._solver.gauge import identity_gauge
from .regions import automatic_regions

T = TypeVar("T")

# What the names, the layouts and a hierarchy hold, for each leg of a tensor.
_BYTES_A_LEG = 300
# The latest plans of networks whose gradient was asked for.
_PLANS: dict[Hashable, tuple[Any]] = {}
_MOST_PLANS = 4


@dataclass(frozen=True, eq=False)
class Survey:
    """What the strategy may ask. No answer takes a sweep."""

    source: Source
    max_memory: float
    #: whether a gradient will be asked for
    gradient: bool = False
    #: the time that the whole call has
    seconds: float = math.inf
    _known: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def _once(self, key: Hashable, find: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = find()
        return self._known[key]

    def _planned(self, key: Hashable, find: Callable[[], T]) -> T:
        """A plan, which the steps of an optimisation share between them."""

        def shared() -> T:
            if not self.gradient:
                return find()
            full = key, self._once("shape", self._shape)
            if (found := _PLANS.pop(full, None)) is None:
                found = (find(),)
            _PLANS[full] = found
            for old in list(_PLANS)[:-_MOST_PLANS]:
                _PLANS.pop(old, None)
            return found[0]

        return self._once(key, shared)

    def _shape(self) -> Hashable:
        source, indices = self.source, self.source.indices
        arrays = (
            indices.legs.ptr,
            indices.legs.data,
            indices.size,
            source.factor,
        )
        return (
            *(
                x.tobytes()
                for x in (*arrays, source.layer, indices.root, indices.step)
            ),
            tuple(indices.names),
            tuple(source.tids),
            tuple(map(tuple, source.tags)),
            room(source, self.max_memory),
            self.seconds,
        )

    def offers(self, grouping: Grouping) -> bool:
        """Whether the tensors can be grouped in this way."""
        if grouping is Grouping.SPINS:
            return not self.gradient and self._spins() is not None
        return self._grouped(grouping) is not None

    def layout(self, grouping: Grouping) -> Layout:
        if grouping is Grouping.SPINS:
            return self.network(grouping).layout
        return self._laid_out(grouping)[0]

    def network(self, grouping: Grouping) -> Network:
        """The factors, normalised."""
        if grouping is Grouping.SPINS:
            spins = self._spins()
            assert spins is not None
            return spins

        def find() -> Network:
            source = self._grouped(grouping)
            assert source is not None
            network = assemble(source, self._laid_out(grouping))
            return balanced(network, self.gradient).normalised()

        return self._once(("network", grouping), find)

    def spare_memory(self, grouping: Grouping) -> float:
        """The bytes that the tensors and their regions leave for a kernel."""
        layers = self.network(grouping).layers
        return self._spare(grouping, sum(len(t.data) for t in layers))

    def _spare(self, grouping: Grouping, entries: int = 0) -> float:
        legs = self.layout(grouping).scopes, self.source.indices.legs
        held = _BYTES_A_LEG * sum(len(x.data) for x in legs) + 16 * entries
        return max(self.max_memory - held, self.max_memory / 10)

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

    def tree(self, limit: float) -> JunctionTree | None:
        """A junction tree within `limit` operations; a chain's is one cell."""

        def find() -> JunctionTree | None:
            scopes, sizes, _ = window_scopes(self.source, range(1))
            sites = self.source.arrays and self._grouped(Grouping.SITES)
            groups = [self.source, sites]
            orders = [
                np.argsort(np.argsort(factor, kind="stable"))
                for factor in (g.factor[: len(scopes)] for g in groups if g)
                if not self.source.dim and factor.max() + 1 < len(scopes)
            ]
            entries = room(self.source, self.max_memory)
            return junction_tree(
                scopes, sizes, orders, limit, entries, self.seconds / 10
            )

        return self._planned(("tree", limit), find)

    def cliques(self, tree: JunctionTree) -> Cliques:
        def find() -> Cliques:
            layout = lay_out(self.source.apart())[0]
            labels = window_scopes(self.source, range(1))[2]
            step, index = np.divmod(labels, max(len(layout.names), 1))
            step += layout.index_step[index] - self.source.indices.step[index]
            codes = layout.index_variable[index] + layout.count * step
            return Cliques(tree, layout, codes)

        return self._once(("cliques", tree), find)

    def rough_cost(self) -> tuple[float, float]:
        """The operations and the largest array of a plain exact sweep."""
        return sweep_cost(*window_scopes(self.source, range(1))[:2])

    def bethe(self, grouping: Grouping) -> Hierarchy:
        return self._once(
            ("bethe", grouping), lambda: bethe_hierarchy(self.layout(grouping))
        )

    def named(self, grouping: Grouping, regions: Any) -> Hierarchy:
        """The hierarchy of the regions that the user named."""

        def find() -> Hierarchy:
            if isinstance(regions, str) and regions == "bp":
                return self.bethe(grouping)
            layout = self.layout(grouping)
            return named_hierarchy(layout, regions, self.max_memory)

        if isinstance(regions, str):
            return self._planned(("named", grouping, regions), find)
        # kept with its hierarchy, so that no other object can take its id
        key = "named", grouping, id(regions)
        return self._once(key, lambda: (find(), regions))[0]

    def automatic(
        self, grouping: Grouping, nonnegative: bool, rank: int
    ) -> tuple[str, Hierarchy]:
        """The best regions, or with a higher `rank` the next best."""

        def find() -> tuple[str, Hierarchy]:
            layout = self.layout(grouping)
            found = automatic_regions(
                layout, nonnegative, self._spare(grouping)
            )
            larger = next(islice(found, rank, None), None)
            return larger or ("bp", self.bethe(grouping))

        return self._planned(("automatic", grouping, nonnegative, rank), find)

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

    def _spins(self) -> Network | None:
        def find() -> Network | None:
            spins = on_spins(self.source, self.layout(Grouping.TENSORS))
            return spins and balanced(spins).normalised()

        return self._once("spins", find)
