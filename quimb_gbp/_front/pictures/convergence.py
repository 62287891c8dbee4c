"""The residual of each sweep."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._auto.run import Record
from .style import COLOURS, one_panel


def plot_convergence(
    history: list[Record], title: str, ax: Any
) -> tuple[Any, Any]:
    fig, ax = one_panel(ax)
    steps, start = [step for step in history if step.residuals], 1
    total = sum(len(step.residuals) for step in steps)
    several = len({step.attempt.name for step in steps}) > 1
    for i, (attempt, _, residuals) in enumerate(steps):
        ax.plot(
            start + np.arange(len(residuals)),
            np.clip(residuals, 1e-17, None),
            color=COLOURS[i % len(COLOURS)],
            marker="." if total < 60 else None,
            label=f"{attempt.name}: " * several + attempt.description,
        )
        start += len(residuals)
    ax.set(
        yscale="log", xlabel="sweep", ylabel="largest disagreement of beliefs"
    )
    ax.set_title(title, parse_math=False)
    ax.grid(alpha=0.25)
    if steps:
        ax.legend(fontsize="small")
    return fig, ax
