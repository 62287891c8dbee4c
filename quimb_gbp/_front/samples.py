"""Weighted samples of a network's indices."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._observables.sampling import exact_samples, on_indices, pooled_samples
from .._solver import ExactSolver, Grouping
from .._strategy.settings import is_count
from .._workers import as_executor
from .answers import Answers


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
    """

    inds: tuple[Hashable, ...] = field(repr=False)
    values: np.ndarray
    weights: np.ndarray
    log_z: float


def sample(
    answers: Answers, n: int, seed: int | None, executor: Any, offset: float
) -> Samples:
    _check(answers, n, seed)
    n, seed = int(n), None if seed is None else int(seed)
    source, solution = answers.source, answers.driver.solution()
    rng, number = np.random.default_rng(seed), source.indices.number
    if isinstance(solution, ExactSolver):
        known = exact_samples(solution.window(range(1))[0], n, rng)
        weights, log_z = np.full(n, 1 / n), answers.outcome.log_z.real
    else:
        variables, weights, log_z = pooled_samples(
            solution, n, rng, as_executor(executor)
        )
        network = solution.frame.network
        known = on_indices(network, variables, rng)
        number = network.layout.index_number
    values = np.zeros((n, len(source.indices.names)), dtype=np.int64)
    for column, name in enumerate(source.indices.names):
        values[:, column] = known.get(number[name], 0)
    return Samples(
        tuple(source.indices.names), values, weights, log_z + offset
    )


def _check(answers: Answers, n: Any, seed: Any) -> None:
    source, attempt = answers.source, answers.outcome.attempt
    if not (is_count(n) and n > 0 and (seed is None or is_count(seed))):
        raise ValueError(
            "n must be a positive integer, and seed a non-negative one, not "
            f"{n!r} and {seed!r}."
        )
    if source.dim:
        raise ValueError(
            "Sampling needs a finite network. Use cell.tile(shape)."
        )
    if not answers.driver.survey.network(Grouping.TENSORS).nonnegative:
        raise ValueError(
            "Sampling needs a flat network without signs or phases, and this "
            "one has them or is a norm. Use marginal, or estimate."
        )
    if attempt.stage and (
        attempt.basis is not None
        or not answers.driver.survey.network(attempt.grouping).nonnegative
    ):
        raise ValueError(
            "Sampling needs beliefs that are probabilities. Name regions "
            "such as 'bp' or 'r1', without 'sites:', and use gauge='keep'."
        )
    if answers.outcome.is_zero:
        raise ValueError(
            "No configuration satisfies the network's constraints."
        )
