"""Random PEPS with a tunable share of negative entries."""

from __future__ import annotations

from typing import Any

import numpy as np
import quimb.tensor as qtn


def random_peps(
    Lx: int,
    Ly: int,
    bond_dim: int,
    alpha: float,
    *,
    phys_dim: int = 2,
    dtype: Any = "float64",
    seed: int = 0,
) -> Any:
    """A PEPS whose entries are uniform between ``-alpha`` and ``1 - alpha``.

    Parameters
    ----------
    Lx, Ly : int
        The size of the open lattice.
    bond_dim : int
        The size of each bond.
    alpha : float
        The share of negative entries, from 0 to 1.
    phys_dim : int, optional
        The size of each physical index.
    dtype : dtype, optional
        For a complex dtype, real and imaginary parts are drawn alike.
    seed : int, optional
        The seed of the entries.

    Returns
    -------
    PEPS
    """
    if not 0 <= alpha <= 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    rng = np.random.default_rng(seed)

    def fill(shape: tuple[int, ...]) -> np.ndarray:
        x: Any = rng.random(shape) - alpha
        if np.dtype(dtype).kind == "c":
            x = x + 1j * (rng.random(shape) - alpha)
        return x.astype(dtype)

    return qtn.PEPS.from_fill_fn(fill, Lx, Ly, bond_dim, phys_dim=phys_dim)
