"""What all figures share."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

#: The palette of Okabe and Ito, which colour-blind readers can tell apart.
_COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7",
    "#56B4E9", "#D55E00", "#000000", "#888888",
)  # fmt: skip
# The sides of its point on which a label may lie, best first.
_SIDES = (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)


def colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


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


def label_points(
    ax: Any, labelled: Sequence[tuple[tuple[float, float], str]]
) -> None:
    """Put each text by its point, clear of the others, or else leave it out.

    Call it last, once the limits and the layout are settled.
    """
    from matplotlib.transforms import Bbox

    ax.figure.draw_without_rendering()
    panel, reach = ax.get_window_extent(), ax.figure.dpi / 20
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
            inside = all(panel.contains(*corner) for corner in box.corners())
            if inside and not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()
