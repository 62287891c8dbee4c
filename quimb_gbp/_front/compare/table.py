"""The result of a comparison."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

from ..notebook import html_table
from ..pictures.plots import plot_comparison


@dataclass(frozen=True)
class Row:
    """One method's outcome. A method that gave no value has NaN and a note."""

    method: str
    #: the word in ``methods`` that asked for it, and its regions or size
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
    #: the name that it shares with its other sizes
    curve: str = ""
    #: whether each error is larger than the reference's own
    resolved: bool = True
    expectation_resolved: bool = True


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. Print it, or show it in a notebook.

    Attributes
    ----------
    rows : list
        Each has ``method``, ``log_z``, ``error``, ``seconds``, ``converged``,
        ``expectation``, ``expectation_error`` and ``note``. Where ``resolved``
        is False, the reference cannot tell the row from the truth.
    reference : str
        What the errors are measured against.
    reference_log_z, reference_error : float
        Its value, and its error bar.
    """

    rows: list[Row]
    reference: str
    reference_log_z: float
    reference_error: float = 0.0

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
        return plot_comparison(self, ax)

    def __repr__(self) -> str:
        # the code pages of Windows have no Greek letters
        cells = [[x.replace("χ", "chi") for x in row] for row in self._cells()]
        first, *widths, _ = (max(map(len, column)) for column in zip(*cells))
        lines = []
        for method, *numbers, note in cells:
            middle = "  ".join(map(str.rjust, numbers, widths))
            lines.append(f"{method:{first}}  {middle}  {note}".rstrip())
        return "\n".join([*lines, self._caption()])

    def _repr_html_(self) -> str:
        return html_table(self._cells(), self._caption())

    def _caption(self) -> str:
        text = f"Reference: {self.reference}"
        if not math.isnan(self.reference_log_z):
            text += f", ln Z = {self.reference_log_z:.10g}"
        if 0 < self.reference_error < math.inf:
            text += f" ± {self.reference_error:.1e}"
        if any(cell.startswith("~") for row in self._cells() for cell in row):
            text += ". Errors marked ~ are within its bar."
        return text

    def _cells(self) -> list[list[str]]:
        columns = {"log_z": ".10g", "error": ".1e"}
        if any(row.expectation is not None for row in self.rows):
            columns |= {"expectation": ".7g", "expectation_error": ".1e"}
        columns["seconds"] = ".3f"
        cells = [["method", *columns, "converged", "note"]]
        for row in self.rows:
            numbers = [_number(row, k, spec) for k, spec in columns.items()]
            converged = "yes" if row.converged else "no"
            cells.append([row.method, *numbers, converged, row.note])
        return cells


def _number(row: Row, name: str, spec: str) -> str:
    """One cell. An error within the reference's own is marked with ``~``."""
    if (x := getattr(row, name)) is None or x != x:
        return "-"
    resolved = getattr(row, name.replace("error", "resolved"))
    mark = "~" if name.endswith("error") and not resolved else ""
    return mark + format(x, spec)
