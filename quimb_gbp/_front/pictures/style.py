"""What all figures share."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

#: The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7",
    "#56B4E9", "#D55E00", "#000000", "#888888",
)  # fmt: skip
MARKERS = "osD^vPX<"
# The sides of its point on which a label may lie, best first.
_SIDES = (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)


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


def log_seconds(ax: Any) -> None:
    """A logarithmic x axis whose labels stay apart over any range."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    if high < 300 * low:
        ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))


def label_points(
    ax: Any, labelled: Sequence[tuple[tuple[float, float], str]]
) -> None:
    """Put each text by its point, clear of the others, or else leave it out.

    Call it last, once the limits and the layout are settled.
    """
    from matplotlib.transforms import Bbox

    ax.figure.draw_without_rendering()
    setup, reach = ax.get_window_extent(), ax.figure.dpi / 20
    centres = [ax.transData.transform(point) for point, _ in labelled]
    taken = [Bbox([centre - reach, centre + reach]) for centre in centres]
    for point, text in labelled:
        for gap, (x, y) in itertools.product((5, 12), _SIDES) if text else ():
            label = ax.annotate(
                text, point, (gap * x, gap * y), textcoords="offset points",
                ha=("center", "left", "right")[x],
                va=("center", "bottom", "top")[y],
                size="x-small", parse_math=False, in_layout=False,
            )  # fmt: skip
            box = label.get_window_extent().padded(1)
            inside = all(setup.contains(*corner) for corner in box.corners())
            if inside and not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()
