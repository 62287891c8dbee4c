"""Weighted samples from two proposals, each finding what the other misses.

Solved beliefs can leave out a mode: one of a magnet's two, or coverings that a
frozen state forbids. So some particles follow the regions' tensors alone.
Proposal k, with n_k particles, gets the share ``n_k q_k / sum_j n_j q_j`` of a
configuration's weight (Veach and Guibas, 1995), which keeps Z unbiased.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from functools import partial

import numpy as np

from .._base.ragged import Floats, Ints
from .._base.workers import gathered
from .._messages.solver import Solution
from . import constants as c
from .guided import Guide
from .log_tables import Seed, log_mean


def pooled_samples(
    solution: Solution,
    n: int,
    rng: np.random.Generator,
    executor: Executor | None,
) -> tuple[Ints, Floats, float]:
    """``values[variable, sample]``, the weights, and ln Z."""
    unsolved = n // c.UNSOLVED_ONE_IN
    guides = [(Guide.of(solution), n - unsolved)]
    if unsolved:
        guides.append((Guide.of(solution, solved=False), unsolved))
    calls = [
        partial(_run, guides, k, len(part), *rng.spawn(1))
        for k, (_, count) in enumerate(guides)
        for part in np.array_split(range(count), -(-count // c.RUN_PARTICLES))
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
    guides: list[tuple[Guide, int]], k: int, count: int, seed: Seed
) -> tuple[Ints, Floats]:
    """Particles of guide `k`, and the logarithm of each one's part of Z."""
    guide, total = guides[k]
    log_z, values, logs = guide.run(count, seed, keep=True)
    if log_z == -math.inf:
        return values, logs
    log_nq = [g.log_probability(values) + math.log(n) for g, n in guides]
    with np.errstate(invalid="ignore"):
        share = log_nq[k] - np.logaddexp.reduce(log_nq)
    parts = logs - log_mean(logs) + log_z + share - math.log(total)
    return values, np.where(logs > -np.inf, parts, -np.inf)
