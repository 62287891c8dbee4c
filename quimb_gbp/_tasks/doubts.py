"""Cheap evidence that an answer of ``"auto"`` is far off."""

from __future__ import annotations

import math

import numpy as np

from .._auto import constants as c

NOT_POSITIVE = (
    "A density matrix has an eigenvalue of about {:.0g}, so its values can "
    "lie outside an operator's spectrum. Do not trust them. Use estimate."
)
OUTSIDE = (
    "A product's value is larger than its operator allows. Do not trust it. "
    "Use estimate."
)
UNSHRINKING = (
    "The corrections to BP are large and do not shrink, so the value may be "
    "far off. Use estimate, which gives an error bar."
)
NEGATIVE_NORM = (
    "The corrections make the norm negative, so the value may be far off. Use "
    "estimate."
)


def lowest_eigenvalues(series: np.ndarray) -> np.ndarray:
    """That of each row of `series`, read as a density matrix."""
    side = math.isqrt(series.shape[1])
    if side > c.CHECKED_ROWS:
        return np.zeros(len(series))
    matrices = np.nan_to_num(series, posinf=0, neginf=0).reshape(
        -1, side, side
    )
    return (
        np.linalg.eigvalsh(matrices + matrices.conj().swapaxes(1, 2))[:, 0] / 2
    )


def span(G: np.ndarray) -> float:
    """The range of an operator's values, or of a table's."""
    if G.ndim == 1:
        return float(np.ptp(G.real) + np.ptp(G.imag))
    if len(G) > c.CHECKED_ROWS or not np.allclose(G, G.conj().T):
        return 2 * float(abs(G).sum(axis=1).max())
    return float(np.ptp(np.linalg.eigvalsh(G)))


def uncertainty(series: np.ndarray, order: int) -> float:
    """The larger of the changes into and out of one order of a series."""
    changes = abs(np.diff(series, axis=0)).sum(axis=1)[
        max(order - 1, 0) : order + 1
    ]
    largest = float(np.nan_to_num(changes, nan=math.inf).max(initial=0))
    # a first correction is far larger than the error that it leaves
    return largest * (
        c.FIRST_CORRECTION if len(series) == 2 == order + 1 else 1
    )
