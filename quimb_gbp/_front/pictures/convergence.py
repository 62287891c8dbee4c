"""The residual of each sweep."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._solver import Solver
from .style import COLOURS, one_panel


def plot_convergence(solver: Solver, name: str, ax: Any) -> tuple[Any, Any]:
    fig, ax = one_panel(ax)
    residuals = np.clip(np.array(solver.mdiffs, dtype=float), 1e-17, None)
    ends = [start for start, _ in solver.history[1:]] + [len(residuals)]
    for i, ((start, stage), end) in enumerate(zip(solver.history, ends)):
        ax.plot(
            np.arange(start, end) + 1,
            residuals[start:end],
            color=COLOURS[i % len(COLOURS)],
            marker="." if len(residuals) < 60 else None,
            label=stage.description,
        )
    ax.set(
        yscale="log", xlabel="sweep", ylabel="largest disagreement of beliefs"
    )
    ax.set_title(f"GBP with regions {name}: {solver.status}", parse_math=False)
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small")
    return fig, ax
