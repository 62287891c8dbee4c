"""Plots of a run's residuals, of an estimate's steps, and of a comparison."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .style import colour, figure, label_points

if TYPE_CHECKING:
    from ..._auto.run import Record
    from ..compare.table import Comparison, Row
    from ..estimate import Estimate

#: Each curve's place in the palette and its marker, the same in every picture.
#: quimb's methods are black and grey.
_STYLES = {
    "GBP": (0, "o"),
    "our planar": (1, "s"),
    "our clusters": (2, "D"),
    "our sampling": (3, "^"),
    "our annealing": (4, "v"),
    "our tori": (5, "p"),
    "quimb BP": (7, "P"),
    "quimb loop clusters": (6, "X"),
    "quimb loop series": (7, "*"),
}
_OTHER_STYLE = 6, "<"
_MARKERS = "osD^vpPX"
# The place of a legend beside the axes.
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}


def plot_convergence(history: list[Record], title: str, ax: Any) -> Any:
    """The residual of each sweep, with one colour for each attempt."""
    ax = _panel(ax, title)
    records, start = [record for record in history if record.residuals], 1
    total = sum(len(record.residuals) for record in records)
    several = len({record.attempt.name for record in records}) > 1
    for k, (attempt, _, residuals) in enumerate(records):
        prefix = f"{attempt.name}: " if several else ""
        ax.plot(
            start + np.arange(len(residuals)),
            np.clip(residuals, 1e-17, None),
            color=colour(k),
            marker="." if total < 60 else None,
            label=prefix + attempt.description,
        )
        start += len(residuals)
    ax.set(yscale="log", xlabel="sweep")
    ax.set_ylabel("largest disagreement of beliefs")
    if records:
        ax.legend(fontsize="small")
    return ax.figure, ax


def plot_history(estimate: Estimate, ax: Any) -> Any:
    """Each step's distance from the final value, with one curve a ladder."""
    ax = _panel(ax, repr(estimate), size="medium")
    names = [rung.ladder or rung.method for rung in estimate.history]
    for k, name in enumerate(dict.fromkeys(names)):
        rungs = [r for r, key in zip(estimate.history, names) if key == name]
        seconds = np.array([max(rung.seconds, 1e-3) for rung in rungs])
        gaps = np.array([rung.value - estimate.value for rung in rungs])
        bars = np.array([rung.error for rung in rungs])
        style = {"color": colour(k), "marker": _MARKERS[k % len(_MARKERS)]}
        ax.plot(seconds, gaps, lw=0.7, mfc="none", label=name, **style)
        barred = np.array([seconds, gaps, bars])[:, np.isfinite(bars)]
        ax.errorbar(*barred, ls="", capsize=2, **style)
    linear = 1e-3
    if 0 < estimate.error < math.inf:
        ax.axhspan(-estimate.error, estimate.error, color="0.85", zorder=0)
        linear = 10.0 ** math.ceil(math.log10(estimate.error))
    ax.set(xscale="log", xlabel="seconds (hollow marks have no error bar)")
    # labels that stay apart over any range of seconds
    low, high = ax.get_xlim()
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    if high < 300 * low:
        ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
    ax.set_yscale("symlog", linthresh=linear)
    ax.set_ylabel("value - final value")
    ax.legend(fontsize="small", **_BESIDE)
    return ax.figure, ax


def plot_comparison(table: Comparison, ax: Any) -> Any:
    """Error against time, with one curve for each method."""
    title = textwrap.fill(f"Against {table.reference}", 64)
    ax = _panel(ax, title, figsize=(7.6, 4.4), size="medium")
    drawn = [row for row in table.rows if math.isfinite(row.error)]
    for name in dict.fromkeys(row.curve for row in drawn):
        k, marker = _STYLES.get(name, _OTHER_STYLE)
        style = {"color": colour(k), "marker": marker}
        rows = [row for row in drawn if row.curve == name]
        ax.plot([], [], ls="", label=name, **style)
        points = sorted(map(_point, rows))
        ax.plot(*zip(*points), color=colour(k), lw=0.6, alpha=0.5)
        for row in rows:
            fill = colour(k) if row.converged else "none"
            ax.plot(*_point(row), ls="", mfc=fill, ms=6, **style)
    if not all(row.converged for row in drawn):
        ax.plot([], [], "o", color="0.4", mfc="none", label="not converged")
    ax.set(xscale="log", yscale="log", xlabel="seconds")
    ax.set_ylabel("error in ln Z")
    ax.margins(0.12)
    if drawn and 0 < (bar := table.reference_error) < math.inf:
        low, high = ax.get_ylim()
        low = min(low, bar / 3)
        ax.axhspan(low, bar, color="0.9", zorder=0, label="reference's bar")
        ax.set_ylim(low, max(high, 3 * bar))
    if drawn:
        ax.legend(fontsize="small", **_BESIDE)
    label_points(ax, [(_point(row), row.setting) for row in drawn])
    return ax.figure, ax


def _point(row: Row) -> tuple[float, float]:
    """A row's seconds and error, with a floor for the logarithmic axis."""
    return row.seconds, max(row.error, 1e-10)


def _panel(ax: Any, title: str, figsize: Any = (6.4, 4.0), **font: Any) -> Any:
    """The given axes or new ones, with a title and a grid."""
    ax = figure(figsize=figsize)[1] if ax is None else ax
    ax.set_title(title, parse_math=False, **font)
    ax.grid(alpha=0.25)
    return ax
