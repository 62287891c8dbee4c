"""Weighted samples of a network's indices."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._auto.run import Run
from .._auto.settings import Correction, is_count
from .._base.errors import AccuracyWarning, warn
from .._base.workers import as_executor
from .._messages.attempt import Grouping
from .._samplers.constants import FEW_SAMPLES, FEW_SHARE


@dataclass(frozen=True, eq=False)
class Samples:
    """What `GBP.sample` returns.

    Attributes
    ----------
    inds : tuple of str
        The network's indices.
    values : array of int, of shape (n, len(inds))
        No row has weight zero in the network.
    weights : array of shape (n,)
        They sum to 1. Weighted averages converge to the exact ones.
    log_z : float
        The logarithm of an unbiased estimate of ``|Z|``.
    effective_size : float
        The number of independent samples that they are worth. Rows that
        descend from one particle count as one.
    """

    inds: tuple[Hashable, ...] = field(repr=False)
    values: np.ndarray
    weights: np.ndarray
    log_z: float
    effective_size: float = math.nan


def sample(
    run: Run, n: int, seed: int | None, executor: Any, log_prefactor: float
) -> Samples:
    """Check the request, and put the environment's draws in one table."""
    source = run.cache.source
    if not (is_count(n) and n > 0 and (seed is None or is_count(seed))):
        raise ValueError(
            "n must be a positive integer, and seed a non-negative one, not "
            f"{n!r} and {seed!r}."
        )
    if source.dim:
        raise ValueError(
            "Sampling needs a finite network. Use cell.tile(shape)."
        )
    if not run.cache.network(Grouping.TENSORS).nonnegative:
        raise ValueError(
            "Sampling needs a flat network without signs or phases, and this "
            "one has them or is a norm. Use marginal, or estimate."
        )
    environment = run.with_regions().environment(Correction(0))
    if run.result.is_zero:
        raise ValueError(
            "No configuration satisfies the network's constraints."
        )
    rng = np.random.default_rng(None if seed is None else int(seed))
    n, executor = int(n), as_executor(executor)
    drawn, weights, log_z, worth = environment.sample(n, rng, executor)
    if worth < min(FEW_SAMPLES, FEW_SHARE * n):
        warn(
            f"These {n} samples are worth only {worth:.1f} independent ones, "
            "so their averages can be far off. Draw more, or use larger "
            "regions.",
            AccuracyWarning,
        )
    names = tuple(source.indices.names)
    values = np.zeros((n, len(names)), dtype=np.int64)
    for column, name in enumerate(names):
        values[:, column] = drawn.get(name, 0)
    return Samples(names, values, weights, log_z + log_prefactor, float(worth))
