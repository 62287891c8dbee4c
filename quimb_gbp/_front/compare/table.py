"""The result of a comparison."""

from __future__ import annotations

import html
import math
from dataclasses import asdict, dataclass
from typing import Any

from ..pictures.style import COLOURS, MARKERS, one_panel

FAMILIES = {
    "gbp": "GBP",
    "bp": "quimb BP",
    "loops": "loop clusters",
    "boundary": "boundary or compressed",
}


@dataclass(frozen=True)
class Row:
    """One method's outcome. A method that gave no value has NaN and a note."""

    method: str
    #: the kind of method, and its regions or size
    family: str
    setting: str = ""
    log_z: float = math.nan
    #: the absolute difference from the reference ``log_z``
    error: float = math.nan
    seconds: float = math.nan
    converged: bool = False
    #: the sum of the ``terms``, if any were given, and its absolute error
    expectation: complex | None = None
    expectation_error: float | None = None
    note: str = ""


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. Print it, or show it in a notebook.

    Attributes
    ----------
    rows : list
        Each has ``method``, ``log_z``, ``error``, ``seconds``, ``converged``,
        ``expectation``, ``expectation_error`` and ``note``.
    reference : str
        What the errors are measured against.
    reference_log_z : float
        Its value.
    """

    rows: list[Row]
    reference: str
    reference_log_z: float

    def records(self) -> list[dict[str, Any]]:
        """The rows as plain dicts, for JSON or pandas."""
        return [asdict(row) for row in self.rows]

    def plot(self, ax: Any = None) -> tuple[Any, Any]:
        """Plot error against time. Hollow marks did not converge.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        (Figure, Axes)
        """
        fig, ax = one_panel(ax)
        drawn = [row for row in self.rows if math.isfinite(row.error)]
        for (family, label), colour, marker in zip(
            FAMILIES.items(), COLOURS, MARKERS
        ):
            rows = [row for row in drawn if row.family == family]
            if rows:
                ax.plot([], [], marker, color=colour, label=label)
            for i, row in enumerate(rows):
                point = row.seconds, max(row.error, 1e-16)
                fill = colour if row.converged else "none"
                ax.plot(*point, marker, color=colour, mfc=fill, ms=7)
                ax.annotate(
                    row.setting, point, (6, -9 if i % 2 else 3),
                    textcoords="offset points",
                    size="small", parse_math=False,
                )  # fmt: skip
        if not all(row.converged for row in drawn):
            ax.plot(
                [], [], "o", color="0.4", mfc="none", label="not converged"
            )
        ax.set(
            xscale="log",
            yscale="log",
            xlabel="seconds",
            ylabel="error in ln Z",
        )
        ax.set_title(
            f"Against {self.reference}", parse_math=False, size="medium"
        )
        ax.margins(0.15)
        ax.grid(alpha=0.25)
        if drawn:
            ax.legend(fontsize="small")
        return fig, ax

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = [
            "  ".join(
                text.rjust(width)
                if 0 < i < len(line) - 1
                else text.ljust(width)
                for i, (text, width) in enumerate(zip(line, widths))
            ).rstrip()
            for line in cells
        ]
        return "\n".join([*lines, self._caption()])

    def _repr_html_(self) -> str:
        head, *body = self._cells()
        lines = [
            "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in line)
            for tag, line in [("th", head), *(("td", line) for line in body)]
        ]
        rows = "".join(f"<tr>{line}</tr>" for line in lines)
        caption = html.escape(self._caption())
        return f"<table><caption>{caption}</caption>{rows}</table>"

    def _caption(self) -> str:
        return (
            f"Reference: {self.reference}, ln Z = {self.reference_log_z:.10g}"
        )

    def _cells(self) -> list[list[str]]:
        columns = {"log_z": ".10g", "error": ".1e"}
        if any(row.expectation is not None for row in self.rows):
            columns |= {"expectation": ".7g", "expectation_error": ".1e"}
        columns["seconds"] = ".3f"
        cells = [["method", *columns, "converged", "note"]]
        for row in self.rows:
            values = [(getattr(row, k), spec) for k, spec in columns.items()]
            numbers = [
                "-" if x is None or x != x else format(x, spec)
                for x, spec in values
            ]
            converged = "yes" if row.converged else "no"
            cells.append([row.method, *numbers, converged, row.note])
        return cells
