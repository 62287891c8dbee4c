"""The regions over the network, and the region graph beside them."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np

from ..._base.ragged import Floats, Ints, Ragged, classify, scramble
from ..._regions.graph import Regions
from ..._regions.sets import contained
from .positions import Positions, find_positions, flatten
from .style import colour, figure

# Of a larger network, only this many factors around the middle are drawn.
_MOST_FACTORS = 150
# A level of the region graph shows at most this many kinds of region.
_MOST_KINDS = 4


def draw_regions(graph: Regions, name: str) -> tuple[Any, Any]:
    fig, axes = figure(2, figsize=(10, 4.8), width_ratios=(1, 1))
    parents, holder = graph.parents, graph.parent_factors.outer
    factors = np.bincount(holder, minlength=len(parents))
    # parents are of one kind if they have as many variables and factors
    kind = classify(scramble(parents.lengths, factors))[1]
    # the most common kinds get the first colours
    kind = np.argsort(np.argsort(-np.bincount(kind), kind="stable"))[kind]
    part = _draw_network(axes[0], graph, kind)
    axes[0].set_title(f"Parent regions: {name}{part}", parse_math=False)
    _draw_levels(axes[1], graph, kind)
    axes[1].set_title("Hierarchy, with counting numbers c")
    for ax in axes:
        ax.set_axis_off()
    return fig, axes


def _draw_network(ax: Any, graph: Regions, kind: Ints) -> str:
    """Draw tensors, bonds and parents. Returns the end of the title."""
    from matplotlib.collections import LineCollection

    layout, where = graph.layout, find_positions(graph.layout)
    shown, regions, part = _part_to_show(graph, where)
    legs, hyper = [], []
    for factor, cell in shown:
        point = where.node(factor, cell)
        for code in layout.scopes[factor] + layout.count * cell:
            ends = np.array([point, where.variable(code, point)])
            legs.append(flatten(ends))
            if layout.degrees[code % layout.count] > 2:
                hyper.append(legs[-1][1])
    unit = float(np.median([np.linalg.norm(b - a) for a, b in legs])) or 1.0
    outlines = [
        (_outline(where, graph.parents[a], 0.16 * unit), kind[a])
        for a in regions
    ]
    _fill(ax, outlines, np.mean(legs, axis=(0, 1)))
    ax.add_collection(LineCollection(legs, colors="0.25", lw=0.9, zorder=3))
    dots = flatten(np.array([where.node(*place) for place in shown]))
    size = float(np.clip(900 / len(shown), 6, 36))
    ax.scatter(*dots.T, s=size, color="black", zorder=4, label="tensor")
    if hyper:
        ax.scatter(
            *np.transpose(hyper), s=size, color="white", edgecolor="black",
            zorder=4, label="hyper-index",
        )  # fmt: skip
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False
    )
    ax.set_aspect("equal")
    return part


def _part_to_show(
    graph: Regions, where: Positions
) -> tuple[list[tuple[int, int]], Ints, str]:
    """Factors with their cells, the regions on them, and a caption's end."""
    layout, parents = graph.layout, graph.parents
    scopes = layout.scopes
    if layout.dim:
        ends = {
            (f, (code - leg) // layout.count)
            for code in parents.data.tolist()
            for f, leg in zip(scopes.owner.tolist(), scopes.data.tolist())
            if (code - leg) % layout.count == 0
        }
        return sorted(ends), np.arange(len(parents)), " (one of each)"
    points = where.points[: len(scopes)]
    distance = abs(points - np.median(points, axis=0)).max(axis=1)
    near = np.flatnonzero(distance <= np.sort(distance)[:_MOST_FACTORS][-1])
    patch = Ragged.from_rows([np.unique(scopes.take(near).data)])
    regions = contained(patch, parents, layout.count).inner
    part = " (middle part)" if len(near) < len(scopes) else ""
    return [(f, 0) for f in near.tolist()], regions, part


def _fill(ax: Any, outlines: list[tuple[Floats, int]], middle: Floats) -> None:
    """Overlapping regions blur, so the most central of a kind stands out."""
    outlines.sort(key=lambda pair: abs(pair[0].mean(axis=0) - middle).sum())
    seen = set()
    for points, kind in outlines:
        alpha, lw, zorder = ("14", 0.5, 1) if kind in seen else ("70", 2.0, 2)
        seen.add(kind)
        edge = colour(kind)
        ax.fill(*points.T, fc=edge + alpha, ec=edge, lw=lw, zorder=zorder)


def _outline(where: Positions, codes: Ints, margin: float) -> Floats:
    """A rounded outline through the points of a region's variables."""
    first = where.variable(codes[0])
    points = np.array([where.variable(code, first) for code in codes])
    points = np.array([where.variable(c, points.mean(axis=0)) for c in codes])
    period = np.where(where.period, where.period, 1)
    points -= (points.mean(axis=0) + 0.25) // period * where.period
    points = flatten(points)
    points = points + 0.12 * (points.mean(axis=0) - points)
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    return points[(normals @ points.T).argmax(axis=1)] + margin * normals


def _draw_levels(ax: Any, graph: Regions, parent_kind: Ints) -> None:
    """One box for each kind of region, joined to the kinds that hold it."""
    above = np.bincount(graph.within.inner, minlength=len(graph.children))
    depth = np.ones(len(graph.children), dtype=np.int64)
    for _ in range(graph.children.lengths.max(initial=0)):
        np.maximum.at(depth, graph.nested.inner, depth[graph.nested.outer] + 1)
    keys = scramble(graph.children.lengths, graph.counts, above, depth)
    child_kind = classify(keys)[1] + parent_kind.max() + 1
    kind = np.concatenate([parent_kind, child_kind])
    first, number = np.unique(kind, return_index=True, return_counts=True)[1:]
    level = np.concatenate([np.zeros_like(parent_kind), depth])[first]
    size = np.concatenate([graph.parents.lengths, graph.children.lengths])[
        first
    ]
    count = np.concatenate([np.ones_like(parent_kind), graph.counts])[first]

    spot = {}
    for row in range(level.max() + 1):
        kinds = np.flatnonzero(level == row)
        kinds = kinds[np.argsort(-number[kinds], kind="stable")]
        drawn, hidden = kinds[:_MOST_KINDS], len(kinds[_MOST_KINDS:])
        for i, k in enumerate(drawn.tolist()):
            spot[k] = (i + 0.5) / len(drawn), -row
        if hidden:
            ax.text(1, -row, f"+{hidden}\nkinds", va="center", size="small")
    links = nx.DiGraph()
    for outer, inner in (
        (parent_kind[graph.within.outer], child_kind[graph.within.inner]),
        (child_kind[graph.nested.outer], child_kind[graph.nested.inner]),
    ):
        pairs = np.unique(np.column_stack([outer, inner]), axis=0).tolist()
        links.add_edges_from(p for p in pairs if p[0] in spot and p[1] in spot)
    for a, b in nx.transitive_reduction(links).edges:
        ax.plot(*np.transpose([spot[a], spot[b]]), color="0.6", lw=0.9)
    for k, (x, y) in spot.items():
        indices = f"{size[k]} ind{'ex' if size[k] == 1 else 'ices'}"
        separator = "\n" if level.max() < 5 else ", "
        edge = colour(k) if level[k] == 0 else "0.3"
        ax.text(
            x, y, f"{number[k]} × {indices}{separator}c = {count[k]}",
            ha="center", va="center", size=9 if level.max() < 5 else 7,
            bbox={"boxstyle": "round", "fc": "white", "ec": edge, "lw": 1.8},
        )  # fmt: skip
    ax.set(xlim=(0, 1.08), ylim=(-level.max() - 0.5, 0.5))
