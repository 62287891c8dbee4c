"""Weighted samples from two guides, so that one finds what the other misses.

Solved beliefs can leave out a mode: one of a magnet's two, or coverings that a
frozen state forbids. So some particles follow the regions' tensors alone. Each
configuration's weight is shared between the guides by their chances of drawing
it (Veach and Guibas, 1995), which keeps the estimate of Z unbiased.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._base.ragged import Ints
from .._base.workers import gathered
from .._messages.solver import Solution
from .guided import Guide
from .log_tables import log_mean

# One run has at most this many particles, and more samples take more runs.
_RUN = 2**15
# One particle in this many follows the second guide.
_SECOND = 4


def pooled_samples(
    solution: Solution, n: int, rng: np.random.Generator, executor: Any
) -> tuple[Ints, np.ndarray, float]:
    """A row of values for each variable, the weights, and ln Z."""
    guides = [
        (Guide.of(solution, solved=solved), count)
        for solved, count in ((True, n - n // _SECOND), (False, n // _SECOND))
        if count
    ]
    calls = [
        partial(_run, guides, k, len(part), *rng.spawn(1))
        for k, (_, count) in enumerate(guides)
        for part in np.array_split(range(count), -(-count // _RUN))
    ]
    values, logs = map(np.hstack, zip(*gathered(calls, executor)))
    if (log_z := log_mean(logs) + math.log(n)) == -math.inf:
        raise ValueError(
            f"None of the {n} particles satisfied the network's constraints. "
            "Draw more, or use larger regions. There may be no solution."
        )
    # a particle that met a zero hands its row to one that shares its weight
    alive, owner = np.flatnonzero(logs > -np.inf), np.arange(n)
    owner[logs == -np.inf] = rng.choice(alive, n - len(alive))
    weights = np.exp(logs - log_z)[owner] / np.bincount(owner)[owner]
    values = values[:, owner].astype(np.int64)
    return values, weights / weights.sum(), log_z


def _run(
    guides: list[tuple[Guide, int]], k: int, count: int, seed: Any
) -> tuple[Ints, np.ndarray]:
    """Particles of guide `k`, and the logarithm of each one's part of Z."""
    guide, total = guides[k]
    log_z, values, logs = guide.run(count, seed, keep=True)
    if values is None or logs is None or log_z == -math.inf:
        nothing = np.zeros((len(guide.rank), count), np.uint8)
        return nothing, np.full(count, -np.inf)
    chances = [own.log_chance(values) + math.log(n) for own, n in guides]
    with np.errstate(invalid="ignore"):
        share = chances[k] - np.logaddexp.reduce(chances)
    parts = logs - log_mean(logs) + log_z + share - math.log(total)
    return values, np.where(logs > -np.inf, parts, -np.inf)
