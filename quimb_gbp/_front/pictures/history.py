"""The steps of an estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._estimate.ladder import Rung
from .style import COLOURS, MARKERS, log_seconds, one_panel


def plot_history(
    history: Sequence[Rung], value: float, error: float, title: str, ax: Any
) -> tuple[Any, Any]:
    fig, ax = one_panel(ax)
    ladders: dict[str, list[Rung]] = {}
    for rung in history:
        ladders.setdefault(rung.ladder or rung.method, []).append(rung)
    for k, (name, steps) in enumerate(ladders.items()):
        seconds = np.array([max(step.seconds, 1e-3) for step in steps])
        gaps = np.array([step.value - value for step in steps])
        bars = np.array([step.error for step in steps])
        style = {
            "color": COLOURS[k % len(COLOURS)],
            "marker": MARKERS[k % len(MARKERS)],
        }
        sure = np.isfinite(bars)
        ax.plot(seconds, gaps, lw=0.7, mfc="none", label=name, **style)
        ax.errorbar(
            seconds[sure], gaps[sure], bars[sure], ls="", capsize=2, **style
        )
    known = 0 < error < math.inf
    if known:
        ax.axhspan(-error, error, color="0.85", zorder=0)
    log_seconds(ax)
    ax.set_yscale(
        "symlog",
        linthresh=10.0 ** math.ceil(math.log10(error)) if known else 1e-3,
    )
    ax.set(
        xlabel="seconds (hollow marks have no error bar)",
        ylabel="value - final value",
    )
    ax.set_title(title, parse_math=False, size="medium")
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return fig, ax
