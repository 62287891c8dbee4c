"""A solution's values and local quantities, with cluster corrections."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._clock import seconds_left
from .._observables import LocalQueries, Queries
from .._observables.clusters import (
    Clusters,
    Workers,
    combined,
    local_tensors,
    log_ratios,
)
from .._observables.queries import Place
from .._regions import Builder
from .._strategy import Driver
from .._strategy.corrections import WILD, automatic_sizes, trusted_step


@dataclass(frozen=True)
class Correction:
    """The user's options for clusters, checked once."""

    gloops: Any = "auto"
    combine: str | None = None
    executor: Executor | None = None
    progbar: bool | None = None

    def __post_init__(self) -> None:
        gloops = self.gloops
        if self.combine not in (None, "prod", "sum"):
            raise ValueError(
                f"combine must be 'prod' or 'sum', not {self.combine!r}."
            )
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures executor, not "
                f"{type(self.executor).__name__}."
            )
        if hasattr(self.executor, "get_executor"):
            # a Dask client's own futures are of another kind
            object.__setattr__(self, "executor", self.executor.get_executor())  # type: ignore[union-attr]
        if isinstance(gloops, Iterable) and not isinstance(gloops, str):
            rows = list(gloops)
            known = all(
                isinstance(r, Iterable) and not isinstance(r, str)
                for r in rows
            )
            object.__setattr__(
                self, "gloops", [list(r) for r in rows if known]
            )
        elif isinstance(gloops, numbers.Integral):
            known = int(gloops) >= 0 and not isinstance(gloops, bool)
        else:
            known = isinstance(gloops, Builder | None) or gloops == "auto"
        if not known:
            raise ValueError(
                "gloops must be 'auto', a size of at least 0, None, a builder "
                f"or a list of clusters, not {gloops!r}."
            )

    @property
    def automatic(self) -> bool:
        return isinstance(self.gloops, str)

    @property
    def is_off(self) -> bool:
        return self.gloops is not None and not self.gloops

    def clusters(self, driver: Driver) -> Clusters | None:
        """The clusters for a solution, unless it gets no correction."""
        outcome = driver.outcome
        assert outcome is not None
        if self.is_off or outcome.attempt.stage is None or outcome.is_zero:
            return None
        if self.automatic:
            survey, settings = driver.survey, driver.settings
            seconds = min(survey.seconds, max(seconds_left(), 0))
            sizes = automatic_sizes(survey, settings, outcome, seconds)
            return Clusters((0, *sizes)) if sizes else None
        if isinstance(self.gloops, numbers.Integral):
            return Clusters((int(self.gloops),))
        return Clusters(given=self.gloops)

    def workers(self, driver: Driver) -> Workers:
        return Workers(driver.survey.max_memory, self.executor, self.progbar)

    def chosen(
        self, clusters: Clusters, series: Array, noise: float
    ) -> tuple[int, Any]:
        """The step of a series to report, and what `info` calls it."""
        if not self.automatic:
            return 0, self.gloops
        values = bk.to_numpy(series).reshape(len(clusters.sizes), -1)
        step = trusted_step(values, noise)
        return step, clusters.sizes[step]


def log_correction(
    driver: Driver,
    local: LocalQueries,
    clusters: Clusters,
    options: Correction,
) -> tuple[Array, Any]:
    """What the clusters add to ln Z, and which ones they were."""
    workers = options.workers(driver)
    expansion = clusters.covering(local, workers.max_memory)
    series = log_ratios(local, expansion, options.combine or "prod", workers)
    step, name = options.chosen(clusters, series, 1e-9)
    wild = abs(complex(bk.to_numpy(series[step]))) > WILD * len(
        local.layout.scopes
    )
    return (
        (series[0], 0) if options.automatic and wild else (series[step], name)
    )


def local_values(
    driver: Driver,
    queries: Queries,
    clusters: Clusters | None,
    options: Correction,
    wanted: list[list[Place]],
    physical: bool,
    operators: list[Array] | None = None,
) -> tuple[list[Array], Any]:
    """Flat marginals or density matrices, or else the operators' values."""
    if clusters is None or not wanted:
        ask = queries.density_matrix if physical else queries.marginal
        found = [
            (ask(own).reshape(1, -1), np.ones((1, 1), int)) for own in wanted
        ]
    else:
        assert isinstance(queries, LocalQueries)
        workers = options.workers(driver)
        found = local_tensors(queries, wanted, physical, clusters, workers)
    if operators is not None:
        found = [(_traced(x, G), c) for (x, c), G in zip(found, operators)]
    if clusters is None or not wanted:
        return [x[0] for x, _ in found], 0
    # a product of powers fails where a value passes through zero
    product = operators is not None and not options.automatic
    combine = options.combine or ("prod" if product else "sum")
    series = [combined(x, counts, combine) for x, counts in found]
    together = np.concatenate([bk.to_numpy(x) for x in series], axis=1)
    step, name = options.chosen(
        clusters, together, 1e-9 * abs(together[0]).sum()
    )
    return [x[step] for x in series], name


def _traced(rows: Array, G: Array) -> Array:
    """The trace of `G` with each flattened density matrix, as a column."""
    if bk.is_complex(G):
        rows = bk.as_complex(rows)
    return rows @ bk.convert(G, rows).T.reshape(-1, 1)
