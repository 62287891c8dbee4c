"""Weighted samples from several proposals, each finding what the others miss.

Each phase has its own. Solved beliefs can still leave out a mode, such as the
coverings that a frozen state forbids, so some follow the tensors alone.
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
from . import constants as c
from .guided import Guide, Population
from .log_tables import Seed, log_mean

#: Proposals, each with its share of the particles.
Guides = list[tuple[Guide, float]]


def pooled_samples(
    solved: Guides,
    unsolved: Guides,
    n: int,
    rng: np.random.Generator,
    executor: Executor | None,
) -> tuple[Ints, Floats, float, float]:
    """``values[variable, sample]``, the weights, ln Z and the effective size.

    Particles with one ancestor count as one sample, since they share the
    values that were drawn first.
    """
    spare = n // c.UNSOLVED_ONE_IN
    guides = _counted(solved, n - spare) + _counted(unsolved, spare)
    log_z, values, logs, ancestors = _pooled(guides, rng, executor)
    if log_z == -math.inf:
        raise ValueError(
            f"None of the {n} particles satisfied the network's constraints. "
            "Draw more, or use larger regions. There may be no solution."
        )
    weights = np.exp(logs - log_z)
    effective = (
        weights.sum() ** 2 / (np.bincount(ancestors, weights) ** 2).sum()
    )
    # a particle that met a zero hands its row to one that shares its weight
    alive, owner = np.flatnonzero(logs > -np.inf), np.arange(n)
    owner[logs == -np.inf] = rng.choice(alive, n - len(alive))
    weights = weights[owner] / np.bincount(owner)[owner]
    values = values[:, owner].astype(np.int64)
    return values, weights / weights.sum(), log_z, float(effective)


def pooled_run(
    guides: Guides, keep: bool, count: int, seed: Seed
) -> Population:
    """One unbiased run of `count` particles, shared between the guides."""
    if len(guides) == 1:
        return guides[0][0].run(count, seed, keep)
    return _pooled(_counted(guides, count), np.random.default_rng(seed), None)


def _counted(guides: Guides, count: int) -> list[tuple[Guide, int]]:
    ends = np.cumsum([0, *(share for _, share in guides)])
    counts = np.diff(np.round(count * ends / ends[-1])).astype(int).tolist()
    return [(guide, n) for (guide, _), n in zip(guides, counts) if n]


def _pooled(
    guides: list[tuple[Guide, int]],
    rng: np.random.Generator,
    executor: Executor | None,
) -> Population:
    """All the guides' particles, with the log of each one's part of Z."""
    calls = [
        partial(_run, guides, k, len(part), *rng.spawn(1))
        for k, (_, count) in enumerate(guides)
        for part in np.array_split(range(count), -(-count // c.RUN_PARTICLES))
    ]
    values, logs, ancestors = zip(*gathered(calls, executor))
    starts = np.cumsum([0, *map(len, logs)])
    first = np.hstack([x + start for x, start in zip(ancestors, starts)])
    parts = np.hstack(logs)
    return Population(
        log_mean(parts) + math.log(len(parts)), np.hstack(values), parts, first
    )


def _run(
    guides: list[tuple[Guide, int]], k: int, count: int, seed: Seed
) -> tuple[Ints, Floats, Ints]:
    """Guide k's particles, the logs of their parts of Z, and ancestors."""
    guide, total = guides[k]
    log_z, values, logs, ancestors = guide.run(count, seed, keep=True)
    if ancestors is None or log_z == -math.inf:
        return values, logs, np.arange(count)
    log_nq = [g.log_probability(values) + math.log(n) for g, n in guides]
    with np.errstate(invalid="ignore"):
        share = log_nq[k] - np.logaddexp.reduce(log_nq)
    parts = logs - log_mean(logs) + log_z + share - math.log(total)
    return values, np.where(logs > -np.inf, parts, -np.inf), ancestors
