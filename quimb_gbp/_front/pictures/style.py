"""What all figures share."""

from __future__ import annotations

from typing import Any

#: The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MARKERS = "osD^vP"


def figure(columns: int = 1, **options: Any) -> tuple[Any, Any]:
    """A figure and its axes, which show once in a notebook."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Drawing needs matplotlib. Install it, or the 'plots' extra of "
            "quimb-gbp."
        ) from None
    return pyplot.subplots(1, columns, layout="constrained", **options)


def one_panel(ax: Any) -> tuple[Any, Any]:
    """The given axes with their figure, or new ones."""
    return figure(figsize=(6.4, 4.0)) if ax is None else (ax.figure, ax)
