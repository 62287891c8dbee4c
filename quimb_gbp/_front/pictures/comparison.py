"""Error against time, with one curve for each method."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from .style import COLOURS, MARKERS, figure, label_points

# Smaller errors are drawn at this height.
_FLOOR = 1e-10


def plot_comparison(
    rows: Sequence[Any], reference: str, bar: float, ax: Any
) -> tuple[Any, Any]:
    fig, ax = figure(figsize=(7.6, 4.4)) if ax is None else (ax.figure, ax)
    drawn = [row for row in rows if math.isfinite(row.error)]
    curves = dict.fromkeys(row.curve for row in drawn)
    for k, name in enumerate(curves):
        own = [row for row in drawn if row.curve == name]
        colour, marker = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]
        ax.plot([], [], marker, color=colour, label=name)
        points = sorted(map(_point, own))
        ax.plot(*zip(*points), color=colour, lw=0.6, alpha=0.5)
        for row in own:
            fill = colour if row.converged else "none"
            ax.plot(*_point(row), marker, color=colour, mfc=fill, ms=6)
    if not all(row.converged for row in drawn):
        ax.plot([], [], "o", color="0.4", mfc="none", label="not converged")
    ax.set(xscale="log", yscale="log", xlabel="seconds")
    ax.set_ylabel("error in ln Z")
    ax.margins(0.12)
    if drawn and 0 < bar < math.inf:
        low, high = ax.get_ylim()
        low = min(low, bar / 3)
        ax.axhspan(low, bar, color="0.9", zorder=0, label="reference's bar")
        ax.set_ylim(low, max(high, 3 * bar))
    title = textwrap.fill(f"Against {reference}", 64)
    ax.set_title(title, parse_math=False, size="medium")
    ax.grid(alpha=0.25)
    if drawn:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    label_points(ax, [(_point(row), row.setting) for row in drawn])
    return fig, ax


def _point(row: Any) -> tuple[float, float]:
    return row.seconds, max(row.error, _FLOOR)
