"""The public view of a region graph."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

from .._auto.cache import NetworkCache
from .._auto.policy import listed, planned
from .._auto.run import Run
from .._auto.settings import Request
from .._base.budget import DEFAULT_MAX_MEMORY, Budget
from .._base.ragged import Ragged
from .._messages.attempt import Grouping
from .._network.read import read_shape
from .._regions.graph import Regions
from .pictures.regions import draw_regions

Region = frozenset[Any]


class RegionGraph:
    """Parent regions, their intersections and their counting numbers.

    It is built from the shape of a network and holds no arrays, so it can be
    passed as ``regions`` for every network of that shape.

    Parameters
    ----------
    tn : TensorNetwork or UnitCell
        A closed network, or a ket, whose norm the regions are then for.
    regions : str, list or builder, optional
        As in `contract_gbp`. Here ``"auto"`` gives the regions that would
        approximate the network. It cannot see the arrays: it takes a flat
        network to be non-negative, and looks for no sites.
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
        request = as_request(regions)
        if set(request.groupings) - {Grouping.TENSORS}:
            raise ValueError(
                f"Finding the sites for {request.name!r} needs the arrays. "
                "Use GBP(tn, regions).region_graph."
            )
        cache = NetworkCache(read_shape(tn, output_inds), Budget(max_memory))
        self.name, self._regions = planned(cache, request)
        self._grouping = Grouping.TENSORS

    @classmethod
    def _of(cls, run: Run) -> RegionGraph:
        """The regions of a run."""
        run = run.with_regions()
        graph, attempt = cls.__new__(cls), run.attempt
        graph.name, graph._grouping = attempt.name, attempt.grouping
        graph._regions = run.regions()
        return graph

    @property
    def _graph(self) -> Regions:
        return listed(self._regions)

    def __repr__(self) -> str:
        return (
            f"RegionGraph({self.name!r}, parents={len(self._graph.parents)}, "
            f"children={len(self._graph.children)}, cost={self.cost:.3g})"
        )

    @cached_property
    def parents(self) -> tuple[Region, ...]:
        """The largest regions, each a frozenset of index names.

        On a unit cell each member is ``(offset, name)``, and one region
        stands for all its translates.
        """
        return self._named(self._graph.parents)

    @cached_property
    def children(self) -> tuple[Region, ...]:
        """All intersections of parents, in the same form."""
        return self._named(self._graph.children)

    @cached_property
    def counting_numbers(self) -> dict[Region, int]:
        """The counting number of every parent and child."""
        counts = [1] * len(self.parents) + self._graph.counts.tolist()
        totals: dict[Region, int] = {}
        # in plain BP, several regions can have the same indices
        for region, count in zip(self.parents + self.children, counts):
            totals[region] = totals.get(region, 0) + count
        return totals

    @property
    def cost(self) -> float:
        """The number of configurations of all parents together.

        This bounds the work of a sweep. Zeros and contraction order often
        make it far smaller.
        """
        return float(self._graph.layout.entries(self._graph.parents).sum())

    def draw(self) -> tuple[Any, Any]:
        """Draw the parents over the network, and the region graph beside it.

        Returns
        -------
        (Figure, array of two Axes)
        """
        return draw_regions(self._graph, self.name)

    def _named(self, regions: Ragged) -> tuple[Region, ...]:
        layout = self._graph.layout
        return tuple(
            frozenset(name for code in row for name in layout.labels(code))
            for row in regions.rows()
        )


def as_request(regions: Any) -> Request:
    """What the user's ``regions`` ask for."""
    if not isinstance(regions, RegionGraph):
        return Request.of(regions)
    return Request.again(regions._regions, regions.name, regions._grouping)
