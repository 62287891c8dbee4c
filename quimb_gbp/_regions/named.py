"""Turn the regions that the user names into a region graph."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from .._base.budget import Budget
from .._base.ragged import Ints, Ragged
from .._network.layout import Layout
from .builders import NAMED, Builder
from .graph import Regions, bethe_regions, kikuchi_regions


def named_regions(layout: Layout, regions: Any, budget: Budget) -> Regions:
    """The region graph of a preset, a builder, a list or another graph."""
    if isinstance(regions, Regions):
        return _refit(regions, layout, budget)
    if isinstance(regions, str):
        regions = NAMED[regions]
    if isinstance(regions, Builder):
        parents = regions._build(layout, budget)
    else:
        parents = Ragged.from_rows(_listed(layout, row) for row in regions)
    return kikuchi_regions(layout, parents, budget)


def _listed(layout: Layout, region: list[Any]) -> list[int]:
    """The variable codes of a region given by indices, tags or tids."""
    codes: list[int] = []
    for label in region:
        cell, name = layout.split(label)
        if isinstance(name, str) and name in layout.index_number:
            code = layout.index_code(layout.index_number[name], cell)
            codes += [] if code is None else [code]
            continue
        if not (tensors := layout.tensors_named(name)):
            raise ValueError(
                f"{name!r} in regions is no index, tag or tid of the network."
            )
        for factor in layout.tensor_factor[tensors]:
            codes += (layout.scopes[factor] + layout.count * cell).tolist()
    return codes


def _refit(region_graph: Regions, layout: Layout, budget: Budget) -> Regions:
    """The same regions on another network, by name or else by position."""
    old = region_graph.layout
    renamed = set(old.names) != set(layout.names)
    reordered = not renamed and old.names != layout.names
    if not reordered and old.matches(layout):
        return replace(region_graph, layout=layout)
    if renamed or old.dim != layout.dim:
        raise ValueError(
            "This RegionGraph was built for a network of another shape. Build "
            "one for this network, with RegionGraph(tn, regions)."
        )
    if region_graph.bethe:
        return bethe_regions(layout)
    rows = []
    for row in region_graph.parents.rows():
        labels = (layout.split(k) for code in row for k in old.labels(code))
        codes = (
            layout.index_code(layout.index_number[name], cell)
            for cell, name in labels
        )
        rows.append([code for code in codes if code is not None])
    return kikuchi_regions(layout, Ragged.from_rows(rows), budget)


def listed_factors(
    layout: Layout, rows: list[list[Any]], site_tags: dict[Any, str]
) -> Ragged:
    """The factor codes of clusters that are given by sites, tags or tids."""

    def codes(label: Any) -> Ints:
        cell, name = layout.split(label)
        tag = site_tags.get(name, name) if isinstance(name, Hashable) else name
        if not (tensors := layout.tensors_named(tag)):
            raise ValueError(
                f"{name!r} in gloops is no site, tag or tid of the network."
            )
        return layout.tensor_factor[tensors] + len(layout.scopes) * cell

    clusters = ([code for k in row for code in codes(k)] for row in rows)
    return Ragged.from_rows(clusters).as_sets()
