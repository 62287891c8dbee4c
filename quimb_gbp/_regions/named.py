"""Turn the regions that the user names into a hierarchy."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from .._base.budget import Budget
from .._base.ragged import Ragged
from .._network.layout import Layout
from .builders import NAMED, Builder
from .graph import Regions, bethe_regions, kikuchi_regions


def named_regions(layout: Layout, regions: Any, budget: Budget) -> Regions:
    """The region graph of a preset, a builder, a list or another hierarchy."""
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
    codes: list[int] = []
    for label in region:
        step, name = layout.split(label)
        if isinstance(name, str) and name in layout.index_number:
            code = layout.index_code(layout.index_number[name], step)
            codes += [] if code is None else [code]
            continue
        if not (tensors := layout.tensors_named(name)):
            raise ValueError(
                f"{name!r} in regions is no index, tag or tid of the network."
            )
        for factor in layout.tensor_factor[tensors]:
            codes += (layout.scopes[factor] + layout.count * step).tolist()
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
            layout.index_code(layout.index_number[name], step)
            for step, name in labels
        )
        rows.append([code for code in codes if code is not None])
    return kikuchi_regions(layout, Ragged.from_rows(rows), budget)


def listed_factors(
    layout: Layout, rows: list[list[Any]], site_tags: dict[Any, str]
) -> Ragged:
    """The factor codes of clusters that are given by sites, tags or tids."""

    def codes(label: Any) -> list[int]:
        step, name = layout.split(label)
        known = isinstance(name, Hashable) and name in site_tags
        if not (
            found := layout.tensors_named(site_tags[name] if known else name)
        ):
            raise ValueError(
                f"{name!r} in gloops is no site, tag or tid of the network."
            )
        return (
            layout.tensor_factor[found] + len(layout.scopes) * step
        ).tolist()

    found = ([code for label in row for code in codes(label)] for row in rows)
    return Ragged.from_rows(found).as_sets()
