"""The public view of a hierarchy of regions."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from .._network import Layout, read_layout
from .._ragged import Ragged
from .._regions import Hierarchy, bethe_hierarchy, choose_hierarchy
from .._regions.hierarchy import kikuchi_hierarchy
from .._solver import DEFAULT_MAX_MEMORY
from .pictures.regions import draw_regions

Region = frozenset[Any]

#: The prefix of presets that are applied to a network's site variables.
SITES = "sites:"


class RegionGraph:
    """Parent regions, their intersections and their counting numbers.

    It is built from the shape of a network and holds no arrays, so it can be
    passed as ``regions`` for every network of that shape.

    Parameters
    ----------
    tn : TensorNetwork or UnitCell
        A closed network, or a ket, whose norm the regions are then for.
    regions : str, list or builder, optional
        As in `contract_gbp`. Here ``"auto"`` cannot see the arrays: it takes
        a flat network to be non-negative, and looks for no site variables.
    output_inds : sequence of str, optional
        The physical indices of a ket. With ``()``, open indices are summed.
    max_memory : float, optional
        The limit on planning, in bytes.

    Attributes
    ----------
    name : str
        The preset or builder that gave the regions.
    """

    def __init__(
        self,
        tn: Any,
        regions: Any = "auto",
        *,
        output_inds: Iterable[Hashable] | None = None,
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        if isinstance(regions, str) and regions.startswith(SITES):
            raise ValueError(
                f"Finding the sites for {regions!r} needs the arrays. Use "
                "GBP(tn, regions).region_graph."
            )
        layout = read_layout(tn, output_inds)
        self._plan(layout, regions, not layout.layered, max_memory)

    @classmethod
    def _of(
        cls, layout: Layout, regions: Any, nonnegative: bool, max_memory: float
    ) -> RegionGraph:
        graph = cls.__new__(cls)
        graph._plan(layout, regions, nonnegative, max_memory)
        return graph

    def _plan(
        self,
        layout: Layout,
        regions: Any,
        nonnegative: bool,
        max_memory: float,
    ) -> None:
        self.name: str
        self._hierarchy: Hierarchy
        if isinstance(regions, RegionGraph):
            self.name = regions.name
            self._hierarchy = _refit(regions._hierarchy, layout, max_memory)
        else:
            self.name, self._hierarchy = choose_hierarchy(
                layout, regions, nonnegative, max_memory
            )

    def __repr__(self) -> str:
        h = self._hierarchy
        return (
            f"RegionGraph({self.name!r}, parents={len(h.parents)}, "
            f"children={len(h.children)}, cost={self.cost:.3g})"
        )

    @cached_property
    def parents(self) -> tuple[Region, ...]:
        """The largest regions, each a frozenset of index names.

        On a unit cell each member is ``(offset, name)``, and one region
        stands for all its translates.
        """
        return self._named(self._hierarchy.parents)

    @cached_property
    def children(self) -> tuple[Region, ...]:
        """All intersections of parents, in the same form."""
        return self._named(self._hierarchy.children)

    @cached_property
    def counting_numbers(self) -> dict[Region, int]:
        """The counting number of every parent and child."""
        counts = [1] * len(self.parents) + self._hierarchy.counts.tolist()
        found: dict[Region, int] = {}
        # in plain BP, several regions can have the same indices
        for region, count in zip(self.parents + self.children, counts):
            found[region] = found.get(region, 0) + count
        return found

    @property
    def cost(self) -> float:
        """The number of configurations of all parents together.

        This bounds the work of a sweep. Zeros and contraction order often
        make it far smaller.
        """
        h = self._hierarchy
        return float(h.layout.entries(h.parents).sum())

    def draw(self) -> tuple[Any, Any]:
        """Draw the parents over the network, and the hierarchy beside it.

        Returns
        -------
        (Figure, array of two Axes)
        """
        return draw_regions(self._hierarchy, self.name)

    def _named(self, regions: Ragged) -> tuple[Region, ...]:
        layout = self._hierarchy.layout
        return tuple(
            frozenset(name for code in row for name in layout.labels(code))
            for row in regions.rows()
        )


def _refit(
    hierarchy: Hierarchy, layout: Layout, max_memory: float
) -> Hierarchy:
    """The same regions on another network, by name or else by position."""
    old = hierarchy.layout
    same_names = old.names == layout.names or set(old.names) != set(
        layout.names
    )
    if same_names and old.matches(layout):
        return replace(hierarchy, layout=layout)
    if set(old.names) != set(layout.names) or old.dim != layout.dim:
        raise ValueError(
            "This RegionGraph was built for a network of another shape. Build "
            "one for this network, with RegionGraph(tn, regions)."
        )
    if hierarchy.bethe:
        return bethe_hierarchy(layout)
    rows = []
    for row in hierarchy.parents.rows():
        labels = (layout.split(k) for code in row for k in old.labels(code))
        codes = (
            layout.index_code(layout.index_number[name], step)
            for step, name in labels
        )
        rows.append([code for code in codes if code is not None])
    return kikuchi_hierarchy(layout, Ragged.from_rows(rows), max_memory)
