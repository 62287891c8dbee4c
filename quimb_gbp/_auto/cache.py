"""Facts about a network, each found when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import wraps
from itertools import islice
from typing import Any, TypeVar, cast

import numpy as np

from .._base.budget import Budget, bytes_for
from .._base.ragged import Floats
from .._contract.search import Goal, find_tree, remembered_tree, sweep_cost
from .._contract.tree import Tree
from .._environments.exact.chain import stretch_scopes
from .._environments.planar.corners import Corners
from .._environments.planar.fermions import FermionicLattice
from .._environments.planar.lattice import Lattice
from .._environments.planar.starts import starts
from .._messages.attempt import Cells, Grouping, Outcome
from .._messages.gauge import identity_gauge
from .._messages.overlaps import States
from .._network.balance import balanced
from .._network.cp import cp_decomposed
from .._network.grouping import by_site
from .._network.layout import Layout
from .._network.network import Network, Recipe
from .._network.reduce import assemble, lay_out
from .._network.sectors import count_sectors
from .._network.source import Source
from .._network.tiling import Tiling
from .._regions.cliques import Cliques
from .._regions.graph import Regions, bethe_regions
from .._regions.grid import Grid
from .._regions.named import named_regions
from .._regions.placement import find_grid
from .._regions.plane import shells
from . import constants as c
from .regions import automatic_regions

NO_SIGNS = (
    "These regions multiply messages entry by entry, which loses fermionic "
    "signs. Use regions='auto', 'exact', 'planar', or 'bp' with gloops."
)

Method = TypeVar("Method", bound=Callable[..., Any])


def _cached(method: Method) -> Method:
    """Keep the results on the instance, to be pickled and freed with it."""

    @wraps(method)
    def cached(self: NetworkCache, *arguments: Hashable) -> Any:
        if (key := (method.__name__, *arguments)) not in self._known:
            self._known[key] = method(self, *arguments)
        return self._known[key]

    return cast(Method, cached)


@dataclass(frozen=True, eq=False)
class NetworkCache:
    """What the policy may ask. No answer takes a sweep."""

    source: Source
    budget: Budget
    #: whether a gradient will be asked for
    gradient: bool = False
    is_supercell: bool = False
    _known: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @property
    def room(self) -> float:
        """How many of the network's entries fit in the memory."""
        arrays = self.source.arrays
        return self.budget.entries(arrays[0] if arrays else np.zeros(0))

    def offers(self, grouping: Grouping) -> bool:
        """Whether the tensors can be grouped in this way."""
        if grouping is Grouping.CP:
            return (
                not (self.gradient or self.source.modes)
                and self._cp() is not None
            )
        return self._grouped(grouping) is not None

    def layout(self, grouping: Grouping) -> Layout:
        if grouping is Grouping.CP:
            return self.network(grouping).layout
        return self._laid_out(grouping)[0]

    @_cached
    def network(self, grouping: Grouping) -> Network:
        """The factors, normalised."""
        if grouping is Grouping.CP:
            return cast(Network, self._cp())
        source = cast(Source, self._grouped(grouping))
        network = assemble(source, self._laid_out(grouping))
        return balanced(network, self.gradient).normalised()

    def spare(self, grouping: Grouping) -> Budget:
        """What the tensors and their regions leave for a kernel."""
        layers = self.network(grouping).layers
        return self._spare(grouping, sum(len(t.data) for t in layers))

    def _spare(self, grouping: Grouping, entries: int = 0) -> Budget:
        legs = self.layout(grouping).scopes, self.source.indices.legs
        held = bytes_for(entries)
        held += c.BYTES_A_LEG * sum(len(x.data) for x in legs)
        return self.budget.less(min(held, c.MOST_HELD * self.budget.memory))

    def layer_entries(self, grouping: Grouping) -> Floats:
        """The entries of the larger layer of each factor."""
        layout, recipe = self._laid_out(grouping)
        scopes, inner = layout.scopes, recipe.inner
        bits = np.log2(layout.axes)[scopes.data % layout.count]
        bonds = np.max([scopes.reduce(np.add, b) for b in bits.T], axis=0)
        bonds += inner.reduce(np.add, np.log2(layout.index_size[inner.data]))
        return 2.0 ** bonds.clip(max=200)

    @_cached
    def joins_to_nonnegative(self, grouping: Grouping) -> bool:
        """Whether kets and bras, once joined, have no negative entry."""
        joined = identity_gauge(self.network(grouping)).apply()
        return joined.normalised().nonnegative

    @_cached
    def sectors(self, grouping: Grouping) -> int:
        """How many networks this one is the sum of."""
        return count_sectors(self.network(grouping))

    @_cached
    def tree(self, limit: float) -> Tree | None:
        """A junction tree within `limit` operations; a chain's is one cell."""
        scopes, sizes, _ = stretch_scopes(self.source, 1)
        sites = self.source.arrays and self._grouped(Grouping.SITES)
        factors = [g.factor[: len(scopes)] for g in (self.source, sites) if g]
        # sweeps that take the tensors of a factor one after another
        orders = [
            np.argsort(np.argsort(factor, kind="stable"))
            for factor in factors
            if not self.source.dim and factor.max() + 1 < len(scopes)
        ]
        goal = Goal(1, limit, self.room, c.SEARCH_SHARE * self.budget.seconds)
        if not self.gradient:
            return find_tree(scopes, sizes, goal, positions=orders)
        # the steps of an optimisation share their search
        rows = tuple(tuple(row.tolist()) for row in scopes.rows())
        fronts = tuple(tuple(order.tolist()) for order in orders)
        return remembered_tree(rows, (*sizes.tolist(),), goal, (), fronts)

    @_cached
    def cliques(self, tree: Tree) -> Cliques:
        """The regions of a junction tree."""
        layout = lay_out(self.source.apart())[0]
        labels = stretch_scopes(self.source, 1)[2]
        cell, index = np.divmod(labels, max(len(layout.names), 1))
        cell += layout.index_cell[index] - self.source.indices.cell[index]
        codes = layout.index_variable[index] + layout.count * cell
        return Cliques(tree, layout, codes)

    def rough_cost(self) -> tuple[float, float]:
        """The operations and the largest array of a plain exact sweep."""
        return sweep_cost(*stretch_scopes(self.source, 1)[:2])

    @_cached
    def bethe(self, grouping: Grouping) -> Regions:
        return bethe_regions(self.layout(grouping))

    def named(self, grouping: Grouping, regions: Any) -> Regions:
        """The region graph of the regions that the user named."""
        key = grouping, regions if isinstance(regions, str) else id(regions)
        if key == (grouping, "bp"):
            return self.bethe(grouping)
        if key not in self._known:
            graph = named_regions(self.layout(grouping), regions, self.budget)
            if self.source.modes and not graph.bethe:
                raise TypeError(NO_SIGNS)
            # `regions` is kept, so that no other object can take its id
            self._known[key] = graph, regions
        return self._known[key][0]

    @_cached
    def automatic(
        self, grouping: Grouping, nonnegative: bool, rank: int
    ) -> tuple[str, Regions]:
        """The best regions, or with a higher `rank` the next best."""
        layout, budget = self.layout(grouping), self._spare(grouping)
        ranked = automatic_regions(layout, nonnegative, budget)
        larger = not self.source.modes and next(
            islice(ranked, rank, None), None
        )
        return larger or ("bp", self.bethe(grouping))

    @_cached
    def grid(self, grouping: Grouping, any_graph: bool) -> Grid | None:
        """The factors on a square grid, or else the tensors. See `find_grid`.

        Without site tags, grouping can bend a regular lattice at its rim.
        """
        if any_graph:
            regular = self.grid(grouping, False)
            return regular or find_grid(self.layout(grouping), True, 0)
        layout = self.layout(grouping)
        large = len(layout.scopes) > c.SAMPLED_FROM
        grid = find_grid(layout, False, c.FEWEST_FACES if large else 0)
        if grid or grouping is Grouping.TENSORS:
            return grid
        return self.grid(Grouping.TENSORS, False)

    @_cached
    def lattice(self, grid: Grid) -> Lattice:
        """The sites of a grid."""
        grouping = Grouping.TENSORS
        if grid.layout is not self.layout(grouping):
            grouping = Grouping.SITES
        self.source.require_finite()
        kind = FermionicLattice if self.source.modes else Lattice
        return kind(cast(Source, self._grouped(grouping)), grid)

    @_cached
    def corner_starts(self, grid: Grid, seed: int | None) -> list[Corners]:
        """Where the corners of a periodic grid may start."""
        return starts(self.lattice(grid), seed)

    def can_grow(self, grouping: Grouping) -> bool:
        """Whether there is room to search for phases."""
        layout, layers = self.layout(grouping), self.network(grouping).layers
        vectors = len(layout.scopes.data) * layout.axes.max()
        return c.GROWING_COPIES * (len(layers[0].data) + vectors) < self.room

    def can_tile(self, cells: Cells) -> bool:
        copies = math.prod(cells.shape)
        entries = copies * self.layer_entries(cells.grouping).sum()
        room = min(c.TILED_ENTRIES, self.room / c.GROWING_COPIES)
        return copies <= c.MOST_COPIES and entries <= room

    @_cached
    def tiling(self, cells: Cells) -> Tiling:
        return Tiling(cast(Source, self._grouped(cells.grouping)), cells.shape)

    @_cached
    def tiled(self, cells: Cells) -> NetworkCache:
        """The cache of a supercell, whose factors are grouped already."""
        return NetworkCache(
            self.tiling(cells).source, self.budget, self.gradient, True
        )

    @_cached
    def states(self, grouping: Grouping) -> States:
        return States(self.layout(grouping))

    @_cached
    def overlaps(self, a: Outcome, b: Outcome) -> np.ndarray:
        """Those of two states of plain BP, on each shared variable."""
        assert a.messages is not None and b.messages is not None
        states = self.states(a.attempt.grouping)
        return states.overlaps(a.messages.values, b.messages.values)

    def distance(self, a: Outcome, b: Outcome) -> float:
        """Minus the logarithm of all their overlaps."""
        return float(abs(np.log(abs(self.overlaps(a, b)).clip(1e-300))).sum())

    @_cached
    def walls(self, grouping: Grouping, phases: tuple[Outcome, ...]) -> float:
        """About the weight of the states with one wall between two phases."""
        states, total = self.states(grouping), 0.0
        cuts = shells(states.layout)[states.shared]
        for other in phases[1:]:
            overlaps = abs(self.overlaps(phases[0], other)).clip(1e-300, 1)
            differs = overlaps < 1 - c.SAME_STATE
            weights = np.exp(
                np.bincount(cuts, c.WALL_POWER * np.log(overlaps))
            )
            inside = np.cumsum(np.bincount(cuts, differs)) / max(
                differs.sum(), 1
            )
            total += weights[abs(inside - 0.5) < 0.5 - c.WALL_SIDE].sum()
        return float(total)

    @_cached
    def _grouped(self, grouping: Grouping) -> Source | None:
        if grouping is Grouping.TENSORS:
            return self.source
        return by_site(self.source, truncate=not self.gradient)

    @_cached
    def _laid_out(self, grouping: Grouping) -> tuple[Layout, Recipe]:
        return lay_out(cast(Source, self._grouped(grouping)))

    @_cached
    def _cp(self) -> Network | None:
        spins = cp_decomposed(self.source, self.layout(Grouping.TENSORS))
        return spins and balanced(spins).normalised()
